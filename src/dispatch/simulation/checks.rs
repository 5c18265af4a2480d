//! The guarantees that are checked against the registry; the queue and the nodes check the others as they go.

use super::{
    LATENCY, Run, omniscient, once,
    queue::{Allocation, Stage},
    with,
};
use crate::{
    dispatch::Reach,
    model::{Outcome, Reason, State},
    query::{Depth, Rows},
    registry::work::{Phase, Worker},
};

/// With the scheduler down, a step settles no worker that has not itself said that it is through.
pub(super) fn check_that_a_failed_listing_changes_nothing() {
    let unsettled = || {
        let book = omniscient().view().unwrap().book;
        let is_open = |worker: &&Worker| worker.phase == Phase::Live && !(worker.exited && worker.signal.is_none());
        (
            book.workers.values().filter(is_open).count(),
            book.standings.find(|standing| standing.reason == Some(Reason::Lost)),
        )
    };
    with(|world| (world.is_down, world.now) = (true, world.now + 3 * LATENCY));
    let before = unsettled();
    for _ in 0..2 {
        once(|engine| engine.poll(Reach::Observe)).unwrap();
        with(|world| world.now += 3 * LATENCY);
    }
    assert_eq!(before, unsettled(), "guarantee 3: a failed listing changed a state");
    with(|world| world.is_down = false);
}

pub(super) fn check_the_record() {
    let view = omniscient().view().unwrap();
    let mut rows = Rows::new(&view).unwrap();
    for job in view.book.jobs().iter() {
        let row = rows.get(job, Depth::Result).unwrap();
        let attempts = rows.history.all(job).unwrap();
        with(|world| {
            let run = String::from_utf8_lossy(&row.raw).parse::<usize>().ok().map(|run| &world.runs[run]);
            let is_its_own = run.is_some_and(|run| run.job == job && run.has_succeeded);
            assert!(
                row.standing.state != State::Done || is_its_own,
                "guarantee 3: job {job} is done without its own record"
            );
            let is_on_record = |run: &&Run| run.job == job && run.has_succeeded && run.recorded_at.is_some();
            // A ghost's result counts only for a job that was lost with it, and not for one that has been sent again.
            let counts = |run: &Run| {
                world.queue[run.allocation].hidden_since.is_none()
                    || (row.standing.reason == Some(Reason::Lost)
                        && attempts.len() == 1
                        && attempts[0].element == Some(world.queue[run.allocation].element))
            };
            assert!(
                row.standing.state == State::Done || !world.runs.iter().filter(is_on_record).any(counts),
                "guarantee 4: the result of job {job} is lost"
            );
            for attempt in attempts
                .iter()
                .filter(|attempt| attempt.outcome == Outcome::Failed(Reason::Lost) && attempt.started.is_some())
            {
                let gone_since = |allocation: &Allocation| {
                    allocation.hidden_since.or(if let Stage::Ended(at, _) = allocation.stage { Some(at) } else { None })
                };
                let gone = world
                    .queue
                    .iter()
                    .filter(|allocation| Some(allocation.element) == attempt.element)
                    .filter_map(gone_since)
                    .min();
                assert!(
                    gone.is_some_and(|gone| attempt.finished >= Some(gone + LATENCY)),
                    "guarantee 4: job {job} was lost too early"
                );
            }
        });
    }
}
