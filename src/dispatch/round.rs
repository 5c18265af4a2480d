//! Chooses the next batch of an order: more allocations for an open submission, or a new submission.

use std::sync::Arc;

use super::{
    Engine,
    close::MAX_BARREN,
    issue::{self, Group},
    links::{self, Listing, Route},
    room::Sizer,
};
use crate::{
    config::{Config, Kind},
    model::{Millis, Ranges, Resources, Result, Standing, Token},
    query::chain,
    registry::{
        Book, View,
        work::{Batch, Purpose, Receipt, Submission},
    },
};

/// One order's sending within one step.
pub(super) struct Round {
    pub(super) route: Route,
    pub(super) config: Arc<Config>,
    pub(super) listing: Option<Arc<Listing>>,
    /// The jobs to send, and then the groups that they fall into.
    pub(super) ready: Ranges,
    groups: Option<Vec<Group>>,
    /// The submissions that it has added to. It goes on adding to those until they have all they can get.
    touched: Vec<u32>,
    /// The size of the next array, while a limit is being searched for.
    pub(super) most: Option<u32>,
    /// The batches that the scheduler has taken.
    pub(super) accepted: Vec<Token>,
}

impl Engine {
    pub(super) fn round(&mut self, book: &Book, id: u32, ready: &Ranges) -> Result<Round> {
        let (order, config) = (links::order(book, id)?, self.links.config(book, id)?);
        let place = match order.scheduler {
            Kind::Local | Kind::Bash => Some(order.host.clone()),
            Kind::Slurm => config.settings.cluster.clone(),
            _ => None,
        };
        let (route, ready) = (
            self.links.route(book, id, order.scheduler, place)?,
            book.standings.select(ready, |standing| standing.order == id),
        );
        Ok(Round {
            route,
            config,
            listing: None,
            ready,
            groups: None,
            touched: Vec::new(),
            most: None,
            accepted: Vec::new(),
        })
    }
}

impl Round {
    pub(super) fn sizer<'a>(&'a self, now: Millis, resting: &'a [String], keeps_a_place: bool) -> Sizer<'a> {
        Sizer {
            route: &self.route,
            config: &self.config,
            listing: self.listing.as_deref(),
            now,
            resting,
            keeps_a_place,
            most: self.most,
        }
    }

    /// The submissions whose pool holds more than their queued allocations will take, and how much more.
    pub(super) fn shortfalls(&self, book: &Book) -> Vec<(u32, u32)> {
        let open = book.submissions.iter().filter(|(_, s)| {
            s.order == self.route.order && !s.over && s.chunk.is_none() && s.barren < MAX_BARREN && s.damage.is_none()
        });
        let shortfall = |(&id, submission): (&u32, &Submission)| {
            let batches = || book.batches_of(id).map(|(_, batch)| batch);
            // What has gone missing may have failed to start, and more of the same must wait for that verdict.
            let due: u32 = batches()
                .map(|batch| batch.live.minus(&batch.started).len().saturating_mul(batch.shape.slots))
                .fold(0, u32::saturating_add);
            // A worker without a walltime always fills its idle slots.
            let slots = batches()
                .filter(|batch| self.route.kind.is_direct() && !batch.live.intersect(&batch.started).is_empty());
            let idle =
                slots.map(|batch| batch.shape.slots).sum::<u32>().saturating_sub(submission.running.len() as u32);
            let lacking = submission.free().len().saturating_sub(due).saturating_sub(idle);
            let is_in_doubt =
                submission.cancelled > 0 || batches().any(|batch| !batch.missing.is_empty() || !batch.stuck.is_empty());
            let is_worth_a_call = self.touched.contains(&id)
                || (due <= self.config.settings.max_queued.map_or(0, |most| most.get() / 2).min(lacking)
                    && !is_in_doubt);
            (lacking > 0 && is_worth_a_call && !submission.is_closed()).then_some((id, lacking))
        };
        open.filter_map(shortfall).collect()
    }

    /// Finds the next batch, and enters the intent to submit it.
    pub(super) fn intend(
        &mut self,
        view: &mut View,
        receipt: Receipt,
        resting: &[String],
        keeps_a_place: bool,
    ) -> Result<Option<Token>> {
        let order = self.route.order;
        let mut found = None;
        for (id, jobs) in self.shortfalls(&view.book) {
            let resources = view.book.submissions.get(&id).map(|submission| submission.resources()).unwrap_or_default();
            found = found.or(self
                .sizer(view.now, resting, keeps_a_place)
                .next(&view.book, &resources, jobs)?
                .map(|shape| (id, shape)));
        }
        let is_mine = |standing: &Standing| standing.order == order && standing.is_ready();
        let ready = if view.is_rehearsal { self.ready.clone() } else { chain::follow_gates(&mut view.book) };
        let ready = view.book.standings.select(&ready, is_mine);
        if found.is_none()
            && self.groups.is_none()
            && self
                .sizer(view.now, resting, keeps_a_place)
                .next(&view.book, &Resources::default(), ready.len())?
                .is_some()
        {
            let sweep = links::sweep(&view.book, links::order(&view.book, order)?)?;
            self.groups = Some(issue::groups(view, sweep, &self.config, self.route.kind, &ready)?);
        }
        for group in self.groups.as_deref().filter(|_| found.is_none()).unwrap_or_default() {
            let mut jobs = group.jobs.intersect(&ready);
            let resources = match &group.resources {
                _ if jobs.is_empty() => continue,
                Ok(resources) => resources,
                Err(error) => {
                    issue::fail(view, &jobs, error);
                    continue;
                }
            };
            let sizer = self.sizer(view.now, resting, keeps_a_place);
            if let Some(shape) = sizer.next(&view.book, resources, jobs.len())? {
                let expected = self.config.settings.chunk.map_or_else(|| sizer.expected(jobs.len()), |_| shape.count);
                jobs = self
                    .config
                    .settings
                    .chunk
                    .map_or(jobs.clone(), |chunk| jobs.head(chunk.get().saturating_mul(shape.count)));
                found = Some((issue::issue(view, order, &self.config, resources.clone(), &jobs, expected)?, shape));
                break;
            }
        }

        let Some((id, shape)) = found else { return Ok(None) };
        let key = view.book.submissions.get(&id).map_or(0, |submission| submission.key);
        let token = Token { key, batch: view.book.batches_of(id).count() as u32 + 1 };
        view.book.batches.insert(token, Batch::new(order, Purpose::Work { submission: id }, shape, receipt, view.now));
        self.touched.push(id);
        Ok(Some(token))
    }
}
