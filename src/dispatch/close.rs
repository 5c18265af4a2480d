//! Lets go of jobs that never started, and closes submissions that have nothing left to run.

use std::collections::BTreeMap;

use crate::{
    model::{Attempt, Outcome, Ranges, Reason, Result, State},
    registry::{Book, View, claims::Pool, plan::Health, work::Ending},
};

/// After this many allocations in a row that start no job, their jobs fail.
pub(super) const MAX_BARREN: u32 = 3;
/// A submission is replaced after this many claims, so that its files do not grow with its jobs.
const MAX_CLAIMS: u64 = 10_000;

/// Publishes a client's change in every lane whose pool it alters.
pub(super) fn amend_lanes(view: &mut View, id: u32, change: impl Fn(&mut Pool)) -> Result<()> {
    let lanes =
        view.book.submissions.get(&id).filter(|submission| submission.damage.is_none()).map_or(0, |s| s.lanes.len());
    (0..lanes).try_for_each(|lane| view.amend_lane(id, lane, &change))
}

/// Lets go of the jobs at these positions, none of which has started. With an ending, that is put on their record.
/// Returns the jobs.
pub(super) fn release(view: &mut View, id: u32, positions: &Ranges, ending: Option<&Ending>) -> Result<Ranges> {
    let Some(folder) = view.folder(id).filter(|_| !positions.is_empty()) else { return Ok(Ranges::default()) };
    // Without the plan the jobs are let go of when the submission's last allocation has ended.
    let jobs = match folder.open().and_then(|(_, mut tasks)| tasks.jobs_at(positions)) {
        Err(error) if error.is_damage() => Ranges::default(),
        jobs => jobs?,
    };
    end_unstarted(view, id, &jobs, ending);
    view.book.submissions.entry(id).and_modify(|submission| {
        submission.finished = submission.finished.union(positions);
        submission.withdrawn = submission.withdrawn.minus(positions);
    });
    Ok(jobs)
}

fn end_unstarted(view: &mut View, id: u32, jobs: &Ranges, ending: Option<&Ending>) {
    let wanted = view
        .book
        .standings
        .select(jobs, |standing| standing.held && standing.submission == id && !standing.is_unwanted());
    match ending {
        Some(Ending { outcome: Outcome::Cancelled, .. }) => {
            view.book.standings.update(&wanted, |standing| standing.with(State::Cancelled))
        }
        Some(Ending { outcome, message, element }) => {
            for job in wanted.iter() {
                let number = view.book.standings.get(job).map_or(1, |standing| standing.attempts + 1);
                let attempt = Attempt {
                    number,
                    outcome: *outcome,
                    message: message.clone(),
                    element: *element,
                    finished: Some(view.now),
                    ..Attempt::default()
                };
                view.conclude(id, job, None, attempt);
            }
        }
        None => {}
    }
    view.let_go(id, jobs);
}

/// What becomes of the jobs that are left when a submission's last allocation has ended.
fn ending_for_the_rest(view: &mut View, id: u32) -> Option<Ending> {
    let hosts = view.folder(id)?.hosts();
    let submission = view.book.submissions.get(&id)?;
    let outlook = &mut view.book.orders.get_mut(&submission.order)?.outlook;
    let bad = hosts.into_iter().filter(|(host, health)| *health == Health::Bad && !outlook.bad_hosts.contains(host));
    outlook.bad_hosts.extend(bad.map(|(host, _)| host).collect::<Vec<_>>());
    outlook.barren = if submission.has_started_a_job { 0 } else { outlook.barren + submission.barren };
    if let Some(damage) = &submission.damage {
        return Some(Ending { outcome: Outcome::Failed(Reason::Lost), message: damage.clone(), element: None });
    }
    let cancelled = Ending { outcome: Outcome::Cancelled, message: String::new(), element: None };
    match submission.last_ending.clone() {
        Some(ending) if ending.outcome == Outcome::Cancelled => Some(ending),
        _ if submission.chunk.is_none() && submission.withdrawn.len() <= submission.cancelled => Some(cancelled),
        _ if submission.has_started_a_job => None,
        Some(ending) if ending.outcome == Outcome::Failed(Reason::Lost) => Some(ending),
        Some(ending) if outlook.barren >= MAX_BARREN => {
            let outcome = if ending.outcome == Outcome::Failed(Reason::Memory) {
                ending.outcome
            } else {
                Outcome::Failed(Reason::Setup)
            };
            Some(Ending {
                outcome,
                message: format!("{} allocations in a row started no job; {}", outlook.barren, ending.message),
                ..ending
            })
        }
        _ => None,
    }
}

pub(super) fn submission(view: &mut View, id: u32) -> Result<()> {
    let is_idle = |book: &Book| {
        book.batches_of(id).all(|(_, batch)| batch.live.is_empty())
            && book.live_workers().all(|worker| worker.submission != id)
    };
    let is_worn = view
        .book
        .submissions
        .get(&id)
        .is_some_and(|s| s.lanes.iter().map(|(claims, _)| claims).sum::<u64>() > MAX_CLAIMS)
        && view.book.batches_of(id).all(|(_, batch)| batch.queued().is_empty());
    if !view.book.held_by(id).is_empty() && (is_idle(&view.book) || is_worn) {
        amend_lanes(view, id, |pool| (pool.free, pool.closed) = (Ranges::default(), true))?;
        let ending = if is_idle(&view.book) { ending_for_the_rest(view, id) } else { None };
        let Some(submission) = view.book.submissions.get_mut(&id) else { return Ok(()) };
        let withdrawn = submission.withdrawn.clone();
        if is_idle(&view.book) {
            // Nobody holds any of them, so the plan is not needed to tell which they are.
            let rest = view.book.held_by(id);
            view.book.submissions.entry(id).and_modify(|s| {
                s.orphans = s.orphans.union(&if s.damage.is_some() { rest.clone() } else { Ranges::default() })
            });
            end_unstarted(view, id, &rest, ending.as_ref());
        } else {
            release(view, id, &withdrawn, None)?;
        }
    }
    if view.book.held_by(id).is_empty() {
        // The pool is empty or closed unless jobs were removed from under it.
        amend_lanes(view, id, |pool| pool.closed |= !std::mem::take(&mut pool.free).is_empty())?;
        view.book
            .submissions
            .entry(id)
            .and_modify(|submission| (submission.over, submission.running) = (true, BTreeMap::new()));
    }
    Ok(())
}

pub(super) fn submissions(view: &mut View) -> Result<()> {
    let open: Vec<_> = view.book.open_submissions().map(|(id, _)| id).collect();
    open.into_iter().try_for_each(|id| submission(view, id))
}
