//! `submit` and `retry`: checks a request whole, and enters it as an order for each sweep.

use std::{collections::BTreeSet, path::Path};

use super::{
    Engine,
    caller::Caller,
    choose,
    draft::Draft,
    links::{self, Links},
    send::work_script,
    summary, warnings,
};
use crate::{
    config::Config,
    model::{Ranges, Result, Standing, State, attempt::Asked, state::Counts},
    query::{Selection, chain, scripts},
    registry::{Book, View},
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

fn place(view: &mut View, links: &mut Links, host: &str, caller: &Caller, wish: &Wish) -> Result<Placed> {
    let mut placed = Placed::default();
    for definition in &wish.definitions {
        let workdir = caller.workdir(&caller.config(&definition.layers)?)?;
        placed.defined.push(sweep::define(view, definition, &workdir)?);
    }
    choose::jobs(view, wish, &mut placed)?;
    placed.warnings.extend(warnings::on_definitions(&view.book, &placed.defined, &placed.jobs));
    let requests = choose::requests(view, wish.mode, &placed.jobs, &mut placed.warnings)?;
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
    let mut seen = BTreeSet::new();
    placed.warnings.retain(|warning| seen.insert(warning.clone()));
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
