//! The command line of `qsweep-worker`. Job scripts and qsweep itself call it; users do not.

use std::{
    path::{Path, PathBuf},
    process::{Command, ExitCode, Stdio},
};

use clap::Parser;

use super::{Exit, conclude, console};
use crate::{
    api::{self, Callable, FUNCTION_FLAG},
    dispatch::Engine,
    model::{Context, Element, Error, Result, Token},
    registry::{Disk, Environment, Site, plan::Folder},
    scheduler::{direct, environment},
    worker::{self, Assignment, guard},
};

/// Runs the jobs of one qsweep allocation. Job scripts call it, from the registry's own copy
#[derive(Parser)]
#[command(name = "qsweep-worker", version)]
enum Role {
    /// Claim and run jobs
    Work {
        folder: PathBuf,
        token: Token,
        #[arg(long)]
        index: u32,
        #[arg(long, value_parser = clap::value_parser!(u32).range(1..=65536))]
        slots: u32,
        #[arg(long)]
        greedy: bool,
        #[arg(long)]
        allocation: String,
        #[arg(long)]
        restarts: u32,
        /// Seconds of the walltime already used
        #[arg(long)]
        spent: u32,
        #[arg(long)]
        host: Option<String>,
    },
    /// Take the next steps for a registry, unattended
    Tend { registry: PathBuf, token: Token },
    /// Cancel a submission's queued allocations
    Drained { registry: PathBuf, token: Token },
    /// Queue a tender, if none is
    Relay { registry: PathBuf, token: Token },
    /// Kill what a worker's jobs leave if the worker dies
    Guard { mark: String, scratch: PathBuf },
    /// Print bash text that restores the submitter's environment
    Environment {
        file: PathBuf,
        /// Only fill in what is missing
        #[arg(long)]
        fill: bool,
    },
    /// Start an allocation on this host
    Start { script: PathBuf, token: Token },
    /// List allocations on this host
    List { tokens: Vec<Token> },
    /// Stop allocations on this host
    Stop { ids: Vec<String> },
}

fn reply(value: &impl serde::Serialize) -> Result<()> {
    console::print(format!("{}{}\n", direct::REPLY_MARK, serde_json::to_string(value).doing(|| "write the reply")?))
}

fn engine(registry: &Path) -> Result<Engine> {
    let site = Site::new(registry)?;
    site.check_changeable().map(|()| Engine::new(site))
}

/// A process for what a worker needs the book and the scheduler for. Nothing is lost if it fails.
fn errand(role: &str, folder: &Path, token: Token) -> Option<Command> {
    let mut command = Command::new(std::env::current_exe().ok()?);
    command.arg(role).arg(folder.ancestors().nth(2)?).arg(token.to_string());
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    Some(command)
}

impl Role {
    fn play(self) -> Result<Exit> {
        match self {
            Self::Work { folder, token, index, slots, greedy, allocation, restarts, spent, host } => {
                let when_drained = errand("drained", &folder, token);
                let spent = u64::from(spent) * 1000;
                let folder = Folder { disk: Disk::real(), path: folder };
                let element = Element { token, index };
                let assignment =
                    Assignment { folder, element, allocation, restarts, host, slots, greedy, spent, when_drained };
                let folder = assignment.folder.clone();
                let all_succeeded = worker::run(assignment);
                if folder.is_untended() {
                    let _ = errand("relay", &folder.path, token).map(|mut command| command.status());
                }
                return all_succeeded.map(|all_succeeded| Exit::unless(!all_succeeded));
            }
            Self::Tend { registry, token } => engine(&registry)?.tend(token)?,
            Self::Drained { registry, token } => engine(&registry)?.cancel_queued(token)?,
            Self::Relay { registry, token } => engine(&registry)?.relay(token)?,
            Self::Guard { mark, scratch } => guard::clean_up(&mark, &scratch),
            Self::Environment { file, fill } => {
                let saved = Environment::load(&Disk::real(), &file)?;
                console::print(environment::restore(&saved, &file.to_string_lossy(), &Environment::current(), fill))?;
            }
            Self::Start { script, token } => reply(&direct::start(&script, token, &Environment::current())?)?,
            Self::List { tokens } => reply(&direct::list(&tokens)?)?,
            Self::Stop { ids } => {
                direct::stop(&ids);
                reply(&())?;
            }
        }
        Ok(Exit::Success)
    }
}

/// The `qsweep-worker` binary. No part of the library's interface.
///
/// It exits with 0 to 3 only, never with a code that a scheduler acts on, such as Grid Engine's 99 and 100.
pub fn worker_main() -> ExitCode {
    let role = Role::parse();
    // A worker's errands inherit its blocked signals, and must hear of their own children's ends.
    let _ = nix::sys::signal::SigSet::from(nix::sys::signal::Signal::SIGCHLD).thread_unblock();
    console::install(0, false);
    conclude(role.play())
}

fn call(functions: &[&dyn Callable], name: &str, input: &str) -> Result<Exit> {
    let function = functions.iter().find(|function| function.name() == name);
    let result = function
        .ok_or(format!("this program serves no function {name}"))
        .and_then(|function| function.call(input))
        .map_err(Error::input)?;
    match std::env::var_os("QSWEEP_RESULT") {
        Some(path) => std::fs::write(&path, result).on("write", path.as_ref()),
        None => console::print(result),
    }
    .map(|()| Exit::Success)
}

/// Lets this program act for qsweep on the cluster. Call it first thing in `main`.
///
/// If the process was started as a job of one of these [functions](crate::Function), or as a stand-in for
/// `qsweep-worker`, this does that work and ends the process. Otherwise it returns at once.
pub fn serve(functions: &[&dyn Callable]) {
    let args: Vec<_> = std::env::args_os().take(5).map(|arg| arg.to_string_lossy().into_owned()).collect();
    let run = |work: &(dyn Fn() -> ExitCode + Sync)| std::process::exit(i32::from(work() != ExitCode::SUCCESS));
    match &args[..] {
        [program, ..] if program.ends_with("qsweep-worker") => run(&worker_main),
        [_, flag, name, input] if flag == FUNCTION_FLAG => {
            let outcome = call(functions, name, input);
            console::install(0, false);
            run(&|| conclude(outcome.clone()))
        }
        _ => api::allow_standing_in(functions),
    }
}
