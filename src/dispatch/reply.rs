//! Enters the scheduler's reply to a submission, and what it teaches about the site's limits.

use super::{
    Engine, Progress, Trouble,
    close::{self, MAX_BARREN},
    issue,
    round::Round,
};
use crate::{
    config::Kind,
    model::{Error, Millis, Ranges, Result, Standing, Token},
    registry::{
        View,
        work::{Batch, Obstacle, Receipt},
    },
    scheduler::{Submitted, traits},
};

/// How long an unreachable host is left alone.
const HOST_REST: Millis = 60_000;

/// Enters a reply that is not a refusal. Another client may have found the batch in a listing meanwhile.
pub(super) fn enter_receipt(view: &mut View, token: Token, reply: &Submitted) {
    let Some(batch) = view.book.batches.get_mut(&token) else { return };
    match reply {
        Submitted::Accepted { id, place, doubt } => {
            batch.receipt = Receipt::Accepted(id.clone());
            batch.at = view.now;
            batch.doubt = doubt.clone();
            batch.shape.place = place.clone().or(batch.shape.place.take());
            batch.missing.clear();
        }
        _ if batch.id().is_none() => (batch.receipt, batch.at) = (Receipt::Unclear, view.now),
        _ => {}
    }
}

impl Engine {
    /// Takes back a batch that the scheduler does not have. Returns the jobs that are free again.
    fn take_back(view: &mut View, token: Token) -> Result<Ranges> {
        let Some(batch) = view.book.batches.get_mut(&token).filter(|batch| batch.id().is_none()) else {
            return Ok(Ranges::default());
        };
        batch.receipt = Receipt::Unclear;
        batch.end(&batch.live.clone());
        let Some(id) = batch.submission() else { return Ok(Ranges::default()) };
        let held = view.book.held_by(id);
        close::submission(view, id)?;
        Ok(view.book.standings.select(&held, Standing::is_ready))
    }

    /// Records the reply and what it teaches. Returns whether the round goes on.
    pub(super) fn record(
        &mut self,
        round: &mut Round,
        progress: &mut Progress,
        token: Token,
        reply: Submitted,
    ) -> Result<bool> {
        let (id, kind) = (round.route.order, round.route.kind);
        let is_own = self.own_orders.contains_key(&id);
        let is_tender = self.tender.is_some();
        let shape = progress.book.batches.get(&token).map(|batch| batch.shape.clone()).unwrap_or_default();
        let is_limit = matches!(reply, Submitted::Limit(_));
        let can_shrink = shape.count > 1 && !(is_limit && traits(kind).counts_arrays_once);
        let is_final = matches!(reply, Submitted::Refused(_) | Submitted::ArrayTooLarge(_)) && !is_tender
            || (is_own && matches!(reply, Submitted::Unavailable(_)));
        let jitter = self.registry.site.disk.random();
        let is_taken = matches!(reply, Submitted::Accepted { .. } | Submitted::Unclear(_));
        progress.book = self.registry.transact_reading(!is_taken, "submitted", |view| {
            let freed = if is_taken { Ranges::default() } else { Self::take_back(view, token)? };
            let occupancy = round.sizer(view.now, &[], false).occupancy(&view.book);
            let Some(outlook) = view.book.orders.get_mut(&id).map(|order| &mut order.outlook) else {
                return Ok(view.book.clone());
            };
            match &reply {
                Submitted::Accepted { .. } => (outlook.refusals, outlook.obstacle) = (0, None),
                Submitted::ArrayTooLarge(_) if can_shrink => outlook.array_limit = Some(shape.count / 2),
                Submitted::Limit(_) if can_shrink => {}
                Submitted::Refused(why) | Submitted::Unavailable(why) | Submitted::ArrayTooLarge(why) if is_final => {
                    match self.own_orders.get(&id) {
                        Some(before) => before.restore(&mut view.book, &freed),
                        None => issue::fail(view, &freed, &Error::system(format!("it could not be submitted: {why}"))),
                    }
                    let submission = view.book.batches.get(&token).and_then(Batch::submission).unwrap_or(0);
                    view.book
                        .submissions
                        .entry(submission)
                        .and_modify(|submission| submission.barren = submission.barren.max(MAX_BARREN));
                }
                Submitted::Limit(why)
                | Submitted::Busy(why)
                | Submitted::Unclear(why)
                | Submitted::Refused(why)
                | Submitted::Unavailable(why)
                | Submitted::ArrayTooLarge(why) => {
                    if is_limit && !traits(kind).counts_arrays_once {
                        outlook.queue_limit = Some((occupancy, view.now));
                    }
                    let wait = (1000 << outlook.refusals.min(6)).min(60_000);
                    outlook.refusals += 1;
                    outlook.obstacle = Some(Obstacle { why: why.clone(), is_limit });
                    outlook.not_before = if kind == Kind::Ssh { 0 } else { view.now + wait / 2 + jitter % wait };
                }
            }
            if is_taken {
                enter_receipt(view, token, &reply);
            }
            Ok(view.book.clone())
        })?;
        let mut trouble = |why: String, is_passing: bool| {
            _ = progress.trouble.get_or_insert(Trouble { error: Error::system(why), is_passing })
        };
        Ok(match reply {
            Submitted::Accepted { doubt, .. } => {
                doubt
                    .into_iter()
                    .for_each(|doubt| self.links.warn_once(format!("{kind} took the jobs, and warns that {doubt}")));
                round.accepted.push(token);
                round.most = round.most.map(|most| most.min(shape.count.div_ceil(2)));
                true
            }
            Submitted::ArrayTooLarge(_) if can_shrink => true,
            Submitted::Limit(_) => {
                round.most = Some(shape.count / 2);
                can_shrink
            }
            Submitted::Busy(why) | Submitted::Unclear(why) if kind == Kind::Ssh => {
                self.resting_hosts.insert(shape.place.unwrap_or_default(), self.now() + HOST_REST);
                self.links.warn_once(format!("cannot start a worker: {why}"));
                true
            }
            Submitted::Busy(why) | Submitted::Unclear(why) => {
                trouble(why, true);
                false
            }
            Submitted::Refused(why) | Submitted::Unavailable(why) | Submitted::ArrayTooLarge(why) => {
                trouble(format!("the jobs could not be submitted: {why}"), false);
                is_final
            }
        })
    }
}
