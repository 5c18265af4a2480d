//! Fills the worker's free slots with the jobs that come next.

use std::{os::fd::AsFd, time::Instant};

use nix::{sys::signal::Signal, unistd::Pid};

use super::{Intake, Supervisor};
use crate::{
    model::{Attempt, Context, Error, Millis, Outcome, Reason, Result, command::Scope},
    registry::{
        journal::Start,
        output::Stream,
        plan::{Plan, Task},
    },
    worker::{
        guard::{Guard, Scratch},
        job::Job,
        launch,
        memory::MemoryWatch,
        process,
        shift::Next,
    },
};

/// For a job that starts now: when to warn it, with what, and whether that is of its own time limit.
fn warning(plan: &Plan, now: Millis) -> Option<(Millis, Signal, bool)> {
    let signal = plan.resources.warn_signal.as_ref()?.parse().ok()?;
    let ahead = |limit: Millis| limit.saturating_sub(plan.resources.warning(limit));
    let of_its_limit = plan.job_limit().map(|limit| (now + ahead(limit), true));
    let of_walltime = plan.walltime().map(|time| (ahead(time), false)).filter(|(at, _)| *at > now);
    let (at, is_own_limit) = of_its_limit.into_iter().chain(of_walltime).min().unwrap_or((Millis::MAX, false));
    Some((at, signal, is_own_limit))
}

impl Supervisor {
    pub(super) fn fill_slots(&mut self) {
        // Jobs that cannot start take no slot, so the loop is bounded to keep signals heard.
        for _ in 0..self.slots.len().max(16) {
            let now = self.now();
            let held_until = self.jobs().map(|job| self.doubt_about(job)).max().unwrap_or(0).max(self.doubt_until);
            match self.intake {
                Intake::Drained | Intake::Closed => return,
                Intake::PausedUntil(at) if now < at => return,
                _ if now < held_until => return self.intake = Intake::PausedUntil(held_until),
                _ => self.intake = Intake::Open,
            }
            let Some(slot) = self.slots.iter().position(Option::is_none) else { return };
            match self.shift.next(now) {
                Ok(Next::Run(start, task)) => {
                    if let Err((reason, error)) = self.start(slot, start, &task) {
                        self.fail_to_start(&start, reason, &error);
                    }
                }
                Ok(Next::Later(at)) => self.intake = Intake::PausedUntil(at),
                Ok(Next::Enough) => self.intake = Intake::Closed,
                Ok(Next::Drained) => {
                    self.intake = Intake::Drained;
                    let command = self
                        .when_drained
                        .take()
                        .filter(|_| self.shift.folder.mark_drained(self.shift.who.element.token));
                    let helper = command.and_then(|mut command| command.spawn().ok());
                    self.helper = helper.map(|child| Pid::from_raw(child.id() as i32)).or(self.helper);
                }
                Err(error) => self.check(Err(error)),
            }
        }
    }

    fn fail_to_start(&mut self, start: &Start, reason: Reason, error: &Error) {
        let line = format!("qsweep: {error}\n");
        self.shift.output().map(|output| output.append(start.job, start.attempt, Stream::Stderr, line.as_bytes()));
        self.record(
            start,
            Attempt {
                outcome: Outcome::Failed(reason),
                message: error.message().into(),
                finished: Some(start.at),
                ..start.begun()
            },
        );
    }

    fn make_tools(&self) -> Result<(Guard, Scratch, MemoryWatch)> {
        // The task that writes the result of a job with several nodes may not be on this one.
        let temporary = std::env::temp_dir();
        let shared = self.shift.folder.path.as_path();
        let parents = [temporary.as_path(), "/tmp".as_ref(), shared];
        let scratch = Scratch::new(&parents[if self.shift.plan.resources.tasks() > 1 { 2 } else { 0 }..])?;
        Ok((Guard::start(&self.mark, &scratch)?, scratch, MemoryWatch::new()))
    }

    fn start(&mut self, slot: usize, start: Start, task: &Task) -> Result<(), (Reason, Error)> {
        let setup = |error| (Reason::Setup, error);
        let tools = self.tools.take().map_or_else(|| self.make_tools(), Ok).map_err(setup)?;
        let now = self.now();
        let (guard, scratch, _) = self.tools.insert(tools);
        let plan = &self.shift.plan;
        let result = scratch.0.join(format!("result-{}", task.job));
        let (resources, places) = (&plan.resources, &self.shift.folder);
        let scope = Scope {
            job: task.job,
            def: &task.def,
            names: &plan.names,
            attempt: start.attempt,
            cpus: resources.cpus(),
            places,
        };
        let launcher = self.starter.launcher(self.shift.command(task)).map_err(setup)?;
        let invocation = launch::prepare(launcher, &scope, resources, &result)?;
        let instance_dir = invocation.instance_dir.clone();
        let pipe = || process::pipe().doing(|| "make a pipe").map_err(setup);
        let (stdout, to_stdout) = pipe()?;
        let (stderr, to_stderr) = pipe()?;
        let clock = Instant::now();
        let pid = self
            .starter
            .start(invocation, resources.gpus, slot, [to_stdout.as_fd(), to_stderr.as_fd()])
            .map_err(setup)?;
        guard.note(slot, Some(pid));
        let mut job = Job::new(start, pid, (now, clock), [stdout, stderr], plan.log_limit, result);
        job.instance_dir = instance_dir;
        job.warn_at = warning(plan, now);
        self.slots[slot] = Some(job);
        Ok(())
    }
}
