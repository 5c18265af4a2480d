//! The first sending of an order, while its user is there to hear how it went.

use super::{
    Engine, Progress, Trouble,
    order::{Before, Placed},
};
use crate::{
    model::{Result, Standing, words},
    query::chain,
    registry::{
        Book,
        work::{Batch, Receipt},
    },
};

/// Whether the scheduler has yet to take, or to clearly refuse, something that has been placed.
fn is_unanswered(book: &Book, placed: &Placed) -> bool {
    let has_unsent_jobs = !book.standings.select(&placed.jobs, Standing::is_ready).is_empty();
    placed.orders.iter().any(|&id| {
        let obstacle = book.orders.get(&id).and_then(|order| order.outlook.obstacle.as_ref());
        // An unclear reply leaves an obstacle too, which is past once a listing has shown the batch.
        let was_busy = obstacle.is_some_and(|obstacle| !obstacle.is_limit)
            && book.work_batches(id).max_by_key(|batch| batch.at).is_none_or(|last| last.id().is_none());
        (was_busy && has_unsent_jobs)
            || book.work_batches(id).any(|batch| batch.receipt == Receipt::Unclear && !batch.live.is_empty())
    })
}

/// Names the batches that a queue has taken, whichever client has sent them.
fn announce(book: &Book, placed: &Placed) {
    let has_queue = |order: &u32| book.orders.get(order).is_some_and(|order| !order.scheduler.is_direct());
    for order in placed.orders.iter().copied().filter(has_queue) {
        let mut batches: Vec<_> = book.work_batches(order).collect();
        batches.sort_by_key(|batch| batch.at);
        let ids: Vec<_> = batches.into_iter().filter_map(Batch::id).filter(|id| !id.is_empty()).collect();
        if !ids.is_empty() {
            tracing::info!("submitted as {}", words::shorten(&ids.join(", "), 200));
        }
    }
}

/// Later stages of a refused request would meet the same refusal, with nobody there to hear it.
fn withdraw_later_stages(book: &mut Book, id: u32, before: &Before) {
    let Some(sweep) = book.sweep_of_order(id) else { return };
    let waiting = book.standings.select(&sweep.jobs, |standing| standing.order == id && standing.is_ready());
    let gates = chain::gates(book, sweep, &waiting);
    before.restore(book, &gates.unsubmitted.union(&gates.broken));
}

impl Engine {
    /// Sends what has just been placed, and bears with a busy scheduler for as long as `patience` says.
    pub(crate) fn launch(&mut self, placed: &Placed) -> Result<Progress> {
        let book = self.registry.book()?;
        let configs = placed.orders.iter().filter_map(|id| self.links.config(book, *id).ok());
        let patience = configs.map(|config| config.settings.patience.0).max().unwrap_or(0);
        let mut last_error = None;
        let progress = self.poll_until(patience, |progress| match &progress.trouble {
            Some(Trouble { error, is_passing: true }) => {
                tracing::warn!("{}; trying again", error.message());
                last_error = Some(error.clone());
                false
            }
            Some(_) => true,
            None => last_error.is_none() || !is_unanswered(&progress.book, placed),
        });
        let own_orders = std::mem::take(&mut self.own_orders);
        let mut progress = progress?;
        announce(&progress.book, placed);
        match &progress.trouble {
            Some(Trouble { error, is_passing: false }) => {
                let hint =
                    "the jobs that were not sent stand as before, and the same command with that put right sends them";
                progress.trouble = Some(Trouble { error: error.clone().or_hint(Some(hint.into())), is_passing: false });
                progress.book = self.registry.transact("refused", |view| {
                    own_orders.iter().for_each(|(id, before)| withdraw_later_stages(&mut view.book, *id, before));
                    Ok(view.book.clone())
                })?;
            }
            // Patience has run out during a back-off.
            None if is_unanswered(&progress.book, placed) => {
                progress.trouble = last_error.map(|error| Trouble { error, is_passing: true });
            }
            _ => {}
        }
        Ok(progress)
    }
}
