//! Grid Engine.

use super::{
    Listed, Request, Status, Submitted, Target, Traits,
    dialect::{Ask, Dialect, Listing, PLAIN, Refusal, element, records, sole, whole_elements},
    runner::{Call, Reply},
    survey::{Partition, Survey, clock, field},
};
use crate::{
    config::settings,
    model::{Outcome, Ranges, Reason, value::is_digits},
};

pub(super) const TRAITS: Traits = Traits {
    lacks: &["nodes", "qos", "comment", "deadline"],
    index: "\"$SGE_TASK_ID\"",
    element_id: "$JOB_ID.$SGE_TASK_ID",
    job_id: "$JOB_ID",
    restarts: "${RESTARTED:-0}",
    describe: "qstat -j \"$JOB_ID\"",
    counts_arrays_once: true,
    has_fragile_throttle: true,
    forgets_cancelled: true,
    ..PLAIN
};

pub(super) struct Sge {
    pub(super) user: String,
    pub(super) settings: settings::Sge,
}

pub(super) fn queue(reply: &Reply) -> Listing {
    if !reply.ok()
        || !reply.stdout.contains("<queue_info")
        || reply.stdout.matches("<job_info").count() > reply.stdout.matches("</job_info>").count()
    {
        return Err(reply.problem());
    }
    let read = |job: &str| {
        let status = match element(job, "state")? {
            state if state.contains('E') => Status::Stuck(format!("error state {state}")),
            "qw" => Status::Queued(String::new()),
            state if state.contains(['r', 't', 's', 'S', 'T']) && !state.contains('q') => Status::Running,
            state => Status::Queued(format!("state {state}")),
        };
        Some(Listed::new(
            element(job, "JB_job_number")?,
            element(job, "JB_name")?,
            element(job, "tasks").and_then(Ranges::parse),
            status,
        ))
    };
    records(reply, whole_elements(&reply.stdout, "job_list"), read)
}

pub(super) fn accounting(text: &str) -> Vec<Listed> {
    let read = |record: &str| {
        let number = |key| field(record, key)?.split(|c: char| !c.is_ascii_digit()).next()?.parse::<u64>().ok();
        let walltime =
            field(record, "category").and_then(|asked| clock(asked.split_once("h_rt=")?.1.split([',', ' ']).next()?));
        let reason = match number("failed")? {
            // One code stands for both limits.
            37 if walltime.is_some_and(|limit| {
                number("ru_wallclock").is_some_and(|ran| ran < (limit / 1000).saturating_sub(65))
            }) =>
            {
                Some(Reason::Memory)
            }
            37 => Some(Reason::Timeout),
            24 | 25 => Some(Reason::Preempted),
            1..=11 | 26..=28 => Some(Reason::Setup),
            _ => None,
        };
        let status = Status::Ended(reason.map(Outcome::Failed));
        Some(Listed::new(
            field(record, "jobnumber")?,
            field(record, "jobname")?,
            field(record, "taskid").and_then(Ranges::parse),
            status,
        ))
    };
    text.split("==========\n").filter_map(read).collect()
}

impl Dialect for Sge {
    /// `-w w` warns of a request that no queue can meet, and `-terse` would hide that.
    fn submit(&self, request: &Request<'_>) -> Call {
        // It also warns, wrongly, of requests for load values such as `mem_free`.
        let job = request.resources;
        let is_plain = job.asis.is_empty()
            && job.constraint.is_none()
            && (job.memory.is_none() || self.settings.memory_resource == "h_vmem");
        Call::new(["qsub"]).args(is_plain.then_some(["-w", "w"]).into_iter().flatten()).stdin(request.script)
    }

    fn accepted(&self, reply: &Reply) -> Option<Submitted> {
        let id = sole(&reply.stdout, |line| {
            let long = line.strip_prefix("Your job").filter(|_| line.ends_with("has been submitted"));
            let word = long.map_or(Some(line), |rest| rest.split(' ').nth(1))?;
            let (id, range) = word.split_once('.').unwrap_or((word, "1"));
            (is_digits(id) && Ranges::parse(range).is_some()).then_some(id)
        })?;
        let doubt = reply.says("no suitable queues").then(|| "no queue can meet this request".into());
        Some(Submitted::Accepted { id: id.into(), place: None, doubt })
    }

    fn refusals(&self) -> &'static [Refusal] {
        &[
            ("Connection refused", Submitted::Busy),
            ("unable to send message to qmaster", Submitted::Unclear),
            ("unable to contact qmaster", Submitted::Unclear),
            ("failed receiving gdi request", Submitted::Unclear),
            ("jobs are allowed per", Submitted::Limit),
            ("submit a job with more than", Submitted::ArrayTooLarge),
        ]
    }

    fn list(&self, ask: Ask<'_>) -> Listing {
        let mut listed = queue(&ask(Call::new(["qstat", "-xml", "-s", "prs", "-u", &self.user])))?;
        let stuck = listed.iter_mut().find(|job| matches!(job.status, Status::Stuck(_)) && job.token().is_some());
        if let Some(job) = stuck {
            let details = ask(Call::new(["qstat", "-j", &job.id])).stdout;
            if let Some(why) = field(&details, "error reason").and_then(|line| line.rsplit("]: ").next()) {
                job.status = Status::Stuck(format!("error state Eqw: {}", why.trim()));
            }
        }
        Ok(listed)
    }

    fn cancel(&self, targets: &[Target], _: bool) -> Vec<Call> {
        let words = targets.iter().flat_map(|target| target.words(|run| format!("{}.{run}", target.id)));
        Call::new(["qdel"]).for_each_batch_of(words.collect())
    }

    /// `qacct` takes one id at a time.
    fn explain(&self, ask: Ask<'_>, ids: &[String], _: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        Some(ids.iter().take(20).flat_map(|id| accounting(&ask(Call::new(["qacct", "-j", id])).stdout)).collect())
    }

    fn survey(&self, ask: Ask<'_>) -> Survey {
        let qconf = |args: &[&str]| ask(Call::new(["qconf"]).args(args.iter().copied())).output().unwrap_or_default();
        let limit =
            field(&qconf(&["-sconf"]), "max_aj_tasks").and_then(|limit| limit.parse().ok()).filter(|&limit| limit > 0);
        let mut survey = Survey { max_array: limit, ..Survey::default() };
        for name in qconf(&["-sql"]).split_whitespace().take(50) {
            let max_time = field(&qconf(&["-sq", name]), "h_rt").and_then(clock);
            survey.partitions.push(Partition { name: name.into(), max_time, ..Partition::default() });
        }
        let on_one_host = |name: &&str| field(&qconf(&["-sp", name]), "allocation_rule") == Some("$pe_slots");
        survey.own.extend(
            qconf(&["-spl"])
                .split_whitespace()
                .take(50)
                .find(on_one_host)
                .map(|name| ("parallel_environment", name.into())),
        );
        let complexes = qconf(&["-sc"]);
        let consumable = |name: &str| field(&complexes, name)?.split_whitespace().nth(4).filter(|&how| how != "NO");
        let kinds = [
            ("memory_resource", "memory_per_slot", &["h_vmem", "mem_free", "m_mem_free", "virtual_free"][..]),
            ("gpu_resource", "gpus_per_slot", &["gpu", "gpus", "ngpus", "gpu_card"]),
        ];
        for (key, per_slot, names) in kinds {
            if let Some((name, how)) = names.iter().find_map(|name| Some((*name, consumable(name)?))) {
                survey.own.extend([(key, name.into()), (per_slot, (how == "YES").into())]);
            }
        }
        survey
    }
}
