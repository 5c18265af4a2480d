//! What TORQUE and PBS Pro share.

use super::{
    Listed, Status, Submitted, Traits,
    dialect::{Ask, PLAIN, sole},
    runner::{Call, Reply},
    survey::{Partition, Survey, clock, field},
};
use crate::model::{Outcome, Ranges, Reason, value::is_digits};

pub(super) const TRAITS: Traits = Traits {
    lacks: &["qos", "nodelist", "exclude", "comment", "deadline"],
    caveats: &[(
        |job| job.constraint.as_ref().is_some_and(|text| text.contains(['|', '(', '!', '<', '>'])),
        "joins the parts of a constraint only with &; anything else is passed on as typed",
    )],
    element_id: "$PBS_JOBID",
    job_id: "$PBS_JOBID",
    describe: "qstat -f \"$PBS_JOBID\"",
    forgets_cancelled: true,
    log_causes: &[
        ("job killed: walltime", Outcome::Failed(Reason::Timeout)),
        ("job killed: cput", Outcome::Failed(Reason::Timeout)),
        ("job killed: mem", Outcome::Failed(Reason::Memory)),
        ("job killed: vmem", Outcome::Failed(Reason::Memory)),
        ("Cgroup mem limit exceeded", Outcome::Failed(Reason::Memory)),
    ],
    ..PLAIN
};

pub(super) fn accepted(reply: &Reply) -> Option<Submitted> {
    let is_id = |line: &&str| {
        let (number, server) = line.split_once('.').unwrap_or((line, ""));
        is_digits(number.trim_end_matches("[]"))
            && server.chars().all(|c| c.is_ascii_alphanumeric() || "._-@".contains(c))
    };
    sole(&reply.stdout, |line| Some(line).filter(is_id)).map(Submitted::accepted)
}

/// `13[2].vm` is the element 2 of `13[].vm`.
pub(super) fn job(id: &str, name: &str, status: Status) -> Listed {
    match id.split_once('[').and_then(|(number, rest)| Some((number, rest.split_once(']')?))) {
        Some((number, (index, server))) => {
            Listed::new(&format!("{number}[]{server}"), name, Ranges::parse(index), status)
        }
        None => Listed::new(id, name, None, status),
    }
}

pub(super) fn elements_of(id: &str, indices: Ranges) -> String {
    id.replacen("[]", &format!("[{indices}]"), 1)
}

pub(super) fn unfinished(state: &str, comment: Option<&str>) -> Status {
    match (state, comment) {
        ("R" | "E" | "S" | "U", _) => Status::Running,
        (_, Some(comment)) if comment.starts_with("Can Never Run") => Status::Stuck(comment.into()),
        ("Q" | "B", _) => {
            Status::Queued(comment.filter(|comment| comment.starts_with("Not Running")).unwrap_or_default().into())
        }
        _ => Status::Queued(format!("state {state}")),
    }
}

pub(super) fn survey(ask: Ask<'_>, array_key: &str) -> Survey {
    let server = ask(Call::new(["qstat", "-B", "-f"])).stdout;
    let mut survey =
        Survey { max_array: field(&server, array_key).and_then(|size| size.parse().ok()), ..Survey::default() };
    for queue in ask(Call::new(["qstat", "-Q", "-f"])).stdout.split("Queue: ").skip(1) {
        let name = queue.split_whitespace().next().unwrap_or_default();
        let is_default = field(&server, "default_queue") == Some(name);
        let max_time = field(queue, "resources_max.walltime").and_then(clock);
        survey.partitions.push(Partition { name: name.into(), is_default, max_time, ..Partition::default() });
    }
    survey
}
