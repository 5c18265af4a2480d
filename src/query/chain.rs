//! How sweeps depend on each other: which jobs may go, which never will, and which results are out of date.

use std::fmt;

use super::{
    format::{self, Format},
    sheet::JobSheet,
};
use crate::{
    model::{Error, JobDef, Ranges, Reason, Result, Standing, State, words},
    registry::{
        Book, View,
        sweep::{Feed, Sweep},
    },
};

#[derive(Clone, Copy, PartialEq)]
enum Gate {
    Open,
    Shut,
    Unsubmitted,
    Broken,
}

/// Jobs, by how what they need stands.
pub(crate) struct Gates {
    /// It is done.
    pub(crate) open: Ranges,
    /// It is on its way.
    pub(crate) shut: Ranges,
    /// It has never been submitted.
    pub(crate) unsubmitted: Ranges,
    /// It has failed, been cancelled or been removed.
    pub(crate) broken: Ranges,
}

pub(crate) fn upstream<'a>(book: &'a Book, sweep: &Sweep) -> Option<&'a Sweep> {
    book.sweeps.get(&sweep.dependency?.sweep)
}

/// Whether the sweep that it followed has been removed, so that none of its jobs can run.
pub(crate) fn is_orphan(book: &Book, sweep: &Sweep) -> bool {
    sweep.dependency.is_some() && upstream(book, sweep).is_none()
}

pub(crate) fn orphaned(sweep: &Sweep) -> Error {
    Error::input(format!("the sweep {} cannot be run again: the sweep that it followed has been removed", sweep.name))
        .hint(format!("`qsweep rm --sweep {}` or another --name starts afresh", words::quote(&sweep.name)))
}

fn gate_of(standing: Option<Standing>) -> Gate {
    match standing.map(|standing| standing.state) {
        Some(State::Done) => Gate::Open,
        Some(State::Defined) => Gate::Unsubmitted,
        Some(state) if state.is_live() => Gate::Shut,
        _ => Gate::Broken,
    }
}

/// `jobs` are some of the sweep's.
pub(crate) fn gates(book: &Book, sweep: &Sweep, jobs: &Ranges) -> Gates {
    let mut sorted: [Ranges; 4] = Default::default();
    let of_all = sweep.dependency.filter(|dependency| dependency.feed != Feed::Each).map_or(Gate::Open, |dependency| {
        match upstream(book, sweep).map(|upstream| book.standings.counts(&upstream.jobs)) {
            Some(counts) if counts.live() > 0 => Gate::Shut,
            Some(counts) if counts.of(State::Defined) > 0 => Gate::Unsubmitted,
            Some(counts) if counts.broken() == 0 || dependency.allow_failed => Gate::Open,
            _ => Gate::Broken,
        }
    });
    if of_all != Gate::Open || sweep.links.is_empty() {
        sorted[of_all as usize] = jobs.clone();
    } else {
        for job in jobs.iter() {
            let gate = sweep.needs(job).map_or(Gate::Open, |needed| gate_of(book.standings.get(needed)));
            sorted[gate as usize].insert(job);
        }
    }
    let [open, shut, unsubmitted, broken] = sorted;
    Gates { open, shut, unsubmitted, broken }
}

/// Fails the jobs whose upstream has failed, revives those whose upstream has come back, and returns the jobs that
/// can be sent. A sweep's id is above its upstream's, so one pass carries a change down a chain.
pub(crate) fn follow_gates(book: &mut Book) -> Ranges {
    let pending = book.standings.find(|standing| standing.is_ready() || standing.reason == Some(Reason::Upstream));
    let mut ready = Ranges::default();
    for id in book.sweeps.keys().copied().filter(|_| !pending.is_empty()).collect::<Vec<_>>() {
        let Some(sweep) = book.sweeps.get(&id) else { continue };
        for mine in
            [&sweep.instances, &sweep.jobs].map(|jobs| jobs.intersect(&pending)).iter().filter(|mine| !mine.is_empty())
        {
            let Gates { open, shut, broken, .. } = gates(book, sweep, mine);
            book.standings.update(&open.union(&shut), |standing| standing.with(State::Waiting));
            book.standings.update(&broken, |standing| standing.failed(Reason::Upstream));
            ready = ready.union(&book.standings.select(&open, Standing::is_ready));
        }
    }
    ready
}

/// Live jobs that nothing will move.
#[derive(Clone)]
pub(crate) struct Blocked {
    pub(crate) jobs: Ranges,
    pub(crate) why: String,
    pub(crate) remedy: String,
}

impl fmt::Display for Blocked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} cannot start: {}; {}", words::count(self.jobs.len(), "job"), self.why, self.remedy)
    }
}

/// Those of `among` that nothing will move, by cause.
pub(crate) fn blocked(book: &Book, among: &Ranges) -> Vec<Blocked> {
    let remedy = || "remove the cause, or `qsweep kill` and `qsweep retry` with other resources".into();
    let mut found = Vec::new();
    for (id, submission) in book.open_submissions() {
        let batches: Vec<_> =
            book.batches_of(id).map(|(_, batch)| batch).filter(|batch| !batch.live.is_empty()).collect();
        let is_working = book.live_workers().any(|worker| worker.submission == id && !worker.exited);
        if let Some(batch) = batches
            .first()
            .filter(|_| !is_working && batches.iter().all(|batch| batch.live.minus(&batch.stuck).is_empty()))
        {
            let why = format!(
                "the scheduler will never start {}: {}",
                batch.id().unwrap_or("it"),
                batch.pending.as_deref().unwrap_or("?")
            );
            let held_back = book.standings.find(|standing| standing.order == submission.order && standing.is_ready());
            let is_alone = book.open_submissions().filter(|(_, other)| other.order == submission.order).count() == 1;
            let jobs = if is_alone { book.held_by(id).union(&held_back) } else { book.held_by(id) };
            found.push(Blocked { jobs, why, remedy: remedy() });
        }
    }
    let waiting = book.standings.find(Standing::is_ready);
    for sweep in book
        .sweeps
        .values()
        .filter(|sweep| !waiting.is_empty() && (sweep.dependency.is_some() || !sweep.links.is_empty()))
    {
        let Gates { shut, unsubmitted, .. } = gates(book, sweep, &sweep.jobs.intersect(&waiting));
        let source = upstream(book, sweep).unwrap_or(sweep);
        let live = book.standings.live(&source.with_instances()).minus(&sweep.jobs);
        if live.minus(&all_of(&found)).is_empty() {
            let why = format!("the sweep {} has jobs that cannot start", source.name);
            found.push(Blocked { jobs: shut, why, remedy: remedy() });
        }
        found.push(Blocked {
            jobs: unsubmitted,
            why: format!("the sweep {} has jobs that have not been submitted", source.name),
            remedy: format!("`qsweep submit --sweep {}` sends those", words::quote(&source.name)),
        });
    }
    found.iter_mut().for_each(|blocked| blocked.jobs = blocked.jobs.intersect(among));
    found.retain(|blocked| !blocked.jobs.is_empty());
    found
}

pub(crate) fn all_of(blocked: &[Blocked]) -> Ranges {
    blocked.iter().map(|blocked| &blocked.jobs).sum()
}

/// Whether the upstream sweep has grown beyond what this sweep's jobs cover.
pub(crate) fn is_behind(book: &Book, sweep: &Sweep) -> bool {
    upstream(book, sweep).is_some_and(|upstream| sweep.fanout.is_some() && upstream.numbered > sweep.upstream_seen)
}

/// Done jobs whose upstream has since gained or lost jobs or been run again, or is itself stale.
pub(crate) fn stale(book: &Book, sweep: &Sweep) -> Ranges {
    let Some((dependency, source)) = sweep.dependency.zip(upstream(book, sweep)) else { return Ranges::default() };
    let done = book.standings.in_state(&sweep.jobs, State::Done);
    let inherited = stale(book, source);
    // A job is sent only after its upstream has ended, so a later submission of that means a newer result.
    let outdates = |theirs: &Standing, mine: &Standing| {
        let was_left_out = theirs.state.is_broken() && dependency.allow_failed && dependency.feed != Feed::Each;
        theirs.submission > mine.submission || (theirs.state != State::Done && !was_left_out)
    };
    if dependency.feed == Feed::Each {
        let is_stale = |job: &u32| {
            let mine = book.standings.get(*job).unwrap_or_default();
            let needed = sweep.needs(*job).unwrap_or(0);
            inherited.contains(needed) || book.standings.get(needed).is_none_or(|theirs| outdates(&theirs, &mine))
        };
        return done.iter().filter(is_stale).collect();
    }
    if !inherited.is_empty() || is_behind(book, source) {
        return done;
    }
    let theirs = book.standings.groups(&source.jobs);
    book.standings.select(&done, |mine| {
        mine.submission <= source.thinned_at || theirs.iter().any(|(theirs, _)| outdates(theirs, mine))
    })
}

/// What `{{upstream.results}}` holds for a job with this value of `batch`: JSON Lines.
pub(crate) fn upstream_rows(view: &View, sweep: &Sweep, batch: &str) -> Result<Vec<u8>> {
    let mut jobs = upstream(&view.book, sweep).map(|upstream| upstream.jobs.clone()).unwrap_or_default();
    if let (Some(Feed::Batch(size)), Ok(number)) = (sweep.feed(), batch.parse::<u32>()) {
        jobs = jobs.minus(&jobs.head(number.saturating_sub(1).saturating_mul(size))).head(size);
    }
    let mut bytes = Vec::new();
    format::write(&mut JobSheet::results(view, &jobs)?, Format::Jsonl, true, &mut bytes)?;
    Ok(bytes)
}

/// Makes the results of a job's upstream job, as they are now, parameters of that job.
pub(crate) fn inherit(rows: &mut super::Rows<'_>, sweep: &mut Sweep, def: &mut JobDef) -> Result<()> {
    let Some(needed) = def.needs.filter(|&job| rows.view.book.standings.get(job).is_some()) else { return Ok(()) };
    let row = rows.get(needed, super::Depth::Result)?;
    let passed_on = row
        .def
        .inherited
        .iter()
        .filter_map(|(at, value)| Some((row.sweep.names.get(usize::from(*at))?.clone(), value.clone())));
    let mut found: Vec<_> = passed_on.filter(|(name, _)| row.result(name).is_none()).collect();
    found.extend(row.results().iter().map(|(name, value)| (name.clone(), value.plain().into_owned())));
    def.inherited.clear();
    for (name, value) in found {
        let is_taken = def.param(&sweep.names, &name).is_some();
        def.inherited.push((sweep.name_index(&if is_taken { format!("result.{name}") } else { name })?, value));
    }
    Ok(())
}
