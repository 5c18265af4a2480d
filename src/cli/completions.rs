//! `completions`.

use clap::CommandFactory;

use super::{Cli, Exit, console};
use crate::model::Result;

/// Print the completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep completions bash > ~/.local/share/bash-completion/completions/qsweep
  qsweep completions zsh > ~/.zfunc/_qsweep
  qsweep completions fish > ~/.config/fish/completions/qsweep.fish")]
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
