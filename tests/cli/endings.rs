//! The ways in which a job ends, and what follows each.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{Project, eventually, is_alive, mentions, signal};

/// The limit that each attempt of job 1 was given, as `show` lists it.
fn limits(project: &Project) -> Vec<String> {
    project
        .ok("qsweep show 1")
        .lines()
        .filter_map(|line| line.trim().strip_prefix("given "))
        .map(String::from)
        .collect()
}

#[test]
fn an_exit_code_a_signal_and_a_command_that_cannot_start_are_told_apart() {
    let project = Project::local();
    project.script("exits", "exit 42");
    project.script("crashes", "ulimit -c 0; kill -SEGV $$");
    project.touch("plain");
    project.exits(1, "qsweep run -p program=true,./exits,./crashes,./absent,./plain -- {{program}}");
    assert_eq!(project.states(), "done exit signal setup setup");
    assert_eq!(project.column("qsweep jobs 1-3", "exit_code"), json!([0, 42, null]));
    assert_eq!(project.column("qsweep jobs", "attempts"), json!([1, 1, 1, 1, 1]));
    mentions(&project.ok("qsweep errors"), &["42", "SEGV", "./absent", "./plain"]);
}

#[test]
fn a_script_that_dies_before_the_worker_starts_is_a_setup_failure_with_its_log() {
    let project = Project::local();
    project.exits(1, "qsweep run -p n=1,2 --startup 'echo x >> tries; seq 1001 1100; false' -- true");
    assert_eq!(project.states(), "setup setup");
    let log = project.ok("qsweep logs 1");
    assert!(log.lines().count() == 48 && log.contains("1100"), "{log}");
    assert!(project.read("tries").lines().count() <= 3);
}

#[test]
fn retries_stop_at_success_or_at_their_number() {
    let project = Project::local();
    project.exits(1, "qsweep run -p needs=1,2,4 --retries 2 -- test {{job.attempt}} -ge {{needs}}");
    assert_eq!(project.states(), "done done exit");
    assert_eq!(project.column("qsweep jobs", "attempts"), json!([1, 2, 3]));
}

#[test]
fn a_job_that_times_out_is_retried_with_twice_the_time() {
    let project = Project::local();
    project.exits(1, "qsweep run --timeout 0.25s --retries 2 -- sleep 1000");
    assert_eq!(project.history(1, "outcome"), json!(["timeout", "timeout", "timeout"]));
    project.exits(1, "qsweep retry --retries 0 && qsweep wait");
    project.exits(1, "qsweep retry --retries 0 --timeout 0.25s && qsweep wait");
    assert_eq!(limits(&project), ["250ms", "500ms", "1s", "2s", "250ms"].map(|time| format!("timeout {time}")));
}

#[test]
fn only_what_ran_out_is_doubled() {
    let project = Project::local();
    project.exits(1, "qsweep run --timeout 1h --retries 1 -- false");
    assert_eq!(limits(&project), ["timeout 1h", "timeout 1h"]);
}

#[test]
fn time_limits_each_local_job_and_doubling_stops_at_the_sites_limit() {
    let project = Project::with("scheduler = 'local'\nlimits.max_time = '1.5s'");
    project.exits(1, "qsweep run --time 1s --retries 1 -- sleep 1000");
    assert_eq!((project.states(), project.history(1, "time")), ("timeout".into(), json!([1, 1.5])));
}

#[test]
fn a_job_that_runs_out_of_memory_is_retried_with_twice_as_much() {
    let project = Project::local();
    project.exits(
        1,
        "qsweep run --mem 100M --retries 1 --startup 'ulimit -v 2000000' -- dd if=/dev/zero of=/dev/null bs=3G count=1",
    );
    assert_eq!((project.states(), project.history(1, "mem")), ("memory".into(), json!([100 << 20, 200 << 20])));
    mentions(&project.ok("qsweep errors"), &["out of memory, given 200 MiB"]);
}

#[test]
fn exit_zero_after_termination_has_begun_is_not_done() {
    let project = Project::local();
    project.exits(1, "qsweep run --timeout 3s --shell 'trap \"echo 1; exit 0\" TERM; sleep 1000 & wait'");
    assert_eq!(project.history(1, "exit_code"), json!([0]));
    assert_eq!((project.states(), project.json("qsweep results")), ("timeout".into(), json!([])));
}

/// `./job N DIR` counts its warnings in DIR, and finishes once it has had N. The limit is an hour and the warning
/// comes after five seconds, so only the warning ever arrives.
fn checkpointing(config: &str) -> Project {
    let project = Project::with(&format!(
        "scheduler = 'local'\n{config}\n[resources]\ntimeout = '1h'\nwarn_signal = 'URG'\nwarn_before = '59m55s'"
    ));
    project.script(
        "job",
        r#"saved=(); [ ! -e "$2/saved" ] || mapfile saved < "$2/saved"
        [ "${#saved[@]}" != "$1" ] || { echo resumed; exit; }
        trap 'echo >> "$2/saved"; exit 75' URG
        sleep 1000 & wait"#,
    );
    project
}

#[test]
fn a_job_that_exits_75_after_the_warning_goes_on_at_no_cost_in_retries() {
    let project = checkpointing("");
    assert_eq!(project.column("qsweep run -- ./job 1 {{job.dir}}", "result"), json!(["resumed"]));
    assert_eq!(project.history(1, "exit_code"), json!([75, 0]));
}

#[test]
fn a_job_is_continued_only_so_often() {
    let project = checkpointing("max_continuations = 1");
    project.exits(1, "qsweep run -- ./job 9 {{job.dir}}");
    assert_eq!(project.history(1, "exit_code"), json!([75, 75]));
}

#[test]
fn exit_75_without_a_warning_is_a_failure() {
    let project = Project::local();
    project.exits(1, "qsweep run --timeout 1h --warn-signal USR1 --shell 'exit 75'");
    assert_eq!((project.states(), project.history(1, "exit_code")), ("exit".into(), json!([75])));
}

#[test]
fn kill_leaves_no_process_and_only_the_user_revives_its_jobs() {
    let project = Project::with_programs();
    project.ok("qsweep submit -p n=1..4 --workers 1 --slots 2 --retries 3 -- ./gated {{n}}");
    project.await_starts(2);
    let started = project.ran();
    project.ok("qsweep kill");
    for n in &started {
        assert!(!is_alive(project.pid(&format!("pid-{n}"))) && !is_alive(project.pid(&format!("worker-{n}"))));
    }
    project.exits(1, "touch open; qsweep advance && qsweep submit && qsweep wait");
    assert_eq!((project.count("cancelled"), project.ran()), (4, started));
    assert_eq!(project.column("qsweep retry && qsweep wait && qsweep results", "result"), json!([1, 2, 3, 4]));
}

#[test]
fn a_job_that_ignores_termination_is_killed_after_the_grace_period() {
    let project = Project::with("scheduler = 'local'\nkill_grace = '0.2s'");
    project.ok("qsweep submit --shell 'trap \"\" TERM; echo $$ > pid; sleep 1000'");
    let pid = project.pid("pid");
    project.ok("qsweep kill");
    assert!(!is_alive(pid));
}

#[test]
fn killing_and_retrying_one_job_of_a_shared_worker_spares_the_other_and_never_gives_two_copies() {
    let project = Project::with_programs();
    project.ok("qsweep submit -p n=1,2 --workers 1 --slots 2 \
        --shell 'exec 9> lock-{{n}}; flock -n 9 || touch twice; exec ./gated {{n}}'");
    project.await_starts(2);
    let first = project.pid("pid-1");
    let second = project.pid("pid-2");
    assert_eq!(project.pid("worker-1"), project.pid("worker-2"));
    project.ok("qsweep kill 1");
    assert_eq!((is_alive(first), is_alive(second), &*project.states()), (false, true, "cancelled running"));
    project.ok("qsweep retry && touch open && qsweep wait");
    assert_eq!((project.ran(), project.has("twice")), (vec![1, 1, 2], false));
}

#[test]
fn a_job_killed_before_it_starts_never_runs() {
    let project = Project::with_programs();
    project.ok("qsweep submit -p n=1..3 --workers 1 --slots 1 -- ./gated {{n}}");
    project.await_starts(1);
    project.exits(1, "qsweep kill 2 && touch open && qsweep wait");
    assert_eq!((project.ran(), &*project.states()), (vec![1, 3], "done cancelled done"));
}

/// Job 1 is done and job 2 is running when the worker gets the signal.
fn with_a_signalled_worker(flags: &str, which: Signal) -> Project {
    let project = Project::with_programs();
    project.ok(&format!("touch open-1; qsweep submit -p n=1..3 --workers 1 --slots 1 {flags} -- ./gated {{{{n}}}}"));
    project.await_starts(2);
    let job = project.pid("pid-2");
    signal(project.pid("worker-2"), which);
    eventually("the job goes with its worker", || !is_alive(job));
    project.touch("open");
    project
}

#[test]
fn a_worker_killed_outright_loses_only_its_running_job() {
    let project = with_a_signalled_worker("", Signal::SIGKILL);
    project.exits(1, "qsweep wait");
    assert_eq!((project.ran(), &*project.states()), (vec![1, 2, 3], "done lost done"));
    project.ok("qsweep check");
}

#[test]
fn a_lost_job_is_retried() {
    let project = with_a_signalled_worker("--retries 1", Signal::SIGKILL);
    project.ok("qsweep wait");
    assert_eq!(project.ran(), [1, 2, 2, 3]);
}

#[test]
fn a_job_whose_worker_is_cancelled_from_outside_stays_cancelled() {
    let project = with_a_signalled_worker("--retries 1", Signal::SIGTERM);
    project.exits(1, "qsweep wait");
    assert!(project.states().starts_with("done cancelled"), "{}", project.states());
}
