//! The manual says what the program does.

use std::{fs, path::Path};

use regex::Regex;

use crate::{examples::example, support::Project};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

/// The first group of each match. Finding none means that the pattern is out of date.
#[track_caller]
fn found(pattern: &str, text: &str) -> Vec<String> {
    let all: Vec<_> = Regex::new(pattern).unwrap().captures_iter(text).map(|groups| groups[1].to_owned()).collect();
    assert!(!all.is_empty(), "nothing matches {pattern}");
    all
}

/// The `$` lines of a page's `console` blocks, each with the output shown under it.
fn transcript(page: &str) -> Vec<(String, String)> {
    let blocks = format!("\n{}", found(r"(?s)```console\n(.*?)```", &read(page)).concat());
    let step = |text: &str| {
        let (line, shown) = text.split_once('\n').unwrap_or((text, ""));
        (line.to_owned(), shown.trim_end().to_owned())
    };
    blocks.split("\n$ ").skip(1).map(step).collect()
}

/// What a line shows on a terminal that has no colours and no progress bar.
fn shown_plainly(project: &Project, line: &str) -> String {
    project.on_a_terminal(&format!("export TERM=dumb NO_COLOR=1 LC_ALL=C; {line}")).trim_end().to_owned()
}

#[test]
fn the_tutorial_shows_what_its_commands_print() {
    let project = example("pi");
    for (line, shown) in transcript("docs/tutorial.md") {
        let printed = shown_plainly(&project, &line);
        let pattern = regex::escape(&shown).replace('…', ".*");
        let agrees = Regex::new(&format!("^{pattern}$")).unwrap().is_match(&printed);
        assert!(agrees, "{line}\n--- shown\n{shown}\n--- printed\n{printed}");
    }
}

#[test]
fn the_readme_shows_what_its_example_prints() {
    let project = Project::with("");
    project.ok(&format!("cp -r {ROOT:?}/examples ."));
    for (line, shown) in transcript("README.md") {
        assert_eq!(shown_plainly(&project, &line.replace("cargo run --", "qsweep -q")), shown);
    }
}

#[test]
fn the_reference_of_the_commands_is_current() {
    let is_current = Project::local().ok("qsweep manual") == read("docs/commands.md");
    assert!(is_current, "run `cargo run -- manual > docs/commands.md`");
}

/// The names in backticks in the first column of a page's tables.
fn entries(page: &str) -> Vec<String> {
    found("`([^`]+)`", &found(r"(?m)^\|([^|]*)\|", &read(page)).concat())
}

#[track_caller]
fn assert_lists(page: &str, names: impl IntoIterator<Item = String>) {
    let entries = entries(page);
    let is_listed = |name: &String| entries.iter().any(|entry| entry == name || entry.starts_with(&format!("{name}.")));
    let missing: Vec<_> = names.into_iter().filter(|name| !is_listed(name)).collect();
    assert!(missing.is_empty(), "{page} has no entry for {missing:?}");
}

/// The keys of a table of the configuration, by the fields of the struct that it is read into.
fn keys(table: &str) -> Vec<String> {
    let body = found(&format!(r"(?s)struct {table} \{{(.*?)\n\}}"), &read("src/config/settings.rs")).concat();
    found(r"pub\(crate\) (\w+):", &body)
}

#[test]
fn every_setting_is_described() {
    let sections = ["Hooks", "Sge", "Lsf", "Pbs", "Ssh", "Custom"];
    let dotted =
        |table: &'static str| keys(table).into_iter().map(move |key| format!("{}.{key}", table.to_lowercase()));
    let plain = ["Settings", "Limits", "Qos"].into_iter().flat_map(keys);
    assert_lists("docs/configuration.md", plain.chain(sections.into_iter().flat_map(dotted)));
}

#[test]
fn every_resource_is_described() {
    assert_lists("docs/resources.md", found(r#"(?m)^    "(\w+)" "\w+" "#, &read("src/config/keys.rs")));
}

#[test]
fn every_template_variable_and_filter_is_described() {
    let source = read("src/scheduler/script.rs");
    let context = found(r"(?s)fn context\(.*?json!\(\{(.*?)\n        \}\)", &source).concat();
    let variables = found(r#"(?m)^ {12}"(\w+)":"#, &context);
    let filters = found(r#"add_filter\("(\w+)""#, &(source + &read("src/model/expression.rs")));

    let project = Project::local();
    let fields = ["allocation", "resources", "sge", "lsf", "pbs"]
        .map(|table| format!("{{% for key in {table} %}}\n#field {table}.{{{{ key }}}}\n{{% endfor %}}\n"));
    project.write("fields.j2", fields.concat() + "{{ worker }}\n");
    let fields = found(r"#field (\S+)", &project.ok("qsweep submit --dry-run --template fields.j2 -- true"));

    assert_lists("docs/templates.md", [variables, fields, filters].concat());
}
