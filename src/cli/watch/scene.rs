//! What the screen shows, read from the registry at a cost that hardly grows with the number of jobs.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc, time::Instant};

use super::{
    allocations::{self, Allocation},
    log::Tail,
};
use crate::{
    dispatch::Engine,
    model::{JobId, Millis, Ranges, Reason, Result, State, state::Counts, words},
    query::{Depth, Rows, Selection, failures, row::sample, status},
    registry::{View, sweep::Sweep},
};

/// Jobs read on either side of the chosen one: more than a tall terminal shows.
const MARGIN: u32 = 64;
const FAILURES_KEPT: usize = 12;
/// Of more new failures than this at once, only a sample is searched for the latest.
const FAILURES_READ: u32 = 2048;
/// The selection and the estimates are worked out again after this many times what they cost.
const REST: u32 = 30;
/// Characters of a line of parameters or a message; no terminal shows more.
const LINE: usize = 400;

#[derive(Default)]
pub(super) struct SweepLine {
    pub(super) name: String,
    pub(super) first: JobId,
    pub(super) counts: Counts,
    pub(super) time_left: Option<Millis>,
}

#[derive(Clone)]
pub(super) struct Note {
    pub(super) text: String,
    pub(super) is_warning: bool,
}

pub(super) struct Failure {
    pub(super) job: JobId,
    pub(super) reason: Reason,
    pub(super) age: Option<Millis>,
    pub(super) message: String,
}

#[derive(Default)]
pub(super) struct JobLine {
    pub(super) job: JobId,
    pub(super) state: State,
    pub(super) reason: Option<Reason>,
    pub(super) elapsed: Option<Millis>,
    pub(super) label: String,
}

#[derive(Default)]
pub(super) struct Log {
    pub(super) job: Option<JobId>,
    /// Its sweep, attempt and host.
    pub(super) about: String,
    pub(super) lines: Vec<String>,
    /// Why it failed, or why there are no lines.
    pub(super) verdict: Option<String>,
}

/// The part that does not depend on which job is chosen.
#[derive(Default)]
pub(super) struct Overview {
    pub(super) jobs: Ranges,
    pub(super) running: Ranges,
    pub(super) failed: Ranges,
    pub(super) counts: Counts,
    /// Those with live jobs first, then the newest.
    pub(super) sweeps: Vec<SweepLine>,
    pub(super) notes: Vec<Note>,
    pub(super) allocations: Vec<Allocation>,
    /// The latest first.
    pub(super) failures: Vec<Failure>,
}

#[derive(Default)]
pub(super) struct Scene {
    pub(super) overview: Arc<Overview>,
    /// The chosen job and its neighbours.
    pub(super) lines: Vec<JobLine>,
    pub(super) log: Log,
}

/// What can take seconds: `--where` reads every job, and an estimate thousands for each sweep.
#[derive(Default)]
struct Survey {
    jobs: Ranges,
    time_left: BTreeMap<String, Millis>,
    notes: Vec<Note>,
    good_until: Option<Instant>,
}

impl Survey {
    fn take(view: &View, selection: &Selection) -> Result<Self> {
        let began = Instant::now();
        let mut survey = Self { jobs: selection.resolve(view)?, ..Self::default() };
        if status::needs_a_client(&view.book, &survey.jobs) {
            let text = status::NEEDS_A_CLIENT.into();
            survey.notes.push(Note { text, is_warning: true });
        }
        for status in status::sweeps(view, &survey.jobs)?.into_iter().rev() {
            let name = &status.sweep.name;
            survey.time_left.extend(status.time_left.map(|left| (name.clone(), left)));
            // Reasons for pending are shown beside their allocations.
            let remarks = status.remarks.iter();
            let all = status.warnings.iter().map(|text| (text, true)).chain(remarks.map(|text| (text, false)));
            survey.notes.extend(all.map(|(text, is_warning)| Note { text: format!("{name}: {text}"), is_warning }));
        }
        survey.notes.sort_by_key(|note| !note.is_warning);
        Ok(Self { good_until: Some(Instant::now() + began.elapsed() * REST), ..survey })
    }
}

#[derive(Default)]
pub(super) struct Reader {
    selection: Selection,
    view: Option<View>,
    survey: Survey,
    overview: Arc<Overview>,
    tail: Tail,
}

/// How many of `jobs` come before `job`.
pub(super) fn rank(jobs: &Ranges, job: JobId) -> u32 {
    jobs.runs().map(|run| job.clamp(run.start, run.end) - run.start).sum()
}

impl Reader {
    pub(super) fn new(selection: Selection) -> Self {
        Self { selection, ..Self::default() }
    }

    /// Reads only the failures that are new, and those on show.
    fn latest_failures(&self, rows: &mut Rows<'_>, failed: &Ranges) -> Vec<Failure> {
        let shown: Ranges = self.overview.failures.iter().map(|failure| failure.job).collect();
        let lost_some = !shown.minus(failed).is_empty();
        let unread = if lost_some { failed.clone() } else { failed.minus(&self.overview.failed) };
        let mut read = |job| {
            let row = rows.get(job, Depth::Attempt).ok()?;
            let finished = row.attempt.as_ref().and_then(|attempt| attempt.finished);
            let message = words::shorten(&failures::explain(rows, &row).ok()?, LINE);
            let age = finished.map(|at| rows.view.now.saturating_sub(at));
            Some(Failure { job, reason: row.standing.reason?, age, message })
        };
        let candidates = sample(&unread, FAILURES_READ).union(&shown.intersect(failed));
        let mut latest: Vec<_> = candidates.iter().filter_map(&mut read).collect();
        latest.sort_by_key(|failure| (failure.age.unwrap_or(Millis::MAX), Reverse(failure.job)));
        latest.truncate(FAILURES_KEPT);
        latest
    }

    fn refresh(&mut self, view: &View) -> Result<()> {
        let (book, standings) = (&view.book, &view.book.standings);
        if self.survey.good_until.is_none_or(|until| Instant::now() >= until) {
            self.survey = Survey::take(view, &self.selection)?;
        }
        let jobs = if self.selection.is_everything() { book.jobs() } else { self.survey.jobs.intersect(&book.jobs()) };
        let line = |sweep: &Sweep| {
            let mine = sweep.jobs.intersect(&jobs);
            let counts = standings.counts(&mine);
            let time_left = self.survey.time_left.get(&sweep.name).copied().filter(|_| counts.live() > 0);
            Some(SweepLine { name: sweep.name.clone(), first: mine.first()?, counts, time_left })
        };
        let mut sweeps: Vec<_> = book.sweeps.values().rev().filter_map(line).collect();
        sweeps.sort_by_key(|sweep| sweep.counts.live() == 0);
        let [running, failed] = [State::Running, State::Failed].map(|state| standings.in_state(&jobs, state));
        self.overview = Arc::new(Overview {
            counts: standings.counts(&jobs),
            notes: self.survey.notes.clone(),
            allocations: allocations::live(view, &jobs),
            failures: self.latest_failures(&mut Rows::new(view)?, &failed),
            sweeps,
            running,
            failed,
            jobs,
        });
        Ok(())
    }

    fn around(&mut self, view: &View, job: Option<JobId>) -> Result<Scene> {
        let (jobs, mut rows) = (&self.overview.jobs, Rows::new(view)?);
        let at = rank(jobs, job.unwrap_or(0));
        let mut line = |job| match rows.get(job, Depth::Attempt) {
            Ok(row) => {
                let elapsed = row.field("elapsed").and_then(|seconds| Some((seconds.as_f64()? * 1000.0) as Millis));
                let label = words::shorten(&row.label(), LINE);
                JobLine { job, state: row.standing.state, reason: row.standing.reason, elapsed, label }
            }
            // One damaged record must not blank the screen.
            Err(error) => {
                let state = view.book.standings.get(job).unwrap_or_default().state;
                JobLine { job, state, label: error.message().into(), ..JobLine::default() }
            }
        };
        let lines = jobs.head(at + MARGIN).minus(&jobs.head(at.saturating_sub(MARGIN))).iter().map(&mut line).collect();
        let log = job.map(|job| self.tail.log(&mut rows, job)).unwrap_or(Ok(Log::default()));
        let log = log.unwrap_or_else(|error| Log { job, verdict: Some(error.message().into()), ..Log::default() });
        Ok(Scene { overview: self.overview.clone(), lines, log })
    }

    /// Unless `is_due`, only the jobs around `job` are read, which is what a key needs.
    pub(super) fn scene(&mut self, engine: &mut Engine, job: Option<JobId>, is_due: bool) -> Result<Scene> {
        let (view, is_fresh) = match self.view.take().filter(|_| !is_due) {
            Some(view) => (view, false),
            None => (engine.registry.view()?, true),
        };
        let scene = if is_fresh { self.refresh(&view) } else { Ok(()) }.and_then(|()| self.around(&view, job));
        match scene {
            // Compaction has taken a file from under the view.
            Err(error) if error.is_missing() => {
                let view = engine.registry.view()?;
                engine.registry.read(view, |view| self.refresh(view).and_then(|()| self.around(view, job)))
            }
            scene => scene.inspect(|_| self.view = Some(view)),
        }
    }
}
