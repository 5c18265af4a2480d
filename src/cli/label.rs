//! `tag` and `note`.

use super::{Exit, Globals, output::OutputArgs, select::SelectArgs};
use crate::{
    model::{Error, Result, Value, error::refuse, words},
    query::{Selection, sheet::Grid},
    registry::View,
};

const MAX_NOTE: usize = 4096;

/// Label jobs, so that --tag selects them
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep tag best --where 'loss < 0.05'
  qsweep tag best 17 --remove")]
pub(super) struct Tag {
    /// The label: letters, digits and - _ . :
    #[arg(value_name = "TAG")]
    label: String,
    /// Take it off
    #[arg(long)]
    remove: bool,
    #[command(flatten)]
    select: SelectArgs,
}

/// Attach facts to a sweep, or list them
///
/// `status`, `status --find` and a bundle's manifest show them.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep note nightly data=2026-12-01 model=v3
  qsweep note nightly model=      # removes it
  qsweep note nightly")]
pub(super) struct Note {
    /// The sweep
    sweep: String,
    /// The facts; an empty value removes its key
    #[arg(value_name = "KEY=VALUE")]
    facts: Vec<String>,
    #[command(flatten)]
    output: OutputArgs,
}

impl Tag {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let label = self.label;
        let selection = Selection::from(self.select);
        if !label.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c))
            || !label.contains(char::is_alphabetic)
            || label.len() > 100
        {
            refuse!(
                "{label:?} is not a tag: it needs a letter, and may have digits and \
                    - _ . : besides; the tag comes before the ids"
            );
        }
        let tag = move |view: &mut View| {
            let jobs = selection.resolve(view)?;
            for sweep in view.book.sweeps.values_mut() {
                let tagged = sweep.tags.remove(&label).unwrap_or_default();
                let tagged = if self.remove { tagged.minus(&jobs) } else { tagged.union(&jobs.intersect(&sweep.jobs)) };
                sweep.tags.extend((!tagged.is_empty()).then(|| (label.clone(), tagged)));
            }
            Ok(jobs.len())
        };
        let count = globals.change(|engine| engine.registry.transact("tag", tag)).await?;
        tracing::info!("{} {}", words::count(count, "job"), if self.remove { "untagged" } else { "tagged" });
        Ok(Exit::Success)
    }
}

impl Note {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        if self.facts.is_empty() {
            let list = move |view: &View, _: Option<&Error>| {
                let notes = view
                    .book
                    .sweep_named(&self.sweep)?
                    .1
                    .notes
                    .iter()
                    .map(|(key, value)| vec![Value::text(key), Value::text(value)]);
                self.output.table(&mut Grid { rows: notes.collect(), ..Grid::new(["key", "value"]) })
            };
            return globals.read(list).await.map(|()| Exit::Success);
        }
        let note = move |view: &mut View| {
            let (id, sweep) = view.book.sweep_named(&self.sweep)?;
            let mut sweep = sweep.clone();
            for fact in &self.facts {
                match fact.split_once('=').filter(|(key, _)| !key.is_empty() && fact.len() <= MAX_NOTE) {
                    Some((key, "")) => sweep.notes.remove(key),
                    Some((key, value)) => sweep.notes.insert(key.into(), value.into()),
                    None => refuse!("{:?} is not KEY=VALUE of at most {MAX_NOTE} bytes", words::shorten(fact, 60)),
                };
            }
            view.book.sweeps.insert(id, sweep);
            Ok(Exit::Success)
        };
        globals.change(|engine| engine.registry.transact("note", note)).await
    }
}
