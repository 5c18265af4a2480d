//! What the queue's limits, or the hosts, leave for an order.

use std::path::Path;

use super::{
    links::{self, Listing, Route},
    size::{self, Demand, Host, Room},
};
use crate::{
    config::{Config, Kind},
    model::{Millis, Resources, Result},
    registry::{
        Book,
        work::{Batch, Order, Purpose, Shape},
    },
    scheduler::traits,
};

/// A limit learnt from a refusal is tested again after this long.
const LIMIT_MEMORY: Millis = 600_000;

/// This machine, as `local` may fill it.
fn this_host(name: &str) -> Host {
    let listed =
        std::env::var("CUDA_VISIBLE_DEVICES").ok().map(|list| list.split(',').filter(|id| !id.is_empty()).count());
    let devices = || (0..64).filter(|number| Path::new(&format!("/dev/nvidia{number}")).exists()).count();
    Host {
        name: name.into(),
        cpus: std::thread::available_parallelism().map_or(1, |count| count.get() as u32),
        gpus: Some(listed.unwrap_or_else(devices) as u32),
        memory_mib: nix::sys::sysinfo::sysinfo().ok().map(|info| info.ram_total() >> 20),
        ..Host::default()
    }
}

pub(super) struct Sizer<'a> {
    pub(super) route: &'a Route,
    pub(super) config: &'a Config,
    pub(super) listing: Option<&'a Listing>,
    pub(super) now: Millis,
    /// Hosts to leave alone.
    pub(super) resting: &'a [String],
    /// A place in the queue is kept for a tender.
    pub(super) keeps_a_place: bool,
    /// Set while the queue's limit is being searched for.
    pub(super) most: Option<u32>,
}

impl Sizer<'_> {
    /// The user's allocations in the queue: those listed, and those of this registry that the listing is too old for.
    pub(super) fn occupancy(&self, book: &Book) -> u32 {
        let (taken, jobs) = self.listing.map_or((0, &[][..]), |listing| (listing.taken, &listing.jobs));
        let is_new = |token| book.batches.get(&token).is_some_and(|batch| batch.at >= taken || batch.id().is_none());
        let listed = jobs
            .iter()
            .filter(|job| !job.token().is_some_and(is_new))
            .map(|job| job.indices.as_ref().map_or(1, |some| some.len()));
        let is_here =
            |batch: &Batch| book.orders.get(&batch.order).is_some_and(|order| order.scheduler == self.route.kind);
        let unlisted = book
            .batches
            .iter()
            .filter(|(token, batch)| is_new(**token) && is_here(batch))
            .map(|(_, batch)| batch.live.len());
        listed.chain(unlisted).fold(0, u32::saturating_add)
    }

    fn queue_room(&self, book: &Book, order: &Order, job: &Resources, allocations: u32) -> u32 {
        let settings = &self.config.settings;
        let occupancy = self.occupancy(book);
        let learnt = order.outlook.queue_limit.filter(|(_, at)| self.now < at + LIMIT_MEMORY).map(|(limit, _)| limit);
        let of_qos = job.qos.as_ref().and_then(|name| settings.qos.get(name)?.max_queued).map(|limit| limit.get());
        let left = |limit: Option<u32>| limit.map_or(u32::MAX, |limit| limit.saturating_sub(occupancy));
        let firm = left(settings.max_queued.map(|limit| limit.get()));
        let is_held = book.batches.values().any(|batch| batch.purpose == Purpose::Hold && !batch.live.is_empty());
        let room = firm.min(left(learnt)).min(left(of_qos)).saturating_sub((self.keeps_a_place && !is_held).into());
        // With nothing of its own in the queue an order always tries: other jobs may not count against these limits.
        if allocations == 0 { room.max(1).min(firm) } else { room }.min(self.most.unwrap_or(u32::MAX))
    }

    fn hosts(&self, book: &Book, batches: &[&Batch]) -> Vec<Host> {
        let mut hosts = match (self.route.kind, &self.route.place) {
            (Kind::Ssh, _) => self
                .config
                .settings
                .ssh
                .hosts
                .iter()
                .map(|(name, cpus)| Host { name: name.clone(), cpus: cpus.get(), ..Host::default() })
                .collect(),
            (Kind::Bash, Some(name)) => vec![Host { cpus: 1, ..this_host(name) }],
            (_, name) => name.iter().map(|name| this_host(name)).collect::<Vec<_>>(),
        };
        hosts.retain(|host| !self.resting.contains(&host.name));
        for batch in batches {
            let Some((id, submission)) = book.submission_of(batch) else {
                continue;
            };
            let busy = batch.shape.slots.min(book.held_by(id).len());
            for host in hosts.iter_mut().filter(|host| busy > 0 && batch.shape.place.as_ref() == Some(&host.name)) {
                host.busy_cpus += busy.saturating_mul(submission.resources().total_cpus());
                host.workers += 1;
            }
        }
        hosts
    }

    /// The next batch for `jobs` jobs with these resources, if the limits allow one.
    pub(super) fn next(&self, book: &Book, job: &Resources, jobs: u32) -> Result<Option<Shape>> {
        let order = links::order(book, self.route.order)?;
        let settings = &self.config.settings;
        let is_open = |batch: &Batch| book.submission_of(batch).is_some_and(|(_, submission)| !submission.over);
        let of_sweep = |batch: &&Batch| {
            !batch.live.is_empty()
                && is_open(batch)
                && book.orders.get(&batch.order).is_some_and(|other| other.sweep == order.sweep)
        };
        let batches: Vec<_> = book.batches.values().filter(of_sweep).collect();
        let allocations =
            batches.iter().filter(|batch| batch.order == self.route.order).map(|batch| batch.live.len()).sum();
        let demand = Demand { jobs, allocations };
        let is_direct = self.route.kind.is_direct();
        let may_run = |batch: &&Batch| {
            if is_direct { batch.shape.slots } else { batch.live.len().min(batch.shape.throttle.unwrap_or(u32::MAX)) }
        };
        let running = settings.max_running.map(|most| most.get().saturating_sub(batches.iter().map(may_run).sum()));
        if is_direct {
            return Ok(size::for_hosts(settings, job, demand, &self.hosts(book, &batches), running));
        }
        let usual = traits(self.route.kind).max_array;
        let array = settings
            .max_array
            .filter(|_| usual > 1)
            .unwrap_or(usual)
            .min(order.outlook.array_limit.unwrap_or(u32::MAX));
        let shape = size::for_queue(
            settings,
            demand,
            Room { queue: self.queue_room(book, order, job, allocations), running, array },
        );
        Ok(shape.map(|shape| Shape { place: self.route.place.clone(), ..shape }))
    }

    /// Whether the limits allow a batch at all, whatever its resources.
    pub(super) fn has_room(&self, book: &Book, jobs: u32) -> Result<bool> {
        Ok(self.next(book, &Resources::default(), jobs)?.is_some())
    }

    /// How many allocations `jobs` jobs are likely to get in all.
    pub(super) fn expected(&self, jobs: u32) -> u32 {
        let settings = &self.config.settings;
        match (self.route.kind, settings.workers) {
            (Kind::Local | Kind::Bash, None) => 1,
            (Kind::Ssh, None) => (settings.ssh.hosts.len() as u32).min(jobs),
            _ => size::unlimited(settings, jobs).min(settings.max_running.map_or(u32::MAX, |most| most.get())),
        }
    }
}
