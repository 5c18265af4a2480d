//! Slurm.

use super::{
    Listed, Request, Status, Submitted, Target, Traits,
    dialect::{Ask, Dialect, Listing, PLAIN, Refusal, rows, sole},
    runner::{Call, Reply},
    survey::{Level, Partition, Survey, clock, field},
};
use crate::model::{Outcome, Ranges, Reason, value::is_digits};

pub(super) const TRAITS: Traits = Traits {
    time_step: 60_000,
    index: "\"$SLURM_ARRAY_TASK_ID\"",
    element_id: "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID",
    job_id: "$SLURM_JOB_ID",
    restarts: "${SLURM_RESTART_COUNT:-0}",
    describe: "scontrol show job \"$SLURM_JOB_ID\"",
    passes_environment: true,
    log_causes: &[
        ("DUE TO TIME LIMIT", Outcome::Failed(Reason::Timeout)),
        ("Exceeded job memory limit", Outcome::Failed(Reason::Memory)),
        ("DUE TO NODE FAILURE", Outcome::Failed(Reason::Node)),
        ("DUE TO PREEMPTION", Outcome::Failed(Reason::Preempted)),
        ("DUE TO JOB REQUEUE", Outcome::Failed(Reason::Preempted)),
        ("CANCELLED AT", Outcome::Cancelled),
        ("oom-kill event", Outcome::Failed(Reason::Memory)),
        ("oom_kill event", Outcome::Failed(Reason::Memory)),
    ],
    ..PLAIN
};

pub(super) struct Slurm {
    pub(super) user: String,
    pub(super) cluster: Option<String>,
}

fn can_never_start(reason: &str) -> bool {
    const NEVER: &str = "PartitionTimeLimit PartitionNodeLimit PartitionConfig DependencyNeverSatisfied BadConstraints \
                         InvalidAccount InvalidQOS AccountNotAllowed QOSNotAllowed MaxMemPerLimit JobHoldMaxRequeue";
    NEVER.split(' ').any(|known| known == reason)
        || (reason.contains("Max") && (reason.contains("PerJob") || reason.contains("PerNode")))
        || reason.starts_with("QOSMin")
        || reason.ends_with("requeued held")
}

fn status(state: &str, reason: &str) -> Status {
    let failed = |reason| Status::Ended(Some(Outcome::Failed(reason)));
    match state.split([' ', '+']).next().unwrap_or(state) {
        "RUNNING" | "COMPLETING" | "SUSPENDED" | "STOPPED" | "SIGNALING" | "STAGE_OUT" | "RESIZING" => Status::Running,
        "COMPLETED" => Status::Ended(None),
        "FAILED" => failed(Reason::Setup),
        "CANCELLED" => Status::Ended(Some(Outcome::Cancelled)),
        "TIMEOUT" | "DEADLINE" => failed(Reason::Timeout),
        "OUT_OF_MEMORY" => failed(Reason::Memory),
        "NODE_FAIL" | "BOOT_FAIL" => failed(Reason::Node),
        "PREEMPTED" => failed(Reason::Preempted),
        "PENDING" if can_never_start(reason) => Status::Stuck(reason.into()),
        "PENDING" => Status::Queued(if reason == "None" { String::new() } else { reason.into() }),
        other => Status::Queued(other.into()),
    }
}

/// Reads `4-9,11%4`.
fn indices(text: &str) -> Option<Ranges> {
    Ranges::parse(text.trim_matches(['[', ']']).split('%').next()?)
}

pub(super) fn queue(reply: &Reply) -> Listing {
    rows(reply, reply.ok() && reply.stdout.contains("ARRAY_JOB_ID|"), |line| {
        match line.splitn(5, '|').collect::<Vec<_>>()[..] {
            [id, tasks, state, reason, name] if is_digits(id) => {
                Some(Listed::new(id, name, indices(tasks), status(state, reason)))
            }
            _ => None,
        }
    })
}

/// Reads rows of `JobID|State|JobName`. Running out of memory may show on a step's row alone.
pub(super) fn accounting(text: &str) -> Vec<Listed> {
    let mut found: Vec<Listed> = Vec::new();
    for line in text.lines() {
        let [id, state, name] = line.splitn(3, '|').collect::<Vec<_>>()[..] else { continue };
        let (job, tasks) = id.split_once('_').unwrap_or((id, ""));
        match found.last_mut() {
            Some(last) if id.contains('.') && state == "OUT_OF_MEMORY" && last.status != status("CANCELLED", "") => {
                last.status = status(state, "");
            }
            _ if id.contains('.') => {}
            _ => found.push(Listed::new(job, name, indices(tasks), status(state, ""))),
        }
    }
    found
}

impl Slurm {
    fn call(&self, argv: &[&str]) -> Call {
        // Without the variable, long lists of array indices are cut short.
        Call::new(argv.iter().copied())
            .args(self.cluster.iter().map(|name| format!("--clusters={name}")))
            .env("SLURM_BITSTR_LEN", "0")
    }

    fn squeue(&self) -> Call {
        self.call(&["squeue", "--all", &format!("--user={}", self.user), "--format=%F|%K|%T|%r|%j"])
    }
}

impl Dialect for Slurm {
    fn submit(&self, request: &Request<'_>) -> Call {
        Call { env: Vec::new(), ..self.call(&["sbatch", "--parsable"]).stdin(request.script) }
    }

    fn accepted(&self, reply: &Reply) -> Option<Submitted> {
        let (id, cluster) = sole(&reply.stdout, |line| {
            let line = line.strip_prefix("Submitted batch job ").unwrap_or(line);
            let (id, cluster) = line.split_once(';').or(line.split_once(" on cluster ")).unwrap_or((line, ""));
            (is_digits(id) && !cluster.contains(' ')).then_some((id, cluster))
        })?;
        Some(Submitted::Accepted {
            id: id.into(),
            place: Some(cluster.into()).filter(|_| !cluster.is_empty()),
            doubt: None,
        })
    }

    fn refusals(&self) -> &'static [Refusal] {
        &[
            ("Socket timed out", Submitted::Unclear),
            ("Zero Bytes were transmitted", Submitted::Unclear),
            ("Unexpected message received", Submitted::Unclear),
            ("connect failure", Submitted::Busy),
            ("Unable to contact slurm controller", Submitted::Unclear),
            ("temporarily unavailable", Submitted::Busy),
            ("temporarily unable", Submitted::Busy),
            ("in standby mode", Submitted::Busy),
            ("SubmitJob", Submitted::Limit),
            ("Invalid job array specification", Submitted::ArrayTooLarge),
        ]
    }

    fn list(&self, ask: Ask<'_>) -> Listing {
        queue(&ask(self.squeue()))
    }

    fn cancel(&self, targets: &[Target], only_queued: bool) -> Vec<Call> {
        let word = |target: &Target| {
            target.indices.as_ref().map_or(target.id.clone(), |some| format!("{}_[{some}]", target.id))
        };
        let scancel = self.call(&["scancel"]).args(only_queued.then_some("--state=PENDING"));
        scancel.for_each_batch_of(targets.iter().map(word).collect())
    }

    /// The controller remembers ended jobs for some minutes, with accounting or without.
    fn explain(&self, ask: Ask<'_>, ids: &[String], enough: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        let mut found = queue(&ask(self.squeue().args(["--states=all"]))).unwrap_or_default();
        if enough(&found) {
            return Some(found);
        }
        let jobs = format!("--jobs={}", ids.join(","));
        match ask(self.call(&["sacct", "--noheader", "--parsable2", "--format=JobID,State,JobName%100", &jobs]))
            .output()
        {
            Some(text) => found.extend(accounting(&text)),
            None if !found.iter().any(|job| ids.contains(&job.id)) => return None,
            None => {}
        }
        Some(found)
    }

    fn survey(&self, ask: Ask<'_>) -> Survey {
        let text = |call| ask(call).output().unwrap_or_default();
        let mut survey = Survey::default();
        let config = text(self.call(&["scontrol"]).args(["show", "config"]));
        // It bounds the highest index, and indices start at 1.
        survey.max_array =
            field(&config, "MaxArraySize").and_then(|size| size.parse::<u32>().ok()).map(|size| size.max(2) - 1);
        for line in text(self.call(&["sinfo", "-h", "-e", "-o", "%P|%l|%c|%m|%G"])).lines() {
            let [name, time, cpus, memory, gres] = line.split('|').collect::<Vec<_>>()[..] else { continue };
            let count =
                |kind: &str| kind.strip_prefix("gpu")?.split('(').next()?.rsplit(':').next()?.parse::<u32>().ok();
            let plain = name.trim_end_matches('*');
            if survey.partitions.iter().all(|known| known.name != plain) {
                survey.partitions.push(Partition {
                    name: plain.into(),
                    is_default: name != plain,
                    max_time: clock(time),
                    ..Partition::default()
                });
            }
            for known in survey.partitions.iter_mut().filter(|known| known.name == plain) {
                known.max_cpus = known.max_cpus.max(cpus.trim_end_matches('+').parse().ok());
                known.max_mem_mib = known.max_mem_mib.max(memory.trim_end_matches('+').parse().ok());
                known.max_gpus = known.max_gpus.max(Some(gres.split(',').filter_map(count).sum()));
            }
        }
        let sacctmgr = |what: &[&str]| text(Call::new(["sacctmgr", "-n", "-P", "show"]).args(what.iter().copied()));
        let mine =
            sacctmgr(&["assoc", &format!("user={}", self.user), "format=Account,Partition,QOS,DefaultQOS,MaxSubmit"]);
        let column = |at: usize| mine.lines().filter_map(move |line| line.split('|').nth(at));
        survey.max_queued = column(4).filter_map(|limit| limit.parse().ok()).max();
        for line in sacctmgr(&["qos", "format=Name,MaxWall,MaxSubmitPU,MaxJobsPU,Flags"]).lines() {
            if let [name, time, submit, ..] = line.split('|').collect::<Vec<_>>()[..]
                && column(2).any(|allowed| allowed.split(',').any(|level| level == name))
            {
                let is_default = column(3).any(|default| default == name);
                survey.levels.push(Level {
                    name: name.into(),
                    is_default,
                    max_time: clock(time),
                    max_queued: submit.parse().ok(),
                });
            }
        }
        survey
    }
}
