//! The first sending of an order, while its user is there to hear how it went.

use super::{Engine, Progress, Trouble, order::Placed};
use crate::{
    model::{Ranges, Result, Standing, State, words},
    query::{chain, status},
    registry::{
        Book,
        work::{Batch, Receipt},
    },
};

impl Engine {
    /// Sends what has just been placed, and bears with a busy scheduler for as long as `patience` says.
    pub(crate) fn launch(&mut self, placed: &Placed) -> Result<Progress> {
        let book = self.registry.book()?.clone();
        let patience = placed
            .orders
            .iter()
            .filter_map(|id| self.links.config(&book, *id).ok())
            .map(|config| config.settings.patience.0)
            .max();
        let is_unsure = |book: &Book| {
            let is_open = |batch: &&Batch| placed.orders.contains(&batch.order) && !batch.live.is_empty();
            let is_refused = |id: &u32| {
                book.orders
                    .get(id)
                    .is_some_and(|order| order.outlook.refusals > 0 && order.outlook.queue_limit.is_none())
            };
            book.batches
                .values()
                .filter(is_open)
                .any(|batch| batch.submission().is_some() && batch.receipt == Receipt::Unclear)
                || (placed.orders.iter().any(is_refused)
                    && !book.standings.select(&placed.jobs, Standing::is_ready).is_empty())
        };
        let last = std::cell::RefCell::new(None);
        let progress = self.poll_until(patience.unwrap_or(0), |progress| {
            if let Some(trouble) = progress.trouble.as_ref().filter(|trouble| trouble.is_passing) {
                tracing::warn!("{}; trying again", trouble.error.message());
                last.replace(Some(trouble.error.clone()));
            }
            progress.trouble.as_ref().is_some_and(|trouble| !trouble.is_passing)
                || last.borrow().is_none()
                || !is_unsure(&progress.book) && progress.trouble.is_none()
        });
        let (own_orders, mut progress) = (std::mem::take(&mut self.own_orders), progress?);
        if progress.trouble.as_ref().is_some_and(|trouble| !trouble.is_passing) {
            // Later stages of a refused request would meet the same refusal, with nobody there to hear it.
            progress.book = self.registry.transact("refused", |view| {
                for (id, before) in &own_orders {
                    let Some(sweep) = view.book.orders.get(id).and_then(|order| view.book.sweeps.get(&order.sweep))
                    else {
                        continue;
                    };
                    let waiting = view
                        .book
                        .standings
                        .select(&sweep.jobs, |standing| standing.order == *id && standing.is_ready());
                    let [.., unsubmitted, broken] = chain::gates(&view.book, sweep, &waiting);
                    before.restore(&mut view.book, &unsubmitted.union(&broken));
                }
                Ok(view.book.clone())
            })?;
        }
        if let Some(error) = last.take().filter(|_| progress.trouble.is_none() && is_unsure(&progress.book)) {
            progress.trouble = Some(Trouble { error, is_passing: true });
        }
        Ok(progress)
    }

    /// What a user should be told about jobs that have not all been sent.
    pub(crate) fn held_back(book: &Book, jobs: &Ranges) -> Option<String> {
        let waiting = book.standings.select(jobs, |standing| standing.state == State::Waiting);
        let how = if status::needs_a_client(book, jobs) {
            "`qsweep wait` or `qsweep advance` sends them"
        } else {
            "they are sent unattended"
        };
        let gated = book
            .sweeps
            .values()
            .map(|sweep| chain::gates(book, sweep, &sweep.jobs.intersect(&waiting)))
            .any(|[open, ..]| !open.is_empty());
        let when = if gated { "as the limits allow" } else { "once the jobs that they need are done" };
        (!waiting.is_empty()).then(|| format!("{} waiting: {how} {when}", words::count(waiting.len(), "job")))
    }
}
