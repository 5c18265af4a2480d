//! PBS Pro and OpenPBS.

use super::{
    Listed, Request, Status, Submitted, Target, Traits,
    dialect::{Ask, Dialect, Listing, Refusal, records},
    pbs,
    runner::{Call, Reply},
    survey::{Survey, field},
};
use crate::model::{Outcome, Reason};

pub(super) const TRAITS: Traits =
    Traits { index: "\"$PBS_ARRAY_INDEX\"", drops_dependants: true, quotes_paths: true, ..pbs::TRAITS };

pub(super) struct PbsPro {
    pub(super) user: String,
}

/// An empty listing is no output at all, so it must not pass where a wrapper has lost the exit code.
fn is_unreached(reply: &Reply) -> bool {
    reply.stderr.contains("cannot connect to server")
}

/// Reads `qstat -f -w`. Its JSON form is not used, since any job's name or variables can make that invalid.
pub(super) fn queue(reply: &Reply) -> Listing {
    // A job that has ended since it was named fails the command, and the others are still printed.
    let is_gone = |line: &str| line.contains("Unknown Job Id") || line.contains("Job has finished");
    let only_gone = !reply.stderr.trim().is_empty() && reply.stderr.lines().all(is_gone);
    let is_listing = reply.stdout.contains("Job Id: ") || reply.stdout.trim().is_empty();
    if !(reply.ok() || only_gone) || !is_listing || is_unreached(reply) {
        return Err(reply.problem());
    }
    let read = |job: &str| {
        let status = match (field(job, "job_state")?, field(job, "Exit_status"), field(job, "substate")) {
            ("F" | "X", Some("-29"), _) => Status::Ended(Some(Outcome::Failed(Reason::Timeout))),
            ("F" | "X", Some("271"), _) | ("F" | "X", None, Some("91")) => Status::Ended(Some(Outcome::Cancelled)),
            ("F" | "X", ..) => Status::Ended(None),
            (state, ..) => pbs::unfinished(state, field(job, "comment")),
        };
        Some(pbs::job(job.split_whitespace().next()?, field(job, "Job_Name")?, status))
    };
    let text = format!("\n{}", reply.stdout);
    let mut jobs = records(reply, Some(text.split("\nJob Id: ").skip(1).collect()), read)?;
    // An array's own row tells why its elements wait, and nothing of which are left.
    for parent in jobs.iter().filter(|job| job.indices.is_none() && job.id.contains("[]")).cloned().collect::<Vec<_>>()
    {
        let elements = jobs.iter_mut().filter(|job| job.id == parent.id && job.indices.is_some());
        let inherit = |job: &mut Listed| {
            if matches!(job.status, Status::Queued(_)) && parent.is_live() {
                job.status = parent.status.clone();
            }
        };
        if elements.map(inherit).count() > 0 {
            jobs.retain(|job| *job != parent);
        }
    }
    Ok(jobs)
}

fn describe(ask: Ask<'_>, options: &[&str], ids: Vec<String>) -> Listing {
    let calls = Call::new(["qstat", "-f", "-w", "-t"]).args(options.iter().copied()).for_each_batch_of(ids);
    Ok(calls.into_iter().map(|call| queue(&ask(call))).collect::<Result<Vec<_>, _>>()?.concat())
}

impl Dialect for PbsPro {
    fn submit(&self, request: &Request<'_>) -> Call {
        Call::new(["qsub"]).stdin(request.script)
    }

    fn accepted(&self, reply: &Reply) -> Option<Submitted> {
        pbs::accepted(reply)
    }

    fn refusals(&self) -> &'static [Refusal] {
        &[
            ("would exceed", Submitted::Limit),
            ("Maximum number of jobs", Submitted::Limit),
            ("exceeds server or queue size limit", Submitted::ArrayTooLarge),
            ("cannot connect to server", Submitted::Busy),
            ("Couldn't connect to cluster", Submitted::Busy),
        ]
    }

    /// Asked without ids, `qstat` would describe every job on the cluster.
    fn list(&self, ask: Ask<'_>) -> Listing {
        let reply = ask(Call::new(["qselect", "-u", &self.user]));
        let is_id = |line: &&str| line.starts_with(|c: char| c.is_ascii_digit()) && !line.contains(' ');
        let ids: Vec<String> = reply.stdout.lines().map(str::trim).filter(is_id).map(String::from).collect();
        // Text without ids may be a site's notice above an empty queue. It is believed if the server answers.
        let is_up = || ask(Call::new(["qstat", "-B", "-f"])).stdout.contains("server_state = ");
        if !reply.ok() || is_unreached(&reply) || (ids.is_empty() && !reply.stdout.trim().is_empty() && !is_up()) {
            return Err(reply.problem());
        }
        describe(ask, &[], ids)
    }

    fn cancel(&self, targets: &[Target], _: bool) -> Vec<Call> {
        let words = targets.iter().flat_map(|target| target.words(|run| pbs::elements_of(&target.id, run)));
        Call::new(["qdel"]).for_each_batch_of(words.collect())
    }

    fn explain(&self, ask: Ask<'_>, ids: &[String], _: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        describe(ask, &["-x"], ids.to_vec()).ok()
    }

    fn survey(&self, ask: Ask<'_>) -> Survey {
        pbs::survey(ask, "max_array_size")
    }
}
