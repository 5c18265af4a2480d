//! `kill`.

use super::{Exit, Globals, select::SelectArgs};
use crate::model::{Result, words};

/// Cancel jobs that are waiting, queued or running
///
/// Other jobs in the same allocation go on. It returns when the jobs' processes and queued allocations are gone.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep kill 17
  qsweep kill --sweep train --where 'lr > 0.1'")]
pub(super) struct Kill {
    #[command(flatten)]
    select: SelectArgs,
}

impl Kill {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        match globals.existing().await?.kill(self.select.into()).await?.len() {
            0 => tracing::info!("nothing to kill: none of these jobs is live"),
            killed => tracing::info!("{} cancelled", words::count(killed, "job")),
        }
        Ok(Exit::Success)
    }
}
