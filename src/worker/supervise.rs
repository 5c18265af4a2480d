//! The worker's loop: one thread that sleeps until a job prints or ends, a signal comes, or something is due.

mod intake;

use std::{
    io,
    os::fd::AsFd,
    process::Command,
    time::{Duration, Instant},
};

use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        signal::{SigSet, Signal},
        signalfd::{SfdFlags, SignalFd},
    },
    unistd::Pid,
};

use super::{
    guard::{Guard, Scratch},
    health::PROOF,
    job::{Cause, Job},
    launch::Starter,
    memory::{self, MemoryWatch},
    process,
    shift::Shift,
};
use crate::{
    model::{Attempt, Context, Element, Error, Millis, Outcome, Result, attempt::Span},
    registry::{claims::Identity, journal::Start, machine, plan::Folder},
};

/// The signals by which schedulers end an allocation.
const ENDING: [Signal; 5] = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR2, Signal::SIGXCPU];
const SYNC_EVERY: Millis = 1000;
/// A job's pipes are left alone for this long, so that a very short job wakes the worker only once.
const YOUTH: Millis = 10;
/// How long output may trail a job's end, as it does through `tee`.
const DRAIN: Millis = 200;
/// A scheduler signals the jobs and the worker one after the other. A job that may have been hit waits this long
/// for its verdict, in case the worker is next.
const DOUBT: Millis = 1500;
/// How long a full disk is waited for before the records are given up.
const DISK_PATIENCE: u32 = 20;

pub(crate) struct Assignment {
    pub(crate) folder: Folder,
    pub(crate) element: Element,
    pub(crate) allocation: String,
    pub(crate) restarts: u32,
    pub(crate) host: Option<String>,
    pub(crate) slots: u32,
    pub(crate) greedy: bool,
    /// Of the walltime, before the worker started.
    pub(crate) spent: Millis,
    /// Run by the first worker to find no job left. It cancels the allocations still queued.
    pub(crate) when_drained: Option<Command>,
}

#[derive(Clone, Copy, PartialEq)]
enum Intake {
    Open,
    PausedUntil(Millis),
    /// Until a job ends, when others may have given jobs back.
    Drained,
    Closed,
}

/// Times are milliseconds since the allocation began.
struct Supervisor {
    shift: Shift,
    starter: Starter,
    signals: SignalFd,
    mark: String,
    /// Made for the first job.
    tools: Option<(Guard, Scratch, MemoryWatch)>,
    slots: Vec<Option<Job>>,
    intake: Intake,
    origin: (Instant, Millis),
    when_drained: Option<Command>,
    helper: Option<Pid>,
    is_terminating: bool,
    /// Slurm and LSF send SIGCONT ahead of the signal that ends an allocation.
    doubt_until: Millis,
    near_limit_at: Option<Millis>,
    notices_at: Millis,
    sync_at: Option<Millis>,
    all_succeeded: bool,
    error: Option<Error>,
    buffer: Vec<u8>,
}

/// Runs jobs until none is left for this allocation. True if they all succeeded.
pub(crate) fn run(assignment: Assignment) -> Result<bool> {
    let Assignment { folder, element, allocation, restarts, host, slots, greedy, spent, when_drained } = assignment;
    let mask = SigSet::from_iter(ENDING.into_iter().chain([
        Signal::SIGCHLD,
        Signal::SIGCONT,
        Signal::SIGUSR1,
        Signal::SIGXFSZ,
    ]));
    mask.thread_block().doing(|| "block signals")?;
    let signals =
        SignalFd::with_flags(&mask, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK).doing(|| "watch for signals")?;
    let id = machine::random();
    let host = host.filter(|host| !host.is_empty()).unwrap_or_else(machine::host_name);
    let who =
        Identity { id, element, allocation, restarts, host, since: machine::now(), memory: memory::granted(slots) };
    let mark = format!("{}:{}:{id:x}", element.token, std::process::id());
    let origin = (Instant::now(), spent);
    let starter = Starter::new(slots, &mark)?;
    let shift = Shift::begin(folder, who, slots, greedy)?;
    let walltime = shift.plan.walltime();
    let supervisor = Supervisor {
        when_drained: when_drained
            .filter(|_| shift.plan.has_walltime && shift.plan.spreads && shift.plan.chunk.is_none()),
        near_limit_at: walltime.map(|limit| limit.saturating_sub((limit / 20).clamp(2000, 60_000))),
        slots: (0..slots).map(|_| None).collect(),
        intake: Intake::Open,
        tools: None,
        helper: None,
        is_terminating: false,
        doubt_until: 0,
        notices_at: 0,
        sync_at: None,
        all_succeeded: true,
        error: None,
        buffer: vec![0; 1 << 16],
        shift,
        starter,
        signals,
        mark,
        origin,
    };
    supervisor.run()
}

impl Supervisor {
    fn now(&self) -> Millis {
        self.origin.1 + self.origin.0.elapsed().as_millis() as Millis
    }

    fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.slots.iter().flatten()
    }

    /// After trouble with the registry the running jobs go on, but no more are started.
    fn check(&mut self, result: Result<()>) {
        if let Err(error) = result {
            self.intake = Intake::Closed;
            self.error.get_or_insert(error);
        }
    }

    fn run(mut self) -> Result<bool> {
        loop {
            self.read_signals();
            self.reap();
            self.keep_time();
            self.conclude_jobs(false);
            self.fill_slots();
            let is_idle = self.jobs().next().is_none() && matches!(self.intake, Intake::Drained | Intake::Closed);
            if is_idle {
                break;
            }
            self.sleep()?;
        }
        let _scratch = self.tools.take().map(|(guard, scratch, _)| (guard.dismiss(), scratch));
        let mut written = self.shift.finish();
        for _ in 0..DISK_PATIENCE {
            if written.as_ref().is_err_and(|error| !error.is_missing()) {
                std::thread::sleep(Duration::from_secs(1));
                written = self.shift.sync();
            }
        }
        self.helper.into_iter().for_each(|helper| _ = nix::sys::wait::waitpid(helper, None));
        if !self.shift.has_files() && self.error.is_none() && !self.is_terminating {
            self.shift.folder.remove_empty_log(self.shift.who.element);
        }
        written.and(self.error.map_or(Ok(self.all_succeeded && !self.is_terminating), Err))
    }

    fn read_signals(&mut self) {
        while let Ok(Some(info)) = self.signals.read_signal() {
            match Signal::try_from(info.ssi_signo as i32) {
                Ok(Signal::SIGCONT) if self.shift.plan.has_walltime => self.doubt_until = self.now() + DOUBT,
                Ok(signal) if ENDING.contains(&signal) && !self.is_terminating => self.terminate(Some(signal)),
                _ => {}
            }
        }
    }

    /// Without a signal it has no cause to put on record, and its jobs count as lost.
    fn terminate(&mut self, signal: Option<Signal>) {
        self.conclude_jobs(true);
        self.is_terminating = true;
        self.intake = Intake::Closed;
        self.near_limit_at = None;
        let deadline = self.now() + self.shift.plan.kill_grace;
        self.slots.iter_mut().flatten().for_each(|job| job.stop(Cause::Terminated, deadline));
        self.write_tails();
        let written = signal.map_or(Ok(()), |signal| self.shift.terminating(signal as i32));
        self.check(written);
    }

    /// The worker may be killed at any moment from here on.
    fn write_tails(&mut self) {
        if let Some(output) = self.shift.output() {
            self.slots.iter_mut().flatten().for_each(|job| job.write_tails(output));
        }
    }

    fn reap(&mut self) {
        while let Some((pid, exit)) = process::reap() {
            let now = self.now();
            self.helper.take_if(|helper| *helper == pid);
            // A signal that came with the job's end decides what that end means.
            self.read_signals();
            let job = self.slots.iter_mut().flatten().find(|job| job.pid == pid && job.exit.is_none());
            if let (Some(job), Some(output)) = (job, self.shift.output()) {
                job.reaped(exit, now);
                job.drain(output, &mut self.buffer);
            }
        }
    }

    fn keep_time(&mut self) {
        let now = self.now();
        let limit = self.shift.plan.job_limit();
        let grace = self.shift.plan.kill_grace;
        if now >= self.notices_at && self.shift.has_files() && !self.is_terminating {
            self.notices_at = now + if self.shift.plan.has_walltime { 3000 } else { 1000 };
            // With its submission removed or moved, the jobs could no longer be stopped.
            if self.shift.read_notices().is_err_and(|error| error.is(io::ErrorKind::NotFound)) {
                self.terminate(None);
            }
            if self.jobs().any(|job| now > job.began + PROOF) {
                self.shift.note_good_host();
            }
        }
        for job in self.slots.iter_mut().flatten().filter(|job| job.exit.is_none()) {
            if self.shift.must_stop(job.start.job) {
                job.stop(Cause::Killed, now + grace);
            }
            if job.warn_at.is_some_and(|(at, ..)| now >= at) {
                job.warn();
            }
            if let Some(limit) = limit.filter(|limit| now >= job.began + limit) {
                job.stop(Cause::Timeout(limit), now + grace);
            }
            if job.kill_at.take_if(|at| now >= *at).is_some() {
                job.signal(Signal::SIGKILL);
            }
        }
        if self.near_limit_at.take_if(|at| now >= *at).is_some() {
            self.write_tails();
            let written = self.shift.near_limit();
            self.check(written);
        }
        let given = self.shift.give_back_if_late(now);
        self.check(given);
        if self.sync_at.take_if(|at| now >= *at).is_some() {
            let synced = self.shift.sync();
            self.check(synced);
        }
    }

    /// Until when the end of a job may yet turn out to be the scheduler's doing.
    fn doubt_about(&self, job: &Job) -> Millis {
        let Some((exit, _, at)) = job.exit.filter(|_| job.cause.is_none() && self.shift.plan.has_walltime) else {
            return 0;
        };
        let signal = exit.fatal_signal().and_then(|number| Signal::try_from(number).ok());
        let was_hit = signal.is_some_and(|signal| signal == Signal::SIGKILL || ENDING.contains(&signal));
        if was_hit { at + DOUBT } else { self.doubt_until.min(at + DOUBT) }
    }

    fn verdict_at(&self, job: &Job) -> Option<Millis> {
        let drained = if job.pipes.iter().all(Option::is_none) { 0 } else { job.exit?.2 + DRAIN };
        job.exit.map(|_| drained.max(self.doubt_about(job)))
    }

    fn record(&mut self, start: &Start, mut attempt: Attempt) {
        let end = self.shift.output().map_or(0, |output| output.written());
        let is_whole = self.shift.output().is_some_and(|output| output.offset() == end);
        attempt.output = Some(Span { worker: self.shift.who.id, start: start.output, end: is_whole.then_some(end) });
        self.all_succeeded &= attempt.outcome == Outcome::Done;
        let written = self.shift.end(start, attempt, self.now());
        self.check(written);
    }

    /// With `hurry`, jobs that are only draining are concluded at once.
    fn conclude_jobs(&mut self, hurry: bool) {
        for slot in 0..self.slots.len() {
            let now = self.now();
            let is_due = |job: &Job| {
                self.verdict_at(job).is_some_and(|at| now >= if hurry { self.doubt_about(job) } else { at })
            };
            let Some(start) = self.slots[slot].as_ref().filter(|job| is_due(job)).map(|job| job.start) else {
                continue;
            };
            let job = self.slots[slot].take();
            let running: Vec<_> = self.jobs().map(|job| (job.start.job, job.pid)).collect();
            let (Some(job), Some((guard, _, memory)), Some(output)) = (job, &mut self.tools, self.shift.output())
            else {
                continue;
            };
            let attempt = job.conclude(output, memory, &mut self.buffer);
            guard.note(slot, None);
            guard.kill_strays(&running);
            self.record(&start, attempt);
            if self.intake == Intake::Drained {
                self.intake = Intake::Open;
            }
        }
    }

    fn next_due(&mut self) -> Option<Millis> {
        if !self.shift.is_synced() {
            let at = self.now() + SYNC_EVERY;
            self.sync_at.get_or_insert(at);
        }
        let limit = self.shift.plan.job_limit();
        let of_jobs = self.jobs().flat_map(|job| {
            let timeout = limit.filter(|_| job.cause.is_none() && job.exit.is_none()).map(|limit| job.began + limit);
            [timeout, job.warn_at.map(|(at, ..)| at), job.kill_at, self.verdict_at(job)]
        });
        let intake = match self.intake {
            Intake::PausedUntil(at) => Some(at),
            Intake::Open if self.slots.iter().any(Option::is_none) => Some(0),
            _ => None,
        };
        let notices = Some(self.notices_at).filter(|_| self.shift.has_files() && !self.is_terminating);
        of_jobs.chain([intake, notices, self.near_limit_at, self.sync_at, self.shift.block_due()]).flatten().min()
    }

    /// Waits for something to happen, and reads what the jobs have printed.
    fn sleep(&mut self) -> Result<()> {
        let now = self.now();
        let is_young = |job: &Job| job.exit.is_none() && now < job.began + YOUTH;
        let grown_at = self.jobs().filter(|job| is_young(job)).map(|job| job.began + YOUTH).min();
        let wait = self.next_due().into_iter().chain(grown_at).min().map_or(Millis::MAX, |at| at.saturating_sub(now));
        let mut fds = vec![PollFd::new(self.signals.as_fd(), PollFlags::POLLIN)];
        let mut owners = Vec::new();
        for (slot, job) in self.slots.iter().enumerate() {
            for (at, pipe) in job.iter().filter(|job| !is_young(job)).flat_map(|job| &job.pipes).enumerate() {
                fds.extend(pipe.iter().map(|pipe| PollFd::new(pipe.as_fd(), PollFlags::POLLIN)));
                owners.extend(pipe.iter().map(|_| (slot, at)));
            }
        }
        match poll(&mut fds, PollTimeout::try_from(wait).unwrap_or(PollTimeout::MAX)) {
            Err(nix::Error::EINTR) => return Ok(()),
            result => result.doing(|| "wait for the jobs")?,
        };
        let ready = fds[1..].iter().zip(owners).filter(|(fd, _)| fd.any() == Some(true));
        for (slot, at) in ready.map(|(_, owner)| owner).collect::<Vec<_>>() {
            if let (Some(job), Some(output)) = (&mut self.slots[slot], self.shift.output()) {
                job.pump(at, output, &mut self.buffer);
            }
        }
        Ok(())
    }
}
