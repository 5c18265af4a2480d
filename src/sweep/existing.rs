//! Checks a definition against the sweep that already has its name.

use super::{Definition, names};
use crate::{
    model::{Command, Error, Result, error::refuse, job::SEED_LIMIT, words},
    query::chain,
    registry::{
        View,
        sweep::{Dependency, Sweep, Variant},
    },
};

fn edit_hint(sweep: &Sweep) -> String {
    format!(
        "`qsweep edit {}` changes the command of its jobs still to run; another --name starts a new sweep",
        words::quote(&sweep.name)
    )
}

/// Finds or adds one of the sweep's commands. A different one under the same name is refused.
pub(super) fn variant(
    sweep: &mut Sweep,
    name: String,
    command: &Command,
    source: Option<(u32, Option<String>)>,
) -> Result<u16> {
    let is_experiment = |name: &str| !name.is_empty();
    if sweep.variants.first().is_some_and(|first| is_experiment(&first.name) != is_experiment(&name)) {
        refuse!(
            "the sweep {} exists, and only one of it and this definition is an experiment; give another name",
            sweep.name
        );
    }
    let at = sweep.variants.iter().position(|known| known.name == name).unwrap_or(sweep.variants.len());
    match sweep.variants.get(at).map(|known| (known, sweep.command_of(known))) {
        None => {
            sweep.variants.push(Variant { name, command: sweep.commands.len() as u32, source });
            sweep.commands.push(command.clone());
        }
        Some((known, _)) if known.source != source => {
            return Err(Error::input(format!("the sweep {} has {name} with another seed or data", sweep.name))
                .hint("give the problem a new name"));
        }
        Some((_, Some(present))) if present != command => {
            let what = if name.is_empty() { String::new() } else { format!(" for {name}") };
            return Err(Error::input(format!("the sweep {} exists with another command{what}: {present}", sweep.name))
                .hint(edit_hint(sweep)));
        }
        Some(_) => {}
    }
    u16::try_from(at).map_err(|_| Error::input("an experiment may have at most 65,536 problems and algorithms"))
}

/// The sweep of that name, checked against the definition, or a new one.
pub(super) fn find_or_make(view: &mut View, definition: &Definition) -> Result<(u32, Sweep)> {
    let name = names::sweep_name(&view.book, definition)?;
    let dependency = definition.upstream.as_ref().map(|(upstream, feed)| {
        if *upstream == name {
            refuse!("the sweep {name} cannot wait for itself: that is a cycle");
        }
        Ok(Dependency { sweep: view.book.sweep_named(upstream)?.0, feed: *feed, allow_failed: definition.allow_failed })
    });
    let dependency = dependency.transpose()?;
    if definition.seed.is_some_and(|seed| seed >= SEED_LIMIT) || definition.reps == Some(0) {
        refuse!("a seed must be below {SEED_LIMIT}, and there must be at least one replicate");
    }
    let Some((id, sweep)) = view.book.find_sweep(&name) else {
        view.book.head.sweeps += 1;
        let seed = definition.seed.unwrap_or((view.site.disk.random() % u64::from(SEED_LIMIT / 2)) as u32);
        return Ok((view.book.head.sweeps, Sweep { name, seed, dependency, ..Sweep::default() }));
    };
    if definition.seed.is_some_and(|seed| seed != sweep.seed) {
        return Err(
            Error::input(format!("the sweep {name} exists with another seed, {}", sweep.seed)).hint(edit_hint(sweep))
        );
    }
    if chain::is_orphan(&view.book, sweep) {
        return Err(chain::orphaned(sweep));
    }
    if dependency.map(|d| (d.sweep, d.feed)) != sweep.dependency.map(|d| (d.sweep, d.feed)) {
        let cycle = if dependency.is_some_and(|d| d.sweep > id) {
            ", and waiting for a later sweep could make a cycle"
        } else {
            ""
        };
        let problem = format!("the sweep {name} exists with another --after, --each or --batch, or none{cycle}");
        return Err(Error::input(problem).hint("another --name starts a new sweep"));
    }
    Ok((id, Sweep { dependency, ..sweep.clone() }))
}
