//! `completions`.

use clap::CommandFactory;

use super::{Cli, Exit, console};
use crate::model::Result;

/// Print the completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  echo 'source <(qsweep completions bash)' >> ~/.bashrc
  echo 'source <(qsweep completions zsh)' >> ~/.zshrc
  qsweep completions fish | source")]
pub(super) struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub(super) fn run(self) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "qsweep", &mut script);
        console::print(script).map(|()| Exit::Success)
    }
}
