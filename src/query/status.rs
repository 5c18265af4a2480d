//! Counts by sweep, and what else a user should know about each.

use super::{Rows, advice, chain, estimate, scripts};
use crate::{
    model::{Millis, Ranges, Result, Standing, State, state::Counts, words},
    registry::{
        Book, View,
        sweep::Sweep,
        work::{Purpose, Receipt, Submission},
    },
};

pub(crate) const NEEDS_A_CLIENT: &str = "jobs are waiting and nothing is queued to send them: run `qsweep wait`";

pub(crate) struct SweepStatus<'a> {
    pub(crate) sweep: &'a Sweep,
    pub(crate) counts: Counts,
    pub(crate) time_left: Option<Millis>,
    /// Done jobs whose upstream has moved on.
    pub(crate) stale: u32,
    /// Things that need the user's attention, and things that explain a wait.
    pub(crate) warnings: Vec<String>,
    pub(crate) remarks: Vec<String>,
    /// The scheduler's reasons for not starting its allocations.
    pending: Option<String>,
}

impl SweepStatus<'_> {
    /// For where the allocations are not listed with their reasons.
    pub(crate) fn all_remarks(&self) -> impl Iterator<Item = &String> {
        self.pending.iter().chain(&self.remarks)
    }
}

/// Why jobs that are live are not running.
fn explain_waits(book: &Book, id: u32, sweep: &Sweep, jobs: &Ranges, status: &mut SweepStatus<'_>) {
    let orders = || book.orders.iter().filter(|(_, order)| order.sweep == id);
    let batches = || orders().flat_map(|(id, _)| book.work_batches(*id));
    let mut reasons: Vec<_> = batches()
        .filter(|batch| !batch.queued().minus(&batch.stuck).is_empty())
        .filter_map(|b| b.pending.as_deref())
        .collect();
    reasons.sort_unstable();
    reasons.dedup();
    if status.counts.of(State::Queued) > 0 && !reasons.is_empty() {
        status.pending = Some(format!("pending: {}", reasons.join(", ")));
    }
    if batches().any(|batch| !batch.live.is_empty() && batch.receipt == Receipt::Unclear) {
        status.warnings.push("the scheduler has not said whether it took a submission; `qsweep wait` finds out".into());
    }
    let chain::Gates { open, shut, .. } = chain::gates(book, sweep, &book.standings.select(jobs, Standing::is_ready));
    if !shut.is_empty() {
        let what = chain::upstream(book, sweep)
            .map_or("their instances".into(), |upstream| format!("the sweep {}", upstream.name));
        status.remarks.push(format!("{} waiting for {what}", words::count(shut.len(), "job")));
    }
    if let Some(obstacle) =
        orders().rev().find_map(|(_, order)| order.outlook.obstacle.as_ref()).filter(|_| !open.is_empty())
    {
        status.remarks.push(format!("{} held back: {}", words::count(open.len(), "job"), obstacle.why));
    }
}

/// Whether an allocation is due to take the next step.
fn is_tended(book: &Book) -> bool {
    book.batches
        .values()
        .any(|batch| matches!(batch.purpose, Purpose::Tend { .. }) && !batch.live.minus(&batch.stuck).is_empty())
}

/// Whether jobs are waiting and no allocation is due to send them.
pub(crate) fn needs_a_client(book: &Book, jobs: &Ranges) -> bool {
    let waiting = if is_tended(book) { Ranges::default() } else { book.standings.in_state(jobs, State::Waiting) };
    !waiting.is_empty() && waiting != chain::all_of(&chain::blocked(book, &waiting))
}

/// What a user should be told about submitted jobs that have not been sent.
pub(crate) fn held_back(book: &Book, jobs: &Ranges) -> Vec<String> {
    let waiting = book.standings.in_state(jobs, State::Waiting);
    let blocked = chain::blocked(book, &waiting);
    let waiting = waiting.minus(&chain::all_of(&blocked));
    let how = if is_tended(book) { "unattended" } else { "by `qsweep wait` or `qsweep advance`" };
    let could_go = |sweep: &Sweep| !chain::gates(book, sweep, &sweep.jobs.intersect(&waiting)).open.is_empty();
    let when = if book.sweeps.values().any(could_go) { "as the limits allow" } else { "when the work before is done" };
    let line = format!("{} waiting, to be sent {how} {when}", words::count(waiting.len(), "job"));
    blocked.iter().map(ToString::to_string).chain((!waiting.is_empty()).then_some(line)).collect()
}

/// For each sweep that has some of `jobs`.
pub(crate) fn sweeps<'a>(view: &'a View, jobs: &Ranges) -> Result<Vec<SweepStatus<'a>>> {
    let (book, mut rows) = (&view.book, Rows::new(view)?);
    let blocked = chain::blocked(book, jobs);
    let mut all = Vec::new();
    for (&id, sweep) in &book.sweeps {
        let mine = sweep.jobs.intersect(jobs);
        if mine.is_empty() {
            continue;
        }
        let stale = chain::stale(book, sweep).intersect(&mine).len();
        let is_behind = chain::is_behind(book, sweep);
        let counts = book.standings.counts(&mine);
        let warnings = scripts::warnings(view, sweep)?;
        let mut status =
            SweepStatus { sweep, counts, time_left: None, stale, warnings, remarks: Vec::new(), pending: None };
        if stale > 0 || is_behind {
            let what = if stale > 0 { words::count(stale, "stale result") } else { "stale".into() };
            status.warnings.push(format!(
                "{what}: its upstream has changed or been run again; `qsweep submit` brings it up to date"
            ));
        }
        if chain::is_orphan(book, sweep) {
            status.remarks.push("the sweep that it followed has been removed, so it cannot be run again".into());
        }
        for blocked in &blocked {
            let jobs = blocked.jobs.intersect(&mine);
            status.warnings.extend((!jobs.is_empty()).then(|| chain::Blocked { jobs, ..blocked.clone() }.to_string()));
        }
        let is_its_own =
            |submission: &Submission| book.orders.get(&submission.order).is_some_and(|order| order.sweep == id);
        let open = book.open_submissions().filter(|(_, submission)| is_its_own(submission));
        status.warnings.extend(open.filter_map(|(_, submission)| submission.damage.clone()));
        if counts.live() > 0 {
            // An estimate is a courtesy, and damage is for `check` to report.
            status.time_left = estimate::time_left(&mut rows, sweep, &mine).ok().flatten();
            explain_waits(book, id, sweep, &mine, &mut status);
        } else {
            status.remarks.extend(advice::on_requests(&mut rows, sweep));
        }
        all.push(status);
    }
    Ok(all)
}
