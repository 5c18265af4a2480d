//! `edit`.

use std::path::PathBuf;

use super::{Exit, Globals, definition};
use crate::{
    dispatch::{Engine, Reach},
    model::{Error, Result},
    sweep::{self, Definition, file},
};

/// Replace a sweep's command for its jobs still to run
///
/// Queued jobs get the new command too. Done jobs keep their results, and each attempt remembers its own command.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep edit train -- python train.py --lr {{lr}} --epochs 20
  qsweep edit --file experiment.toml")]
pub(super) struct Edit {
    /// The sweep [default: the only one, or the file's]
    #[arg(value_name = "SWEEP")]
    named: Option<String>,
    /// The sweep, as the other commands name it
    #[arg(long, visible_alias = "name", value_name = "NAME", conflicts_with = "named")]
    sweep: Option<String>,
    /// Take the commands from a sweep file
    #[arg(long, value_name = "FILE", group = "what")]
    file: Option<PathBuf>,
    /// The new command as text for bash
    #[arg(long, value_name = "TEXT", group = "what", allow_hyphen_values = true)]
    shell: Option<String>,
    /// The new program and its arguments
    #[arg(last = true, value_name = "PROGRAM", group = "what")]
    program: Vec<String>,
}

impl Edit {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let definitions = match (&self.file, definition::command(self.shell, self.program)) {
            (Some(path), _) => file::load(path)?,
            (None, None) => {
                return Err(Error::input("there is no new command")
                    .hint("end the line with `-- PROGRAM ARGS…`, or give --shell or --file"));
            }
            (None, command) => vec![Definition { command, ..Definition::default() }],
        };
        let named = self.named.or(self.sweep).filter(|_| definitions.len() == 1);
        let edit = move |engine: &mut Engine| {
            let changed = engine.registry.transact("edit", |view| {
                definitions.iter().try_fold(0, |changed, definition| {
                    let names: Vec<_> = view.book.sweeps.values().map(|sweep| sweep.name.clone()).collect();
                    let name = match (named.clone().or(definition.name.clone()), &names[..]) {
                        (None, [only]) => Some(only.clone()),
                        (None, _) if definition.command.is_some() => {
                            return Err(
                                Error::input("say which sweep to edit").hint(format!("there are {}", names.join(", ")))
                            );
                        }
                        (name, _) => name,
                    };
                    Ok(changed + sweep::edit(view, &Definition { name, ..definition.clone() })?)
                })
            })?;
            engine.poll(Reach::Observe).map(|_| changed)
        };
        match globals.change(edit).await? {
            0 => tracing::info!("nothing changed: that is the command already"),
            _ => tracing::info!(
                "jobs that start from now on run the new command; `qsweep retry` runs the failed ones with it"
            ),
        }
        Ok(Exit::Success)
    }
}
