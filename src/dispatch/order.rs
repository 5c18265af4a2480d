//! `submit` and `retry`: checks a request whole, and enters it as an order for each sweep.

use std::{collections::BTreeMap, path::Path};

use super::{Engine, caller::Caller, draft::Draft, links, links::Links, send::work_script, summary, warnings};
use crate::{
    config::Config,
    model::{Ranges, Result, Standing, State, attempt::Asked, state::Counts, words},
    query::{Selection, chain, scripts},
    registry::{Book, View, sweep::Sweep},
    sweep::{self, Defined, Definition},
};

#[derive(Clone, Default)]
pub(crate) struct Wish {
    pub(crate) definitions: Vec<Definition>,
    pub(crate) selection: Selection,
    pub(crate) mode: Mode,
    pub(crate) rerun: bool,
    pub(crate) skip_failed: bool,
    /// A retry takes directory, environment, worker and site configuration afresh.
    pub(crate) fresh_env: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Mode {
    /// Only define.
    Add,
    #[default]
    Submit,
    Retry,
}

#[derive(Default)]
pub(crate) struct Placed {
    pub(crate) defined: Vec<Defined>,
    /// The jobs that the request is about, what state they were in, and those of them that it submits.
    pub(crate) scope: Ranges,
    pub(crate) before: Counts,
    pub(crate) jobs: Ranges,
    pub(crate) left_out: Counts,
    pub(crate) orders: Vec<u32>,
    /// How the jobs of each order stood before it.
    undo: Vec<Before>,
    /// What was resolved, a line for each order, and what the user should know about it.
    pub(crate) summaries: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

/// How an order's jobs stood before it.
#[derive(Clone)]
pub(crate) struct Before(Vec<(Standing, Ranges)>);

impl Before {
    /// Puts back those of its jobs that are among `free`, so that a refused `--rerun` costs no result.
    pub(super) fn restore(&self, book: &mut Book, free: &Ranges) {
        for (before, jobs) in &self.0 {
            // One that has had another attempt since has no way back.
            let untouched = book.standings.select(&jobs.intersect(free), |now| now.attempts == before.attempts);
            book.standings.assign(&untouched, Some(Standing { held: false, ..*before }));
            book.standings.update(&jobs.intersect(free).minus(&untouched), |now| now.with(State::Cancelled));
        }
    }
}

fn choose(view: &mut View, wish: &Wish, placed: &mut Placed) -> Result<()> {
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
    let mut jobs = view.book.standings.select(&placed.scope, takes);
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

/// What a retry doubled stays, unless a flag now says otherwise.
fn kept_boost(standing: Standing, config: &Config, has_flags: bool) -> Asked {
    let keep =
        |resource: &str, amount: Option<u64>| amount.filter(|_| !(has_flags && config.request.is_set_on_top(resource)));
    let Asked { time, timeout, memory_mib } = standing.boost;
    Asked {
        time: keep("qos", keep("time", time)),
        timeout: keep("timeout", timeout),
        memory_mib: keep("mem", memory_mib),
    }
}

/// A stage is a sweep like any other, so it may have jobs from another file, or from this one before it was changed.
fn strangers_upstream(book: &Book, defined: &[Defined]) -> Vec<String> {
    let warning =
        |stage: &Defined| {
            let dependency = book.sweeps.get(&stage.sweep)?.dependency?;
            let source = defined.iter().find(|other| other.sweep == dependency.sweep)?;
            let others = book.sweeps.get(&source.sweep)?.jobs.minus(&source.jobs);
            (!others.is_empty()).then(|| {
            format!(
                "{} also gets the results of jobs that the sweep {} has from an earlier definition ({}); `qsweep rm` \
                 them, or give the stages other names",
                stage.name, source.name, others.brief()
            )
        })
        };
    defined.iter().filter_map(warning).collect()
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

fn place(view: &mut View, links: &mut Links, host: &str, caller: &Caller, wish: &Wish) -> Result<Placed> {
    let mut placed = Placed::default();
    for definition in &wish.definitions {
        let workdir = caller.workdir(&caller.config(&definition.layers)?)?;
        placed.defined.push(sweep::define(view, definition, &workdir)?);
    }
    choose(view, wish, &mut placed)?;
    for defined in &placed.defined {
        placed.warnings.extend(defined.warnings.clone());
        let outdated = defined.changed.minus(&placed.jobs);
        if !outdated.is_empty() {
            let ids = outdated.brief();
            placed.warnings.push(format!(
                "the file has changed since these jobs were done: {ids}; `qsweep \
                submit --rerun` with their ids runs them again"
            ));
        }
    }
    placed.warnings.extend(strangers_upstream(&view.book, &placed.defined));
    let mut requests = BTreeMap::<(u32, u32), Ranges>::new();
    for (&id, sweep) in &view.book.sweeps {
        let remade = instances_to_remake(view, sweep, &placed.jobs, &mut placed.warnings)?;
        for (standing, jobs) in view.book.standings.groups(&sweep.jobs.intersect(&placed.jobs)) {
            let makers = if sweep.instances.is_empty() { Ranges::default() } else { sweep.needed_by(&jobs) };
            let makers = view
                .book
                .standings
                .select(&makers, |maker| !maker.state.is_live() && maker.state != State::Done)
                .union(&makers.intersect(&remade));
            let request = requests.entry((id, if wish.mode == Mode::Retry { standing.order } else { 0 })).or_default();
            *request = request.union(&jobs).union(&makers);
        }
    }
    let (mut drafts, first) = (Vec::new(), view.book.head.orders + 1);
    for (id, (key, jobs)) in (first..).zip(requests) {
        let mut draft = Draft::new(&view.book, links, caller, wish, key, jobs)?;
        let boost = |standing| {
            if wish.mode == Mode::Retry {
                kept_boost(standing, &draft.config, !caller.flags.is_empty())
            } else {
                Asked::default()
            }
        };
        placed.undo.push(Before(view.book.standings.groups(&draft.jobs)));
        view.book.standings.update(&draft.jobs, |standing| standing.ordered(id, boost(standing)));
        let kinds = draft.check(view)?;
        draft.order.at = view.now;
        draft.order.host = host.into();
        view.book.head.orders = id;
        placed.warnings.extend(warnings::of(&draft, links::sweep(&view.book, &draft.order)?, &view.site, &kinds));
        placed.warnings.extend(warnings::on_unread_file(&draft, caller));
        view.book.orders.insert(id, draft.order.clone());
        placed.summaries.push(summary::describe(
            &view.book,
            id,
            &draft.config,
            draft.jobs.intersect(&placed.jobs).len(),
            &kinds,
        )?);
        placed.orders.push(id);
        drafts.push((id, draft));
    }
    let mut worker = None;
    for (id, Draft { mut order, config, env, .. }) in drafts {
        if let Some(env) = env {
            let binary = worker.take().map_or_else(caller.worker, Ok)?;
            order.worker = view.store_worker(&binary)?;
            order.environment = view.store_private("environment", &env.encode())?;
            links.remember_environment(&order.environment, env);
            worker = Some(binary);
        }
        let since = view.book.head.submissions + 1;
        if let Some(sweep) = view.book.sweeps.get_mut(&order.sweep) {
            scripts::note(sweep, Path::new(&order.workdir), since);
            sweep.end_hook = config.settings.hooks.sweep_end.as_ref().map(|_| id).or(sweep.end_hook);
        }
        view.book.orders.insert(id, order);
    }
    placed.warnings.dedup();
    chain::follow_gates(&mut view.book);
    Ok(placed)
}

impl Engine {
    /// Defines and orders in one ledger entry, so that bad input leaves nothing behind.
    pub(crate) fn place(&mut self, caller: &Caller, wish: &Wish) -> Result<Placed> {
        let (links, host) = (&mut self.links, &self.host);
        let placed = self.registry.transact("order", |view| place(view, links, host, caller, wish))?;
        self.own_orders.extend(placed.orders.iter().copied().zip(placed.undo.clone()));
        Ok(placed)
    }

    /// The job scripts that a request would be sent as. Nothing is written or submitted.
    pub(crate) fn rehearse(&mut self, caller: &Caller, wish: &Wish) -> Result<(Placed, Vec<String>)> {
        let mut view = self.registry.view()?;
        view.is_rehearsal = true;
        let placed = place(&mut view, &mut self.links, &self.host, caller, wish)?;
        let mut scripts = Vec::new();
        for &id in &placed.orders {
            let mut round = self.round(&view.book, id, &view.book.standings.find(Standing::is_ready))?;
            let keeps_a_place = self.lacks_a_tender(&view.book, &round.config);
            while let Some(token) = round.intend(&mut view, self.intent(), &[], keeps_a_place)? {
                scripts.push(work_script(&view.site, &mut self.links, &view.book, token)?.1);
            }
        }
        Ok((placed, scripts))
    }
}
