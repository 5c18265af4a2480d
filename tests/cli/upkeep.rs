//! `rm` and `gc`, and a registry that is moved.

use serde_json::json;

use crate::support::{Project, eventually, is_alive};

const READ_ALL: &str = "qsweep results && qsweep jobs && qsweep grep . && qsweep errors && qsweep show 2 --format json";

/// With several settled submissions, and a job that has failed twice.
fn used() -> Project {
    let project = Project::with_programs();
    project.exits(1, "touch broken-2; qsweep run -p n=1..20 -- ./flaky {{n}}");
    project.exits(1, "qsweep run -p n=1..40 -- ./flaky {{n}}");
    project.ok("qsweep run -p n=1..3 -- seq {{n}}000 && qsweep tag first 1");
    project
}

#[test]
fn rm_never_acts_on_the_whole_registry_unasked_nor_on_unfinished_jobs() {
    let project = Project::local();
    project.ok("qsweep run --name old -- true && qsweep add --name new -- true");
    project.refuses("qsweep rm", &["--all"]);
    project.refuses("qsweep rm --force", &["--all"]);
    project.refuses("qsweep rm --all", &["--force"]);
    assert_eq!(project.column("qsweep rm --sweep old && qsweep jobs", "sweep"), json!(["new"]));
    assert_eq!(project.json("qsweep rm --all --force && qsweep status")["sweeps"], json!([]));
}

#[test]
fn rm_stops_live_jobs_only_when_forced() {
    let project = Project::with_programs();
    project.ok("qsweep submit -- ./gated 1");
    let pid = project.pid("pid-1");
    project.exits(2, "qsweep rm 1").says(&["--force"]);
    assert!(is_alive(pid));
    project.ok("qsweep rm 1 --force && qsweep check");
    assert_eq!((is_alive(pid), project.json("qsweep jobs")), (false, json!([])));
}

#[test]
fn a_removed_job_comes_back_under_a_new_id() {
    let project = Project::local();
    let line = "qsweep run -p n=1,2 -- echo {{n}}";
    assert_eq!(project.ok(&format!("{line} >&2 && qsweep rm 2 && {line}")), "job,n,result\n1,1,1\n3,2,2\n");
}

#[test]
fn a_removed_job_takes_its_result_output_and_directory_with_it() {
    let project = Project::local();
    let line = "qsweep run -p n=1,2 --shell 'echo trace-of-{{n}} | tee {{job.dir}}/out'";
    project.ok(&format!("{line} && qsweep rm 2 && qsweep gc && grep -rq trace-of-1 .qsweep"));
    project.exits(1, "grep -r trace-of-2 .qsweep");
}

#[test]
fn gc_leaves_a_few_files_that_read_the_same() {
    let project = used();
    let expected = project.ok(READ_ALL);
    let before = project.files(".qsweep").len();
    assert_eq!(project.ok(&format!("qsweep gc && qsweep check && {READ_ALL}")), expected);
    let after = project.files(".qsweep");
    assert!(after.len() < before.min(15), "{after:#?}");
    project.ok("rm broken-2 ran; qsweep retry && qsweep wait");
    assert_eq!(project.ran(), [2]);
}

#[test]
fn gc_drops_the_environments_of_sweeps_that_are_all_done() {
    let project = Project::local();
    project.exits(1, "TOKEN=of-the-finished qsweep run -- true && TOKEN=of-the-failed qsweep run -- false");
    project.ok("qsweep gc && grep -rq of-the-failed .qsweep");
    project.exits(1, "grep -r of-the-finished .qsweep");
}

#[test]
fn gc_killed_at_any_step_loses_nothing() {
    let project = used();
    let expected = project.ok(READ_ALL);
    project.ok("mv .qsweep whole");
    for steps in 1.. {
        project.ok("rm -rf .qsweep; cp -al whole .qsweep");
        let mut files = project.files(".qsweep");
        let mut seen = 0;
        let mut gc = project.start("qsweep gc");
        while seen < steps && !gc.has_ended() {
            let now = project.files(".qsweep");
            seen += u32::from(std::mem::replace(&mut files, now) != files);
        }
        drop(gc);
        assert_eq!(project.ok(&format!("qsweep check && {READ_ALL}")), expected);
        assert_eq!(project.ok(&format!("qsweep gc && qsweep check && {READ_ALL}")), expected);
        if seen < steps {
            break;
        }
    }
}

#[test]
fn gc_is_safe_beside_readers_and_running_jobs() {
    let project = used();
    let reads = "qsweep results 1-43 && qsweep grep . 1-43 && qsweep check";
    let expected = project.ok(reads);
    project.ok("qsweep submit --name live -- ./gated 99");
    let churn = "bash -ec 'for n in {1..6}; do qsweep run --name more -p n=$n -- echo {{n}}; qsweep gc; done'";
    let mut writers = [project.start(churn), project.start("bash -ec 'for n in {1..12}; do qsweep gc; done'")];
    while !writers.iter_mut().all(|writer| writer.has_ended()) {
        assert_eq!(project.ok(reads), expected);
    }
    writers.into_iter().for_each(|writer| drop(writer.exits(0)));
    assert_eq!(project.column("touch open; qsweep wait 44 && qsweep results 44", "result"), json!([99]));
}

#[test]
fn anyone_may_delete_the_index() {
    let project = used();
    assert_eq!(project.ok(READ_ALL), project.ok(&format!("rm .qsweep/index && qsweep check && {READ_ALL}")));
}

#[test]
fn a_moved_registry_shows_its_results_and_goes_on_from_its_new_place() {
    let (old, new) = (used(), Project::with_programs());
    let expected = old.ok(READ_ALL);
    std::fs::rename(old.dir.join(".qsweep"), new.dir.join(".qsweep")).unwrap();
    drop(old);
    assert_eq!(new.ok(READ_ALL), expected);
    new.ok("qsweep run -p n=1..41 -- ./flaky {{n}}");
    assert_eq!(new.ran(), [2, 41]);
}

#[test]
fn a_job_whose_registry_is_moved_from_under_it_is_stopped_and_lost() {
    let project = Project::with_programs();
    project.ok("qsweep submit --no-unattended -p n=1,2 --slots 1 -- ./gated {{n}}");
    project.await_starts(1);
    project.ok("mv .qsweep moved");
    eventually("the worker stops", || !is_alive(project.pid("worker-1")));
    project.exits(1, "mv moved .qsweep; touch open; qsweep wait");
    assert_eq!((project.ran(), &*project.states()), (vec![1, 2], "lost done"));
}

#[test]
fn the_client_stands_in_for_a_missing_worker_and_queued_jobs_outlive_it() {
    let project = Project::with_programs();
    project.ok("mkdir alone; cp $(type -P qsweep) alone; alone/qsweep submit --retries 1 \
        --shell './gated {{job.attempt}}; test {{job.attempt}} = 2'; rm -r alone; touch open");
    project.await_starts(2);
    assert_eq!(project.column("qsweep wait && qsweep results", "result"), json!([2]));
}

#[test]
fn quiet_silences_a_command_and_leaves_its_work_as_it_is() {
    let project = Project::with_programs();
    let run = project.start("qsweep -q run -p n=1..3 --slots 1 -- ./gated {{n}}");
    project.await_starts(1);
    run.signal(nix::sys::signal::Signal::SIGINT);
    run.exits(130);
    assert_eq!(project.states(), "cancelled cancelled cancelled");
    assert_eq!(project.exits(0, "qsweep -q rm -f 3 && qsweep -q bundle copy").stderr, "");
    assert_eq!(project.ok("qsweep jobs --registry copy --columns job"), "job\n1\n2\n");
}
