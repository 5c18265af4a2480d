//! IBM Spectrum LSF, and what OpenLava shares with it.

use super::{
    Listed, Request, Status, Submitted, Target, Traits,
    dialect::{Ask, Dialect, Listing, PLAIN, Refusal, rows, sole},
    runner::{Call, Reply},
    survey::{Partition, Survey, field},
};
use crate::{
    config::Kind,
    model::{Outcome, Ranges, Reason, value::is_digits},
};

pub(super) const TRAITS: Traits = Traits {
    lacks: &["qos", "nice"],
    caveats: &[
        (
            |job| job.mails("FAIL") && !job.mails("END"),
            "cannot mail failures alone, so FAIL mails at the end of every allocation",
        ),
        (
            |job| job.nodelist.iter().chain(&job.exclude).any(|hosts| hosts.contains('[')),
            "may not read a range of hosts such as n[1-4]; list them with commas",
        ),
    ],
    time_step: 60_000,
    index: "\"$LSB_JOBINDEX\"",
    element_id: "${LSB_JOBID}[$LSB_JOBINDEX]",
    job_id: "$LSB_JOBID",
    describe: "bjobs -l \"$LSB_JOBID\"",
    passes_environment: true,
    forgets_cancelled: true,
    limit_signal: Some(nix::sys::signal::Signal::SIGUSR2),
    quotes_paths: true,
    log_causes: &[
        ("TERM_RUNLIMIT", Outcome::Failed(Reason::Timeout)),
        ("TERM_CPULIMIT", Outcome::Failed(Reason::Timeout)),
        ("TERM_DEADLINE", Outcome::Failed(Reason::Timeout)),
        ("TERM_MEMLIMIT", Outcome::Failed(Reason::Memory)),
        ("TERM_PREEMPT", Outcome::Failed(Reason::Preempted)),
        ("TERM_LOAD", Outcome::Failed(Reason::Preempted)),
        ("TERM_ZOMBIE", Outcome::Failed(Reason::Node)),
        ("TERM_OWNER", Outcome::Cancelled),
        ("TERM_ADMIN", Outcome::Cancelled),
        ("TERM_FORCE_", Outcome::Cancelled),
    ],
    ..PLAIN
};

pub(super) const REFUSALS: &[Refusal] = &[
    ("Pending job threshold reached", Submitted::Limit),
    ("Job array index too large", Submitted::ArrayTooLarge),
    ("Connection refused", Submitted::Busy),
    ("LIM is down", Submitted::Busy),
    ("LSF is down", Submitted::Busy),
    ("Cannot connect to LSF", Submitted::Busy),
    ("not responding", Submitted::Unclear),
    ("Failed in sending/receiving a message", Submitted::Unclear),
    ("LSF is processing your request", Submitted::Unclear),
];

pub(super) struct Lsf {
    pub(super) script_on_stdin: bool,
}

/// Without the variable, the commands retry for ever while the server is away.
pub(super) fn call(argv: &[&str]) -> Call {
    Call::new(argv.iter().copied()).env("LSB_NTRIES", "1")
}

pub(super) fn accepted(reply: &Reply) -> Option<Submitted> {
    sole(&reply.stdout, |line| line.strip_prefix("Job <")?.split_once("> is submitted to ").map(|(id, _)| id))
        .map(Submitted::accepted)
}

/// An element's index can stand in a column of its own, after the id or after the name.
pub(super) fn job(id: &str, index: &str, state: &str, name: &str, reason: &str) -> Option<Listed> {
    let bracketed = |text: &str| Ranges::parse(text.strip_suffix(']')?.rsplit_once('[')?.1);
    let indices = Ranges::parse(index).filter(|_| index != "0").or_else(|| bracketed(id)).or_else(|| bracketed(name));
    let status = match state {
        "DONE" | "EXIT" | "PDONE" | "PERR" | "POST_DONE" | "POST_ERR" => {
            Status::Ended(super::cause_in_log(Kind::Lsf, reason))
        }
        "RUN" | "USUSP" | "SSUSP" | "UNKWN" | "ZOMBI" => Status::Running,
        "PEND" => Status::Queued(String::new()),
        other => Status::Queued(format!("state {other}")),
    };
    let id = id.split('[').next().filter(|id| is_digits(id))?;
    Some(Listed::new(id, name, indices, status))
}

/// The exit code for "no jobs" depends on the site, so the text decides.
pub(super) fn is_empty(reply: &Reply) -> bool {
    reply.says("No unfinished job found") || reply.says("No job found")
}

pub(super) fn cancel(targets: &[Target]) -> Vec<Call> {
    // The id 0 would mean every job.
    let words = targets
        .iter()
        .filter(|target| target.id != "0")
        .flat_map(|target| target.words(|run| format!("{}[{run}]", target.id)));
    call(&["bkill"]).for_each_batch_of(words.collect())
}

pub(super) fn survey(ask: Ask<'_>) -> Survey {
    let parameters = ask(call(&["bparams", "-l"])).stdout;
    let mut survey = Survey {
        max_array: field(&parameters, "MAX_JOB_ARRAY_SIZE").and_then(|size| size.parse().ok()),
        ..Survey::default()
    };
    for queue in ask(call(&["bqueues", "-l"])).stdout.split("QUEUE: ").skip(1) {
        let name = queue.split_whitespace().next().unwrap_or_default();
        // A default limit may come before the maximum.
        let limit = queue
            .rsplit_once("RUNLIMIT")
            .and_then(|(_, rest)| rest.split_once(" min")?.0.split_whitespace().last()?.parse::<f64>().ok());
        let is_default = field(&parameters, "DEFAULT_QUEUE").and_then(|names| names.split(' ').next()) == Some(name);
        let max_time = limit.map(|minutes| (minutes * 60_000.0) as u64);
        survey.partitions.push(Partition { name: name.into(), is_default, max_time, ..Partition::default() });
    }
    survey
}

pub(super) fn queue(reply: &Reply) -> Listing {
    rows(reply, is_empty(reply), |line| match line.split('^').collect::<Vec<_>>()[..] {
        [id, index, state, name] => job(id, index, state, name, ""),
        [id, index, state, name, .., reason] => job(id, index, state, name, reason),
        _ => None,
    })
}

impl Dialect for Lsf {
    fn submit(&self, request: &Request<'_>) -> Call {
        if self.script_on_stdin {
            call(&["bsub"]).stdin(request.script)
        } else {
            call(&["bsub", &request.path.to_string_lossy()])
        }
    }

    fn accepted(&self, reply: &Reply) -> Option<Submitted> {
        accepted(reply)
    }

    fn refusals(&self) -> &'static [Refusal] {
        REFUSALS
    }

    fn list(&self, ask: Ask<'_>) -> Listing {
        queue(&ask(call(&["bjobs", "-noheader", "-o", "jobid jobindex stat job_name delimiter='^'"])))
    }

    fn cancel(&self, targets: &[Target], _: bool) -> Vec<Call> {
        cancel(targets)
    }

    fn explain(&self, ask: Ask<'_>, _: &[String], _: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        queue(&ask(call(&["bjobs", "-a", "-noheader", "-o", "jobid jobindex stat job_name exit_reason delimiter='^'"])))
            .ok()
    }

    fn survey(&self, ask: Ask<'_>) -> Survey {
        let mut survey = survey(ask);
        let conf = ask(Call::new(["sh", "-c", "cat \"$LSF_ENVDIR/lsf.conf\""])).output();
        let unit = conf
            .as_deref()
            .map(|conf| field(conf, "LSF_UNIT_FOR_LIMITS").unwrap_or("KB").trim_matches('"').to_uppercase());
        let unit = unit.and_then(|unit| ["KB", "MB", "GB"].into_iter().find(|known| known.starts_with(&unit)));
        survey.own.extend(unit.map(|unit| ("memory_unit", unit.into())));
        survey
    }
}
