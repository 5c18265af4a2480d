//! The states of a job and the reasons for a failure.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Where a job is in its life.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum State {
    /// Never submitted.
    #[default]
    Defined,
    /// Submitted, and held by qsweep for a limit, a retry or another sweep.
    Waiting,
    /// In the scheduler's queue.
    Queued,
    /// Started and not yet ended.
    Running,
    /// Ended with exit code 0, its result on record.
    Done,
    /// Ended without success, with no retry left.
    Failed,
    /// Stopped by `kill` or from outside.
    Cancelled,
}

impl State {
    pub(crate) const ALL: [Self; 7] =
        [Self::Defined, Self::Waiting, Self::Queued, Self::Running, Self::Done, Self::Failed, Self::Cancelled];

    pub(crate) fn name(self) -> &'static str {
        ["defined", "waiting", "queued", "running", "done", "failed", "cancelled"][self as usize]
    }

    pub(crate) fn is_live(self) -> bool {
        matches!(self, Self::Waiting | Self::Queued | Self::Running)
    }

    /// Ended without a result.
    pub(crate) fn is_broken(self) -> bool {
        matches!(self, Self::Failed | Self::Cancelled)
    }
}

/// Why a job failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reason {
    /// It exited with a code other than 0.
    Exit,
    /// A signal ended it.
    Signal,
    /// It outran its `timeout` or its allocation's walltime.
    Timeout,
    /// It ran out of memory.
    Memory,
    /// Its command or its worker never started.
    Setup,
    /// Its node failed, time after time.
    Node,
    /// It was preempted, time after time.
    Preempted,
    /// Its input file changed or vanished after the job was defined.
    Input,
    /// A job that it depends on failed.
    Upstream,
    /// Its allocation vanished without a cause.
    Lost,
}

impl Reason {
    pub(crate) const ALL: [Self; 10] = [
        Self::Exit,
        Self::Signal,
        Self::Timeout,
        Self::Memory,
        Self::Setup,
        Self::Node,
        Self::Preempted,
        Self::Input,
        Self::Upstream,
        Self::Lost,
    ];

    pub(crate) fn name(self) -> &'static str {
        ["exit", "signal", "timeout", "memory", "setup", "node", "preempted", "input", "upstream", "lost"]
            [self as usize]
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// How many jobs are in each state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counts([u32; 7]);

impl Counts {
    pub(crate) fn add(&mut self, state: State, count: u32) {
        self.0[state as usize] += count;
    }

    pub(crate) fn of(&self, state: State) -> u32 {
        self.0[state as usize]
    }

    pub(crate) fn total(&self) -> u32 {
        self.0.iter().sum()
    }

    pub(crate) fn live(&self) -> u32 {
        self.of(State::Waiting) + self.of(State::Queued) + self.of(State::Running)
    }

    pub(crate) fn broken(&self) -> u32 {
        self.of(State::Failed) + self.of(State::Cancelled)
    }

    pub(crate) fn all_done(&self) -> bool {
        self.of(State::Done) == self.total()
    }
}

/// `8 done, 2 failed`.
impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let present = State::ALL.into_iter().filter(|&state| self.of(state) > 0);
        let parts: Vec<_> = present.map(|state| format!("{} {state}", self.of(state))).collect();
        if parts.is_empty() { f.write_str("no jobs") } else { f.write_str(&parts.join(", ")) }
    }
}
