//! Fits resources to the site's profile: chooses the QoS, caps what a retry doubled, refuses the rest.

use super::{
    Fitting, Request,
    settings::{Limits, Qos},
};
use crate::model::{
    Error, Millis, Resources, Result,
    resources::Memory,
    units::{MIB, exact_duration, size},
    words,
};

pub(super) struct Fit<'a> {
    pub(super) request: &'a Request,
    pub(super) fitting: Fitting<'a>,
    pub(super) resources: Resources,
}

impl<'a> Fit<'a> {
    pub(super) fn run(mut self) -> Result<Resources> {
        self.choose_partition()?;
        self.boost();
        self.resources.time = self.resources.time.map(|time| time.next_multiple_of(self.fitting.time_step));
        self.choose_qos()?;
        self.check_shape()?;
        for (owner, limits) in self.limits() {
            self.check_against(&owner, limits)?;
        }
        Ok(self.resources)
    }

    fn layer(&self, resource: &str) -> usize {
        self.request.source(resource).map_or(0, |(layer, _)| layer)
    }

    fn blame(&self, resource: &str, error: Error) -> Error {
        match self.request.source(resource) {
            Some((_, origin)) => error.at(origin),
            None => error,
        }
    }

    fn require(&self, holds: bool, resource: &str, problem: impl FnOnce() -> String) -> Result<()> {
        if holds { Ok(()) } else { Err(self.blame(resource, Error::input(problem()))) }
    }

    fn slots(&self) -> u64 {
        self.fitting.settings.slots.map_or(1, |slots| slots.get().into())
    }

    /// What one node of an allocation needs of something that each job needs `amount` of.
    fn per_node(&self, amount: u64) -> u64 {
        amount.saturating_mul(self.slots()).div_ceil(self.resources.nodes.unwrap_or(1).into())
    }

    /// The site's limits and the partition's. Of several partitions the scheduler picks one that fits.
    fn limits(&self) -> Vec<(String, &'a Limits)> {
        let settings = self.fitting.settings;
        let partition = self.resources.partition.as_ref().and_then(|name| settings.partition.get_key_value(name));
        let partition = partition.map(|(name, limits)| (format!("the partition `{name}`"), limits));
        [("this site".to_owned(), &settings.limits)].into_iter().chain(partition).collect()
    }

    /// A default partition without GPUs gives way to the only one that has them.
    fn choose_partition(&mut self) -> Result<()> {
        let known = &self.fitting.settings.partition;
        let Some(names) = self.resources.partition.clone().filter(|_| !known.is_empty()) else { return Ok(()) };
        if let Some(name) = names.split(',').find(|name| !known.contains_key(name.split('@').next().unwrap_or(name))) {
            return Err(self.blame("partition", words::unknown("partition", name, known.keys().map(String::as_str))));
        }
        let has_none = known.get(&names).is_some_and(|limits| limits.max_gpus == Some(0));
        if has_none && self.resources.gpus > 0 && self.layer("gpus") > self.layer("partition") {
            let mut with_gpus = known.iter().filter(|(_, limits)| limits.max_gpus.is_some_and(|most| most > 0));
            if let (Some((name, _)), None) = (with_gpus.next(), with_gpus.next()) {
                self.resources.partition = Some(name.clone());
            }
        }
        Ok(())
    }

    fn boost(&mut self) {
        let (boost, limits) = (self.fitting.boost, self.limits());
        if let Some(wanted) = boost.time {
            let levels = self.fitting.settings.qos.iter();
            let usable =
                levels.filter(|(name, qos)| qos.batch && (qos.auto || self.resources.qos.as_ref() == Some(name)));
            let longest = usable.map(|(_, qos)| qos.max_time.map_or(Millis::MAX, |time| time.0)).max();
            let caps = limits.iter().filter_map(|(_, limits)| limits.max_time).map(|time| time.0).chain(longest);
            self.resources.time = self.resources.time.max(Some(caps.fold(wanted, Millis::min)));
        }
        if let Some(wanted) = boost.timeout {
            self.resources.timeout = self.resources.timeout.max(Some(wanted));
        }
        if let Some(wanted) = boost.memory_mib {
            let nodes = u64::from(self.resources.nodes.unwrap_or(1));
            let caps = limits.iter().filter_map(|(_, limits)| limits.max_mem);
            let amount = caps.map(|most| most.0 / MIB * nodes / self.slots()).fold(wanted, u64::min);
            if Some(amount) > self.resources.job_memory() {
                self.resources.memory = Some(match self.resources.memory {
                    Some(Memory::PerCpu(_)) => Memory::PerCpu(amount / u64::from(self.resources.total_cpus())),
                    _ => Memory::PerJob(amount),
                });
            }
        }
    }

    /// What to do about a QoS that is too short for the time.
    fn other_levels(&self) -> String {
        let fits = |qos: &Qos| qos.batch && qos.max_time.is_none_or(|limit| self.resources.time <= Some(limit.0));
        let levels: Vec<_> = self.fitting.settings.qos.iter().filter(|(_, qos)| fits(qos)).collect();
        let names: Vec<_> = levels.iter().map(|(name, _)| name.as_str()).collect();
        match levels.iter().any(|(_, qos)| qos.auto) {
            true => "leave the QoS out to get one that fits".into(),
            false if names.is_empty() => "no QoS of the profile allows that time".into(),
            false => format!("these allow it: {}", names.join(", ")),
        }
    }

    fn choose_qos(&mut self) -> Result<()> {
        let settings = self.fitting.settings;
        if self.resources.qos.is_none() && (self.resources.time.is_none() || settings.qos.is_empty()) {
            self.resources.qos = settings.default_qos.clone();
        }
        if settings.qos.is_empty() {
            return Ok(());
        }
        if let Some(name) = self.resources.qos.clone() {
            let unknown = || self.blame("qos", words::unknown("QoS", &name, settings.qos.keys().map(String::as_str)));
            let level = settings.qos.get(&name).ok_or_else(unknown)?;
            self.require(level.batch, "qos", || format!("the QoS `{name}` is not for batch jobs"))?;
            let Some(limit) = level.max_time.map(|time| time.0) else { return Ok(()) };
            let time_layer = if self.fitting.boost.time.is_some() { usize::MAX } else { self.layer("time") };
            match self.resources.time {
                Some(time) if time <= limit => return Ok(()),
                Some(_) if time_layer > self.layer("qos") => {}
                Some(time) if time_layer == self.layer("qos") => {
                    let (time, limit) = (exact_duration(time), exact_duration(limit));
                    let problem = format!("the time {time} is over the limit of the QoS `{name}`, {limit}");
                    return Err(self.blame("time", Error::input(problem).hint(self.other_levels())));
                }
                _ => {
                    let caps = self.limits().into_iter().filter_map(|(_, limits)| limits.max_time);
                    self.resources.time = Some(caps.map(|time| time.0).fold(limit, Millis::min));
                    return Ok(());
                }
            }
        }
        let Some(time) = self.resources.time else { return Ok(()) };
        let usable = settings.qos.iter().filter(|(_, qos)| qos.batch && qos.auto);
        let levels: Vec<_> = usable.map(|(name, qos)| (qos.max_time.map_or(Millis::MAX, |t| t.0), name)).collect();
        let fitting = levels.iter().filter(|(limit, _)| time <= *limit);
        let best = fitting.min_by_key(|(limit, name)| (*limit, settings.default_qos.as_ref() != Some(name)));
        if let (None, Some((limit, name))) = (best, levels.iter().max()) {
            let time = exact_duration(time);
            let limit = exact_duration(*limit);
            let problem = format!("no QoS allows the time {time}: the longest is `{name}`, with a limit of {limit}");
            return Err(self.blame("time", Error::input(problem)));
        }
        self.resources.qos = best.map(|(_, name)| (*name).clone());
        Ok(())
    }

    fn check_shape(&self) -> Result<()> {
        let Resources { nodes, time, deadline, warn_before, .. } = &self.resources;
        let (nodes, tasks) = (nodes.unwrap_or(1), self.resources.tasks());
        self.require(tasks >= nodes, "nodes", || format!("{nodes} nodes need at least as many tasks, not {tasks}"))?;
        self.require(tasks == 1 || self.slots() == 1, "ntasks", || {
            "a job with several tasks or nodes needs its allocation to itself, so `slots` must be 1".into()
        })?;
        if let (Some(before), Some(limit)) = (warn_before, self.resources.job_time()) {
            self.require(*before < limit, "warn_before", || "the warning would come before the job starts".into())?;
        }
        let Some(deadline) = deadline else { return Ok(()) };
        let moment =
            deadline.parse::<jiff::civil::DateTime>().and_then(|at| jiff::tz::TimeZone::system().to_timestamp(at));
        let left = moment.map_or(0, |at| at.as_millisecond() - jiff::Timestamp::now().as_millisecond());
        self.require(left > 0, "deadline", || format!("the deadline {deadline} is in the past"))?;
        self.require(left as u64 >= time.unwrap_or(0), "deadline", || {
            format!("the deadline {deadline} cannot be met with a time of {}", exact_duration(time.unwrap_or(0)))
        })
    }

    fn check_against(&self, owner: &str, limits: &Limits) -> Result<()> {
        let job = &self.resources;
        let slots = if self.slots() > 1 { format!(" for {} slots", self.slots()) } else { String::new() };
        let most = |resource: &str, asked: Option<u64>, limit: Option<u64>, show: &dyn Fn(u64) -> String| {
            let Some((asked, limit)) = asked.zip(limit) else { return Ok(()) };
            self.require(asked <= limit, resource, || {
                format!(
                    "asked for {}, but the limit of {owner} is {}",
                    show(asked) + if resource == "time" { "" } else { &slots },
                    show(limit)
                )
            })
        };
        // Without a number of nodes the scheduler may spread the tasks.
        let spread = job.nodes.is_none() && job.tasks() > 1;
        let node_share = |amount: u64| if spread { amount.div_ceil(job.tasks().into()) } else { self.per_node(amount) };
        most("time", job.time, limits.max_time.map(|time| time.0), &|time| {
            format!("a time of {}", exact_duration(time))
        })?;
        most("nodes", job.nodes.map(u64::from), limits.max_nodes.map(u64::from), &|n| words::count(n, "node"))?;
        let cpus = u64::from(job.total_cpus());
        most("cpus", Some(node_share(cpus)), limits.max_cpus.map(u64::from), &|n| words::count(n, "CPU"))?;
        most("gpus", Some(node_share(job.gpus.into())), limits.max_gpus.map(u64::from), &|n| words::count(n, "GPU"))?;
        let bytes = job.job_memory().map(|amount| amount.saturating_mul(MIB));
        most("mem", bytes.map(node_share), limits.max_mem.map(|most| most.0), &|n| format!("{} of memory", size(n)))?;
        if let Some((bytes, least)) = bytes.zip(limits.min_mem_per_cpu) {
            self.require(bytes / cpus >= least.0, "mem", || {
                format!(
                    "asked for {} of memory per CPU, but the minimum of {owner} is {}",
                    size(bytes / cpus),
                    size(least.0)
                )
            })?;
        }
        let features = job.constraint.iter().flat_map(|text| text.split(|c| " ,&|()[]!".contains(c)));
        let features = features.filter_map(|feature| feature.split('*').next()).filter(|name| !name.is_empty());
        let accounts = job.account.iter().map(|name| ("account", name.as_str(), &limits.accounts));
        for (resource, name, known) in accounts.chain(features.map(|name| ("constraint", name, &limits.constraints))) {
            if !known.is_empty() && !known.iter().any(|other| other == name) {
                return Err(self.blame(resource, words::unknown(resource, name, known.iter().map(String::as_str))));
            }
        }
        Ok(())
    }
}
