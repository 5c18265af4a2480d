//! `advance`.

use super::{Exit, Globals};
use crate::model::Result;

/// Take one step: settle allocations that have ended, and submit what is due
///
/// It is safe at any time and beside any other command, so it suits cron.
#[derive(clap::Args)]
#[command(after_help = "Example, as a line of a crontab:
  */10 * * * * qsweep advance -q --registry /work/project/.qsweep")]
pub(super) struct Advance {}

impl Advance {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let progress = globals.change(|engine| engine.advance()).await?;
        tracing::info!("{}", progress.book.standings.counts(&progress.book.jobs()));
        let stale = progress.stale.map(|error| error.at("the states above may be stale"));
        progress.trouble.map(|trouble| trouble.error).or(stale).map_or(Ok(Exit::Success), Err)
    }
}
