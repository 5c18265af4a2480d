//! A worker's real dealings with the registry, around jobs that only pretend to run.

use std::sync::Arc;

use super::{
    Run,
    disk::{Actor, Host},
    queue::Stage,
    with,
};
use crate::{
    model::{
        Attempt, Millis, Outcome, Reason, Result,
        attempt::{Payload, Usage},
    },
    registry::{Disk, claims::Identity, journal::Start, plan::Folder},
    worker::shift::{Next, Shift},
};

pub(super) struct Node {
    actor: Actor,
    /// Its place in the queue's list.
    at: usize,
    began: Millis,
    shift: Option<Shift>,
    running: Vec<(Start, usize)>,
    is_closing: bool,
}

impl Node {
    pub(super) fn new(actor: Actor, at: usize) -> Self {
        Self { actor, at, began: with(|world| world.now), shift: None, running: Vec::new(), is_closing: false }
    }

    fn is_dead(&self) -> bool {
        with(|world| world.disk.dead.contains(&self.actor))
    }

    fn end(&mut self, shift: &mut Shift, which: usize, outcome: Outcome) -> Result<()> {
        let (start, run) = self.running.remove(which);
        let now = with(|world| {
            world.runs[run].is_running = false;
            world.runs[run].has_succeeded = outcome == Outcome::Done;
            world.now
        });
        let result = if outcome == Outcome::Done { Payload::Inline(run.to_string().into()) } else { Payload::None };
        let usage = Some(Usage { elapsed_micros: 5000, ..Usage::default() });
        shift.end(&start, Attempt { outcome, result, usage, ..start.begun() }, now - self.began)?;
        with(|world| {
            let is_alive = !world.disk.dead.contains(&self.actor);
            world.runs[run].recorded_at =
                world.disk.journals.get(&self.actor).filter(|_| is_alive).map(|file| file.lock().unwrap().len());
        });
        Ok(())
    }

    fn begin(&self, start: Start) -> usize {
        with(|world| {
            let is_a_ghost = |run: &Run| world.queue[run.allocation].hidden_since.is_some();
            let mine = Run {
                job: start.job,
                actor: self.actor,
                allocation: self.at,
                is_running: true,
                has_succeeded: false,
                recorded_at: None,
            };
            for other in
                world.runs.iter().filter(|other| other.job == start.job && !is_a_ghost(other) && !is_a_ghost(&mine))
            {
                assert!(!other.is_running, "guarantee 1: job {} runs twice at once", start.job);
                assert!(
                    !(other.has_succeeded && other.recorded_at.is_some()),
                    "guarantee 1: job {} is done and runs again",
                    start.job
                );
            }
            world.runs.push(mine);
            world.runs.len() - 1
        })
    }

    /// Returns whether it goes on.
    fn work(&mut self, shift: &mut Shift) -> Result<bool> {
        let (allocation, now, roll) =
            with(|world| (world.queue[self.at].clone(), world.now - self.began, world.rng.u8(..10)));
        if allocation.doom.is_some() {
            shift.terminating(15)?;
            while !self.running.is_empty() {
                self.end(shift, 0, Outcome::Open)?;
            }
            return Ok(false);
        }
        if roll == 0 && shift.has_files() {
            shift.read_notices()?;
            shift.give_back_if_late(now)?;
            shift.sync()?;
        } else if let Some(killed) = self.running.iter().position(|(start, _)| shift.must_stop(start.job)) {
            self.end(shift, killed, Outcome::Cancelled)?;
        } else if !self.is_closing && self.running.len() < allocation.slots as usize {
            match shift.next(now)? {
                Next::Run(start, _) if !self.is_dead() => self.running.push((start, self.begin(start))),
                Next::Later(_) => {}
                Next::Drained if self.running.is_empty() => {
                    shift.folder.mark_drained(allocation.element.token);
                    self.is_closing = true;
                }
                _ => self.is_closing = true,
            }
        } else if !self.running.is_empty() {
            let fails = with(|world| world.strikes(100));
            self.end(
                shift,
                usize::from(roll) % self.running.len(),
                if fails { Outcome::Failed(Reason::Exit) } else { Outcome::Done },
            )?;
        }
        Ok(!self.is_closing || !self.running.is_empty())
    }

    /// One small step. Returns whether it lives on.
    pub(super) fn step(&mut self) -> bool {
        let allocation = with(|world| world.queue[self.at].clone());
        let Some(mut shift) = self.shift.take() else {
            let element = allocation.element;
            let restarts = allocation.restarts;
            let host = format!("node{}", self.actor % 3);
            let who = Identity {
                id: self.actor.into(),
                element,
                allocation: allocation.id.to_string(),
                restarts,
                host,
                since: self.began,
                memory: None,
            };
            let folder = Folder { disk: Disk(Arc::new(Host(self.actor))), path: allocation.folder };
            self.shift = Shift::begin(folder, who, allocation.slots, allocation.greedy).ok();
            return self.shift.is_some() || self.exit();
        };
        // As in the real worker, the jobs that run go on after an error, and no more are started.
        let goes_on = self.work(&mut shift).unwrap_or_else(|_| {
            self.is_closing = true;
            !self.running.is_empty()
        });
        if !goes_on || self.is_dead() {
            let _ = shift.finish();
            return self.exit();
        }
        self.shift = Some(shift);
        true
    }

    fn exit(&self) -> bool {
        with(|world| {
            if world.queue[self.at].stage == Stage::Running(self.actor) {
                let cause = world.queue[self.at].doom;
                world.end_allocation(self.at, cause, false);
            }
        });
        false
    }
}
