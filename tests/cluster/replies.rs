//! Scheduler commands that a site has wrapped, or that answer badly.

use serde_json::json;

use crate::{
    lab::{Lab, SQUARE, Scheduler::*},
    support::mentions,
};

/// The sweep ends well, and the scheduler was given it only once.
#[track_caller]
fn finishes_from_one_submission(lab: &Lab, jobs: u32) {
    lab.finishes_once_each(jobs);
    assert_eq!(lab.work_scripts().len(), 1);
}

/// Has `sbatch` fail twice with this message, and then work.
fn refuse_twice(lab: &Lab, message: &str) {
    let refuse = format!("{{ echo '{message}' >&2; exit 1; }}");
    lab.fault("sbatch", &format!(r#"{{ mkdir "$dir/1" || mkdir "$dir/2"; }} 2>/dev/null && {refuse}; real "$@""#));
}

#[test]
#[ignore = "needs Slurm, Grid Engine and python3"]
fn notices_around_the_id_and_the_listing_are_passed_over() {
    for scheduler in [Slurm, Sge, Lsf, Openlava, Torque, Pbspro] {
        let lab = Lab::on(scheduler).configured("unattended = false");
        let noisy =
            r#"echo 'NOTICE: 4711 of 5000 hours used'; real "$@"; code=$?; echo '2 days to maintenance'; exit $code"#;
        scheduler.commands().iter().for_each(|command| lab.fault(command, noisy));
        lab.touch("hold");
        let said = lab.submit("-p n=1..2").stderr;
        mentions(&said, &[&format!("submitted as {}", lab.queue()[0])]);
        assert!(!lab.exits(0, "qsweep advance").stderr.contains("stale"), "{scheduler:?}");
        lab.remove("hold");
        finishes_from_one_submission(&lab, 2);
    }
}

#[test]
#[ignore = "needs Slurm"]
fn a_cluster_named_in_the_reply_is_kept_with_the_id() {
    let lab = Lab::on(Slurm).configured("unattended = false");
    lab.fault("sbatch", r#"echo "$(real "$@");lab""#);
    lab.submit("-p n=1..2 --asis=--hold");
    lab.ok("qsweep kill");
    for command in ["squeue", "scancel"] {
        mentions(lab.calls_of(command).last().unwrap(), &["--clusters=lab"]);
    }
    assert_eq!(lab.queue(), [""; 0]);
}

#[test]
#[ignore = "needs python3"]
fn a_pbs_id_is_the_same_job_whatever_its_suffix() {
    for (scheduler, suffix) in [(Torque, ".vm.example.org"), (Pbspro, "")] {
        let lab = Lab::on(scheduler).configured("unattended = false");
        lab.fault("qsub", &format!(r#"real "$@" | sed 's/\.vm$/{suffix}/'"#));
        lab.touch("hold");
        lab.submit("-p n=1..2 --max-running 1");
        lab.await_starts(1);
        lab.exits(124, "qsweep wait --timeout 6s");
        assert_eq!(lab.of_each_job("state"), json!(["running", "queued"]));
        lab.ok("qsweep kill");
        assert_eq!(lab.pending(), [""; 0]);
        lab.await_quiet();
    }
}

#[test]
#[ignore = "needs Slurm"]
fn the_schedulers_id_given_for_a_job_is_recognised() {
    let lab = Lab::on(Slurm).configured("unattended = false");
    lab.fault("sbatch", "echo 4711");
    lab.submit("--name slow -p n=1..2");
    lab.exits(2, "qsweep kill 4711").says(&["scheduler's id", "sweep slow, whose jobs are 1-2"]);
}

#[test]
#[ignore = "needs Slurm"]
fn an_unknown_state_is_live() {
    let lab = Lab::on(Slurm).configured("unattended = false");
    lab.fault("squeue", r#"real "$@" | sed 's/|PENDING|/|HIBERNATING|/'"#);
    lab.submit("-p n=1 --asis=--hold");
    lab.exits(124, "qsweep advance && qsweep wait --timeout 8s");
    mentions(&lab.ok("qsweep show 1"), &["queued (HIBERNATING)"]);
    lab.ok(&format!("../real/scontrol release {}", lab.queue()[0]));
    finishes_from_one_submission(&lab, 1);
}

#[test]
#[ignore = "needs Slurm"]
fn an_unreadable_reply_is_resolved_by_the_token() {
    for reply in ["echo 'Thank you for your 3 jobs'", "echo 1; echo 2", "echo 'quota tool crashed' >&2; exit 1"] {
        let lab = Lab::on(Slurm).configured("unattended = false");
        lab.fault("sbatch", &format!(r#"real "$@" >/dev/null; {reply}"#));
        lab.touch("hold");
        lab.submit("-p n=1..2");
        lab.remove("hold");
        finishes_from_one_submission(&lab, 2);
    }
}

#[test]
#[ignore = "needs Slurm"]
fn a_submission_that_never_arrived_is_sent_again() {
    let lab = Lab::on(Slurm).configured("unattended = false");
    lab.fault("sbatch", r#"rm "$dir/faults/sbatch"; echo 'Thank you'"#);
    lab.ok(&format!("qsweep run -p n=1..2 {SQUARE}"));
    lab.finishes_once_each(2);
    assert_eq!(lab.work_scripts().len(), 2);
}

#[test]
#[ignore = "needs Slurm"]
fn a_hung_submit_command_is_given_up_and_its_jobs_are_found() {
    let lab = Lab::on(Slurm).configured("unattended = false\ncommand_timeout = '20s'");
    lab.fault("sbatch", r#"real "$@" >/dev/null; sleep 1000"#);
    lab.submit("-p n=1..2");
    finishes_from_one_submission(&lab, 2);
    lab.await_quiet();
}

#[test]
#[ignore = "needs Slurm"]
fn a_listing_that_is_unreadable_or_hangs_changes_nothing_and_is_called_stale() {
    let lab = Lab::on(Slurm).configured("unattended = false\ncommand_timeout = '6s'\nfs_latency = '1s'");
    lab.submit("-p n=1..2 --asis=--hold");
    for fault in ["echo '<html>502 Bad Gateway</html>'", r#"real "$@" | tr '|' ' '"#, "sleep 1000"] {
        lab.fault("squeue", fault);
        for _ in 0..2 {
            mentions(&lab.run("sleep 1; qsweep advance").stderr, &["squeue"]);
        }
        let status = lab.json("qsweep status");
        assert_eq!((&status["stale"], &status["states"]["queued"]), (&json!(true), &json!(2)), "{fault}");
    }
    lab.mend();
    lab.ok(&format!("../real/scontrol release {}", lab.queue()[0]));
    finishes_from_one_submission(&lab, 2);
}

#[test]
#[ignore = "needs Slurm"]
fn hung_accounting_does_not_hold_up_the_verdict() {
    let lab = Lab::on(Slurm).configured("unattended = false\ncommand_timeout = '6s'");
    lab.fault("sacct", "sleep 1000");
    lab.fault("squeue", r#"real "${@/--states=all/--states=PENDING}""#);
    lab.exits(1, "qsweep run --shell 'kill -KILL $PPID'");
    assert_eq!(lab.of_each_job("reason"), json!(["lost"]));
}

/// A project whose one allocation has vanished, and whose id Slurm now gives to another job.
fn with_a_recycled_id() -> Lab {
    let lab = Lab::on(Slurm).configured("unattended = false");
    lab.submit("-p n=1 --chunk 1 --asis=--hold");
    let id = lab.queue().remove(0);
    lab.cancel_from_outside();
    lab.fault("squeue", &format!(r#"real "$@" | sed -n 1p; echo '{id}|N/A|RUNNING|None|other'"#));
    lab.fault("sacct", &format!("echo '{id}|TIMEOUT|other'"));
    lab
}

#[test]
#[ignore = "needs Slurm"]
fn a_recycled_id_is_not_believed() {
    let lab = with_a_recycled_id();
    lab.exits(1, "qsweep wait");
    assert_eq!(lab.of_each_job("reason"), json!(["lost"]));
}

#[test]
#[ignore = "needs Slurm"]
fn a_recycled_id_is_not_cancelled() {
    let lab = with_a_recycled_id();
    lab.ok("qsweep kill");
    assert_eq!((lab.count("cancelled"), lab.calls_of("scancel")), (1, vec![]));
}

#[test]
#[ignore = "needs Slurm"]
fn a_busy_controller_is_asked_again() {
    let lab = Lab::on(Slurm).configured("unattended = false");
    refuse_twice(&lab, "sbatch: error: Batch job submission failed: Resource temporarily unavailable");
    lab.submit("-p n=1..4 --max-array 2");
    assert_eq!((lab.count("waiting"), lab.work_scripts().len()), (0, 4));
    lab.finishes_once_each(4);
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_full_queue_after_a_busy_reply_is_no_failure() {
    let lab = Lab::on(Sge).configured("unattended = false\npatience = '10m'");
    let busy = "got select error (Connection refused)";
    let full = "Only 5 jobs are allowed per user";
    lab.fault("qsub", &format!(r#"mkdir "$dir/1" 2>/dev/null && echo '{busy}' >&2 || echo '{full}' >&2; exit 1"#));
    mentions(&lab.submit("-p n=1..2").stderr, &["2 jobs waiting"]);
    lab.mend();
    lab.finishes_once_each(2);
}

#[test]
#[ignore = "needs Slurm"]
fn a_sites_own_words_for_later_are_final_unless_the_profile_has_them() {
    for key in ["busy_patterns", "limit_patterns"] {
        let lab = Lab::on(Slurm).configured(&format!("{key} = ['gatekeeper: (wait|later)']"));
        refuse_twice(&lab, "gatekeeper: later");
        lab.submit("-p n=1..2");
        lab.finishes_once_each(2);
    }
    let lab = Lab::on(Slurm);
    refuse_twice(&lab, "gatekeeper: later");
    mentions(&lab.exits(3, &format!("qsweep submit -p n=1..2 {SQUARE}")).stderr, &["gatekeeper: later"]);
}

#[test]
#[ignore = "needs Slurm"]
fn an_array_limit_is_learnt_from_refusals_even_where_there_are_no_arrays() {
    for (limit, jobs) in [(10, 25), (0, 3)] {
        let lab = Lab::on(Slurm);
        let refuse = "echo 'sbatch: error: Batch job submission failed: Invalid job array specification' >&2; exit 1";
        lab.fault(
            "sbatch",
            &format!(r#"if [[ $script =~ --array=1-([0-9]+) ]] && ((BASH_REMATCH[1] > {limit})); then {refuse}; fi; real "$@""#),
        );
        lab.submit(&format!("-p n=1..{jobs}"));
        assert_eq!(lab.count("waiting"), 0);
        lab.finishes_once_each(jobs);
    }
}
