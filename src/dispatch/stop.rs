//! Carries out kills and edits: tells the workers, empties the pools, and cancels allocations that have no use.

use std::{collections::BTreeSet, io};

use super::{
    Engine,
    close::{amend_lanes, release},
    links::{Links, Route},
    review,
};
use crate::{
    model::{Command, Element, Ranges, Result, Standing, State, Token},
    registry::{
        Book, View,
        plan::Notice,
        sweep::Sweep,
        work::{Batch, Submission},
    },
    scheduler::{Listed, Status, Target, traits},
};

/// What a submission's workers have not been told yet.
fn news(book: &Book, id: u32, submission: &Submission, unwanted: &Ranges) -> Notice {
    // A worker that was given up may still be running. It may finish a lost job, but not one that has moved on.
    let moved_on = book.standings.select(&submission.orphans, |standing| standing.state != State::Failed);
    let killed = book.standings.select(unwanted, |standing| standing.submission == id);
    let sweep = book.sweep_of_order(submission.order).filter(|_| !submission.over);
    let is_edited =
        |sweep: &&Sweep| sweep.variants.iter().zip(&submission.told_commands).any(|(now, told)| now.command != *told);
    let commands: Vec<(u32, Command)> =
        sweep.filter(is_edited).map(|sweep| sweep.present_commands()).unwrap_or_default();
    Notice { stop: killed.union(&moved_on).minus(&submission.told_to_stop), commands }
}

fn all_news(book: &Book) -> impl Iterator<Item = (u32, Notice)> {
    let unwanted = book.standings.find(Standing::is_unwanted);
    let all = book.submissions.iter().map(move |(&id, submission)| (id, news(book, id, submission, &unwanted)));
    all.filter(|(_, notice)| !notice.stop.is_empty() || !notice.commands.is_empty())
}

pub(super) fn has_news(book: &Book) -> bool {
    all_news(book).next().is_some()
}

pub(super) fn pass_on_decisions(view: &mut View) -> Result<()> {
    for (id, notice) in all_news(&view.book).collect::<Vec<_>>() {
        let (Some(folder), Some(submission)) = (view.folder(id), view.book.submissions.get_mut(&id)) else { continue };
        // With its directory gone, its workers stop by themselves.
        folder.notify(&notice).or_else(|error| if error.is(io::ErrorKind::NotFound) { Ok(()) } else { Err(error) })?;
        submission.told_to_stop = submission.told_to_stop.union(&notice.stop);
        if !notice.commands.is_empty() {
            submission.told_commands = notice.commands.iter().map(|(number, _)| *number).collect();
        }
        // A worker that takes a killed job first reads the notice and skips it, so a miss here only costs time.
        let free = submission.free();
        let positions =
            folder.open().and_then(|(_, mut tasks)| tasks.positions_of(&notice.stop, &free)).unwrap_or_default();
        amend_lanes(view, id, |pool| pool.free = pool.free.minus(&positions))?;
    }
    // Other withdrawn jobs belong to a verdict whose entry is still to come.
    let killed = view.book.standings.find(Standing::is_unwanted);
    let pending = view.book.open_submissions().filter(|(_, s)| !s.withdrawn.is_empty() && !killed.is_empty());
    for (id, dir, withdrawn) in pending.map(|(id, s)| (id, s.dir.clone(), s.withdrawn.clone())).collect::<Vec<_>>() {
        let positions =
            view.site.folder(&dir).open().and_then(|(_, mut tasks)| tasks.positions_of(&killed, &withdrawn));
        release(view, id, &positions.unwrap_or_default(), None)?;
    }
    Ok(())
}

/// Of a batch's allocations, those to cancel while queued, and those to cancel even if running.
fn needless(book: &Book, token: Token, batch: &Batch, working: &BTreeSet<Element>) -> (Ranges, Ranges) {
    let Some((id, submission)) = book.submission_of(batch) else {
        let is_needed = book.has_work() || book.sweeps.values().any(|sweep| sweep.end_hook.is_some());
        return (if is_needed { Ranges::default() } else { batch.live.clone() }, Ranges::default());
    };
    let free = submission.free();
    let was_killed = !submission.told_to_stop.minus(&submission.orphans).is_empty();
    let nothing_wanted = !book.wants_anything_of(id);
    let is_working = |index: u32| working.contains(&Element { token, index });
    let has_no_work = |index: &u32| match submission.chunk_of(*index) {
        _ if nothing_wanted => true,
        _ if is_working(*index) || submission.damage.is_some() => false,
        Some(chunk) => chunk.intersect(&free).is_empty(),
        None => free.is_empty(),
    };
    let spare: Ranges = batch.live.iter().filter(has_no_work).collect();
    let has_exited = |index: &u32| {
        book.workers.values().any(|worker| worker.exited && worker.who.element == Element { token, index: *index })
    };
    let doomed = spare.intersect(&batch.started).iter().filter(|index| was_killed && !has_exited(index)).collect();
    (spare, doomed)
}

/// The listed allocations among `indices` that are running, or those that are not. Each row gives its own id, so a
/// batch that was submitted twice is cancelled twice.
fn targets(rows: &[&Listed], batch: &Batch, indices: &Ranges, running: bool) -> (Vec<Target>, Ranges) {
    let mut targets = Vec::<Target>::new();
    let mut all = Ranges::default();
    for row in rows.iter().filter(|row| (row.status == Status::Running) == running) {
        let chosen = review::indices_of(row, batch).intersect(indices);
        all = all.union(&chosen);
        match targets.iter_mut().find(|target| target.id == row.id) {
            Some(Target { indices: Some(known), .. }) => *known = known.union(&chosen),
            _ if chosen.is_empty() => {}
            _ => targets.push(Target { id: row.id.clone(), indices: Some(chosen).filter(|_| batch.shape.count > 1) }),
        }
    }
    (targets, all)
}

fn cancel(
    view: &mut View,
    links: &mut Links,
    route: &Route,
    work: Vec<(Token, Vec<Target>, Ranges)>,
    only_queued: bool,
) -> Result<()> {
    let all: Vec<_> = work.iter().flat_map(|(_, targets, _)| targets.clone()).collect();
    if all.is_empty() {
        return Ok(());
    }
    if let Err(error) = links.cluster(&view.book, route)?.cancel(&all, only_queued) {
        links.cancel_failure = Some(error);
        return Ok(());
    }
    for (token, _, indices) in work {
        let is_over = view.book.work_of(token).is_some_and(|(_, submission)| submission.over);
        let Some(batch) = view.book.batches.get_mut(&token) else { continue };
        batch.dropped = batch.dropped.union(&indices);
        // One that starts all the same finds nothing to do.
        if is_over && only_queued {
            batch.end(&indices.minus(&batch.started));
        }
    }
    Ok(())
}

pub(super) fn cancel_needless(view: &mut View, links: &mut Links) -> Result<()> {
    let working: BTreeSet<_> = view.book.live_workers().map(|worker| worker.who.element).collect();
    for (route, tokens) in links.live_routes(&view.book)? {
        // Only a listing taken just now is trusted with ids, and with what is still queued.
        let Some(listing) = links.in_hand(&route).filter(|listing| listing.taken + 500 >= view.now) else { continue };
        let (mut queued, mut running) = (Vec::new(), Vec::new());
        for (token, batch) in tokens.iter().filter_map(|token| Some((*token, view.book.batches.get(token)?))) {
            let rows: Vec<_> = review::rows_of(&listing.jobs, token, batch).collect();
            let (mut spare, doomed) = needless(&view.book, token, batch, &working);
            if traits(route.kind).has_fragile_throttle
                && batch.shape.throttle.is_some()
                && !batch.queued().minus(&spare).is_empty()
            {
                spare = Ranges::default();
            }
            let mut of_queued = targets(&rows, batch, &spare.minus(&batch.dropped), false);
            let mut of_running = targets(&rows, batch, &doomed.minus(&batch.dropped), true);
            // Naming the whole array is one short word, and reaches elements that are not listed yet.
            if batch.live.minus(&batch.started).minus(&spare).is_empty()
                && rows.iter().all(|row| {
                    row.status != Status::Running || review::indices_of(row, batch).minus(&doomed).is_empty()
                })
                && spare == batch.live
            {
                let whole = if of_running.1.is_empty() { &mut of_queued } else { &mut of_running };
                whole.0.iter_mut().for_each(|target| target.indices = None);
            }
            queued.push((token, of_queued.0, of_queued.1));
            running.push((token, of_running.0, of_running.1));
        }
        cancel(view, links, &route, queued, true)?;
        cancel(view, links, &route, running, false)?;
    }
    Ok(())
}

/// Killed jobs that may still run. One that a requeued allocation has stopped, and holds while it waits with other
/// jobs, does not: the allocation will skip it.
pub(crate) fn still_stopping(book: &Book) -> Ranges {
    let killed = book.standings.find(Standing::is_unwanted);
    let is_parked = |id: u32| {
        let workers = || book.live_workers().filter(|worker| worker.submission == id);
        book.wants_anything_of(id) && workers().count() > 0 && workers().all(|worker| worker.exited)
    };
    let stopped = book.open_submissions().filter(|(id, _)| book.wants_anything_of(*id)).flat_map(|(_, submission)| {
        submission.running.iter().filter(|(_, running)| running.stopped.is_some()).map(|(job, _)| *job)
    });
    let groups = book.standings.groups(&killed.minus(&stopped.collect()));
    groups.into_iter().filter(|(standing, _)| !is_parked(standing.submission)).map(|(_, jobs)| jobs).sum()
}

impl Engine {
    /// For the worker that has found its submission's pool empty: cancels the allocations still queued. It reads no
    /// journal and records nothing, as it runs within a job's memory.
    pub(crate) fn cancel_queued(&mut self, token: Token) -> Result<()> {
        let book = self.registry.book()?.clone();
        let Some(own) = book.batches.get(&token) else { return Ok(()) };
        self.links.is_on_a_node = true;
        let route = self.links.route_of(&book, own)?;
        let cluster = self.links.cluster(&book, &route)?;
        let mut all = Vec::new();
        let mut listed = cluster.list(&[token])?;
        listed.retain(Listed::is_live);
        for (token, batch) in own.submission().into_iter().flat_map(|id| book.batches_of(id)) {
            // A requeued allocation is queued too, and has jobs to come back to.
            let folder = book.submission_of(batch).map(|(_, submission)| self.registry.site.folder(&submission.dir));
            let occupied = folder.map(|folder| folder.occupied_of(*token)).unwrap_or_default();
            all.extend(
                targets(
                    &review::rows_of(&listed, *token, batch).collect::<Vec<_>>(),
                    batch,
                    &batch.live.minus(&occupied),
                    false,
                )
                .0,
            );
        }
        if all.is_empty() { Ok(()) } else { cluster.cancel(&all, true) }
    }

    /// Cancels the live ones among `jobs`, and returns those. The next step passes it on.
    pub(crate) fn kill(&mut self, select: impl Fn(&View) -> Result<Ranges>) -> Result<Ranges> {
        self.registry.transact("kill", |view| {
            let (chosen, book) = (select(view)?, &mut view.book);
            let live = book.standings.live(&chosen);
            book.standings.update(&live, |standing| standing.with(State::Cancelled));
            for sweep in book.sweeps.values().filter(|sweep| !sweep.instances.is_empty()) {
                let needed = sweep.needed_by(&book.standings.live(&sweep.jobs));
                book.standings.update(&sweep.instances.minus(&needed), |s| {
                    if s.state.is_live() { s.with(State::Cancelled) } else { s }
                });
            }
            Ok(live)
        })
    }

    /// Steps until nothing is left of killed jobs: no process, and no allocation that was only there for them.
    pub(crate) fn see_kill_through(&mut self, patience: u64) -> Result<super::Progress> {
        self.poll_until(patience, |progress| {
            let book = &progress.book;
            let is_leaving = |batch: &Batch| match book.submission_of(batch) {
                Some((_, submission)) => submission.over && !submission.told_to_stop.is_empty(),
                None => !book.has_work(),
            };
            let is_clear = book.batches.values().all(|batch| batch.live.is_empty() || !is_leaving(batch));
            progress.stale.is_some() || progress.trouble.is_some() || (is_clear && still_stopping(book).is_empty())
        })
    }
}
