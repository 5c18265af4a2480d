//! How values reach a job's command.

use serde_json::json;

use crate::support::Project;

const AWKWARD: [&str; 16] = [
    "007",
    "1e-3",
    "a  b",
    " padded ",
    "$(touch hacked)",
    "`touch hacked`",
    "; touch hacked",
    "'; touch hacked; '",
    "\"; touch hacked; \"",
    "*",
    "~",
    "$HOME",
    "back\\slash",
    "{{job.id}}",
    "two\nlines",
    "naïve 数",
];

/// Runs a command for each awkward value, which must leave `expected` in the file named after its job.
fn passes_awkward_values(command: &str, expected: impl Fn(&str) -> String) {
    let project = Project::local();
    project.write("values.json", json!(AWKWARD.map(|value| json!({"v": value}))).to_string());
    project.script("record", r#"printf '[%s]' "$@" > "out-$QSWEEP_JOB_ID""#);
    project.ok(&format!("qsweep run --table values.json {command}"));
    for (id, value) in (1..).zip(AWKWARD) {
        assert_eq!(project.read(&format!("out-{id}")), expected(value));
    }
    assert!(!project.has("hacked"));
}

#[test]
fn a_value_reaches_the_program_exactly_as_typed() {
    passes_awkward_values("-- ./record {{v}} --x={{v}}", |value| format!("[{value}][--x={value}]"));
}

#[test]
fn in_shell_text_a_value_stays_data_whatever_quotes_surround_it() {
    let text = r#"./record {{v}} "<{{v}}>" '<{{v}}>' $'<{{v}}>' "$(printf %s {{v}})" "${unset:-{{v}}}""#;
    passes_awkward_values(&format!("--shell {}", shlex::try_quote(text).unwrap()), |v| {
        format!("[{v}][<{v}>][<{v}>][<{v}>][{v}][{v}]")
    });
}

#[test]
fn in_a_here_document_a_value_stays_data() {
    passes_awkward_values("--shell 'cat > out-{{job.id}} <<END\n<{{v}}>\nEND'", |value| format!("<{value}>\n"));
}

#[test]
fn shell_arithmetic_takes_only_integers() {
    let project = Project::local();
    assert_eq!(project.column("qsweep run -p n=3,-4 --shell 'echo $(( {{n}} * 2 ))'", "result"), json!([6, -8]));
    let output = project.run("qsweep run -p 'm=a[$(touch hacked)]' --shell 'echo $(( {{m}} + 1 ))'");
    assert_ne!(output.says(&["integer"]).code, 0);
    assert!(!project.has("hacked"));
}

#[test]
fn only_double_braces_are_special() {
    let project = Project::local();
    let line = r#"qsweep run -p n=5 -- echo '{print $1} {"a": {"b": 1}} ${#a[@]} {% if %} {# x #} {{n}}'"#;
    assert_eq!(project.column(line, "result"), json!([r#"{print $1} {"a": {"b": 1}} ${#a[@]} {% if %} {# x #} 5"#]));
    let line = r#"qsweep run -p n=5 --shell 'a=(x y); echo ${#a[@]} {{n}} | awk "{print \$1 * \$2}"'"#;
    assert_eq!(project.column(line, "result"), json!([10]));
}

#[test]
fn in_json_a_value_is_a_number_only_if_it_reads_as_one() {
    let project = Project::local();
    project.ok("qsweep run -p v=007,1e-3,1.50,-2,+3,.5,0x10,abc -- true");
    assert_eq!(project.column("qsweep results", "v"), json!(["007", 0.001, 1.5, -2, "+3", ".5", "0x10", "abc"]));
    assert_eq!(project.ok("qsweep results --columns v"), "v\n007\n1e-3\n1.50\n-2\n+3\n.5\n0x10\nabc\n");
}

#[test]
fn arguments_are_expressions_over_parameters_and_facts_of_the_job() {
    let project = Project::local();
    let line = "qsweep run -p f=data/a.b.txt -p n=7 --reps 2 --cpus 2 -q --columns result \
        -- echo '{{f|stem}}' '{{n * 2}}' '{{n // 2}}' {{job.id}} {{job.rep}} {{job.attempt}} {{job.cpus}}";
    assert_eq!(project.ok(line), "result\na.b 14 3 1 1 1 2\na.b 14 3 2 2 1 2\n");
}

#[test]
fn a_seed_is_the_sweeps_plus_the_jobs_number_within_the_sweep() {
    let project = Project::local();
    project.ok("qsweep add --name earlier -p n=1..5 -- true");
    let line = "qsweep run --seed 100 -p n=1,2 --reps 2 --shell 'echo {{job.seed}} $QSWEEP_SEED'";
    assert_eq!(project.column(line, "result"), json!(["101 101", "102 102", "103 103", "104 104"]));
    assert_eq!(project.column("qsweep jobs 6-9", "seed"), json!([101, 102, 103, 104]));
}

#[test]
fn seeds_stay_below_two_to_the_31() {
    let project = Project::local();
    project.ok("qsweep add --seed 2147483646 -p n=1..3 -- true");
    assert_eq!(project.column("qsweep jobs", "seed"), json!([2147483647, 0, 1]));
}

#[test]
fn a_sweeps_seed_is_random_unless_given() {
    let seeds = [(); 2].map(|()| Project::local().column("qsweep add -- true && qsweep jobs", "seed"));
    assert_ne!(seeds[0], seeds[1]);
}

#[test]
fn a_wrapper_goes_before_the_command() {
    let line = r#"qsweep run --wrapper "env 'GREETING=a b'" -- printenv GREETING"#;
    assert_eq!(Project::local().column(line, "result"), json!(["a b"]));
}

#[test]
fn a_sweep_runs_in_a_directory_with_any_name() {
    let project = Project::named("50% of $HOME's \"#1\"", "scheduler = 'local'");
    let line = "qsweep run -p n=1,2 --shell 'echo {{n}} > {{job.dir}}/n; cat {{job.dir}}/n; test -f qsweep.toml'";
    assert_eq!(project.ok(line), "job,n,result\n1,1,1\n2,2,2\n");
}
