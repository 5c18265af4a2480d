//! `check`.

use std::path::PathBuf;

use super::{Exit, Globals, bundle, console};
use crate::{
    dispatch::Engine,
    model::{Result, words},
    registry::Site,
};

/// Verify every file of a registry or a bundle, and name any damage
///
/// It exits with 1 if it finds some.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep check
  qsweep check paper-bundle")]
pub(super) struct Check {
    /// The registry or bundle [default: as for --registry]
    dir: Option<PathBuf>,
}

impl Check {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let globals = Globals { registry: self.dir.or(globals.registry.clone()), ..globals.clone() };
        let (path, mut problems) = (globals.registry_path(), Vec::new());
        if bundle::is_one(&path) {
            problems = bundle::verify(&path)?;
        }
        if problems.is_empty() || Site::is_registry(&path) {
            problems.extend(globals.existing().await?.call(|engine: &mut Engine| engine.registry.check()).await?);
        }
        if problems.is_empty() {
            tracing::info!("{} is intact", path.display());
            return Ok(Exit::Success);
        }
        let _ = console::print(console::tame(&problems.join("\n")) + "\n");
        tracing::error!("{} found in {}", words::count(problems.len(), "problem"), path.display());
        Ok(Exit::Failure)
    }
}
