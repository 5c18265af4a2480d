//! `wait`, `run` and `advance`, and what happens with no client.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{Project, eventually, is_alive, mentions};

#[test]
fn submit_returns_at_once_and_its_jobs_outlive_the_shell() {
    let project = Project::with_programs();
    let shell = project.start("bash -c 'qsweep submit -- ./gated 1 && echo returned && sleep 1000'");
    eventually("submit returns", || shell.stdout() == "returned\n");
    project.await_starts(1);
    shell.signal(Signal::SIGHUP);
    eventually("the job shows as running", || project.states() == "running");
    assert_eq!(project.ok("touch open; qsweep wait && qsweep results"), "job,result\n1,1\n");
}

#[test]
fn a_wait_that_times_out_exits_with_124_and_the_jobs_go_on() {
    let project = Project::with_programs();
    project.exits(124, "qsweep submit -- ./gated 1 && qsweep wait --timeout 0.2s").says(&["timed out"]);
    project.ok("touch open; qsweep wait --timeout 1h");
    assert_eq!(project.ran(), [1]);
}

#[test]
fn wait_heeds_its_selection_and_can_fail_fast() {
    let project = Project::with_programs();
    project.ok("qsweep submit -p 'program=./gated,true,false' --slots 3 -- {{program}} 1");
    project.ok("qsweep wait 2");
    project.exits(1, "qsweep wait --fail-fast");
    project.await_starts(1);
    assert!(is_alive(project.pid("pid-1")));
}

#[test]
fn ctrl_c_stops_the_local_jobs_of_run_and_the_same_command_goes_on() {
    let project = Project::with_programs();
    project.ok("touch open-1; qsweep submit --name bystander -- ./gated 9");
    let line = "qsweep run -p n=1..3 --workers 1 --slots 1 -- ./gated {{n}}";
    let run = project.start(line);
    project.await_starts(3);
    // `timeout` delivers its signal twice, and that must not count as a second Ctrl-C.
    run.signal(Signal::SIGINT);
    std::thread::sleep(std::time::Duration::from_millis(1));
    run.signal(Signal::SIGINT);
    run.exits(130);
    assert!(!is_alive(project.pid("pid-2")));
    assert_eq!(project.states(), "running done cancelled cancelled");
    project.touch("open");
    assert_eq!(project.column(line, "result"), json!([1, 2, 3]));
    assert_eq!(project.ran(), [1, 2, 2, 3, 9]);
}

#[test]
fn a_hang_up_detaches_run_and_retries_still_happen() {
    let project = Project::with_programs();
    let run = project.start("qsweep run --retries 1 --shell './gated {{job.attempt}}; test {{job.attempt}} = 2'");
    project.await_starts(1);
    run.signal(Signal::SIGHUP);
    run.exits(130);
    project.touch("open");
    project.await_starts(2);
    assert_eq!(project.column("qsweep wait && qsweep results", "result"), json!([2]));
}

#[test]
fn ctrl_c_of_a_command_that_only_watches_leaves_the_jobs_running() {
    let project = Project::with_programs();
    project.ok("qsweep submit --shell 'echo begun; ./gated 1'");
    let follower = project.start("qsweep logs 1 -f");
    eventually("the log shows", || !follower.stdout().is_empty());
    follower.signal(Signal::SIGINT);
    follower.exits(130);
    // Only a client that is waiting can start the second attempt.
    project.ok("qsweep submit --no-unattended --retries 1 --shell 'test {{job.attempt}} = 2 && ./gated 2'");
    let waiter = project.start("qsweep wait");
    project.await_starts(2);
    waiter.signal(Signal::SIGINT);
    waiter.exits(130);
    project.ok("touch open; qsweep wait");
    assert_eq!(project.ran(), [1, 2]);
}

#[test]
fn run_shows_progress_on_a_terminal() {
    let project = Project::with_programs();
    let shown = project.watching("touch open-1; qsweep run -p n=1,2 --slots 2 -- ./gated {{n}}", |shown| {
        if shown.contains("1 done") {
            project.touch("open");
        }
    });
    mentions(&shown, &["1 done", "2 done"]);
}

#[test]
fn without_unattended_work_a_later_stage_waits_for_advance() {
    let project = Project::with_programs();
    project.ok("qsweep submit --no-unattended --name first -- ./gated 1");
    project.ok("qsweep submit --no-unattended --after first -- ./flaky 2 && touch open");
    eventually("the first stage is done", || project.count("done") == 1);
    project.exits(0, "qsweep status").says(&["qsweep wait"]);
    assert_eq!(project.states(), "done waiting");
    eventually("advance sends the second", || project.json("qsweep advance && qsweep status")["states"]["done"] == 2);
    project.ok("qsweep advance && qsweep advance");
    assert_eq!(project.ran(), [1, 2]);
}

#[test]
fn hooks_run_around_a_submission_and_once_when_the_sweep_ends() {
    let project = Project::with(
        "scheduler = 'local'\n[hooks]\nbefore_submit = 'echo before $QSWEEP_SWEEP >> log'\n\
        after_submit = 'echo after ${QSWEEP_ALLOCATIONS:+ids} >> log'\n\
        sweep_end = 'echo end $QSWEEP_DONE $QSWEEP_FAILED $QSWEEP_TOTAL >> log'",
    );
    project.ok("qsweep submit --dry-run -- true");
    project.exits(1, "qsweep run --name fit -p n=1..3 --workers 1 -- test {{n}} != 2");
    project.exits(1, "qsweep advance && qsweep wait");
    assert_eq!(project.read("log"), "before fit\nafter ids\nend 2 1 3\n");
}

#[test]
fn a_hook_that_fails_before_a_submission_stops_it() {
    let project = Project::with("scheduler = 'local'\nhooks.before_submit = 'echo over quota >&2; false'");
    project.exits(3, "qsweep run -- touch ran").says(&["before_submit", "over quota"]);
    assert!(!project.has("ran"));
}
