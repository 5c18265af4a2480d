//! Which jobs a `submit` or `retry` takes, and how they are divided into orders.

use std::collections::BTreeMap;

use super::order::{Mode, Placed, Wish};
use crate::{
    model::{Ranges, Result, Standing, State, words},
    query::{Selection, chain, scripts},
    registry::{Book, View, sweep::Sweep},
    sweep,
};

/// Fills in the jobs that the request is about, those it takes and those it leaves out.
pub(super) fn jobs(view: &mut View, wish: &Wish, placed: &mut Placed) -> Result<()> {
    let is_bare = wish.definitions.is_empty();
    let selection = &wish.selection;
    if is_bare && wish.mode == Mode::Submit {
        let is_meant = |name: &String| selection.sweeps.is_empty() || selection.sweeps.contains(name);
        let ids: Vec<_> = view
            .book
            .sweeps
            .iter()
            .filter(|(_, sweep)| is_meant(&sweep.name) && !selection.names_jobs())
            .map(|(id, _)| *id)
            .collect();
        ids.into_iter().try_for_each(|id| sweep::extend(view, id).map(drop))?;
    }
    let all =
        if is_bare { view.book.jobs() } else { placed.defined.iter().map(|defined| &defined.jobs).sum::<Ranges>() };
    placed.scope = Selection { limit: None, ..selection.clone() }.among(view, all)?;
    placed.before = view.book.standings.counts(&placed.scope);
    let takes_broken = !wish.skip_failed && (!is_bare || wish.rerun || selection.names_jobs());
    let takes = |standing: &Standing| match wish.mode {
        Mode::Add => false,
        Mode::Retry => standing.state.is_broken(),
        Mode::Submit => {
            standing.state == State::Defined
                || (takes_broken && standing.state.is_broken())
                || (wish.rerun && standing.state == State::Done)
        }
    };
    let wanted = view.book.standings.select(&placed.scope, takes);
    let mut jobs = without_orphans(&view.book, wanted, &mut placed.warnings)?;
    // Taking a stage makes the next one stale, so the stages are gone through in order on a copy of the book.
    let mut trial = view.book.clone();
    for sweep in view.book.sweeps.values().filter(|sweep| wish.mode == Mode::Submit && sweep.dependency.is_some()) {
        trial.standings.update(&jobs, |standing| standing.with(State::Waiting));
        jobs = jobs.union(
            &chain::stale(if is_bare && wish.rerun { &view.book } else { &trial }, sweep).intersect(&placed.scope),
        );
    }
    placed.jobs = jobs.head(selection.limit.unwrap_or(u32::MAX));
    placed.left_out = view.book.standings.counts(&placed.scope.minus(&jobs));
    Ok(())
}

/// Jobs whose upstream sweep is gone could only fail, and a rerun would cost them their results.
fn without_orphans(book: &Book, mut jobs: Ranges, warnings: &mut Vec<String>) -> Result<Ranges> {
    for sweep in book.sweeps.values().filter(|sweep| chain::is_orphan(book, sweep)) {
        if !sweep.jobs.intersect(&jobs).is_empty() {
            jobs = jobs.minus(&sweep.jobs);
            let error = chain::orphaned(sweep);
            if jobs.is_empty() {
                return Err(error);
            }
            warnings.push(error.message().into());
        }
    }
    Ok(jobs)
}

/// The outdated instances that only `jobs` read. One that other jobs have read stays, so that all see the same.
fn instances_to_remake(view: &View, sweep: &Sweep, jobs: &Ranges, warnings: &mut Vec<String>) -> Result<Ranges> {
    if sweep.instances.is_empty() {
        return Ok(Ranges::default());
    }

    let outdated = scripts::outdated_instances(view, sweep, &sweep.needed_by(&sweep.jobs.intersect(jobs)))?;
    let others = view.book.standings.select(&sweep.jobs.minus(jobs), |job| job.is_active() || job.state == State::Done);
    let kept = outdated.intersect(&sweep.needed_by(&others));
    if !kept.is_empty() {
        warnings.push(format!(
            "the problem has changed, but what other jobs have read is kept ({}); \
             `qsweep submit --rerun --sweep {}` makes all anew",
            words::count(kept.len(), "instance"),
            words::quote(&sweep.name)
        ));
    }
    Ok(outdated.minus(&kept))
}

/// The jobs of each order, with the instances that must be made for them, by sweep and by the earlier order that a
/// retry follows (otherwise 0).
pub(super) fn requests(
    view: &View,
    mode: Mode,
    taken: &Ranges,
    warnings: &mut Vec<String>,
) -> Result<BTreeMap<(u32, u32), Ranges>> {
    let standings = &view.book.standings;
    let mut requests = BTreeMap::<_, Ranges>::new();
    for (&id, sweep) in &view.book.sweeps {
        let remade = instances_to_remake(view, sweep, taken, warnings)?;
        for (standing, jobs) in standings.groups(&sweep.jobs.intersect(taken)) {
            let makers = if sweep.instances.is_empty() { Ranges::default() } else { sweep.needed_by(&jobs) };
            let unmade = standings.select(&makers, |maker| !maker.state.is_live() && maker.state != State::Done);
            let request = requests.entry((id, if mode == Mode::Retry { standing.order } else { 0 })).or_default();
            *request = request.union(&jobs).union(&unmade).union(&makers.intersect(&remade));
        }
    }
    Ok(requests)
}
