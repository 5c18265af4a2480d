//! The directory, variables and processes of a job.

use serde_json::json;

use crate::support::{Project, eventually, is_alive, mentions};

#[test]
fn each_layer_of_the_environment_goes_over_the_last() {
    let line = "A=caller B=caller C=caller QSWEEP_JOB_ID=caller qsweep run \
        --startup 'export B=startup C=startup' --env C=env --env QSWEEP_SEED=env --seed 10 \
        --shell 'echo $A $B $C $QSWEEP_JOB_ID $QSWEEP_SEED'";
    assert_eq!(Project::local().column(line, "result"), json!(["caller startup env 1 11"]));
}

#[test]
fn variables_arrive_unchanged() {
    let project = Project::local();
    project.ok(r#"A=$'x\n"y" $z' qsweep run --env 'B=$(touch hacked) = ~' --shell 'printf "%s|%s" "$A" "$B" > out'"#);
    assert_eq!(project.read("out"), "x\n\"y\" $z|$(touch hacked) = ~");
}

#[test]
fn a_job_has_its_parameters_as_json() {
    let project = Project::local();
    project.ok("qsweep run -p id=007 -p lr=0.1 -p 'text=a \"b\"' --shell 'printenv QSWEEP_PARAMS > out'");
    let params: serde_json::Value = serde_json::from_str(&project.read("out")).unwrap();
    assert_eq!(params, json!({"id": "007", "lr": 0.1, "text": "a \"b\""}));
}

#[test]
fn thread_variables_follow_the_cpus_unless_the_user_has_set_them() {
    let project = Project::local();
    let threads = |variables: &str, flags: &str| {
        let line = format!(
            "env -u OMP_NUM_THREADS -u OPENBLAS_NUM_THREADS {variables} qsweep run --rerun --cpus 2 {flags} \
            --shell 'echo $OMP_NUM_THREADS $OPENBLAS_NUM_THREADS'"
        );
        project.column(&line, "result")
    };
    assert_eq!(threads("", ""), json!(["2 2"]));
    assert_eq!(threads("OMP_NUM_THREADS=7", ""), json!(["7 2"]));
    assert_eq!(threads("OMP_NUM_THREADS=7", "-r omp.threads=3 --blas-threads 4"), json!(["3 4"]));
}

#[test]
fn modules_load_in_order_before_startup_and_one_that_fails_is_named() {
    let project = Project::local();
    project.write("modules/init/bash", "module() { [ \"$2\" != absent/1 ] && export LOADED=\"$LOADED[$2]\"; }");
    let run = "unset -f module; MODULESHOME=$PWD/modules qsweep run";
    let line = format!("{run} --modules a,b/2 --startup 'export LOADED=$LOADED.' -- printenv LOADED");
    assert_eq!(project.column(&line, "result"), json!(["[a][b/2]."]));
    assert_eq!(
        project.column(&format!("{run} --name r -r r_version=4.4.3 -- printenv LOADED"), "result"),
        json!(["[R/4.4.3]"])
    );
    project.exits(1, &format!("{run} --modules absent/1 -- true"));
    assert_eq!(project.states(), "done done setup");
    mentions(&project.ok("qsweep errors"), &["absent/1"]);
}

#[test]
fn startup_and_shutdown_lines_surround_an_allocations_jobs() {
    let project = Project::local();
    project.ok("qsweep run -p n=1,2 --workers 1 --slots 1 --startup 'echo up >> log' --shutdown 'echo down >> log' \
        --shell 'echo {{n}} >> log'");
    eventually("the shutdown line runs", || project.read("log").contains("down"));
    assert_eq!(project.read("log"), "up\n1\n2\ndown\n");
}

#[test]
fn a_job_starts_where_it_was_submitted_or_in_its_workdir() {
    let project = Project::local();
    project.ok("mkdir a b && qsweep add -p n=1,2 --shell 'basename \"$PWD\"'");
    project.ok("cd a && qsweep submit 1 --scheduler local --registry ../.qsweep");
    project.ok("qsweep submit 2 --workdir b && qsweep wait");
    assert_eq!(project.column("qsweep results", "result"), json!(["a", "b"]));
}

#[test]
fn retries_keep_their_environment_unless_asked_for_a_fresh_one() {
    let project = Project::local();
    project.exits(1, "WHO=first qsweep run --shell 'echo $WHO >> seen; test $WHO = third'");
    project.exits(1, "WHO=second qsweep retry && qsweep wait");
    project.ok("WHO=third qsweep retry --fresh-env && qsweep wait");
    assert_eq!(project.read("seen"), "first\nfirst\nthird\n");
}

#[test]
fn a_job_has_a_private_directory_that_outlives_retries() {
    let project = Project::local();
    let line = "qsweep run -p n=1,2 --retries 1 --shell \
        'echo -n {{n}}:{{job.attempt}}. >> {{job.dir}}/seen; cat {{job.dir}}/seen; test {{job.attempt}} = 2'";
    assert_eq!(project.column(line, "result"), json!(["1:1.1:2.", "2:1.2:2."]));
}

#[test]
fn a_jobs_directory_is_made_only_if_it_is_used() {
    let project = Project::local();
    let used = project.column("qsweep run -- echo {{job.dir}}", "result");
    let used = std::path::Path::new(used[0].as_str().unwrap());
    project.ok("qsweep run -p n=1..3 -- true");
    assert!(used.is_absolute() && used.is_dir());
    assert_eq!(used.parent().unwrap().read_dir().unwrap().count(), 1);
}

#[test]
fn stdin_is_empty() {
    assert_eq!(Project::local().column("qsweep run -- wc -c <<< 'for the client'", "result"), json!([0]));
}

#[test]
fn a_job_gets_its_submitters_umask() {
    assert_eq!(Project::local().column("umask 027; qsweep run --shell umask", "result"), json!(["0027"]));
}

#[test]
fn a_closed_pipe_ends_a_jobs_writer_as_in_a_shell() {
    let line = "qsweep run -- bash -c 'yes | head -1; echo ${PIPESTATUS[0]}'";
    assert_eq!(Project::local().column(line, "result"), json!([141]));
}

#[test]
fn a_job_ends_with_its_main_process_and_what_it_left_is_stopped() {
    let project = Project::local();
    project.script(
        "litter",
        "sleep 1000 & echo $! > child
        setsid bash -c 'trap \"\" TERM; echo $$ > daemon; exec sleep 1000' &
        until [ -s daemon ]; do sleep 0.02; done; echo 1",
    );
    assert_eq!(project.ok("qsweep run -- ./litter"), "job,result\n1,1\n");
    eventually("its leftovers are gone", || !is_alive(project.pid("child")) && !is_alive(project.pid("daemon")));
}

#[test]
fn time_and_memory_are_measured_for_each_job() {
    let project = Project::local();
    project.ok("qsweep run -p size=100M,1 --slots 1 -- dd if=/dev/zero of=/dev/null count=1 bs={{size}}");
    let jobs = project.json("qsweep jobs");
    let peak = |at: usize| jobs[at]["peak_memory"].as_u64().unwrap() >> 20;
    assert!((100..200).contains(&peak(0)) && peak(1) < 50, "{jobs}");
    assert!(jobs[0]["cpu_time"].as_f64() > Some(0.0) && jobs[0]["elapsed"].as_f64() > Some(0.0), "{jobs}");
}

#[test]
fn test_runs_one_job_in_the_foreground_and_records_nothing() {
    let project = Project::with_programs();
    project.ok("touch broken-2 && qsweep add -p n=1,2 --env A=set --shell 'echo $A; ./flaky {{n}}'");
    let before = project.json("qsweep jobs");
    assert_eq!(project.ok("qsweep test 1"), "set\n10\n");
    project.exits(1, "qsweep test 2").says(&["no luck today"]);
    assert_eq!(project.json("qsweep jobs"), before);
    assert_eq!(project.states(), "defined defined");
}

#[test]
fn a_startup_line_does_not_move_the_jobs() {
    let project = Project::local();
    assert_eq!(project.column("qsweep run --startup 'cd /' -- ls", "result"), json!(["qsweep.toml"]));
}

#[test]
fn a_retry_says_that_it_does_not_read_a_new_configuration_file() {
    let project = Project::local();
    project.write("mine.toml", "retries = 0");
    project.exits(1, "qsweep run --config mine.toml -- false");
    let retry = "qsweep retry --dry-run --config mine.toml";
    assert!(!project.exits(0, retry).stderr.contains("warning"));
    project.write("mine.toml", "retries = 1");
    project.exits(0, retry).says(&["mine.toml has no effect", "--fresh-env"]);
    assert!(!project.exits(0, &format!("{retry} --fresh-env")).stderr.contains("warning"));
}
