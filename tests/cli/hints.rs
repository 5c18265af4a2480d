//! Slips that a newcomer makes, and what each is told.

use crate::support::{Project, mentions};

#[test]
fn a_program_without_the_dashes_is_pointed_out() {
    Project::local().refuses("qsweep run -p a=1 echo hi", &["after two dashes: -- echo"]);
}

#[test]
fn another_tools_way_to_name_a_parameter_gets_a_warning() {
    let project = Project::local();
    for (command, found) in [("-- echo {x}", "{x}"), ("--shell 'echo $x'", "$x"), ("--shell 'echo ${x}_a'", "${x}")] {
        project.exits(0, &format!("qsweep add -p x=1 {command}")).says(&[&format!("has {found},"), "{{x}}"]);
    }
    for command in ["-- true", "-- echo {{x}} {x}", "--shell 'echo $xy'", "--shell 'x=2; echo $x'"] {
        assert!(!project.exits(0, &format!("qsweep add -p x=1 {command}")).stderr.contains("warning"), "{command}");
    }
}

#[test]
fn another_languages_operator_is_translated() {
    let project = Project::local();
    project.ok("qsweep add -p a=1 -- true");
    project.refuses("qsweep jobs --where 'a = 1'", &["write `==` for `=`"]);
    project.refuses("qsweep jobs --where 'a >= 1 && a != 2'", &["write `and` for `&&`"]);
    project.refuses("qsweep add -p a=1 --only 'a < 1 || a > 1' -- true", &["write `or` for `||`"]);
}

#[test]
fn a_character_that_only_looks_right_is_named() {
    let project = Project::local();
    project.write("space.toml", "shell = 'true'\nreps\u{a0}= 2");
    project.refuses("qsweep add --file space.toml", &["space.toml:2", "no-break", "U+00A0"]);
    project.write("quote.toml", "shell = “true”");
    project.refuses("qsweep add --file quote.toml", &["quote.toml:1", "curly quote"]);
    project.write("mine.j2", "#!/bin/bash\n{%\u{a0}include \"body.j2\" %}\n");
    project.refuses("qsweep submit --template mine.j2 -- true", &["mine.j2:2", "U+00A0"]);
    project.refuses("qsweep add -p n=1 -- echo '{{ n – 1 }}'", &["long dash"]);
}

#[test]
fn a_resource_that_is_wrong_for_one_job_names_its_parameters() {
    Project::local().refuses("qsweep submit -p n=100,50 --mem '{{n // 100}}M' -- true", &["for n=50: --mem"]);
}

#[test]
fn a_table_of_results_defines_the_next_sweep() {
    let project = Project::local();
    project.ok("qsweep run -p n=3,4 -o first.csv -- echo {{n}}0");
    let next = project.exits(0, "qsweep run --table first.csv --columns result.result -- echo {{job_}}-{{result}}");
    assert_eq!(next.says(&["first.csv", "job_"]).stdout, "result.result\n1-30\n2-40\n");
}

#[test]
fn a_column_without_numbers_is_not_left_out_of_the_statistics_silently() {
    let project = Project::local();
    project.ok(r#"qsweep run -p n=1,2 -- echo '{"word": "a", "size": {{n}}}'"#);
    let sums = project.exits(0, "qsweep results --agg sum --columns word,size");
    assert_eq!(sums.stdout, "count,size_sum\n2,3\n");
    assert!(!sums.says(&["`word` has no numbers"]).stderr.contains("size"));
}

#[test]
fn a_table_that_cannot_be_made_after_a_run_does_not_claim_that_nothing_changed() {
    let project = Project::local();
    project.exits(1, "qsweep run --sort nope --cleanup always -- echo 1").says(&["nope", "qsweep results"]);
    assert_eq!(project.count("done"), 1);
}

#[test]
fn a_rescan_names_the_done_jobs_whose_files_have_changed() {
    let project = Project::local();
    let run = "qsweep run --files in --rescan -- cat {{file}}";
    project.ok(&format!("mkdir in; echo 1 > in/a; echo 2 > in/b; {run}; echo 33 > in/b"));
    project.exits(0, run).says(&["since these jobs were done: 2;", "--rerun"]);
    assert_eq!(project.ok("qsweep submit --rerun 2 && qsweep wait && qsweep results 2 --raw"), "33");
}

#[test]
fn a_changed_script_counts_only_the_jobs_that_ran_it() {
    let project = Project::local();
    project.script("old", "echo $1");
    project.ok("qsweep run --name s -p n=1..2 -- ./old {{n}} && qsweep edit s -- echo {{n}}");
    project.ok("qsweep run --name s -p n=1..3 -- echo {{n}} && echo : >> old");
    project.exits(0, "qsweep status").says(&["old has changed since 2 jobs finished"]);
}

#[test]
fn a_bundle_is_named_with_a_flag_and_made_outside_the_registry() {
    let project = Project::local();
    project.ok("qsweep run -- true && qsweep bundle copy");
    project.refuses("qsweep results copy", &["write --registry before it"]);
    project.refuses("qsweep bundle .qsweep/copy", &["inside the registry"]);
}

#[test]
fn a_stage_behind_one_that_is_only_defined_says_what_to_submit() {
    let project = Project::local();
    project.ok("qsweep add --name first -- true");
    for (code, line) in [(0, "submit --after first -- true"), (0, "status"), (1, "wait 2")] {
        let said = project.exits(code, &format!("qsweep {line}")).says(&["`qsweep submit --sweep first`"]).stderr;
        assert!(!said.contains("qsweep wait"), "{said}");
    }
    project.ok("qsweep submit --sweep first && qsweep wait");
}

#[test]
fn a_problem_that_gives_its_algorithms_nothing_to_read_is_named() {
    let project = Project::local();
    let algorithm = "[algorithm.a]\ncommand = ['cat', '{{instance.path}}']";
    project.write("idle.toml", format!("[problem.p]\ncommand = ['true', '{{{{instance.path}}}}']\n{algorithm}"));
    project.exits(1, "qsweep run --file idle.toml");
    mentions(&project.ok("qsweep errors"), &["upstream", "wrote nothing to instance.path"]);
    project.write("absent.toml", format!("[problem.p]\ndata = 'absent.csv'\n{algorithm}"));
    project.exits(0, "qsweep submit --dry-run --file absent.toml").says(&["there is no absent.csv"]);
}

#[test]
fn results_from_before_a_rerun_can_still_be_printed() {
    let project = Project::with_programs();
    let sweep = "-p n=1..3 --slots 1 -- ./gated {{n}}";
    let table = project.ok(&format!("touch open; qsweep run {sweep} && rm open"));
    project.ok(&format!("qsweep submit --rerun {sweep}"));
    project.await_starts(4);
    assert_eq!(project.ok("qsweep results --earlier"), table);
    project.exits(0, "qsweep kill && qsweep results").says(&["3 cancelled", "--earlier"]);
    assert_eq!(project.ok("qsweep gc && qsweep results --earlier"), table);
    assert_eq!(project.exits(0, "qsweep results --earlier --state cancelled").says(&["rerun: 1-3"]).stdout, table);
    assert_eq!(project.ok("qsweep results --earlier --where 'result == 1' --raw"), "1");
    assert_eq!(project.states(), "cancelled cancelled cancelled");
}

#[test]
fn statistics_over_several_sweeps_say_so() {
    let project = Project::local();
    project.ok("qsweep run -p x=1 -- echo {{x}} && qsweep run -p x=1 -- echo 1{{x}}");
    project.exits(0, "qsweep results --group-by x").says(&["2 sweeps together"]);
    assert_eq!(project.exits(0, "qsweep results --group-by sweep,x").stderr, "");
}

#[test]
fn values_that_are_hardly_what_was_meant_are_pointed_out() {
    let project = Project::local();
    project.refuses("qsweep add -p x=0.1..0.5 -- true", &["give a step"]);
    project.exits(0, "qsweep add -p 'x=1, 2' -- true").says(&["space after a comma"]);
    project.exits(0, "qsweep add -p 'x=[1,2]' -- true").says(&["within brackets"]);
    for sound in [r"-p 'x=[1\, 2],(3)'", "-p 'x=int(1, 5)' --sample 1"] {
        assert!(!project.exits(0, &format!("qsweep add {sound} -- true")).stderr.contains("warning"), "{sound}");
    }
}

#[test]
fn slips_on_the_command_line_are_recognised() {
    let project = Project::local();
    for (line, words) in [
        ("cancel", "did you mean `kill`?"),
        ("test -p x=1 -- true", "`qsweep add …`"),
        ("submit -p x=0.1, 0.01 -- true", "one word"),
        ("submit -p x 0.1,0.01 -- true", "one word"),
        ("run -p x={1..3} -- true", "one word"),
        ("submit -p x=1 echo hi", "after two dashes"),
    ] {
        project.refuses(&format!("qsweep {line}"), &[words]);
    }
}

#[test]
fn a_registry_further_up_is_mentioned() {
    let project = Project::local();
    project.ok("qsweep add -- true && mkdir below");
    project.refuses("cd below && qsweep status", &[&format!("{} has one", project.dir.display())]);
}

#[test]
fn a_name_that_promises_another_kind_of_file_is_refused() {
    let project = Project::local();
    project.ok("qsweep add -- true");
    project.refuses("qsweep bundle copy.tar.gz", &["is a directory"]);
    project.refuses("qsweep report -o report.pdf", &["HTML"]);
}

#[test]
fn a_program_that_cannot_be_run_is_pointed_out_before_it_is_queued() {
    let project = Project::local();
    project.touch("fit.py");
    let said = |command: &str| project.exits(0, &format!("qsweep submit --dry-run -p x=1 {command}")).stderr;
    for (command, words) in [
        ("-- ./fit.py", "chmod +x"),
        ("-- fit.py", "write ./fit.py"),
        ("-- 'sh ./fit.py {{x}}'", "--shell"),
        ("-- ./absent", "there is no ./absent"),
    ] {
        mentions(&said(command), &["warning", words]);
    }
    for command in ["-- sh fit.py", "-- ./{{x}}", "--modules R -- some-program-of-that-module"] {
        assert!(!said(command).contains("warning"), "{command}");
    }
}

#[test]
fn the_causes_of_failure_that_are_left_out_are_counted() {
    Project::local().exits(1, "qsweep run -p n=1..5 --shell 'exit {{n}}'").says(&["and 2 other causes"]);
}

#[test]
fn advice_on_a_request_goes_once_it_has_been_followed() {
    let project = Project::local();
    project.exits(0, "qsweep run --name fit -p n=1 --mem 16G -- true").says(&["try --mem"]);
    let said = project.exits(0, "qsweep run --name fit -p n=1,2 --mem 256M -- true").stderr;
    assert!(!said.contains("try --mem"), "{said}");
}

#[test]
fn a_qos_that_is_too_short_names_those_that_would_do() {
    let levels = "qos.a = { max_time = '1h', auto = false }\nqos.b = { max_time = '9h', auto = false }";
    let project = Project::with(&format!("scheduler = 'local'\n{levels}"));
    project.refuses("qsweep submit --qos a --time 2h -- true", &["these allow it: b"]);
}

#[test]
fn a_warning_that_holds_for_several_sweeps_is_given_once() {
    let project = Project::local();
    project.ok("qsweep add --name one -- ./absent 1");
    project.ok("qsweep add --name two -- ./absent 2");
    let said = project.exits(0, "qsweep submit --dry-run --account lab").stderr;
    for warning in ["there is no ./absent", "ignored: account"] {
        assert_eq!(said.matches(warning).count(), 1, "{said}");
    }
}
