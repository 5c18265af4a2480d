//! What runs when a sweep is submitted again, widened, retried or edited.

use serde_json::json;

use crate::support::{Project, mentions};

#[test]
fn add_runs_nothing_and_submit_takes_the_selected_defined_jobs() {
    let project = Project::with_programs();
    project.ok("qsweep add -p n=1..3 -- ./flaky {{n}} && qsweep advance && qsweep wait");
    assert_eq!(project.states(), "defined defined defined");
    project.ok("qsweep submit --where 'n == 2' && qsweep wait");
    assert_eq!(project.states(), "defined done defined");
    project.ok("qsweep submit && qsweep wait");
    assert_eq!(project.ran(), [1, 2, 3]);
}

#[test]
fn a_wider_grid_runs_only_what_is_not_done_and_says_so() {
    let project = Project::with_programs();
    project.ok("qsweep run -p n=2,3 -- ./flaky {{n}}");
    let output = project.exits(0, "qsweep run -p n=1..4 -- ./flaky {{n}}").says(&["2 already done"]);
    assert_eq!(output.stdout, "job,n,result\n1,2,20\n2,3,30\n3,1,10\n4,4,40\n");
    assert_eq!(project.ok("qsweep run -p n=3 -- ./flaky {{n}}"), "job,n,result\n2,3,30\n");
    assert_eq!(project.ran(), [1, 2, 3, 4]);
}

#[test]
fn live_jobs_are_not_submitted_again_even_for_a_rerun() {
    let project = Project::with_programs();
    project.ok("qsweep submit -p n=1,2 -- ./gated {{n}}");
    project.exits(0, "qsweep submit --rerun -p n=1..3 -- ./gated {{n}}").says(&["2 already submitted"]);
    project.ok("qsweep retry && touch open && qsweep wait");
    assert_eq!(project.ran(), [1, 2, 3]);
}

#[test]
fn a_rerun_replaces_the_results_of_the_jobs_that_it_names() {
    let project = Project::local();
    project.ok("qsweep run -p n=1,2 -- echo {{job.attempt}} && qsweep run --rerun -p n=2 -- echo {{job.attempt}}");
    assert_eq!(project.column("qsweep results", "result"), json!([1, 2]));
    assert_eq!(project.ok("qsweep logs 2 --attempt 1"), "1\n");
}

#[test]
fn a_rerun_that_fails_leaves_no_old_result() {
    let project = Project::with_programs();
    project.exits(1, "qsweep run -- ./flaky 1 && touch broken-1 && qsweep run --rerun -- ./flaky 1");
    assert_eq!(project.json("qsweep results"), json!([]));
}

#[test]
fn the_same_command_runs_failed_jobs_again_unless_told_to_skip_them() {
    let project = Project::with_programs();
    project.exits(1, "touch broken-2; qsweep run -p n=1,2 -- ./flaky {{n}}");
    project.exits(1, "rm broken-2; qsweep run --skip-failed -p n=1..3 -- ./flaky {{n}}");
    assert_eq!(project.ran(), [1, 2, 3]);
    project.ok("qsweep run -p n=1..3 -- ./flaky {{n}}");
    assert_eq!(project.ran(), [1, 2, 2, 3]);
}

#[test]
fn two_failures_in_ten_are_counted_explained_and_retried_alone() {
    let project = Project::with_programs();
    let output = project.exits(1, "touch broken-3 broken-7; qsweep run -p n=1..10 -- ./flaky {{n}}");
    assert_eq!(output.says(&["8 done", "2 failed", "no luck today"]).stdout.lines().count(), 9);
    assert_eq!((project.count("done"), project.count("failed")), (8, 2));
    let errors = project.json("qsweep errors");
    assert_eq!(
        (errors.as_array().unwrap().len(), &errors[0]["jobs"], &errors[0]["reason"]),
        (1, &json!([3, 7]), &json!("exit"))
    );
    mentions(errors[0]["message"].as_str().unwrap(), &["no luck today"]);
    assert_eq!(project.ok("qsweep logs 7"), "no luck today\n");
    mentions(&project.ok("qsweep show 7"), &["failed", "n=7", "./flaky 7", "no luck today"]);

    project.ok("rm broken-*; qsweep retry && qsweep wait");
    assert_eq!(project.ran(), [1, 2, 3, 3, 4, 5, 6, 7, 7, 8, 9, 10]);
    let history = project.json("qsweep show 7")["history"].take();
    assert_eq!((&history[0]["exit_code"], &history[1]["exit_code"]), (&json!(3), &json!(0)));
    assert_eq!(project.json("qsweep errors"), json!([]));
}

#[test]
fn edit_changes_the_command_for_jobs_still_to_run_and_each_attempt_remembers_its_own() {
    let project = Project::with_programs();
    project.exits(1, "touch broken-2; qsweep run --name fit -p n=1,2 -- ./flaky {{n}}");
    project.ok("qsweep edit fit -- echo new {{n}} && qsweep retry && qsweep wait");
    assert_eq!(
        project.column("qsweep run --name fit -p n=1..3 -- echo new {{n}}", "result"),
        json!([10, "new 2", "new 3"])
    );
    let history = project.json("qsweep show 2")["history"].take();
    assert_eq!((&history[0]["command"], &history[1]["command"]), (&json!("./flaky 2"), &json!("echo new 2")));
}

#[test]
fn edit_reaches_jobs_that_are_already_queued() {
    let project = Project::with_programs();
    project.ok("qsweep submit --name fit -p n=1..3 --workers 1 --slots 1 -- ./gated {{n}}");
    project.await_starts(1);
    project.ok("qsweep edit fit -- echo new && touch open && qsweep wait");
    assert_eq!(project.column("qsweep results", "result"), json!([1, "new", "new"]));
}

#[test]
fn a_script_that_has_changed_since_its_jobs_finished_is_pointed_out() {
    let project = Project::local();
    project.write("job.sh", "echo 1");
    project.ok("qsweep run -- bash job.sh && touch job.sh");
    assert!(!project.exits(0, "qsweep status").stderr.contains("changed"));
    project.write("job.sh", "echo 2");
    project.exits(0, "qsweep status").says(&["job.sh", "changed"]);
    assert_eq!(project.exits(0, "qsweep run -- bash job.sh").says(&["job.sh", "changed"]).stdout, "job,result\n1,1\n");
    assert_eq!(project.ok("qsweep run --rerun -- bash job.sh"), "job,result\n1,2\n");
    assert!(!project.exits(0, "qsweep status").stderr.contains("changed"));
}

#[test]
fn racing_clients_run_each_job_once() {
    let project = Project::with_programs();
    let clients = [(); 8].map(|()| project.start("qsweep run -p n=1..40 -- ./flaky {{n}}"));
    let expected = (1..=40).fold("job,n,result\n".to_owned(), |csv, n| csv + &format!("{n},{n},{n}0\n"));
    clients.into_iter().for_each(|client| assert_eq!(client.exits(0).stdout, expected));
    assert_eq!(project.ran(), Vec::from_iter(1..=40));
    project.ok("qsweep check");
}

#[test]
fn racing_clients_with_different_sweeps_get_different_ids() {
    let project = Project::local();
    let clients = ["a", "b", "c", "d", "e", "f"]
        .map(|name| project.start(&format!("qsweep add --name {name} -p n=1..50 -- true")));
    clients.into_iter().for_each(|client| drop(client.exits(0)));
    assert_eq!(project.column("qsweep jobs", "job"), json!(Vec::from_iter(1..=300)));
    assert_eq!(project.column("qsweep jobs --group-by sweep", "count"), json!([50, 50, 50, 50, 50, 50]));
}

#[test]
fn a_client_killed_at_any_step_of_submitting_loses_and_doubles_nothing() {
    let project = Project::with_programs();
    for step in 1..=6 {
        let before = project.files(".qsweep").len();
        let mut client = project.start(&format!("qsweep submit -p n=1..{} -- ./flaky {{{{n}}}}", step * 5));
        while project.files(".qsweep").len() < before + step * 2 && !client.has_ended() {
            std::thread::yield_now();
        }
    }
    project.ok("qsweep run -p n=1..30 -- ./flaky {{n}} && qsweep check");
    assert_eq!(project.ran(), Vec::from_iter(1..=30));
}
