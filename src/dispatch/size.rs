//! How many allocations to ask for next, and of what shape. It does no I/O.

use std::{cmp::Reverse, num::NonZeroU32};

use crate::{config::Settings, model::Resources, registry::work::Shape};

/// Work that wants allocations.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Demand {
    /// Jobs that no allocation has, and that none already queued is due to take.
    pub(super) jobs: u32,
    /// Live allocations of the same order.
    pub(super) allocations: u32,
}

/// What the limits leave.
#[derive(Debug, Clone, Copy)]
pub(super) struct Room {
    pub(super) queue: u32,
    /// Of `max_running`.
    pub(super) running: Option<u32>,
    pub(super) array: u32,
}

/// A host of a scheduler without a queue.
#[derive(Debug, Clone, Default)]
pub(super) struct Host {
    pub(super) name: String,
    pub(super) cpus: u32,
    pub(super) gpus: Option<u32>,
    pub(super) memory_mib: Option<u64>,
    /// What the sweep already uses there.
    pub(super) busy_cpus: u32,
    pub(super) workers: u32,
}

fn get(setting: Option<NonZeroU32>) -> Option<u32> {
    setting.map(NonZeroU32::get)
}

/// The allocations that `jobs` would get without any limit.
pub(super) fn unlimited(settings: &Settings, jobs: u32) -> u32 {
    let each = jobs.div_ceil(get(settings.chunk).or(get(settings.slots)).unwrap_or(1));
    each.min(get(settings.workers).unwrap_or(u32::MAX))
}

pub(super) fn for_queue(settings: &Settings, demand: Demand, room: Room) -> Option<Shape> {
    let needed = unlimited(settings, demand.jobs);
    let allowed = get(settings.workers).map_or(u32::MAX, |workers| workers.saturating_sub(demand.allocations));
    let total = needed.min(allowed).min(room.queue);
    let count = total.min(room.array.max(1));
    if count == 0 || room.running == Some(0) {
        return None;
    }
    // The pieces of a split array share the throttle in proportion to their sizes.
    let share = room.running.map(|budget| ((u64::from(budget) * u64::from(count) / u64::from(total)) as u32).max(1));
    let reachable = room.running.map_or(total, |budget| total.min(budget.saturating_mul(room.array.max(1))));
    let greedy = settings.workers.is_some() || settings.chunk.is_some() || reachable < needed;
    Some(Shape {
        count,
        throttle: share.filter(|&share| share < count),
        slots: get(settings.slots).unwrap_or(1),
        greedy,
        place: None,
    })
}

/// One worker, on the host with the most room. Unless told how many jobs to run at once, it fills the host.
pub(super) fn for_hosts(
    settings: &Settings,
    job: &Resources,
    demand: Demand,
    hosts: &[Host],
    running: Option<u32>,
) -> Option<Shape> {
    let host =
        hosts.iter().max_by_key(|host| (i64::from(host.cpus) - i64::from(host.busy_cpus), Reverse(&host.name)))?;
    let (cpus, asked) = (job.total_cpus(), get(settings.slots));
    let fitting = host.cpus.saturating_sub(host.busy_cpus) / cpus;
    let slots = match (get(settings.workers), asked) {
        _ if demand.jobs == 0 || running == Some(0) => return None,
        // Two workers on one host would hand out the same GPUs.
        _ if job.gpus > 0 && host.workers > 0 => return None,
        (Some(workers), _) => (demand.allocations < workers).then_some(asked.unwrap_or(1))?,
        (None, Some(slots)) if settings.chunk.is_none() => (host.workers == 0 || host.busy_cpus / cpus < slots)
            .then(|| slots - (host.busy_cpus / cpus).min(slots - 1))?,
        (None, _) if host.workers > 0 && fitting < asked.unwrap_or(1) => return None,
        (None, _) if settings.chunk.is_some() => asked.unwrap_or(1),
        (None, _) => {
            let by_gpus = host.gpus.and_then(|gpus| gpus.checked_div(job.gpus));
            let by_memory =
                host.memory_mib.zip(job.job_memory()).map(|(has, each)| (has / each).min(u32::MAX.into()) as u32);
            [by_gpus, by_memory, running].into_iter().flatten().fold(fitting, u32::min).max(1)
        }
    };
    Some(Shape {
        count: 1,
        throttle: None,
        slots: slots.min(demand.jobs),
        greedy: true,
        place: Some(host.name.clone()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The batches that `jobs` become, as counts and throttles.
    fn batches(settings: &Settings, jobs: u32, mut room: Room) -> Vec<(u32, Option<u32>, bool)> {
        let mut demand = Demand { jobs, allocations: 0 };
        let mut all = Vec::new();
        while let Some(shape) = for_queue(settings, demand, room) {
            demand = Demand {
                jobs: demand.jobs.saturating_sub(shape.count * shape.slots),
                allocations: demand.allocations + shape.count,
            };
            room.queue -= shape.count;
            room.running = room.running.map(|budget| budget - shape.throttle.unwrap_or(shape.count));
            all.push((shape.count, shape.throttle, shape.greedy));
        }
        all
    }

    #[test]
    fn a_split_array_keeps_to_the_throttle_as_a_whole() {
        let room = Room { queue: 5000, running: Some(500), array: 1000 };
        assert_eq!(
            batches(&Settings::default(), 2500, room),
            [(1000, Some(200), false), (1000, Some(200), false), (500, Some(100), false)]
        );
        assert_eq!(batches(&Settings::default(), 30, Room { running: Some(2), array: 10, ..room }).len(), 2);
    }

    #[test]
    fn allocations_fewer_than_their_jobs_are_greedy() {
        let room = Room { queue: 4, running: None, array: 1000 };
        assert_eq!(batches(&Settings::default(), 100, room), [(4, None, true)]);
        let three = Settings { workers: NonZeroU32::new(3), slots: NonZeroU32::new(8), ..Settings::default() };
        assert_eq!(batches(&three, 100, room), [(3, None, true)]);
        assert_eq!(batches(&three, 9, room), [(2, None, true)]);
    }

    #[test]
    fn a_local_worker_fills_what_is_free_of_the_machine() {
        let slots = |cpus, memory, busy_cpus| {
            let host =
                Host { cpus: 16, memory_mib: Some(8000), busy_cpus, workers: busy_cpus.min(1), ..Host::default() };
            let job = Resources {
                cpus: Some(cpus),
                memory: Some(crate::model::resources::Memory::PerJob(memory)),
                ..Resources::default()
            };
            for_hosts(&Settings::default(), &job, Demand { jobs: 100, allocations: 0 }, &[host], None)
                .map(|shape| shape.slots)
        };
        assert_eq!(
            [slots(1, 1, 0), slots(4, 1, 6), slots(1, 2000, 0), slots(64, 1, 0), slots(4, 1, 14)],
            [Some(16), Some(2), Some(4), Some(1), None]
        );
    }
}
