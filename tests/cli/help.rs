//! Help, completions and the options that every command takes.

use serde_json::json;

use crate::support::{Project, mentions};

const COMMANDS: &str = "add submit run status jobs show wait advance results logs grep errors kill retry test edit tag \
    note rm gc check init doctor config template watch report bundle completions";

#[test]
fn every_command_is_listed_and_has_help_with_an_example() {
    let project = Project::local();
    let overview = project.ok("qsweep --help");
    for command in COMMANDS.split(' ') {
        mentions(&overview, &[&format!("\n  {command} ")]);
        for flag in ["-h", "--help"] {
            let help = project.ok(&format!("qsweep {command} {flag}"));
            mentions(&help[help.find("\nExample").expect(command)..], &[&format!("qsweep {command}")]);
        }
    }
    assert!(!project.has(".qsweep"));
}

#[test]
fn examples_in_help_keep_their_braces() {
    let project = Project::local();
    for command in ["", "run", "submit", "add", "edit"] {
        let help = project.ok(&format!("qsweep {command} --help"));
        assert!(help.lines().all(|line| line.matches('{').count() == line.matches('}').count()), "{help}");
    }
}

#[test]
fn the_version_is_the_packages() {
    assert_eq!(Project::local().ok("qsweep --version"), format!("qsweep {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn a_misspelt_command_or_flag_gets_the_nearest_spelling() {
    let project = Project::local();
    project.refuses("qsweep", &["Usage"]);
    project.refuses("qsweep staus", &["status"]);
    project.refuses("qsweep submit --retrys 1 -- true", &["--retries"]);
    project.refuses("qsweep jobs --state faild", &["failed"]);
}

#[test]
fn completions_know_the_commands_and_their_flags() {
    let project = Project::local();
    for shell in ["bash", "zsh", "fish"] {
        mentions(&project.ok(&format!("qsweep completions {shell}")), &["submit", "bundle", "group-by", "mem-per-cpu"]);
    }
    let complete = "eval \"$(qsweep completions bash)\"; COMP_WORDS=(qsweep results --gro); COMP_CWORD=2; \
        _qsweep qsweep --gro results; echo \"${COMPREPLY[@]}\"";
    assert_eq!(project.ok(complete), "--group-by\n");
}

#[test]
fn the_registry_is_the_flags_else_the_variables_else_the_default() {
    let project = Project::local();
    project.ok("qsweep add --name default -- true && export QSWEEP_REGISTRY=b && qsweep add --name variable -- true \
        && qsweep --registry deep/c add --name flag -- true");
    assert_eq!(project.column("qsweep jobs --registry .qsweep", "sweep"), json!(["default"]));
    assert_eq!(project.column("qsweep --registry b jobs", "sweep"), json!(["variable"]));
    assert_eq!(project.column("QSWEEP_REGISTRY=deep/c qsweep jobs", "sweep"), json!(["flag"]));
}

#[test]
fn global_options_work_before_and_after_the_command() {
    let project = Project::local();
    project.write("more.toml", "retries = 7");
    for line in ["qsweep --config more.toml -v config", "qsweep config --config more.toml -v"] {
        mentions(&project.ok(line), &["retries,7,more.toml"]);
    }
}
