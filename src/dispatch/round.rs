//! Chooses the next batch of an order: more allocations for an open submission, or a new submission.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Engine,
    close::MAX_BARREN,
    issue::{self, Group},
    links::{self, Listing, Route},
    room::Sizer,
};
use crate::{
    config::{Config, Kind},
    model::{Millis, Ranges, Result, Token},
    query::chain,
    registry::{
        Book, View,
        work::{Batch, Purpose, Receipt, Shape, Submission},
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

struct Cover {
    /// The slots of the allocations that have no worker yet.
    due: u32,
    /// The free slots of workers without a walltime, which always fill them.
    idle: u32,
}

impl Engine {
    pub(super) fn round(&mut self, book: &Book, id: u32, ready: &Ranges) -> Result<Round> {
        let order = links::order(book, id)?;
        let config = self.links.config(book, id)?;
        let place = match order.scheduler {
            Kind::Local | Kind::Bash => Some(order.host.clone()),
            Kind::Slurm => config.settings.cluster.clone(),
            _ => None,
        };
        let route = self.links.route(book, id, order.scheduler, place)?;
        let ready = book.standings.select(ready, |standing| standing.order == id);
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

    /// How many of a submission's unclaimed jobs its allocations are still due to take.
    fn cover(&self, book: &Book, id: u32, submission: &Submission) -> Cover {
        let mut with_worker = BTreeMap::<Token, Ranges>::new();
        for worker in book.workers.values().filter(|worker| worker.submission == id) {
            with_worker.entry(worker.who.element.token).or_default().insert(worker.who.element.index);
        }
        let (mut due, mut slots) = (0u32, 0u32);
        for (token, batch) in book.batches_of(id) {
            // One that is listed as running may still be loading its modules. One that has gone missing may have
            // failed to start, and more of the same must wait for that verdict.
            let to_come = batch.live.minus(&with_worker.remove(token).unwrap_or_default());
            due = due.saturating_add(to_come.len().saturating_mul(batch.shape.slots));
            if self.route.kind.is_direct() && to_come != batch.live {
                slots += batch.shape.slots;
            }
        }
        Cover { due, idle: slots.saturating_sub(submission.running.len() as u32) }
    }

    /// The submissions whose pool holds more than their allocations will take, and how much more.
    pub(super) fn shortfalls(&self, book: &Book) -> Vec<(u32, u32)> {
        let is_open = |submission: &Submission| {
            let is_sound = submission.barren < MAX_BARREN && submission.damage.is_none();
            is_sound && !submission.over && !submission.is_closed() && submission.chunk.is_none()
        };
        let half_the_queue = self.config.settings.max_queued.map_or(0, |most| most.get() / 2);
        let shortfall = |(&id, submission): (&u32, &Submission)| {
            let Cover { due, idle } = self.cover(book, id, submission);
            let lacking = submission.free().len().saturating_sub(due).saturating_sub(idle);
            let is_in_doubt = submission.cancelled > 0
                || book.batches_of(id).any(|(_, batch)| !batch.missing.is_empty() || !batch.stuck.is_empty());
            let is_worth_a_call = self.touched.contains(&id) || (due <= half_the_queue.min(lacking) && !is_in_doubt);
            (lacking > 0 && is_worth_a_call).then_some((id, lacking))
        };
        let mine = book.submissions.iter().filter(|(_, submission)| submission.order == self.route.order);
        mine.filter(|(_, submission)| is_open(submission)).filter_map(shortfall).collect()
    }

    /// More allocations for a submission that has too few.
    fn top_up(&self, book: &Book, sizer: &Sizer<'_>) -> Result<Option<(u32, Shape)>> {
        for (id, jobs) in self.shortfalls(book) {
            let resources = book.submissions.get(&id).map(Submission::resources).unwrap_or_default();
            if let Some(shape) = sizer.next(book, &resources, jobs)? {
                return Ok(Some((id, shape)));
            }
        }
        Ok(None)
    }

    /// A new submission for the first group of jobs that the limits have room for.
    fn open(&self, view: &mut View, ready: &Ranges, sizer: &Sizer<'_>) -> Result<Option<(u32, Shape)>> {
        for group in self.groups.iter().flatten() {
            let jobs = group.jobs.intersect(ready);
            let resources = match &group.resources {
                _ if jobs.is_empty() => continue,
                Ok(resources) => resources,
                Err(error) => {
                    issue::fail(view, &jobs, error);
                    continue;
                }
            };
            let Some(shape) = sizer.next(&view.book, resources, jobs.len())? else { continue };
            let (jobs, allocations) = match self.config.settings.chunk {
                Some(chunk) => (jobs.head(chunk.get().saturating_mul(shape.count)), shape.count),
                None => (jobs.clone(), sizer.expected(jobs.len())),
            };
            let id = issue::issue(view, self.route.order, &self.config, resources.clone(), &jobs, allocations)?;
            return Ok(Some((id, shape)));
        }
        Ok(None)
    }

    /// Finds the next batch, and enters the intent to submit it.
    pub(super) fn intend(
        &mut self,
        view: &mut View,
        receipt: Receipt,
        resting: &[String],
        keeps_a_place: bool,
    ) -> Result<Option<Token>> {
        let (order, now) = (self.route.order, view.now);
        let mut found = self.top_up(&view.book, &self.sizer(now, resting, keeps_a_place))?;
        if found.is_none() {
            let ready = if view.is_rehearsal { self.ready.clone() } else { chain::follow_gates(&mut view.book) };
            let ready = view.book.standings.select(&ready, |standing| standing.order == order && standing.is_ready());
            // Grouping can read every job, so it waits until there is room for one.
            if self.groups.is_none() && self.sizer(now, resting, keeps_a_place).has_room(&view.book, ready.len())? {
                let sweep = links::sweep(&view.book, links::order(&view.book, order)?)?;
                self.groups = Some(issue::groups(view, sweep, &self.config, self.route.kind, &ready)?);
            }
            found = self.open(view, &ready, &self.sizer(now, resting, keeps_a_place))?;
        }
        let Some((id, shape)) = found else { return Ok(None) };
        let key = view.book.submissions.get(&id).map_or(0, |submission| submission.key);
        let token = Token { key, batch: view.book.batches_of(id).count() as u32 + 1 };
        view.book.batches.insert(token, Batch::new(order, Purpose::Work { submission: id }, shape, receipt, now));
        self.touched.push(id);
        Ok(Some(token))
    }
}
