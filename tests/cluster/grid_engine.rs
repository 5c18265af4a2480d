//! What is peculiar to Grid Engine.

use serde_json::json;

use crate::{
    lab::{Lab, SQUARE, Scheduler::Sge},
    support::mentions,
};

#[test]
#[ignore = "needs Grid Engine"]
fn memory_for_a_job_is_divided_among_its_slots() {
    let lab = Lab::on(Sge);
    let table = lab.ok("qsweep run --cpus 4 --mem 2G --shell 'echo $NSLOTS $OMP_NUM_THREADS $(ulimit -v)'");
    assert_eq!(table, format!("job,result\n1,4 4 {}\n", 2 << 20));
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_job_with_more_cpus_than_gpus_takes_just_the_gpus_that_it_asked_for() {
    let lab = Lab::on(Sge);
    for (cpus, gpus, left) in [(4, 1, 1), (3, 2, 0), (1, 1, 1)] {
        let job = "../real/qstat -F gpu | grep -o gpu=.*";
        let table = lab.ok(&format!("qsweep run --name c{cpus} --cpus {cpus} --gpus {gpus} --shell '{job}'"));
        assert!(table.ends_with(&format!(",gpu={left}\n")), "{cpus} CPUs and {gpus} GPUs: {table}");
        lab.await_quiet();
    }
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_request_that_no_queue_can_meet_is_reported_and_wait_does_not_hang() {
    let lab = Lab::on(Sge);
    mentions(&lab.submit("-p n=1..2 --cpus 17").stderr, &["no queue"]);
    mentions(&lab.exits(1, "qsweep wait").stderr, &["no queue"]);
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_load_value_as_the_memory_resource_raises_no_doubt() {
    let lab = Lab::on(Sge).configured("[sge]\nmemory_resource = 'mem_free'");
    let said = lab.submit("-p n=1 --mem 100M").stderr;
    assert!(!said.contains("no queue"), "{said}");
    lab.finishes_once_each(1);
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_job_in_the_error_state_is_shown_with_the_reason() {
    let lab = Lab::on(Sge);
    lab.submit("-p n=1 --asis '-i /no/such/input'");
    let said = lab.exits(1, "qsweep wait").stderr;
    mentions(&said, &["Eqw"]);
    mentions(&said, &["/no/such/input"]);
    lab.ok("qsweep kill");
    assert_eq!(lab.queue(), [""; 0]);
}

#[test]
#[ignore = "needs Grid Engine"]
fn exit_codes_99_and_100_never_reach_grid_engine() {
    for options in ["--shell 'echo {{n}} >>ran; exit {{n}}'", "--startup 'echo {{n}} >>ran; exit {{n}}' -- true"] {
        let lab = Lab::on(Sge);
        lab.exits(1, &format!("qsweep run -p n=99,100 --chunk 1 {options}"));
        assert_eq!((lab.count("failed"), lab.ran()), (2, vec![99, 100]), "{options}");
        lab.await_quiet();
    }
}

#[test]
#[ignore = "needs Grid Engine"]
fn the_notice_before_a_kill_does_not_shorten_the_walltime() {
    let lab = Lab::on(Sge);
    // The queue's `notify` is 60 seconds.
    assert_eq!(lab.ok("qsweep run --time 65s --shell 'sleep 20; echo whole'"), "job,result\n1,whole\n");
    assert_eq!(lab.history(1, "outcome"), json!(["done"]));
}

#[test]
#[ignore = "needs Grid Engine"]
fn a_resource_that_grid_engine_cannot_express_is_reported() {
    let lab = Lab::on(Sge);
    mentions(&lab.exits(0, &format!("qsweep submit --dry-run -p n=1 --comment hello {SQUARE}")).stderr, &["comment"]);
}

#[test]
#[ignore = "needs Grid Engine"]
fn hosts_account_priority_and_mail_are_accepted() {
    let lab = Lab::on(Sge);
    let options =
        "--nodelist localhost --exclude other1,other2 --account mine --nice 100 --queue all.q --mail-type FAIL";
    assert_eq!(lab.ok(&format!("qsweep run {options} --shell 'echo $SGE_ACCOUNT'")), "job,result\n1,mine\n");
}
