//! Where a job stands, and how the end of an attempt changes that.

use serde::{Deserialize, Serialize};

use super::{Attempt, Outcome, Reason, State, attempt::Asked};

/// A job fails once preemption or node failure has stopped it this often.
pub(crate) const MAX_INTERRUPTIONS: u8 = 5;

/// Everything that planning needs to know of a job. Jobs in a sweep mostly share one value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(crate) state: State,
    pub(crate) reason: Option<Reason>,
    /// The request that it runs under; 0 before the first.
    pub(crate) order: u32,
    /// The last submission that it was put in; 0 before the first.
    pub(crate) submission: u32,
    /// That submission's workers may still run it, so it must not be put in another.
    pub(crate) held: bool,
    pub(crate) attempts: u32,
    pub(crate) retries_used: u32,
    pub(crate) interruptions: u8,
    pub(crate) continuations: u32,
    /// What its next attempt gets in place of what ran out.
    pub(crate) boost: Asked,
}

/// How often a job may be tried again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Allowance {
    pub(crate) retries: u32,
    pub(crate) continuations: u32,
}

impl Standing {
    /// Free to be put in a submission.
    pub(crate) fn is_ready(&self) -> bool {
        self.state == State::Waiting && !self.held
    }

    /// Live, or killed and perhaps still running.
    pub(crate) fn is_active(&self) -> bool {
        self.held || self.state.is_live()
    }

    /// Killed, and its submission has yet to let go of it.
    pub(crate) fn is_unwanted(&self) -> bool {
        self.held && !matches!(self.state, State::Queued | State::Running)
    }

    /// Asked for anew: the counts start again.
    pub(crate) fn ordered(self, order: u32, boost: Asked) -> Self {
        let Self { submission, held, attempts, .. } = self;
        Self { state: State::Waiting, order, submission, held, attempts, boost, ..Self::default() }
    }

    pub(crate) fn with(self, state: State) -> Self {
        Self { state, reason: None, ..self }
    }

    pub(crate) fn failed(self, reason: Reason) -> Self {
        Self { state: State::Failed, reason: Some(reason), ..self }
    }

    /// Let go of without having started.
    pub(crate) fn released(self) -> Self {
        Self { held: false, ..if self.is_unwanted() { self } else { self.with(State::Waiting) } }
    }

    /// The table of endings. A result counts even if the job was killed meanwhile.
    pub(crate) fn after(self, attempt: &Attempt, allowance: Allowance) -> Self {
        let mut next = Self { attempts: self.attempts.max(attempt.number), ..self.released() };
        match attempt.outcome {
            Outcome::Done => Self { boost: Asked::default(), ..next.with(State::Done) },
            _ if self.is_unwanted() => next,
            Outcome::Open | Outcome::CutOff => next,
            Outcome::Cancelled => next.with(State::Cancelled),
            Outcome::Continued if self.continuations < allowance.continuations => {
                Self { continuations: self.continuations + 1, ..next }
            }
            Outcome::Continued => next.failed(Reason::Timeout),
            Outcome::Failed(reason @ (Reason::Node | Reason::Preempted)) => {
                next.interruptions = next.interruptions.saturating_add(1);
                if next.interruptions < MAX_INTERRUPTIONS { next } else { next.failed(reason) }
            }
            Outcome::Failed(reason) => {
                next.boost = doubled(self.boost, reason, attempt);
                if self.retries_used < allowance.retries && reason != Reason::Input {
                    Self { retries_used: self.retries_used + 1, ..next }
                } else {
                    next.failed(reason)
                }
            }
        }
    }
}

/// Twice what ran out. Where the site's default applied, twice what the job was seen to use.
fn doubled(boost: Asked, reason: Reason, attempt: &Attempt) -> Asked {
    let twice = |amount: Option<u64>| amount.map(|amount| amount.saturating_mul(2));
    let Asked { time, timeout, memory_mib } = attempt.asked;
    match reason {
        Reason::Memory => {
            let used = attempt.usage.map_or(0, |usage| usage.peak_kib >> 10).max(1024).next_power_of_two();
            Asked { memory_mib: twice(memory_mib.or(Some(used))), ..boost }
        }
        Reason::Timeout => {
            let ran = attempt.finished.zip(attempt.started).map(|(end, start)| end.saturating_sub(start));
            let time = match (time, timeout) {
                (Some(time), Some(timeout)) if time / 4 >= timeout => boost.time,
                (None, None) => twice(ran.map(|ran| ran.max(1).next_multiple_of(60_000))),
                _ => twice(time),
            };
            Asked { time, timeout: twice(timeout), ..boost }
        }
        _ => boost,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RUNNING: fn() -> Standing = || Standing { state: State::Running, held: true, ..Standing::default() };
    const ONE_RETRY: Allowance = Allowance { retries: 1, continuations: 2 };

    fn end(standing: Standing, outcome: Outcome) -> Standing {
        let asked = Asked { time: Some(60_000), timeout: None, memory_mib: Some(150) };
        let running = Standing { state: State::Running, held: true, ..standing };
        running.after(&Attempt { number: standing.attempts + 1, outcome, asked, ..Attempt::default() }, ONE_RETRY)
    }

    fn endings_until_failure(outcome: Outcome) -> Option<(u32, Option<Reason>)> {
        let mut standing = RUNNING();
        (0..20).find_map(|_| {
            standing = end(standing, outcome);
            (standing.state == State::Failed).then_some((standing.attempts, standing.reason))
        })
    }

    #[test]
    fn each_ending_costs_what_the_table_says() {
        for reason in [Reason::Exit, Reason::Signal, Reason::Setup, Reason::Timeout, Reason::Memory, Reason::Lost] {
            assert_eq!(endings_until_failure(Outcome::Failed(reason)), Some((2, Some(reason))));
        }
        for reason in [Reason::Node, Reason::Preempted] {
            assert_eq!(endings_until_failure(Outcome::Failed(reason)), Some((5, Some(reason))));
        }
        assert_eq!(endings_until_failure(Outcome::Continued), Some((3, Some(Reason::Timeout))));
        assert_eq!(endings_until_failure(Outcome::CutOff), None);
        assert_eq!(end(RUNNING(), Outcome::Cancelled).state, State::Cancelled);
    }

    #[test]
    fn only_what_ran_out_is_doubled() {
        let boost = |reason| end(RUNNING(), Outcome::Failed(reason)).boost;
        assert_eq!(boost(Reason::Memory), Asked { memory_mib: Some(300), ..Asked::default() });
        assert_eq!(boost(Reason::Timeout), Asked { time: Some(120_000), ..Asked::default() });
        assert_eq!(boost(Reason::Exit), Asked::default());
    }

    #[test]
    fn a_killed_job_is_not_retried_but_its_result_counts() {
        let killed = RUNNING().with(State::Cancelled);
        let after = |outcome| killed.after(&Attempt { outcome, ..Attempt::default() }, ONE_RETRY).state;
        assert_eq!(after(Outcome::Failed(Reason::Signal)), State::Cancelled);
        assert_eq!(after(Outcome::Done), State::Done);
    }
}
