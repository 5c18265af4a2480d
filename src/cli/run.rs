//! `run`: submit, wait, and print the results.

use std::{io, sync::atomic::Ordering};

use clap::{ArgMatches, Args, ValueEnum};

use super::{
    Exit, Globals,
    console::{Interruption, Signals},
    definition::DefinitionArgs,
    flags::FlagArgs,
    output::{ArrangeArgs, OutputArgs},
    results, status,
    submit::{self, Again},
    wait::{self, Waited},
};
use crate::{
    api::Registry,
    dispatch::{Engine, order::Wish},
    model::{ErrorKind, Ranges, Result, words},
    query::Selection,
};

/// Submit a sweep, wait for it, and print its results
///
/// Running the same command again runs only what is not done. Ctrl-C stops local jobs; on a cluster it only
/// detaches, and the jobs go on.
#[derive(Args)]
#[command(after_help = "Examples:
  qsweep run -p darts=1000,100000 --reps 5 -- ./pi {{darts}} {{job.seed}}
  qsweep run -p 'lr=loguniform(1e-4,1)' --sample 20 --sort loss -- ./train {{lr}}
  qsweep run --commands tasks.txt --cleanup on-success -o done.csv")]
pub(super) struct Run {
    #[command(flatten)]
    again: Again,
    /// When to remove these jobs once their results are out
    #[arg(long, value_name = "WHEN", default_value = "never")]
    cleanup: Cleanup,
    #[command(flatten)]
    definition: DefinitionArgs,
    #[command(flatten)]
    flags: FlagArgs,
    #[command(flatten)]
    arrange: ArrangeArgs,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Cleanup {
    Always,
    OnSuccess,
    Never,
}

async fn leave(registry: &Registry, signals: &mut Signals, jobs: Ranges) -> Result<Exit> {
    let flag = registry.interrupted.clone();
    let stops = signals.seen == Some(Interruption::Stop);
    flag.store(false, Ordering::Relaxed);
    let work = async {
        let local = registry.call(move |engine| {
            let book = engine.registry.view()?.book;
            let is_local = |order| book.orders.get(&order).is_some_and(|order| order.scheduler.runs_here());
            Ok(book.standings.select(&jobs, |standing| stops && standing.state.is_live() && is_local(standing.order)))
        });
        match local.await? {
            local if local.is_empty() => {
                tracing::info!("detached: the jobs go on; see `qsweep status`, `qsweep wait` and `qsweep kill`")
            }
            local => {
                let stopped = registry.kill(Selection::of(local)).await?.len();
                tracing::info!("{} stopped; the same command goes on from here", words::count(stopped, "job"));
            }
        }
        registry.call(Engine::detach).await
    };
    signals.shield(&flag, work).await.map(|()| Exit::Interrupted)
}

impl Run {
    pub(super) async fn run(self, globals: &Globals, matches: &ArgMatches) -> Result<Exit> {
        let caller = globals.caller(&self.flags.flags()?)?;
        let Again { rerun, skip_failed } = self.again;
        let arrangement = self.arrange.with_limit(None);
        let output = self.output;
        let cleanup = self.cleanup;
        output.format().and(arrangement.statistics())?;
        let definitions = self.definition.required(matches, &caller.flags)?;
        let registry = Registry::open(globals.registry_path()).await?;
        let mut signals = Signals::catch()?;
        let wish = Wish { definitions, rerun, skip_failed, ..Wish::default() };
        let (placed, progress) = submit::send(&registry, &mut signals, caller, wish, false).await?;
        if let Some(trouble) = progress.trouble.filter(|_| signals.seen.is_none()) {
            let hint = "the jobs are on record: the same command sends them, each once, when the scheduler answers";
            return Err(if trouble.is_passing { trouble.error.hint(hint) } else { trouble.error });
        }
        let waited = if signals.seen.is_some() {
            Waited::Interrupted
        } else {
            wait::until_ended(&registry, &mut signals, placed.scope.clone(), None, false).await?
        };
        if waited == Waited::Interrupted {
            return leave(&registry, &mut signals, placed.scope.clone()).await;
        }
        let finish = move |engine: &mut Engine| {
            let view = engine.registry.view()?;
            // Of several stages, those that feed another are only means to an end.
            let feeds = |id| {
                placed.defined.iter().any(|other| {
                    view.book.sweeps.get(&other.sweep).and_then(|sweep| sweep.dependency).is_some_and(|d| d.sweep == id)
                })
            };
            let shown = placed
                .defined
                .iter()
                .filter(|defined| !feeds(defined.sweep))
                .map(|defined| &defined.jobs)
                .sum::<Ranges>();
            // Jobs that the sweep has from other definitions stay, as their results are not in this table.
            let finished = view.book.standings.select(&placed.scope, |standing| !standing.state.is_live());
            let has_succeeded = view.book.standings.counts(&placed.scope).all_done();
            let printed = engine.registry.read(view, |view| {
                let printed = results::print(view, &shown, &arrangement, &output);
                wait::report(view, &placed.scope)?;
                status::advise(view, &crate::query::status::sweeps(view, &placed.scope)?, &Ranges::default());
                printed
            });
            match printed {
                Ok(()) if cleanup == Cleanup::Always || (cleanup == Cleanup::OnSuccess && has_succeeded) => {
                    engine.remove(&finished).map(drop)?
                }
                Err(error) if !error.is(io::ErrorKind::BrokenPipe) => {
                    let error =
                        error.at("the jobs have run and `qsweep results` prints them, but this table cannot be made");
                    if error.kind() != ErrorKind::Input {
                        return Err(error);
                    }
                    // Exit code 2 would say that nothing has changed.
                    tracing::error!("{error}");
                    return Ok(Exit::Failure);
                }
                _ => {}
            }
            Ok(Exit::unless(!has_succeeded))
        };
        tokio::select! {
            exit = registry.call(finish) => exit,
            _ = signals.next() => Ok(Exit::Interrupted),
        }
    }
}
