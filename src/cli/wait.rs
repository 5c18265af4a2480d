//! `wait`.

use std::time::{Duration, Instant};

use clap::Args;

use super::{
    Exit, Globals,
    console::{Bar, Signals},
    select::SelectArgs,
};
use crate::{
    api::Registry,
    dispatch::{Engine, Progress},
    model::{Millis, Ranges, Reason, Result, State, units, words},
    query::{Rows, Selection, chain, estimate, failures},
    registry::View,
};

const CAUSES_SHOWN: usize = 3;

/// Send what is due until the selected jobs have ended
///
/// It exits with 1 if a job failed, was cancelled or can never start.
#[derive(Args)]
#[command(after_help = "Examples:
  qsweep wait && qsweep results -o results.csv
  qsweep wait --sweep train --timeout 2h --fail-fast")]
pub(super) struct Wait {
    /// Give up after this long, with exit code 124; the jobs go on
    #[arg(long, value_name = "TIME", value_parser = patience)]
    timeout: Option<Millis>,
    /// Return as soon as a job has failed; the others go on
    #[arg(long)]
    fail_fast: bool,
    #[command(flatten)]
    select: SelectArgs,
}

/// No scheduler reads this one, so a bare number is seconds.
pub(super) fn patience(text: &str) -> Result<Millis> {
    units::parse_duration(&if text.parse::<f64>().is_ok() { format!("{text}s") } else { text.into() })
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Waited {
    Ended,
    /// With `--fail-fast`, or with only jobs left that can never start.
    GaveUp,
    TimedOut,
    Interrupted,
}

struct Watcher {
    jobs: Ranges,
    fail_fast: bool,
    bar: indicatif::ProgressBar,
    /// When the jobs were expected to end, and when that was worked out.
    estimate: Option<(Option<Instant>, Instant)>,
    last_problem: Option<String>,
}

fn time_left(view: &View, jobs: &Ranges) -> Result<Option<Millis>> {
    let mut rows = Rows::new(view)?;
    view.book
        .sweeps
        .values()
        .try_fold(None, |most, sweep| Ok(estimate::time_left(&mut rows, sweep, &sweep.jobs.intersect(jobs))?.max(most)))
}

impl Watcher {
    fn step(&mut self, engine: &mut Engine, progress: &Progress) -> Result<Option<Waited>> {
        let book = &progress.book;
        let counts = progress.book.standings.counts(&self.jobs);
        if counts.live() == 0 {
            return engine.wind_up(book, &self.jobs).map(|()| Some(Waited::Ended));
        }
        let problem = progress
            .stale
            .as_ref()
            .or(progress.trouble.as_ref().map(|trouble| &trouble.error))
            .map(|error| error.message().to_owned());
        if let Some(trouble) = progress
            .trouble
            .as_ref()
            .filter(|trouble| !trouble.is_passing && counts.live() == counts.of(State::Waiting))
        {
            return Err(trouble.error.clone());
        }
        if let Some(problem) = problem.filter(|problem| self.last_problem.as_ref() != Some(problem)) {
            tracing::warn!("{problem}; what is shown may be stale, and the wait goes on");
            self.last_problem = Some(problem);
        }
        let live = book.standings.live(&self.jobs);
        let blocked = chain::blocked(book, &live);
        if live == chain::all_of(&blocked) {
            blocked.iter().for_each(|blocked| tracing::error!("{blocked}"));
            return Ok(Some(Waited::GaveUp));
        }
        if !self.bar.is_hidden() {
            if self.estimate.is_none_or(|(end, at)| at.elapsed().as_secs() >= if end.is_some() { 5 } else { 1 }) {
                let left = engine.registry.view().and_then(|view| time_left(&view, &self.jobs)).ok().flatten();
                self.estimate = Some((left.map(|left| Instant::now() + Duration::from_millis(left)), Instant::now()));
            }
            let left = self.estimate.and_then(|(end, _)| end?.checked_duration_since(Instant::now()));
            let eta = left
                .map(|left| format!("; about {} left", units::rough_duration((left.as_secs() + 1) * 1000)))
                .unwrap_or_default();
            self.bar.set_position((counts.of(State::Done) + counts.broken()).into());
            self.bar.set_message(format!("{counts}{eta}"));
        }
        Ok((self.fail_fast && counts.broken() > 0).then_some(Waited::GaveUp))
    }
}

pub(super) async fn until_ended(
    registry: &Registry,
    signals: &mut Signals,
    jobs: Ranges,
    timeout: Option<Millis>,
    fail_fast: bool,
) -> Result<Waited> {
    let bar = Bar::new(jobs.len());
    let deadline = timeout.map(|timeout| Instant::now() + Duration::from_millis(timeout));
    let mut watcher = Watcher { jobs, fail_fast, bar: bar.0.clone(), estimate: None, last_problem: None };
    let watch = registry.watch(move |engine, progress| {
        Ok(watcher.step(engine, progress)?.or(deadline.filter(|at| Instant::now() >= *at).map(|_| Waited::TimedOut)))
    });
    // A step can hang on the scheduler for longer than the user has.
    let at_most = timeout.map_or(Duration::MAX, |timeout| Duration::from_millis(timeout + 3000));
    tokio::select! {
        waited = watch => waited,
        () = tokio::time::sleep(at_most) => Ok(Waited::TimedOut),
        _ = signals.next() => Ok(Waited::Interrupted),
    }
}

/// Says how the jobs stand, and the commonest causes of failure.
pub(super) fn report(view: &View, jobs: &Ranges) -> Result<()> {
    let counts = view.book.standings.counts(jobs);
    tracing::info!("{counts}");
    let groups = failures::groups(&mut Rows::new(view)?, jobs)?;
    for group in groups.iter().take(CAUSES_SHOWN) {
        tracing::info!(
            "  {} {} ({}): {}",
            if group.jobs.len() == 1 { "job" } else { "jobs" },
            group.jobs.brief(),
            group.reason,
            group.message
        );
    }
    if groups.len() > CAUSES_SHOWN {
        tracing::info!("  and {}", words::count(groups.len() - CAUSES_SHOWN, "other cause"));
    }
    if let Some(job) = groups.first().and_then(|group| group.jobs.first()) {
        let ran_out = groups.iter().any(|group| matches!(group.reason, Reason::Memory | Reason::Timeout));
        let more = if ran_out { ", with twice the time or memory that ran out" } else { "" };
        tracing::info!("see `qsweep errors` and `qsweep logs {job}`; `qsweep retry` runs the failed jobs again{more}");
    }
    if groups.iter().any(|group| group.reason == Reason::Input) {
        tracing::info!("defining the sweep again with --rescan takes changed input files as they are now");
    }
    if counts.of(State::Defined) > 0 {
        tracing::warn!(
            "{} never submitted: `qsweep submit` sends what is only defined",
            words::count(counts.of(State::Defined), "job")
        );
    }
    Ok(())
}

impl Wait {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let registry = globals.existing().await?;
        let selection = Selection::from(self.select);
        let select = move |engine: &mut Engine| {
            engine.registry.site.check_changeable().and_then(|()| selection.resolve(&engine.registry.view_and_keep()?))
        };
        let jobs = registry.call(select).await?;
        let mut signals = Signals::catch()?;
        let waited = until_ended(&registry, &mut signals, jobs.clone(), self.timeout, self.fail_fast).await?;
        match waited {
            // The step under way is seen to its end, so that no submission is cut in two.
            Waited::Interrupted => {
                signals.shield(&registry.interrupted, registry.call(|_| Ok(Exit::Interrupted))).await
            }
            Waited::TimedOut => {
                tracing::error!("the wait timed out; the jobs go on");
                Ok(Exit::TimedOut)
            }
            Waited::Ended | Waited::GaveUp => {
                let finish = move |engine: &mut Engine| {
                    let view = engine.registry.view()?;
                    let has_failed = waited == Waited::GaveUp || view.book.standings.counts(&jobs).broken() > 0;
                    engine.registry.read(view, |view| report(view, &jobs)).map(|()| Exit::unless(has_failed))
                };
                registry.call(finish).await
            }
        }
    }
}
