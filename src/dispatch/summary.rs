//! What a user is told about a submission before it is sent.

use super::{links, size};
use crate::{
    config::{Config, Kind},
    model::{Resources, Result, resources::Memory, units, words},
    registry::Book,
    scheduler::traits,
};

/// `time 30m, QoS short, 2 CPUs and 8 GiB per job`.
fn resources(job: &Resources, kind: Kind) -> String {
    let is_heeded = |key: &str| !traits(kind).lacks.contains(&key);
    let time = job.time.map(|time| format!("time {}", units::exact_duration(time)));
    let named = [("QoS", &job.qos), ("partition", &job.partition)].map(|(what, name)| {
        name.as_ref().filter(|_| is_heeded(&what.to_lowercase())).map(|name| format!("{what} {name}"))
    });
    let memory = job.job_memory().map(|amount| match job.memory {
        Some(Memory::PerCpu(each)) if each != amount => {
            format!("{} ({} per CPU)", units::size(amount << 20), units::size(each << 20))
        }
        _ => units::size(amount << 20),
    });
    let each = [
        Some(words::count(job.total_cpus(), "CPU")),
        (job.gpus > 0 && is_heeded("gpus")).then(|| words::count(job.gpus, "GPU")),
        memory,
    ];
    let per_job = format!("{} per job", each.into_iter().flatten().collect::<Vec<_>>().join(", "));
    let timeout = job.timeout.map(|limit| format!("timeout {}", units::exact_duration(limit)));
    let default_time = (!kind.is_direct() && job.time.is_none()).then(|| "the site's default time".into());
    [time, default_time, timeout].into_iter().chain(named).flatten().chain([per_job]).collect::<Vec<_>>().join(", ")
}

/// `kinds` are the different resources among the order's `jobs`.
pub(super) fn describe(book: &Book, id: u32, config: &Config, jobs: u32, kinds: &[(Resources, u32)]) -> Result<String> {
    let order = links::order(book, id)?;
    let settings = &config.settings;
    let name = book.sweeps.get(&order.sweep).map_or("", |sweep| &sweep.name);
    let wanted: u32 = kinds.iter().map(|(_, jobs)| size::unlimited(settings, *jobs)).sum();
    let most = settings.max_queued.into_iter().chain(settings.workers).map(|most| most.get()).min().unwrap_or(u32::MAX);
    let allocations = match order.scheduler.is_direct() || kinds.is_empty() {
        true => String::new(),
        false if wanted > most && settings.workers.is_none() => {
            format!(" in up to {} at a time", words::count(most, "allocation"))
        }
        false => format!(" in {}", words::count(wanted.min(most), "allocation")),
    };
    let detail = match kinds {
        [] => "resources follow from the upstream results".into(),
        [(job, _)] => resources(job, order.scheduler),
        [(first, _), .., (last, _)] => {
            let [first, last] = [first, last].map(|job| resources(job, order.scheduler));
            format!("{} sets of resources, from {first} to {last}", kinds.len())
        }
    };
    Ok(format!("{name}: {}{allocations} on {}; {detail}", words::count(jobs, "job"), order.scheduler))
}
