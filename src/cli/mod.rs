//! The command line: a file for each command, and the only place that prints.

mod advance;
mod bundle;
mod check;
mod completions;
mod config;
mod console;
mod definition;
mod doctor;
mod edit;
mod errors;
mod find;
mod flags;
mod grep;
mod init;
mod kill;
mod label;
mod logs;
mod manual;
mod output;
mod report;
mod results;
mod rm;
mod run;
mod select;
mod show;
mod slips;
mod status;
mod submit;
mod test;
mod wait;
mod watch;
mod worker;

use std::{
    io,
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
pub use worker::{serve, worker_main};

use crate::{
    api::{self, Flags, Registry},
    dispatch::{Engine, caller::Caller},
    model::{Context as _, Error, ErrorKind, Result},
    registry::{Site, View},
};

const DEFAULT_REGISTRY: &str = ".qsweep";

/// Run a command over many parameter values on an HPC cluster, and get one table back
#[derive(Parser)]
#[command(name = "qsweep", version, max_term_width = 110, arg_required_else_help = true)]
#[command(after_help = "Examples:
  qsweep run -p x=1..4 -- echo {{x}}
  qsweep submit -p lr=0.1,0.01 --reps 5 --time 30m -- ./train {{lr}} {{job.seed}}
  qsweep status
  qsweep results > results.csv

Exit codes: 0 success; 1 a job failed or a check did not hold; 2 bad input, nothing changed;
3 the scheduler or filesystem failed; 124 `wait` timed out; 130 interrupted.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Global options")]
struct Globals {
    /// The directory that holds the sweeps [default: $QSWEEP_REGISTRY, else ./.qsweep]
    #[arg(long, global = true, value_name = "DIR", display_order = 900)]
    registry: Option<PathBuf>,
    /// One more configuration file, over the site's, the user's and ./qsweep.toml
    #[arg(long, global = true, value_name = "FILE", display_order = 901)]
    config: Option<PathBuf>,
    /// Show each scheduler command and its reply
    #[arg(short, long, global = true, action = clap::ArgAction::Count, display_order = 902)]
    verbose: u8,
    /// Print only data and errors
    #[arg(short, long, global = true, display_order = 903)]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Run),
    Submit(submit::Submit),
    Add(submit::Add),
    Status(status::Status),
    Jobs(results::Jobs),
    Show(show::Show),
    Watch(watch::Watch),
    Wait(wait::Wait),
    Advance(advance::Advance),
    Results(results::Results),
    Logs(logs::Logs),
    Grep(grep::Grep),
    Errors(errors::Errors),
    Kill(kill::Kill),
    Retry(submit::Retry),
    Test(test::Test),
    Edit(edit::Edit),
    Tag(label::Tag),
    Note(label::Note),
    Rm(rm::Rm),
    Gc(rm::Gc),
    Check(check::Check),
    Init(init::Init),
    Doctor(doctor::Doctor),
    Config(config::Config),
    Template(config::Template),
    Report(report::Report),
    Bundle(bundle::Bundle),
    Completions(completions::Completions),
    #[command(hide = true)]
    Manual(manual::Manual),
}

/// How a command ends, short of an error.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Exit {
    Success = 0,
    Failure = 1,
    TimedOut = 124,
    Interrupted = 130,
}

impl Exit {
    fn unless(has_failed: bool) -> Self {
        if has_failed { Self::Failure } else { Self::Success }
    }
}

impl Globals {
    fn registry_path(&self) -> PathBuf {
        let named = self
            .registry
            .clone()
            .or_else(|| std::env::var_os("QSWEEP_REGISTRY").filter(|path| !path.is_empty()).map(Into::into));
        let is_in_a_bundle = || !Path::new(DEFAULT_REGISTRY).exists() && Site::is_bundle(".".as_ref());
        named.unwrap_or_else(|| if is_in_a_bundle() { "." } else { DEFAULT_REGISTRY }.into())
    }

    fn caller(&self, flags: &Flags) -> Result<Caller> {
        api::caller(self.config.as_deref(), flags)
    }

    /// For commands that make no sense before anything has been defined.
    async fn existing(&self) -> Result<Registry> {
        let path = self.registry_path();
        let registry = Registry::open(&path).await?;
        if !registry.call(|engine| engine.registry.exists()).await? {
            let here = std::env::current_dir().unwrap_or_default();
            let is_default = path == Path::new(DEFAULT_REGISTRY);
            let hint = match here.ancestors().find(|dir| is_default && Site::is_registry(&dir.join(DEFAULT_REGISTRY))) {
                Some(above) => format!("{} has one: work there, or name it with --registry", above.display()),
                None => "`qsweep submit` makes one; --registry or QSWEEP_REGISTRY names one elsewhere".into(),
            };
            return Err(Error::input(format!("there is no registry at {}", path.display())).hint(hint));
        }
        Ok(registry)
    }

    /// Runs `read` on the registry as it is now, having settled what has ended.
    async fn read<T: Send + 'static>(
        &self,
        mut read: impl FnMut(&View, Option<&Error>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let work = move |engine: &mut Engine| {
            let (view, stale) = engine.observe()?;
            stale.iter().for_each(|error| tracing::warn!("this may be stale: {}", error.message()));
            engine.registry.read(view, |view| read(view, stale.as_ref()))
        };
        self.existing().await?.call(work).await
    }

    /// Runs `work` on a registry that is this user's to change.
    async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.existing().await?.call(|engine| engine.registry.site.check_changeable().and_then(|()| work(engine))).await
    }
}

async fn dispatch(command: Command, globals: &Globals, matches: &ArgMatches) -> Result<Exit> {
    match command {
        Command::Run(command) => command.run(globals, matches).await,
        Command::Submit(command) => command.run(globals, matches).await,
        Command::Add(command) => command.run(globals, matches).await,
        Command::Status(command) => command.run(globals).await,
        Command::Jobs(command) => command.run(globals).await,
        Command::Show(command) => command.run(globals).await,
        Command::Watch(command) => command.run(globals).await,
        Command::Wait(command) => command.run(globals).await,
        Command::Advance(command) => command.run(globals).await,
        Command::Results(command) => command.run(globals).await,
        Command::Logs(command) => command.run(globals).await,
        Command::Grep(command) => command.run(globals).await,
        Command::Errors(command) => command.run(globals).await,
        Command::Kill(command) => command.run(globals).await,
        Command::Retry(command) => command.run(globals).await,
        Command::Test(command) => command.run(globals).await,
        Command::Edit(command) => command.run(globals).await,
        Command::Tag(command) => command.run(globals).await,
        Command::Note(command) => command.run(globals).await,
        Command::Rm(command) => command.run(globals).await,
        Command::Gc(command) => command.run(globals).await,
        Command::Check(command) => command.run(globals).await,
        Command::Init(command) => command.run(globals).await,
        Command::Doctor(command) => command.run(globals).await,
        Command::Config(command) => command.run(globals),
        Command::Template(command) => command.run(globals).await,
        Command::Report(command) => command.run(globals).await,
        Command::Bundle(command) => command.run(globals).await,
        Command::Completions(command) => command.run(),
        Command::Manual(command) => command.run(),
    }
}

/// Prints an error, and gives the exit code for an outcome.
fn conclude(outcome: Result<Exit>) -> ExitCode {
    ExitCode::from(match outcome {
        Ok(exit) => exit as u8,
        Err(error) if error.is(io::ErrorKind::BrokenPipe) => 0,
        Err(error) => {
            tracing::error!("{error}");
            match error.kind() {
                ErrorKind::Job => 1,
                ErrorKind::Input => 2,
                ErrorKind::System => 3,
            }
        }
    })
}

/// The `qsweep` binary. No part of the library's interface.
pub fn client_main() -> ExitCode {
    serve(&[]);
    let matches = match Cli::command().try_get_matches() {
        Ok(matches) => matches,
        Err(error) => {
            let slip = slips::recognise(&error).unwrap_or_else(|| error.exit());
            console::install(0, false);
            return conclude(Err(slip));
        }
    };
    let Cli { command, globals } = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    console::install(globals.verbose, globals.quiet);
    let own = matches.subcommand().map_or(&matches, |(_, own)| own);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().doing(|| "start");
    conclude(runtime.and_then(|runtime| runtime.block_on(dispatch(command, &globals, own))))
}

/// Runs work that may call a scheduler, which cannot be done on the runtime's own thread.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::system(error.to_string()))?
}
