//! `rm`: takes jobs out of the book. Compaction then drops their records.

use super::Engine;
use crate::{
    model::{Error, Ranges, Result, Standing, State, words},
    query::chain,
    registry::{Effort, View, sweep::Feed},
};

/// The jobs of later stages that would be left with nothing to read, though their upstream sweep stays.
pub(crate) fn followers(view: &View, jobs: &Ranges) -> Result<Ranges> {
    let mut gone = jobs.clone();
    // A sweep's id is above its upstream's, so one pass carries it down a chain.
    for sweep in view.book.sweeps.values() {
        let Some(upstream) = chain::upstream(&view.book, sweep) else { continue };
        let left = upstream.jobs.minus(&gone);
        if left.is_empty() || left == upstream.jobs {
            continue;
        }
        let mut definitions = view.definitions()?;
        let mut orphans = Ranges::default();
        for job in sweep.jobs.iter() {
            let is_orphan = match sweep.feed() {
                Some(Feed::Each) => sweep.needs(job).is_some_and(|needed| gone.contains(needed)),
                Some(Feed::Batch(size)) => {
                    let number = definitions.get(job)?.param(&sweep.names, "batch").and_then(|text| text.parse().ok());
                    number > Some(left.len().div_ceil(size))
                }
                _ => false,
            };
            if is_orphan {
                orphans.insert(job);
            }
        }
        gone = gone.union(&orphans);
    }
    Ok(gone.minus(jobs))
}

/// Why `rm` needs `--force` for these jobs.
pub(crate) fn check_finished(view: &View, jobs: &Ranges) -> Result<()> {
    let counts = view.book.standings.counts(jobs);
    let needed = view.book.sweeps.values().find(|sweep| {
        let upstream = chain::upstream(&view.book, sweep);
        let is_unfinished = !view.book.standings.counts(&sweep.jobs.minus(jobs)).all_done();
        is_unfinished && upstream.is_some_and(|upstream| !upstream.jobs.intersect(jobs).is_empty())
    });
    let problem = match needed {
        _ if !counts.all_done() => {
            format!("{} of these jobs are live or unfinished ({counts})", counts.total() - counts.of(State::Done))
        }
        Some(sweep) => format!("the sweep {} is unfinished and needs these jobs", sweep.name),
        None => return Ok(()),
    };
    Err(Error::input(problem).hint("--force removes them anyway, and stops those that are live"))
}

impl Engine {
    /// Kills those that are live, and returns how many it removed.
    pub(crate) fn remove(&mut self, jobs: &Ranges) -> Result<u32> {
        if !self.kill(|_| Ok(jobs.clone()))?.is_empty() || self.registry.view()?.book.has_work() {
            self.see_kill_through(30_000)?;
        }
        let (removed, gone) = self.registry.transact("rm", |view| {
            let book = &mut view.book;
            let held = book.standings.select(jobs, Standing::is_active);
            if !held.is_empty() {
                let problem =
                    format!("{} could not be seen to stop, so nothing was removed", words::count(held.len(), "job"));
                return Err(Error::system(problem).hint("try again when the scheduler answers"));
            }
            let removed = book.standings.counts(jobs).total();
            let mut gone = jobs.clone();
            for sweep in book.sweeps.values_mut().filter(|sweep| !sweep.jobs.intersect(jobs).is_empty()) {
                if book.standings.counts(&sweep.jobs.intersect(jobs)).of(State::Done) > 0 {
                    sweep.thinned_at = book.head.submissions;
                }
                sweep.jobs = sweep.jobs.minus(jobs);
                sweep.tags.values_mut().for_each(|tagged| *tagged = tagged.minus(jobs));
                sweep.tags.retain(|_, tagged| !tagged.is_empty());
                let unused = sweep.instances.minus(&sweep.needed_by(&sweep.jobs));
                let unused = book.standings.select(&unused, |standing| !standing.held);
                sweep.instances = sweep.instances.minus(&unused);
                gone = gone.union(&unused);
            }
            let tried = book.standings.select(&gone, |standing| standing.submission > 0);
            book.sweeps.retain(|_, sweep| !sweep.jobs.is_empty());
            book.standings.assign(&gone, None);
            book.head.removed += u64::from(gone.len());
            Ok((removed, tried))
        })?;
        self.registry.site.remove_job_dirs(&gone);
        self.registry.compact(Effort::Thorough)?;
        Ok(removed)
    }
}
