//! `rm` and `gc`.

use super::{Exit, Globals, select::SelectArgs};
use crate::{
    dispatch::{Engine, remove},
    model::{Error, Result, words},
    query::Selection,
    registry::Effort,
};

/// Remove jobs with their results and output
///
/// A sweep goes with its last job; its later stages then keep their results but cannot run again. Ids are never used
/// again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep rm --sweep trial
  qsweep rm --state failed --force")]
pub(super) struct Rm {
    /// Also remove jobs that are not done, stopping live ones, and later jobs that read only the removed part of a sweep
    #[arg(short, long)]
    force: bool,
    /// Select every job
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    select: SelectArgs,
}

/// Compact finished work into a few files
///
/// It also drops the saved environments that no unfinished job needs. It is safe beside other commands and when killed.
#[derive(clap::Args)]
#[command(after_help = "Example:
  qsweep gc")]
pub(super) struct Gc {}

impl Rm {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let selection = Selection::from(self.select);
        if selection.is_everything() && !self.all {
            return Err(
                Error::input("say which jobs to remove").hint("give ids, --sweep, --state or --where, or else --all")
            );
        }
        let work = move |engine: &mut Engine| {
            let (view, _) = engine.observe()?;
            let jobs = selection.resolve(&view)?;
            if !self.force {
                remove::check_finished(&view, &jobs)?;
            }
            let followers = remove::followers(&view, &jobs)?;
            if !followers.is_empty() {
                let orphans = format!("jobs of later stages would be left with nothing to read: {}", followers.brief());
                if !self.force {
                    return Err(Error::input(orphans).hint("--force removes them too"));
                }
                tracing::info!("{orphans}; they go too");
            }
            engine.remove(&jobs.union(&followers))
        };
        let removed = globals.change(work).await?;
        tracing::info!("{} removed", words::count(removed, "job"));
        Ok(Exit::Success)
    }
}

impl Gc {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let work = |engine: &mut Engine| {
            engine
                .settle_leftovers()?
                .iter()
                .for_each(|error| tracing::warn!("some allocations could not be settled: {}", error.message()));
            engine.registry.compact(Effort::Thorough)?;
            Ok(engine.registry.book()?.submissions.len())
        };
        match globals.change(work).await? {
            0 => tracing::info!("compacted"),
            live => tracing::info!(
                "compacted, but for {} with allocations that have not ended",
                words::count(live, "submission")
            ),
        }
        Ok(Exit::Success)
    }
}
