//! What must hold on every scheduler. The table at the end says which test runs where.

use serde_json::json;

use crate::{
    lab::{Lab, SECOND_TIME_LUCKY, SQUARE, Scheduler, Scheduler::*},
    support::{eventually, mentions},
};

fn a_sweep_past_the_array_limit_runs_each_job_once(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    let jobs = if scheduler.is_stand_in() { 25 } else { 1010 };
    if scheduler.is_stand_in() {
        lab.control("max_array", "10");
    }
    lab.submit(&format!("-p n=1..{jobs}"));
    lab.finishes_once_each(jobs);
    lab.await_quiet();
}

fn a_sweep_of_one_job_runs(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    assert_eq!(lab.ok(&format!("qsweep run -p n=7 --cpus 2 --mem 1G --time 10m {SQUARE}")), "job,n,result\n1,7,49\n");
    assert_eq!(lab.ran(), [7]);
}

fn allocations_that_are_slow_to_start_their_workers_are_not_asked_for_again(scheduler: Scheduler) {
    let lab = Lab::on(scheduler).configured("unattended = false");
    lab.touch("slow");
    lab.submit("-p n=1 --startup 'touch begun; while [ -e slow ]; do sleep 0.3; done'");
    eventually("the script starts", || lab.has("begun"));
    lab.ok("qsweep advance && qsweep advance && rm slow");
    lab.finishes_once_each(1);
    assert_eq!(lab.work_scripts().len(), usize::from(scheduler.has_queue()));
}

fn failures_are_explained_and_only_what_is_not_done_runs_again(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    lab.ok("touch fail-3 fail-8");
    lab.exits(1, &format!("qsweep run -p n=1..10 {SQUARE}"));
    assert_eq!((lab.count("done"), lab.count("failed")), (8, 2));
    let job = lab.json("qsweep show 8");
    assert_eq!((&job["reason"], &job["exit_code"]), (&json!("exit"), &json!(7)));
    mentions(&lab.ok("qsweep errors"), &["no square today"]);
    mentions(&lab.ok("qsweep logs 3 2>&1"), &["no square today"]);

    lab.ok("rm fail-3 fail-8 ran && qsweep retry && qsweep wait");
    assert_eq!(lab.ran(), [3, 8]);
    mentions(&lab.submit("-p n=1..12").stderr, &["10 already done"]);
    lab.ok("qsweep wait");
    assert_eq!(lab.ran(), [3, 8, 11, 12]);
    lab.assert_squares(12);
}

fn a_job_past_its_timeout_fails_and_the_next_one_runs(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    lab.touch("hold-1");
    lab.exits(1, &format!("qsweep run -p n=1..2 --workers 1 --timeout 8s {SQUARE}"));
    assert_eq!(lab.of_each_job("state"), json!(["failed", "done"]));
    assert_eq!(lab.of_each_job("reason"), json!(["timeout", null]));
}

fn a_job_at_the_walltime_fails_with_timeout(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    let time = if matches!(scheduler, Slurm | Lsf | Openlava) { "1m" } else { "40s" };
    lab.exits(1, &format!("qsweep run --time {time} --shell 'echo begun; trap \"exit 0\" TERM USR2; sleep 1000'"));
    assert_eq!(lab.of_each_job("reason"), json!(["timeout"]));
    mentions(&lab.ok("qsweep logs 1"), &["begun"]);
}

fn kill_leaves_no_process_and_nothing_queued(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    lab.touch("hold");
    lab.ok("qsweep submit -p n=1..8 --max-running 2 --shell 'sh square {{n}} & wait'");
    lab.await_starts(1);
    assert_eq!(lab.pending().is_empty(), !scheduler.has_queue());
    lab.ok("qsweep kill");
    assert_eq!(lab.pending(), [""; 0]);
    assert!(!lab.processes().iter().any(|line| line.contains("square")), "{:?}", lab.processes());
    lab.await_quiet();
    assert_eq!(lab.count("cancelled"), 8);
    assert!(lab.ran().len() <= 2, "{:?}", lab.ran());
}

fn jobs_cancelled_from_outside_stay_cancelled(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    let jobs = if scheduler.has_queue() { 3 } else { 1 };
    lab.touch("hold-1");
    let command = "--shell 'echo $PPID >worker; exec sh square {{n}}'";
    lab.ok(&format!("qsweep submit -p n=1..{jobs} --retries 2 --max-running 1 {command}"));
    lab.await_starts(1);
    if scheduler.has_queue() {
        lab.cancel_from_outside();
    } else {
        lab.ok("kill $(<worker)");
    }
    lab.exits(1, "qsweep wait");
    lab.ok("qsweep advance");
    lab.await_quiet();
    assert_eq!((lab.count("cancelled"), lab.ran()), (jobs, vec![1]));
}

fn a_job_has_the_submitters_environment_directory_and_umask_and_a_live_log(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    lab.touch("hold");
    lab.write(
        "look",
        "{ pwd; umask; printf '%s\\n' \"$ODD\" ${#LONG} \"$OVER\" \"${PATH##*:}\"; greet; } >seen\necho so far\n",
    );
    lab.ok(r#"umask 027; greet() { echo hello; }; export -f greet; PATH+=:/mine
        ODD=$'a,b \'c\' "d"\n\\$e' LONG=$(printf %20000s) OVER=submitter \
        qsweep submit --env OVER=flag --shell '. ./look; sh square 1'"#);
    lab.await_starts(1);
    assert_eq!(
        lab.read("seen"),
        format!("{}\n0027\na,b 'c' \"d\"\n\\$e\n20000\nflag\n/mine\nhello\n", lab.dir.display())
    );
    eventually("the log shows", || lab.run("qsweep logs 1").stdout.contains("so far"));
    assert_eq!(lab.count("running"), 1);
    lab.ok("rm hold && qsweep wait");
}

fn an_awkward_path_works(scheduler: Scheduler) {
    let lab = Lab::named("a b%j 'c' \"d\" $HOME #e", scheduler);
    lab.submit("-p n=1..3");
    lab.await_quiet();
    lab.finishes_once_each(3);
    assert_eq!(lab.ok("ls -A . ../home"), ".:\n.qsweep\nran\nsquare\n\n../home:\nsite\n");
}

fn an_empty_queue_is_a_good_listing(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    // With its worker killed, only a listing that lacks the allocation can settle the job.
    lab.ok("qsweep submit --no-unattended --shell 'echo 1 >>ran; kill -KILL $PPID'");
    lab.await_starts(1);
    lab.await_quiet();
    let said = lab.exits(1, "qsweep wait").stderr;
    assert!(!said.contains("stale"), "{said}");
    assert_eq!(lab.of_each_job("reason"), json!(["lost"]));
}

fn nothing_changes_while_the_scheduler_is_down(scheduler: Scheduler) {
    let lab = Lab::on(scheduler).configured("patience = '1s'\nunattended = false");
    lab.touch("hold");
    lab.submit("-p n=1");
    lab.await_starts(1);
    lab.cut_off();
    lab.exits(3, &format!("qsweep submit -p n=1..2 {SQUARE}"));
    // Longer than a missing allocation would be waited for.
    lab.run("qsweep advance; sleep 3; qsweep advance");
    assert_eq!(lab.json("qsweep status")["stale"], true);
    mentions(&lab.exits(0, "qsweep jobs").stderr, &["stale"]);
    assert_eq!(lab.of_each_job("state"), json!(["running", "waiting"]));
    lab.mend();
    lab.remove("hold");
    lab.finishes_once_each(2);
}

/// The real schedulers' limits hold for all tests at once, so `alone` calls this for them.
pub fn what_is_over_the_limit_is_sent_unattended(lab: &Lab, options: &str, jobs: u32) {
    lab.touch("hold");
    let said = lab.submit(&format!("-p n=1..{jobs} --chunk 1 {options}")).stderr;
    if lab.scheduler.has_queue() {
        assert!(lab.count("waiting") > 0, "{said}");
    } else {
        lab.await_starts(2);
        lab.ok("qsweep advance");
        assert_eq!(lab.ran().len(), 2, "{said}");
    }
    lab.remove("hold");
    lab.await_quiet();
    assert_eq!(lab.ran().len(), jobs as usize, "{said}");
    lab.finishes_once_each(jobs);
}

fn jobs_over_the_submit_limit_wait_their_turn(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    let options = match scheduler {
        Local | Ssh => "--max-running 2",
        // It has no limit on queued jobs.
        Openlava => "--max-queued 4",
        _ => {
            lab.control("limit", "4");
            ""
        }
    };
    what_is_over_the_limit_is_sent_unattended(&lab, options, 7);
}

fn a_failed_job_is_retried_with_no_client_running(scheduler: Scheduler) {
    let lab = Lab::on(scheduler);
    lab.ok(&format!("qsweep submit --retries 1 {SECOND_TIME_LUCKY}"));
    lab.await_quiet();
    assert_eq!(lab.history(1, "outcome"), json!(["exit", "done"]));
    assert_eq!(lab.ok("qsweep results"), "job,result\n1,lucky\n");
}

fn auto_finds_the_scheduler_and_submits_nothing(scheduler: Scheduler) {
    let lab = Lab::on(scheduler).without_profile();
    let path = if scheduler == Local { "$(dirname \"$(command -v qsweep)\")" } else { "$PATH" };
    mentions(&lab.ok(&format!("PATH={path} qsweep init --print")), &[&format!("scheduler = \"{}\"", scheduler.name())]);
    let submit = scheduler.commands().first().map(|command| lab.calls_of(command)).unwrap_or_default();
    assert!(submit.iter().all(|call| call == "client bsub -V"), "{submit:?}");
}

fn init_and_doctor_pass_and_the_partitions_limit_is_then_known(scheduler: Scheduler) {
    let lab = if scheduler.has_queue() { Lab::on(scheduler).without_profile() } else { Lab::on(scheduler) };
    lab.remove("square");
    let report = lab.ok("qsweep init && qsweep doctor");
    assert!(report.lines().all(|line| line.starts_with("ok ")), "{report}");
    mentions(&report, &["nodes can submit"]);
    let too_long = match scheduler {
        Local | Ssh => return,
        Slurm => "--partition gpu --time 8d",
        Sge => "--partition all.q --time 8d",
        _ => "--partition limited --time 2h",
    };
    let sent = lab.work_scripts().len();
    lab.exits(2, &format!("qsweep submit {too_long} -- true"));
    assert_eq!((lab.work_scripts().len(), lab.ok("ls -A")), (sent, "qsweep.toml\n".into()));
}

macro_rules! suite {
    ($module:ident, $scheduler:ident, $why:literal, [$($more:ident),*]) => {
        mod $module {
            suite!(@each $scheduler, $why,
                a_sweep_past_the_array_limit_runs_each_job_once,
                a_sweep_of_one_job_runs,
                allocations_that_are_slow_to_start_their_workers_are_not_asked_for_again,
                failures_are_explained_and_only_what_is_not_done_runs_again,
                a_job_past_its_timeout_fails_and_the_next_one_runs,
                a_job_at_the_walltime_fails_with_timeout,
                kill_leaves_no_process_and_nothing_queued,
                jobs_cancelled_from_outside_stay_cancelled,
                a_job_has_the_submitters_environment_directory_and_umask_and_a_live_log,
                an_awkward_path_works,
                an_empty_queue_is_a_good_listing,
                a_failed_job_is_retried_with_no_client_running,
                init_and_doctor_pass_and_the_partitions_limit_is_then_known
                $(, $more)*
            );
        }
    };
    ($module:ident, $scheduler:ident) => {
        suite!($module, $scheduler, "needs python3", [
            nothing_changes_while_the_scheduler_is_down,
            jobs_over_the_submit_limit_wait_their_turn,
            auto_finds_the_scheduler_and_submits_nothing
        ]);
    };
    (@each $scheduler:ident, $why:literal, $($test:ident),*) => {$(
        #[test]
        #[ignore = $why]
        fn $test() {
            super::$test(super::$scheduler);
        }
    )*};
}

suite!(
    local,
    Local,
    "runs with the other schedulers",
    [jobs_over_the_submit_limit_wait_their_turn, auto_finds_the_scheduler_and_submits_nothing]
);
suite!(
    ssh,
    Ssh,
    "needs sshd",
    [nothing_changes_while_the_scheduler_is_down, jobs_over_the_submit_limit_wait_their_turn]
);
suite!(
    slurm,
    Slurm,
    "needs Slurm",
    [nothing_changes_while_the_scheduler_is_down, auto_finds_the_scheduler_and_submits_nothing]
);
suite!(
    sge,
    Sge,
    "needs Grid Engine",
    [nothing_changes_while_the_scheduler_is_down, auto_finds_the_scheduler_and_submits_nothing]
);
suite!(lsf, Lsf);
suite!(openlava, Openlava);
suite!(torque, Torque);
suite!(pbspro, Pbspro);
