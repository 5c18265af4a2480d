//! TORQUE.

use super::{
    Listed, Request, Status, Submitted, Target, Traits,
    dialect::{Ask, Dialect, Listing, Refusal, element, records, whole_elements},
    pbs,
    runner::{Call, Reply},
    survey::Survey,
};
use crate::model::{Outcome, Ranges, Reason};

pub(super) const TRAITS: Traits = Traits { index: "\"$PBS_ARRAYID\"", lists_gradually: true, ..pbs::TRAITS };

pub(super) struct Torque {
    pub(super) user: String,
}

/// `-u` would turn the XML into a table, so everyone's jobs are listed and the user's picked out.
pub(super) fn queue(reply: &Reply, user: &str) -> Listing {
    // Older versions print nothing when there are no jobs.
    if !(reply.is_silent() || (reply.ok() && reply.stdout.contains("</Data>"))) {
        return Err(reply.problem());
    }
    let read = |job: &str| {
        let status = match (element(job, "job_state")?, element(job, "exit_status")) {
            ("C", Some("-11" | "-12")) => Status::Ended(Some(Outcome::Failed(Reason::Timeout))),
            ("C", Some("-10")) => Status::Ended(Some(Outcome::Failed(Reason::Memory))),
            ("C", Some("271") | None) => Status::Ended(Some(Outcome::Cancelled)),
            ("C", _) => Status::Ended(None),
            (state, _) => pbs::unfinished(state, element(job, "comment")),
        };
        Some(pbs::job(element(job, "Job_Id")?, element(job, "Job_Name")?, status))
    };
    let owner = format!("<Job_Owner>{user}@");
    let is_mine = |job: &&str| job.contains(&owner) || !job.contains("<Job_Owner>");
    match whole_elements(&reply.stdout, "Job") {
        Some(jobs) if !jobs.is_empty() && !jobs.iter().any(is_mine) => Ok(Vec::new()),
        jobs => records(reply, jobs.map(|jobs| jobs.into_iter().filter(is_mine).collect()), read),
    }
}

impl Dialect for Torque {
    fn submit(&self, request: &Request<'_>) -> Call {
        Call::new(["qsub"]).stdin(request.script)
    }

    fn accepted(&self, reply: &Reply) -> Option<Submitted> {
        pbs::accepted(reply)
    }

    fn refusals(&self) -> &'static [Refusal] {
        &[
            ("Maximum number of jobs already in queue", Submitted::Limit),
            ("array size too large", Submitted::ArrayTooLarge),
            ("cannot connect to server", Submitted::Busy),
            ("could not connect to trqauthd", Submitted::Busy),
            ("End of File", Submitted::Unclear),
        ]
    }

    fn list(&self, ask: Ask<'_>) -> Listing {
        queue(&ask(Call::new(["qstat", "-x", "-t"])), &self.user)
    }

    fn cancel(&self, targets: &[Target], _: bool) -> Vec<Call> {
        let singly = |target: &Target| match &target.indices {
            Some(indices) => indices.iter().map(|index| pbs::elements_of(&target.id, Ranges::one(index))).collect(),
            None => vec![target.id.clone()],
        };
        Call::new(["qdel"]).for_each_batch_of(targets.iter().flat_map(singly).collect())
    }

    /// Finished jobs stay in the ordinary listing for a while.
    fn explain(&self, ask: Ask<'_>, _: &[String], _: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        self.list(ask).ok()
    }

    fn survey(&self, ask: Ask<'_>) -> Survey {
        pbs::survey(ask, "max_job_array_size")
    }
}
