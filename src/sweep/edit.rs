//! Changes the command of a sweep's jobs that are still to run.

use super::{Definition, Part, define::instance_names, names};
use crate::{
    model::{Error, Result, State, command::Scope},
    registry::View,
};

/// Replaces a sweep's commands with those of a definition, and returns how many differ.
pub(crate) fn edit(view: &mut View, definition: &Definition) -> Result<usize> {
    let (id, sweep) = view.book.sweep_named(&names::sweep_name(&view.book, definition)?)?;
    let named = |kind: &'static str| move |part: &Part| (format!("{kind}.{}", part.name), part.command.clone());
    let parts =
        definition.problems.iter().map(named("problem")).chain(definition.algorithms.iter().map(named("algorithm")));
    let (mut sweep, mut changed) = (sweep.clone(), 0);
    let unfinished = view.book.standings.select(&sweep.with_instances(), |standing| standing.state != State::Done);
    for (name, command) in parts.chain([(String::new(), definition.command.clone())]) {
        let (Some(command), at) = (command, sweep.variants.iter().position(|variant| variant.name == name)) else {
            continue;
        };
        if name.is_empty() && at.is_none() {
            return Err(Error::input(format!("the sweep {} is an experiment", sweep.name))
                .hint("change its file, then `qsweep edit --file FILE`"));
        }
        let Some(at) = at.filter(|&at| sweep.command_of(&sweep.variants[at]) != Some(&command)) else {
            continue;
        };
        let launcher = command.compile().map_err(|error| error.at("the command"))?;
        let known: Vec<_> = sweep
            .names
            .iter()
            .map(String::as_str)
            .chain(if name.is_empty() { Vec::new() } else { instance_names(true, true) })
            .collect();
        names::check_command(view, &sweep, &launcher, &known)?;
        let mut definitions = view.definitions()?;
        let inherits = sweep.inherits();
        for job in unfinished.iter().filter(|_| !inherits) {
            let def = definitions.get(job)?;
            if usize::from(def.variant) == at {
                launcher
                    .argv(&Scope::at_rest(job, &def, &sweep.names))
                    .map_err(|error| error.at(format!("the command for job {job}")))?;
            }
        }
        sweep.variants[at].command = sweep.commands.len() as u32;
        sweep.commands.push(command);
        changed += 1;
    }
    view.book.sweeps.insert(id, sweep);
    Ok(changed)
}
