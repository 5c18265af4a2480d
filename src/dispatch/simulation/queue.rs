//! A scheduler that loses replies, fails listings and starts some scripts twice.

use std::path::PathBuf;

use super::{
    disk::{Actor, Host},
    omniscient, with,
};
use crate::{
    model::{Element, Error, Millis, Outcome, Ranges, Result, Token},
    scheduler::{Cluster, Listed, Request, Status, Submitted, Target, survey::Survey},
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Queued,
    Running(Actor),
    Ended(Millis, Option<Outcome>),
}

#[derive(Clone)]
pub(super) struct Allocation {
    pub(super) id: u32,
    pub(super) element: Element,
    pub(super) folder: PathBuf,
    pub(super) slots: u32,
    pub(super) greedy: bool,
    pub(super) restarts: u32,
    pub(super) stage: Stage,
    /// It has been told to end, for this cause.
    pub(super) doom: Option<Outcome>,
    /// A frozen controller takes a submission in only later.
    accepted_at: Millis,
    pub(super) starts_at: Millis,
    /// Since when the listings have left it out though it runs, as for a node given up for dead.
    pub(super) hidden_since: Option<Millis>,
}

impl Allocation {
    pub(super) fn is_live(&self) -> bool {
        !matches!(self.stage, Stage::Ended(..))
    }

    fn listed(&self) -> Listed {
        let status = match self.stage {
            Stage::Queued => Status::Queued(String::new()),
            Stage::Running(_) => Status::Running,
            Stage::Ended(_, cause) => Status::Ended(cause),
        };
        Listed::new(
            &self.id.to_string(),
            &self.element.token.job_name("sim"),
            Some(Ranges::one(self.element.index)),
            status,
        )
    }
}

pub(super) struct Queue(pub(super) Host);

impl Queue {
    fn answers(&self) -> Result<()> {
        let is_up = self.0.enter().is_ok() && with(|world| !world.is_down && !world.strikes(150));
        if is_up { Ok(()) } else { Err(Error::system("no answer")) }
    }
}

impl Cluster for Queue {
    fn list(&self, _: &[Token]) -> Result<Vec<Listed>> {
        with(|world| *world.listings.entry(self.0.0).or_default() += 1);
        self.answers()?;
        let listed = with(|world| {
            let shown =
                world.queue.iter().filter(|a| a.is_live() && a.accepted_at <= world.now && a.hidden_since.is_none());
            shown.map(Allocation::listed).collect()
        });
        // The reply can be old by the time that it is read.
        self.answers().map(|()| listed)
    }

    fn submit(&self, request: &Request<'_>) -> Submitted {
        if self.answers().is_err() {
            return Submitted::Busy("no answer".into());
        }
        let is_on_record = omniscient().book().unwrap().batches.contains_key(&request.token);
        let is_obsolete =
            || omniscient().book().unwrap().submissions.values().all(|submission| submission.key != request.token.key);
        assert!(
            request.name.contains(&request.token.to_string()) && (is_on_record || is_obsolete()),
            "guarantee 2: a call without an intent"
        );
        with(|world| {
            if world.queue.iter().filter(|allocation| allocation.is_live()).count() as u32 + request.shape.count
                > world.queue_limit
            {
                return Submitted::Limit("too many".into());
            }
            let is_unclear = world.strikes(200);
            let copies = if is_unclear { world.rng.u32(..2) } else { 1 + u32::from(world.strikes(100)) };
            let accepted_at = world.now + if is_unclear { world.rng.u64(..2) * world.rng.u64(..60_000) } else { 0 };
            let first = world.queue.len() as u32 + 1;
            for (id, index) in
                (first..first + copies).flat_map(|id| (1..=request.shape.count).map(move |index| (id, index)))
            {
                world.queue.push(Allocation {
                    id,
                    element: Element { token: request.token, index },
                    folder: request.path.parent().unwrap().into(),
                    slots: request.shape.slots,
                    greedy: request.shape.greedy,
                    restarts: 0,
                    stage: Stage::Queued,
                    doom: None,
                    accepted_at,
                    starts_at: accepted_at,
                    hidden_since: None,
                });
            }
            if is_unclear { Submitted::Unclear("timed out".into()) } else { Submitted::accepted(first.to_string()) }
        })
    }

    fn cancel(&self, targets: &[Target], only_queued: bool) -> Result<()> {
        self.answers()?;
        with(|world| {
            for allocation in &mut world.queue {
                let is_named = |target: &Target| {
                    target.id == allocation.id.to_string()
                        && target.indices.as_ref().is_none_or(|some| some.contains(allocation.element.index))
                };
                match allocation.stage {
                    _ if !targets.iter().any(is_named) => {}
                    Stage::Queued => allocation.stage = Stage::Ended(world.now, Some(Outcome::Cancelled)),
                    Stage::Running(_) if !only_queued => allocation.doom = Some(Outcome::Cancelled),
                    _ => {}
                }
            }
        });
        Ok(())
    }

    fn explain(&self, _: &[String], _: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        self.answers().ok()?;
        with(|world| {
            world.has_accounting.then(|| world.queue.iter().filter(|a| !a.is_live()).map(Allocation::listed).collect())
        })
    }

    fn survey(&self) -> Survey {
        Survey::default()
    }
}
