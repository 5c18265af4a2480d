//! Tests that stop a daemon, fill a limit or count on an idle cluster, and so have the scheduler to themselves.

use serde_json::json;

use crate::{
    conformance::what_is_over_the_limit_is_sent_unattended,
    lab::{HERE, Lab, SQUARE, Scheduler::*},
    support::{eventually, mentions},
};

#[test]
#[ignore = "needs Slurm"]
fn each_job_runs_once_though_the_controller_froze_during_submit() {
    let lab = Lab::alone_on(Slurm);
    let _thaw = lab.undo_with(&format!("'{HERE}/slurm' thaw"));
    lab.fault(
        "sbatch",
        &format!(r#"rm "$dir/faults/sbatch"; '{HERE}/slurm' freeze; trap "'{HERE}/slurm' thaw" EXIT; real "$@""#),
    );
    let said = lab.run(&format!("qsweep -v submit -p n=1..6 --chunk 1 {SQUARE}")).stderr;
    mentions(&said, &["Socket timed out"]);
    lab.finishes_once_each(6);
    assert_eq!(lab.work_scripts().len(), 1);
}

#[test]
#[ignore = "needs Slurm"]
fn no_state_changes_while_the_controller_is_stopped_and_wait_carries_on() {
    let lab = Lab::alone_on(Slurm);
    lab.touch("hold");
    lab.submit("-p n=1..3 --chunk 1 --max-running 1");
    lab.await_starts(1);
    let before = lab.of_each_job("state");
    let restart = lab.undo_with(&format!("'{HERE}/slurm' start-controller"));
    lab.ok(&format!("'{HERE}/slurm' stop-controller"));
    let wait = lab.start("qsweep wait 2>said");
    eventually("wait says that it is stale", || lab.read("said").contains("stale"));
    // Only now is the listing that clients share too old to be used.
    let status = lab.json("qsweep status");
    drop(restart);
    assert_eq!((&status["stale"], lab.of_each_job("state")), (&json!(true), before));
    lab.remove("hold");
    wait.exits(0);
    lab.finishes_once_each(3);
}

#[test]
#[ignore = "needs Slurm"]
fn twenty_allocations_finish_under_a_limit_of_five_of_which_other_jobs_hold_two() {
    let lab = Lab::alone_on(Slurm).configured("[qos.capped]\nmax_time = '1h'");
    let others = lab.ok("../real/sbatch --parsable --hold --qos capped --time 1 --array 1-2 <<<'#!/bin/true'");
    let _cancel = lab.undo_with(&format!("../real/scancel {others}"));
    what_is_over_the_limit_is_sent_unattended(&lab, "--qos capped", 20);
}

#[test]
#[ignore = "needs Grid Engine"]
fn jobs_over_grid_engines_submit_limit_wait_their_turn() {
    let lab = Lab::alone_on(Sge).configured("max_array = 2");
    let _lift = lab.undo_with(&format!("'{HERE}/sge' limit 0"));
    lab.ok(&format!("'{HERE}/sge' limit 3"));
    what_is_over_the_limit_is_sent_unattended(&lab, "", 9);
}

/// A slow run takes more listings, so `run` keeps this for when no other test is busy.
#[test]
#[ignore = "needs Slurm"]
fn on_an_idle_machine_two_hundred_short_jobs_cost_at_most_ten_scheduler_calls() {
    let lab = Lab::alone_on(Slurm);
    lab.ok(&format!("qsweep run -p n=1..200 {SQUARE}"));
    lab.await_quiet();
    assert!(lab.calls().len() <= 10, "{:#?}", lab.calls());
    lab.finishes_once_each(200);
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_whose_node_fails_runs_again_at_no_cost_in_retries() {
    let lab = Lab::alone_on(Slurm);
    lab.touch("hold");
    // With the node to itself, no other job is hit.
    lab.submit("-p n=1 --partition gpu --asis=--exclusive --asis=--no-requeue --no-unattended");
    lab.await_starts(1);
    let resume = lab.undo_with("../real/scontrol update nodename=gpu1 state=resume");
    lab.ok("../real/scontrol update nodename=gpu1 state=down reason=test");
    lab.await_quiet();
    drop(resume);
    lab.ok("rm hold && qsweep wait");
    assert_eq!(lab.history(1, "outcome"), json!(["node", "done"]));
}
