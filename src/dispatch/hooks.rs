//! The commands that a configuration has run before and after a submission, and when a sweep ends.

use super::{Engine, links, round::Round};
use crate::{
    model::{Error, Result, State},
    registry::{Book, sweep::Sweep},
    scheduler::runner::{Call, Runner},
};

/// A hook may collect results, so it gets more time than a scheduler's command.
const PATIENCE: u64 = 300_000;

impl Engine {
    /// Runs it with bash, in the directory and the environment of the order.
    fn hook(&mut self, book: &Book, id: u32, name: &str, text: &str, more: &[(&'static str, String)]) -> Result<()> {
        let order = links::order(book, id)?;
        let config = self.links.config(book, id)?;
        let Some(sweep) = book.sweeps.get(&order.sweep) else { return Ok(()) };
        let env = (*self.links.environment(order)?).clone();
        let counts = book.standings.counts(&sweep.jobs);
        let mut call = Call::new(["bash", "-c", text])
            .env("QSWEEP_SWEEP", &sweep.name)
            .env("QSWEEP_REGISTRY", self.registry.site.root.to_string_lossy());
        let states =
            [("QSWEEP_DONE", State::Done), ("QSWEEP_FAILED", State::Failed), ("QSWEEP_CANCELLED", State::Cancelled)];
        call.env.extend(
            states.map(|(name, state)| (name, counts.of(state).to_string())).into_iter().chain(more.iter().cloned()),
        );
        let runner = Runner {
            env,
            dir: Some(order.workdir.clone().into()),
            timeout: config.settings.command_timeout.0.max(PATIENCE),
        };
        let reply = runner.run(&call.env("QSWEEP_TOTAL", counts.total().to_string()));
        if !reply.ok() {
            return Err(Error::system(format!("the hook {name} failed: {}", reply.problem())));
        }
        reply.stdout.lines().chain(reply.stderr.lines()).for_each(|line| tracing::info!("{name}: {line}"));
        Ok(())
    }

    /// If it fails, nothing is submitted.
    pub(super) fn before_submit(&mut self, book: &Book, round: &Round) -> Result<()> {
        round
            .config
            .settings
            .hooks
            .before_submit
            .iter()
            .try_for_each(|text| self.hook(book, round.route.order, "before_submit", text, &[]))
    }

    pub(super) fn after_submit(&mut self, book: &Book, round: &Round) {
        let ids: Vec<_> = round.accepted.iter().filter_map(|token| book.batches.get(token)?.id()).collect();
        let ids = [("QSWEEP_ALLOCATIONS", ids.join(" "))];
        if let Some(Err(error)) = round
            .config
            .settings
            .hooks
            .after_submit
            .as_ref()
            .map(|text| self.hook(book, round.route.order, "after_submit", text, &ids))
        {
            tracing::warn!("{error}");
        }
    }

    /// Whoever takes a hook off the book runs it, so it runs at most once.
    pub(super) fn run_end_hooks(&mut self, book: &mut Book) -> Result<()> {
        let due = |book: &Book| {
            let has_ended = |sweep: &Sweep| book.standings.counts(&sweep.jobs).live() == 0;
            book.sweeps.iter().find_map(|(&id, sweep)| Some((id, sweep.end_hook.filter(|_| has_ended(sweep))?)))
        };
        while due(book).is_some() {
            let taken;
            (taken, *book) = self.registry.transact("hook", |view| {
                let taken = due(&view.book);
                taken
                    .iter()
                    .for_each(|(id, _)| _ = view.book.sweeps.entry(*id).and_modify(|sweep| sweep.end_hook = None));
                Ok((taken, view.book.clone()))
            })?;
            let Some((_, order)) = taken else { break };
            let text = self.links.config(book, order)?.settings.hooks.sweep_end.clone();
            if let Some(Err(error)) = text.map(|text| self.hook(book, order, "sweep_end", &text, &[])) {
                tracing::warn!("{error}");
            }
        }
        Ok(())
    }
}
