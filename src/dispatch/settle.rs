//! Settles allocations that have ended.

use std::collections::BTreeMap;

use super::{
    close::{amend_lanes, release},
    links::{Links, Route},
    review::{self, Gone, Judge, Rules},
    verdict::{Evidence, Record},
};
use crate::{
    model::{Element, Outcome, Ranges, Reason, Result, State, Token},
    registry::{
        Book, View,
        work::{Ending, Phase, Worker},
    },
    scheduler::{Listed, Status, traits},
};

fn workers_by_allocation(book: &Book) -> BTreeMap<Element, Vec<Worker>> {
    let mut workers = BTreeMap::<_, Vec<_>>::new();
    for worker in book.live_workers() {
        workers.entry(worker.who.element).or_default().push(worker.clone());
    }
    workers
}

/// A worker that has exited with nothing left needs no listing, unless shutdown lines still run after it.
pub(super) fn clean_exits(view: &mut View) {
    let mut has_shutdown = BTreeMap::new();
    for (element, workers) in workers_by_allocation(&view.book) {
        let is_clean = |worker: &Worker| {
            worker.exited && worker.is_accounted_for() && worker.held.is_empty() && worker.signal.is_none()
        };
        let Some(id) = workers.first().map(|worker| worker.submission).filter(|_| workers.iter().all(is_clean)) else {
            continue;
        };
        let book = &mut view.book;
        if !*has_shutdown.entry(id).or_insert_with(|| book.has_shutdown(id)) {
            workers.iter().for_each(|worker| {
                book.workers.entry(worker.who.id).and_modify(|worker| worker.phase = Phase::Settled);
            });
            book.batches.entry(element.token).and_modify(|batch| batch.end(&Ranges::one(element.index)));
            book.submissions.entry(id).and_modify(|submission| submission.last_ending = None);
        }
    }
}

/// Takes a dead worker's jobs from it.
fn settle_worker(view: &mut View, id: u64, evidence: &Evidence, was_dropped: bool) -> Result<()> {
    let Some(worker) = view.book.workers.get(&id).cloned() else { return Ok(()) };
    let submission = worker.submission;
    let ending = evidence.of_worker(&worker);
    let mut taken = Ranges::default();
    let is_lost = ending.outcome == Outcome::Failed(Reason::Lost);
    for (job, running) in view.book.running_on(&worker).map(|(job, running)| (job, running.clone())).collect::<Vec<_>>()
    {
        let mut attempt = view.attempt_of(submission, &running);
        (attempt.outcome, attempt.message) = match ending.outcome {
            _ if view.book.standings.get(job).is_some_and(|standing| standing.is_unwanted()) => {
                (Outcome::Cancelled, String::new())
            }
            Outcome::Cancelled if was_dropped => {
                (Outcome::CutOff, "it started just as its allocation was withdrawn".into())
            }
            Outcome::Failed(Reason::Timeout) if !running.start.full_share => (Outcome::CutOff, ending.message.clone()),
            outcome => (outcome, ending.message.clone()),
        };
        attempt.finished = attempt.finished.or(Some(view.now));
        view.conclude(submission, job, None, attempt);
        taken.insert(job);
    }
    // A worker marks its allocation while it has unfinished jobs. With the mark gone, it is the journal that lacks
    // them, and they may have run.
    let is_incomplete = worker.damaged
        || (!worker.is_accounted_for()
            && view.folder(submission).is_none_or(|folder| !folder.is_occupied(evidence.element)));
    let lost = Ending {
        outcome: Outcome::Failed(Reason::Lost),
        message: "its worker's journal is missing or damaged".into(),
        element: ending.element,
    };
    let is_cancelled = ending.outcome == Outcome::Cancelled && !was_dropped;
    let rest = release(
        view,
        submission,
        &worker.held,
        if is_incomplete { Some(&lost) } else { Some(&ending).filter(|_| is_cancelled) },
    )?;
    let taken = taken.union(&rest);
    let is_unsure = (is_lost && !worker.exited) || is_incomplete;
    view.book.submissions.entry(submission).and_modify(|submission| {
        submission.orphans = submission.orphans.union(&if worker.exited { Ranges::default() } else { taken.clone() });
        submission.cancelled += u32::from(is_cancelled);
        submission.barren += u32::from(!submission.has_started_a_job);
        submission.last_ending = Some(ending).filter(|_| is_cancelled || !submission.has_started_a_job);
    });
    let phase = if is_unsure && !taken.is_empty() { Phase::Lost(view.now) } else { Phase::Settled };
    view.book.workers.entry(id).and_modify(|worker| (worker.phase, worker.held) = (phase, Ranges::default()));
    Ok(())
}

/// Under `--chunk` the jobs of an allocation that had no worker end with it. These are their positions.
fn chunk_that_ends(book: &Book, case: &Case, ending: &Ending) -> Option<Ranges> {
    let Element { token, index } = case.evidence.element;
    let is_final = !matches!(ending.outcome, Outcome::Failed(Reason::Node | Reason::Preempted));
    book.submissions
        .get(&case.submission)?
        .chunk_of(index)
        .filter(|_| is_final && book.batches.get(&token).is_some_and(|batch| batch.id().is_some()))
}

/// Without a chunk of its own it only counts against its submission.
fn settle_workerless(view: &mut View, case: &Case, ending: Ending) -> Result<()> {
    let id = case.submission;
    let Element { token, index } = case.evidence.element;
    let chunk = chunk_that_ends(&view.book, case, &ending);
    let was_unclear = view.book.batches.get(&token).is_some_and(|batch| batch.id().is_none());
    let Some(submission) = view.book.submissions.get_mut(&id) else { return Ok(()) };
    if let Some(withdrawn) = chunk.map(|chunk| chunk.intersect(&submission.withdrawn)) {
        return release(view, id, &withdrawn, Some(&ending)).map(drop);
    }
    match ending.outcome {
        Outcome::Cancelled => submission.cancelled += 1,
        // One unclear call is one failure, however many allocations it asked for.
        _ if was_unclear && index > 1 => {}
        _ => submission.barren += 1,
    }
    submission.last_ending = Some(ending);
    Ok(())
}

/// An allocation that is gone, and that cannot be settled without knowing why.
struct Case {
    evidence: Evidence,
    submission: u32,
    workers: Vec<Worker>,
    is_overdue: bool,
    /// Its workers hold no job that is still wanted.
    is_moot: bool,
}

impl Case {
    fn is_explained(&self) -> bool {
        self.is_moot || self.evidence.kind.is_direct() || self.evidence.stated_cause().is_some()
    }

    fn ending_without_worker(&self, view: &View) -> Option<Ending> {
        let batch = view.book.batches.get(&self.evidence.element.token).filter(|_| self.workers.is_empty())?;
        let others_cancelled = view.book.submissions.get(&self.submission)?.cancelled > 0;
        Some(self.evidence.without_worker(&batch.receipt, view.now.saturating_sub(batch.at), others_cancelled))
    }
}

/// Ends at once the allocations whose end changes nothing, and returns those worth looking into.
fn cases(
    view: &mut View,
    route: &Route,
    token: Token,
    gone: &Gone,
    workers: &mut BTreeMap<Element, Vec<Worker>>,
) -> Vec<Case> {
    let Some(batch) = view.book.batches.get(&token) else { return Vec::new() };
    let (Some(id), Some(folder)) = (batch.submission(), batch.submission().and_then(|id| view.folder(id))) else {
        // A tender that is really there finds its batch gone, and does its step all the same.
        if !(if batch.id().is_some() { &gone.all } else { &gone.overdue }).is_empty() {
            view.book.batches.remove(&token);
        }
        return Vec::new();
    };
    let Some(submission) = view.book.submissions.get(&id) else { return Vec::new() };
    let free = submission.free().union(&submission.withdrawn);
    let was_drained = !gone.overdue.is_empty() && folder.was_drained();
    let mut idle = Ranges::default();
    let mut cases = Vec::new();
    let is_wanted = gone.all.is_empty() || view.book.wants_anything_of(id);
    for index in gone.all.iter() {
        let element = Element { token, index };
        let is_overdue = gone.overdue.contains(index);
        let workers = workers.remove(&element).unwrap_or_default();
        let has_stopped =
            |worker: &Worker| worker.is_accounted_for() && (worker.exited || gone.confirmed.contains(index));
        let had_work = submission.damage.is_some()
            || !submission.chunk_of(index).map_or(free.clone(), |chunk| chunk.intersect(&free)).is_empty();
        if workers.is_empty()
            && (submission.over || batch.dropped.contains(index) || (!had_work && batch.id().is_some()))
        {
            idle.insert(index);
        } else if is_overdue || (!workers.is_empty() && workers.iter().all(has_stopped)) {
            let log = folder.log_end(element);
            // Once the pool has been empty, workers cancel queued allocations, and those that start leave no file.
            if workers.is_empty() && was_drained && log.as_ref().is_none_or(String::is_empty) {
                idle.insert(index);
            } else {
                let is_moot = !workers.is_empty()
                    && (!is_wanted || workers.iter().all(|worker| worker.held.is_empty() && worker.signal.is_none()));
                cases.push(Case {
                    is_moot,
                    evidence: Evidence { kind: route.kind, element, log, record: Record::Unavailable },
                    submission: id,
                    workers,
                    is_overdue,
                });
            }
        }
    }
    view.book.batches.entry(token).and_modify(|batch| batch.end(&idle));
    cases
}

/// Asks the scheduler's records, once, about all the cases that the logs leave open.
fn consult_records(view: &View, links: &mut Links, route: &Route, cases: &mut [Case]) -> Result<()> {
    let book = &view.book;
    let is_open = |case: &&mut Case| {
        !case.is_moot && case.evidence.stated_cause().is_none_or(|cause| cause == Outcome::Cancelled)
    };
    let mut open: Vec<_> = cases.iter_mut().filter(is_open).filter(|case| !case.evidence.kind.is_direct()).collect();
    let mut ids: Vec<String> =
        open.iter().filter_map(|case| Some(book.batches.get(&case.evidence.element.token)?.id()?.into())).collect();
    ids.dedup();
    ids.retain(|id| !id.is_empty());
    if ids.is_empty() {
        return Ok(());
    }
    let find = |rows: &[Listed], element: Element| {
        let batch = book.batches.get(&element.token)?;
        let mine = review::rows_of(rows, element.token, batch)
            .filter(|row| review::indices_of(row, batch).contains(element.index));
        let causes = mine.filter_map(|row| if let Status::Ended(cause) = row.status { Some(cause) } else { None });
        causes.reduce(|earlier, later| later.or(earlier))
    };
    let elements: Vec<_> = open.iter().map(|case| case.evidence.element).collect();
    if let Some(rows) =
        links.cluster(book, route)?.explain(&ids, &|rows| elements.iter().all(|element| find(rows, *element).is_some()))
    {
        open.iter_mut().for_each(|case| {
            case.evidence.record = find(&rows, case.evidence.element).map_or(Record::Absent, Record::Ended)
        });
    }
    Ok(())
}

/// First one claim in each lane bars all the dead workers and withdraws their allocations' chunks. A start of an
/// allocation that got in before that claim has the jobs, and its case is left open.
fn close_cases(view: &mut View, cases: &[Case]) -> Result<()> {
    let mut fences = BTreeMap::<u32, (Vec<u64>, Ranges)>::new();
    for case in cases {
        case.workers.iter().try_for_each(|worker| view.salvage(worker.who.id))?;
        let (barred, chunks) = fences.entry(case.submission).or_default();
        barred.extend(case.workers.iter().filter(|worker| !worker.held.is_empty()).map(|worker| worker.who.id));
        let chunk = case.ending_without_worker(view).and_then(|ending| chunk_that_ends(&view.book, case, &ending));
        chunk.iter().flat_map(Ranges::runs).for_each(|run| chunks.add(run));
    }
    for (id, (barred, chunks)) in fences {
        amend_lanes(view, id, |pool| {
            pool.free = pool.free.minus(&chunks);
            pool.barred.extend(&barred);
        })?;
    }
    let now_live = workers_by_allocation(&view.book);
    for case in cases {
        let Element { token, index } = case.evidence.element;
        let claims = |worker: &Worker| (worker.who.id, worker.claims_seen);
        if !now_live.get(&case.evidence.element).into_iter().flatten().map(claims).eq(case.workers.iter().map(claims)) {
            continue;
        }
        case.ending_without_worker(view).map(|ending| settle_workerless(view, case, ending)).transpose()?;
        let was_dropped = view.book.batches.get(&token).is_some_and(|batch| batch.dropped.contains(index));
        case.workers.iter().try_for_each(|worker| settle_worker(view, worker.who.id, &case.evidence, was_dropped))?;
        view.book.batches.entry(token).and_modify(|batch| batch.end(&Ranges::one(index)));
    }
    Ok(())
}

/// The jobs of a worker that was told to stop wait with its allocation, if that is back in the queue.
fn note_requeues(book: &mut Book, listed: &[Listed]) {
    let is_requeued = |worker: &&Worker| {
        let Element { token, index } = worker.who.element;
        let is_queued = |batch| {
            review::rows_of(listed, token, batch).any(|row| {
                matches!(row.status, Status::Queued(_) | Status::Stuck(_))
                    && review::indices_of(row, batch).contains(index)
            })
        };
        worker.signal.is_some() && book.batches.get(&token).is_some_and(is_queued)
    };
    let running =
        book.live_workers().filter(is_requeued).flat_map(|worker| book.running_on(worker)).map(|(job, _)| job);
    let jobs = book.standings.in_state(&running.collect(), State::Running);
    book.standings.update(&jobs, |standing| standing.with(State::Queued));
}

pub(super) fn ended_allocations(view: &mut View, links: &mut Links, judge: Judge<'_>) -> Result<()> {
    for (route, tokens) in links.live_routes(&view.book)? {
        let newest =
            tokens.iter().filter_map(|token| view.book.batches.get(token)).map(|batch| batch.at).max().unwrap_or(0);
        let Some(listing) = links.listing(&view.book, &route, &tokens, newest)? else { continue };
        note_requeues(&mut view.book, &listing.jobs);
        let mut workers = workers_by_allocation(&view.book);
        let mut open = Vec::new();
        for token in tokens {
            let Some(config) =
                view.book.batches.get(&token).map(|batch| links.config(&view.book, batch.order)).transpose()?
            else {
                continue;
            };
            let latency = links.latency(&config, route.kind);
            let command_timeout = config.settings.command_timeout.0;
            let rules = Rules { now: view.now, latency, command_timeout, traits: traits(route.kind), judge };
            let gone = view
                .book
                .batches
                .get_mut(&token)
                .map(|batch| review::review(batch, token, &listing, &rules))
                .unwrap_or_default();
            open.extend(cases(view, &route, token, &gone, &mut workers));
        }
        // The records are asked again only with a new listing, or when an allocation cannot wait any longer.
        let is_new = !open.is_empty() && links.examined.insert(route.key.clone(), listing.taken) != Some(listing.taken);
        if is_new || open.iter().any(|case| case.is_overdue) {
            consult_records(view, links, &route, &mut open)?;
        }
        open.retain(|case| case.is_overdue || case.is_explained());
        close_cases(view, &open)?;
    }
    Ok(())
}
