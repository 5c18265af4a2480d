//! Races too narrow for the seeded schedules to meet, each played on purpose. Each fails without its guard.

use super::{
    LATENCY, WORLD, World,
    checks::check_the_record,
    events::{order, start_an_allocation, step_a_node},
    let_settle, omniscient, once,
    queue::Stage,
    with,
};
use crate::{dispatch::order::Mode, registry::Effort};

/// One job that may be retried once, submitted in a world with no chance faults.
fn submit_one_job() {
    let config = format!("scheduler = 'slurm'\nunattended = false\nfs_latency = '{LATENCY}ms'\nretries = 1");
    WORLD.set(Some(World { config, jobs: 1, has_faults: false, has_ghosts: false, ..World::new(1) }));
    order(Mode::Submit).unwrap();
}

fn note(key: &str) {
    let noted = once(|engine| {
        engine.registry.transact("note", |view| {
            view.book.sweeps.values_mut().for_each(|sweep| _ = sweep.notes.insert(key.into(), String::new()));
            Ok(())
        })
    });
    noted.unwrap();
}

#[test]
fn a_claim_whose_link_reports_a_failure_is_read_back_and_its_job_runs() {
    submit_one_job();
    with(|world| world.disk.rigged.links_report_failure = true);
    let_settle();
    assert_eq!(with(|world| (world.runs.len(), world.queue.len())), (1, 1));
}

#[test]
fn an_entry_that_lands_in_an_epoch_under_removal_is_decided_again() {
    submit_one_job();
    with(|world| {
        world.disk.rigged.spares_temporaries = true;
        world.disk.rigged.before_link = Some(|| {
            note("quick");
            once(|engine| engine.registry.compact(Effort::Thorough)).unwrap();
        });
    });
    note("slow");
    let book = omniscient().view().unwrap().book;
    assert_eq!(Vec::from_iter(book.sweeps[&1].notes.keys()), ["quick", "slow"]);
}

#[test]
fn an_allocation_that_comes_back_after_it_was_given_up_inherits_nothing() {
    submit_one_job();
    start_an_allocation();
    while with(|world| world.runs.is_empty()) {
        step_a_node();
    }
    // The notice that would also stop it has not reached its node.
    with(|world| {
        world.disk.rigged.hides_notices = true;
        world.end_allocation(0, None, false);
    });
    let_settle();
    assert_eq!(with(|world| world.runs.len()), 2, "it was lost, and then retried");
    check_the_record();
    with(|world| world.queue[0].stage = Stage::Queued);
    let_settle();
    assert_eq!(with(|world| world.runs.len()), 2);
}
