//! `add`, `submit` and `retry`.

use std::sync::Arc;

use clap::{ArgMatches, Args};

use super::{
    Exit, Globals,
    console::{self, Signals},
    definition::DefinitionArgs,
    flags::FlagArgs,
    select::SelectArgs,
};
use crate::{
    api::Registry,
    dispatch::{
        Engine, Progress,
        caller::Caller,
        order::{Mode, Placed, Wish},
    },
    model::{Result, State, words::count},
    query::status,
};

/// Define jobs without submitting them
#[derive(Args)]
#[command(after_help = "Examples:
  qsweep add --name fit -p alpha=0..1:0.1 --time 1h -- Rscript fit.R {{alpha}}
  qsweep test 1      # try one here
  qsweep submit      # with the resources given above")]
pub(super) struct Add {
    #[command(flatten)]
    definition: DefinitionArgs,
    #[command(flatten)]
    flags: FlagArgs,
}

/// Define jobs and submit them, and return at once
///
/// With a definition it submits that sweep's jobs that are neither done nor live. Without one it submits the jobs
/// that have only been defined, and brings stale stages up to date.
#[derive(Args)]
#[command(after_help = "Examples:
  qsweep submit -p lr=0.1,0.01 -p d=2..8 --time 30m -- ./train {{lr}} {{d}}
  qsweep submit --files 'data/*.csv' --shell 'wc -l < {{file}}'
  qsweep submit --table runs.xlsx --mem '{{size}}G' -- ./model {{size}}
  qsweep submit --after train -- python summarise.py {{upstream.results}}
  qsweep submit --dry-run --file sweep.toml")]
pub(super) struct Submit {
    #[command(flatten)]
    again: Again,
    /// Print the job scripts and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    definition: DefinitionArgs,
    #[command(flatten)]
    flags: FlagArgs,
}

#[derive(Args, Clone, Copy)]
pub(super) struct Again {
    /// Run jobs that are done again; meanwhile `results --earlier` has their last results
    #[arg(long)]
    pub(super) rerun: bool,
    /// Leave failed and cancelled jobs as they are
    #[arg(long)]
    pub(super) skip_failed: bool,
}

/// Submit failed and cancelled jobs again
///
/// They keep their resources, directory and environment. A job that ran out of time or memory gets twice as much,
/// unless a flag says how much.
#[derive(Args)]
#[command(after_help = "Examples:
  qsweep retry
  qsweep retry --reason memory --mem 32G
  qsweep retry 17 --fresh-env")]
pub(super) struct Retry {
    /// Take the directory, environment, worker and configuration files from here and now
    #[arg(long)]
    fresh_env: bool,
    /// Print the job scripts and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    flags: FlagArgs,
}

/// Says what was defined, what is left out and what was resolved.
fn announce(placed: &Placed, mode: Mode) {
    for defined in &placed.defined {
        let (all, new) = (defined.jobs.len(), defined.added.len());
        match new {
            _ if new == all && mode != Mode::Add => {}
            _ if new == all => {
                tracing::info!("{}: {} defined ({})", defined.name, count(all, "job"), defined.jobs.brief())
            }
            _ => tracing::info!("{}: {}, {new} of them new", defined.name, count(all, "job")),
        }
        if defined.in_order.len() > all as usize {
            let repeats = count(defined.in_order.len() - all as usize, "combination");
            tracing::warn!("{repeats} came more than once, and each is one job; --reps runs a job several times");
        }
    }
    let (before, sent) = (placed.before, placed.jobs.len());
    let left_out = |state| placed.left_out.of(state);
    let reasons = [
        (left_out(State::Done), "already done"),
        (placed.left_out.live(), "already submitted"),
        (placed.left_out.broken(), "failed or cancelled"),
    ];
    let skipped: Vec<_> =
        reasons.iter().filter(|(jobs, _)| *jobs > 0).map(|(jobs, why)| format!("{jobs} {why}")).collect();
    match mode {
        Mode::Submit if sent == 0 => tracing::info!(
            "nothing to submit: {}",
            if skipped.is_empty() { before.to_string() } else { skipped.join(", ") }
        ),
        Mode::Submit if !skipped.is_empty() && !placed.defined.is_empty() => {
            tracing::info!("skipping {}", skipped.join(", "))
        }
        Mode::Retry if sent == 0 => tracing::info!("nothing to retry: {before}"),
        _ => {}
    }
    placed.summaries.iter().for_each(|line| tracing::info!("{line}"));
    placed.warnings.iter().for_each(|line| tracing::warn!("{line}"));
}

/// Places a request and sends what it can. With `detach` it leaves the rest to be done unattended.
pub(super) async fn send(
    registry: &Registry,
    signals: &mut Signals,
    caller: Caller,
    wish: Wish,
    detach: bool,
) -> Result<(Arc<Placed>, Progress)> {
    let work = async {
        let mode = wish.mode;
        let placed = registry.place(caller, wish).await?;
        announce(&placed, mode);
        Ok((placed.clone(), registry.launch(placed, detach).await?))
    };
    signals.shield(&registry.interrupted, work).await
}

async fn submit(globals: &Globals, caller: Caller, wish: Wish, dry_run: bool) -> Result<Exit> {
    let registry = if wish.definitions.is_empty() {
        globals.existing().await?
    } else {
        Registry::open(globals.registry_path()).await?
    };
    if dry_run {
        let mode = wish.mode;
        let rehearse = move |engine: &mut Engine| {
            engine.registry.site.check_owner().and_then(|()| engine.rehearse(&caller, &wish))
        };
        let (placed, scripts) = registry.call(rehearse).await?;
        announce(&placed, mode);
        return console::print(scripts.join("\n")).map(|()| Exit::Success);
    }
    let mut signals = Signals::catch()?;
    let (placed, progress) = send(&registry, &mut signals, caller, wish, true).await?;
    match progress.trouble {
        Some(trouble) if trouble.is_passing => Err(trouble
            .error
            .hint("the jobs are on record: `qsweep wait` sends them, each once, when the scheduler answers")),
        Some(trouble) => Err(trouble.error),
        None => {
            status::held_back(&progress.book, &placed.scope).iter().for_each(|line| tracing::info!("{line}"));
            Ok(if signals.seen.is_some() { Exit::Interrupted } else { Exit::Success })
        }
    }
}

impl Add {
    pub(super) async fn run(self, globals: &Globals, matches: &ArgMatches) -> Result<Exit> {
        let caller = globals.caller(&self.flags.flags()?)?;
        let definitions = self.definition.required(matches, &caller.flags)?;
        let placed = Registry::open(globals.registry_path())
            .await?
            .place(caller, Wish { definitions, mode: Mode::Add, ..Wish::default() })
            .await?;
        announce(&placed, Mode::Add);
        Ok(Exit::Success)
    }
}

impl Submit {
    pub(super) async fn run(self, globals: &Globals, matches: &ArgMatches) -> Result<Exit> {
        let caller = globals.caller(&self.flags.flags()?)?;
        let Again { rerun, skip_failed } = self.again;
        let definitions = self.definition.definitions(matches, &caller.flags)?;
        submit(
            globals,
            caller,
            Wish { definitions, selection: self.select.into(), rerun, skip_failed, ..Wish::default() },
            self.dry_run,
        )
        .await
    }
}

impl Retry {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let wish =
            Wish { selection: self.select.into(), mode: Mode::Retry, fresh_env: self.fresh_env, ..Wish::default() };
        submit(globals, globals.caller(&self.flags.flags()?)?, wish, self.dry_run).await
    }
}
