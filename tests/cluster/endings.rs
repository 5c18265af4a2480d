//! The ways in which an allocation ends on Slurm, and what becomes of its jobs.

use serde_json::json;

use crate::{
    lab::{Lab, SQUARE, Scheduler::*},
    support::{eventually, mentions},
};

/// With too little, it holds on to the memory until Slurm's poll has seen that.
const NEEDS_400_MB: &str = "-- sh -c 'dd if=/dev/zero bs=400M count=1 | \
    { head -c1 >/dev/null; sleep $((SLURM_MEM_PER_NODE < 400 ? 200 : 6)); }; echo fits'";
const NO_ACCOUNTING: &str = "echo 'Slurm accounting storage is disabled' >&2; exit 1";

/// Neither the database nor the controller remembers an ended job.
fn without_accounting() -> Lab {
    let lab = Lab::on(Slurm);
    lab.fault("sacct", NO_ACCOUNTING);
    lab.fault("squeue", r#"real "${@/--states=all/--states=PENDING,RUNNING,COMPLETING}""#);
    lab
}

/// Sends the project's one allocation back to the queue, and returns its id.
fn requeue(lab: &Lab) -> String {
    let id = lab.queue().remove(0);
    lab.ok(&format!("../real/scontrol requeue {id}"));
    eventually("it is queued again", || lab.ok(&format!("../real/squeue -h -j {id} -o %T")) == "PENDING\n");
    id
}

/// As if the files of a job that has left the queue had yet to arrive.
fn hide_the_allocations(lab: &Lab) {
    lab.fault("squeue", r#"real "$@" | sed 1q"#);
    lab.fault("sacct", "true");
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_that_outruns_its_walltime_gets_twice_the_time_unattended_and_without_accounting() {
    let lab = without_accounting();
    lab.ok("qsweep submit --time 1m --mem 200M --retries 3 --shell '[ {{job.attempt}} = 2 ] || sleep 1000'");
    lab.await_quiet();
    assert_eq!(lab.history(1, "outcome"), json!(["timeout", "done"]));
    assert_eq!(lab.history(1, "time"), json!([60, 120]));
    assert_eq!(lab.history(1, "mem"), json!([200 << 20, 200 << 20]));
    mentions(&lab.ok("qsweep show 1"), &["walltime"]);
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_cut_off_with_a_small_share_of_the_walltime_runs_again_at_no_cost() {
    let lab = Lab::on(Slurm);
    let job = "case {{n}}.{{job.attempt}} in 1.1) sleep 10 ;; 2.1) sleep 1000 ;; esac";
    lab.ok(&format!("qsweep run -p n=1,2 --workers 1 --time 1m --shell '{job}'"));
    assert_eq!(lab.of_each_job("attempts"), json!([1, 2]));
    assert_eq!(lab.history(2, "time"), json!([60, 60]));
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_that_needs_400_mb_and_was_given_150_gets_there_unattended_and_without_accounting() {
    let lab = without_accounting();
    lab.ok(&format!("qsweep submit --mem 150M --time 10m --retries 3 {NEEDS_400_MB}"));
    lab.await_quiet();
    assert_eq!(lab.history(1, "outcome"), json!(["memory", "memory", "done"]));
    assert_eq!(lab.history(1, "mem"), json!([150 << 20, 300 << 20, 600 << 20]));
    assert_eq!(lab.history(1, "time"), json!([600, 600, 600]));
    mentions(&lab.ok("qsweep show 1"), &["attempt 2: memory"]);
}

#[test]
#[ignore = "needs Slurm"]
fn retry_doubles_the_memory_that_ran_out() {
    let lab = Lab::on(Slurm);
    lab.exits(1, &format!("qsweep run --mem 300M {NEEDS_400_MB}"));
    assert_eq!(lab.of_each_job("reason"), json!(["memory"]));
    lab.ok("qsweep retry && qsweep wait");
    assert_eq!(lab.history(1, "mem"), json!([300 << 20, 600 << 20]));
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_that_exits_75_after_the_warning_is_continued_at_no_cost() {
    let lab = Lab::on(Slurm);
    lab.write("resume", "cat \"$1/saved\" && exit\ntrap 'echo halfway >\"$1/saved\"; exit 75' USR1\nsleep 1000 & wait");
    let table = lab.ok("qsweep run --time 2m --warn-signal USR1 --warn-before 90s -- sh resume {{job.dir}}");
    assert_eq!(table, "job,result\n1,halfway\n");
    let allocations = lab.history(1, "allocation");
    assert_eq!(lab.history(1, "exit_code"), json!([75, 0]));
    assert_ne!(allocations[0], allocations[1]);
}

#[test]
#[ignore = "needs Slurm"]
fn a_requeued_allocation_repeats_no_finished_job_and_is_not_doubled() {
    let lab = Lab::on(Slurm);
    lab.touch("hold-3");
    lab.submit("-p n=1..5 --workers 1 --no-unattended");
    lab.await_starts(3);
    let id = requeue(&lab);
    lab.exits(124, "qsweep advance && qsweep wait --timeout 6s");
    assert_eq!(lab.states(), "done done queued queued queued");
    // Slurm would keep it back for two minutes.
    lab.ok(&format!("rm hold-3 && ../real/scontrol update jobid={id} starttime=now && qsweep wait"));
    lab.assert_squares(5);
    assert_eq!((lab.ran(), lab.work_scripts().len()), (vec![1, 2, 3, 3, 4, 5], 1));
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_killed_while_its_allocation_is_requeued_is_skipped_and_not_waited_for() {
    let lab = Lab::on(Slurm);
    lab.touch("hold");
    lab.submit("-p n=1,2 --workers 1 --slots 2 --no-unattended");
    lab.await_starts(2);
    let id = requeue(&lab);
    assert!(!lab.exits(0, "qsweep kill 1").stderr.contains("warning"));
    lab.exits(1, &format!("rm hold && ../real/scontrol update jobid={id} starttime=now && qsweep wait"));
    assert_eq!((lab.ran(), &*lab.states()), (vec![1, 2, 2], "cancelled done"));
}

#[test]
#[ignore = "needs Slurm"]
fn a_preempted_allocation_that_is_not_requeued_is_replaced_at_no_cost() {
    let lab = Lab::on(Slurm);
    for command in ["squeue", "sacct"] {
        lab.fault(command, r#"real "$@" | sed 's/|CANCELLED[^|]*/|PREEMPTED/'"#);
    }
    lab.touch("hold");
    lab.submit("-p n=1 --no-unattended");
    lab.await_starts(1);
    lab.cancel_from_outside();
    lab.await_quiet();
    lab.ok("rm hold && qsweep wait");
    assert_eq!(lab.history(1, "outcome"), json!(["preempted", "done"]));
}

fn scancel_cancels_the_running_job_and_the_queued_ones(lab: &Lab) {
    lab.touch("hold-1");
    lab.submit("-p n=1..3 --retries 2 --max-running 1");
    lab.await_starts(1);
    lab.cancel_from_outside();
    lab.exits(1, "qsweep wait");
    assert_eq!((lab.count("cancelled"), lab.ran()), (3, vec![1]));
}

#[test]
#[ignore = "needs Slurm"]
fn scancel_is_told_from_a_failure_without_accounting() {
    let lab = Lab::on(Slurm);
    lab.fault("sacct", NO_ACCOUNTING);
    scancel_cancels_the_running_job_and_the_queued_ones(&lab);
}

#[test]
#[ignore = "needs Slurm"]
fn scancel_is_told_from_a_failure_when_slurm_remembers_nothing() {
    scancel_cancels_the_running_job_and_the_queued_ones(&without_accounting());
}

#[test]
#[ignore = "needs Slurm"]
fn kill_then_retry_of_one_job_in_a_shared_allocation_never_gives_two_copies() {
    let lab = Lab::on(Slurm);
    lab.touch("hold");
    // It takes its time to stop, and holds a lock until it has.
    let job = "exec 9>lock-{{n}}; flock -n 9 || touch twice; trap \"sleep 4; exit 1\" TERM; sh square {{n}} & wait";
    lab.ok(&format!("qsweep submit -p n=1..2 --slots 2 --shell '{job}'"));
    lab.await_starts(2);
    lab.ok("qsweep kill 1 & until qsweep jobs 1 | grep -c cancelled; do sleep 0.1; done; qsweep retry 1 && wait $!");
    lab.ok("rm hold && qsweep wait && test ! -e twice");
    assert_eq!(lab.ran(), [1, 1, 2]);
    assert_eq!(lab.history(1, "outcome"), json!(["cancelled", "done"]));
}

#[test]
#[ignore = "needs Slurm"]
fn a_script_that_dies_before_the_worker_is_a_setup_failure_and_is_sent_three_times() {
    let lab = Lab::on(Slurm);
    lab.exits(1, &format!("qsweep run -p n=1 --startup 'seq -f line-%03g 100; exit 9' {SQUARE}"));
    assert_eq!((lab.of_each_job("reason"), lab.work_scripts().len()), (json!(["setup"]), 3));
    let log = lab.ok("qsweep logs 1 2>&1");
    assert!(log.contains("line-053") && log.contains("line-100") && !log.contains("line-052"), "{log}");
}

#[test]
#[ignore = "needs Slurm"]
fn slurm_shows_an_allocation_as_failed_if_one_of_its_jobs_did() {
    let lab = Lab::on(Slurm);
    lab.touch("fail-1");
    lab.exits(1, &format!("qsweep run -p n=1..2 --workers 1 {SQUARE}"));
    lab.await_quiet();
    let id = lab.of_each_job("allocation")[0].clone();
    assert_eq!(lab.ok(&format!("../real/squeue -h -t all -j {id} -o %T")), "FAILED\n");
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_that_slurm_can_never_start_is_shown_with_the_reason() {
    let lab = Lab::on(Slurm).without_profile();
    lab.submit("-p n=1..2 --partition gpu --time 8d");
    for said in [lab.exits(1, "qsweep wait").stderr, lab.ok("qsweep status 2>&1")] {
        // It depends on which of Slurm's schedulers has seen the job.
        assert!(said.contains(": PartitionConfig") || said.contains(": PartitionTimeLimit"), "{said}");
    }
    assert_eq!(lab.count("queued"), 2);
}

#[test]
#[ignore = "needs python3"]
fn a_job_that_pbs_can_never_run_is_shown_with_the_reason() {
    let lab = Lab::on(Pbspro);
    lab.submit("-p n=1..2 --cpus 999");
    mentions(&lab.exits(1, "qsweep wait").stderr, &["Can Never Run"]);
}

#[test]
#[ignore = "needs Slurm"]
fn a_job_is_not_lost_while_its_files_may_still_arrive() {
    let lab = Lab::on(Slurm).configured("fs_latency = '10m'\nunattended = false\nretries = 1");
    lab.touch("hold");
    lab.submit("-p n=1");
    lab.await_starts(1);
    hide_the_allocations(&lab);
    lab.exits(124, "qsweep wait --timeout 10s");
    lab.remove("hold");
    lab.finishes_once_each(1);
}

#[test]
#[ignore = "needs Slurm"]
fn a_late_record_corrects_a_lost_job() {
    let lab = Lab::on(Slurm).configured("fs_latency = '1s'\nunattended = false");
    lab.touch("hold");
    lab.submit("-p n=1");
    lab.await_starts(1);
    hide_the_allocations(&lab);
    lab.exits(1, "qsweep wait");
    assert_eq!(lab.of_each_job("reason"), json!(["lost"]));
    lab.remove("hold");
    lab.await_quiet();
    lab.finishes_once_each(1);
}

#[test]
#[ignore = "needs Slurm"]
fn one_bad_node_does_not_eat_the_sweep() {
    let lab = Lab::on(Slurm);
    // A node has memory for only one of the two workers, and neither begins before the other.
    let meet = "touch on-$SLURMD_NODENAME; while [ -e square ] && ! ls on-node1 on-node2; do sleep 0.3; done";
    let job =
        "[ $SLURMD_NODENAME = node2 ] || { touch failed; exit 1; }; until [ -e failed ]; do sleep 0.1; done; sleep 0.1";
    lab.exits(1, &format!("qsweep run -p n=1..100 --workers 2 --mem 8100M --startup '{meet}' --shell '{job}'"));
    assert!(lab.count("done") >= 90, "{}", lab.ok("qsweep status"));
}
