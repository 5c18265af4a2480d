//! Why an allocation ended, from what its workers, its log and the scheduler say. It does no I/O.

use crate::{
    config::Kind,
    model::{Element, Millis, Outcome, Reason, words},
    registry::work::{Ending, Receipt, Worker},
    scheduler::{cause_in_log, traits},
};

/// How long Slurm's controller remembers an ended job by default.
const CONTROLLER_MEMORY: Millis = 300_000;

pub(super) struct Evidence {
    pub(super) kind: Kind,
    pub(super) element: Element,
    /// `None` if it has none.
    pub(super) log: Option<String>,
    pub(super) record: Record,
}

/// What the scheduler remembers of it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Record {
    /// It keeps no records, or was not asked.
    Unavailable,
    Absent,
    Ended(Option<Outcome>),
}

fn describe(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Failed(Reason::Timeout) => "its allocation reached its walltime",
        Outcome::Failed(Reason::Memory) => "its allocation ran out of memory",
        Outcome::Failed(Reason::Node) => "its node failed",
        Outcome::Failed(Reason::Preempted) => "its allocation was preempted",
        Outcome::Cancelled => "its allocation was cancelled from outside",
        _ => "its allocation vanished without a cause",
    }
}

impl Evidence {
    fn ending(&self, outcome: Outcome, message: &str) -> Ending {
        Ending { outcome, message: message.into(), element: Some(self.element) }
    }

    /// The cause that the scheduler itself gives. That the script failed is none.
    pub(super) fn stated_cause(&self) -> Option<Outcome> {
        let recorded = if let Record::Ended(cause) = self.record { cause } else { None };
        let logged = self.log.as_deref().and_then(|log| cause_in_log(self.kind, log));
        // Slurm's log says "cancelled" for several causes that its records tell apart.
        logged
            .filter(|cause| *cause != Outcome::Cancelled)
            .or(recorded.filter(|cause| *cause != Outcome::Failed(Reason::Setup)))
            .or(logged)
    }

    /// For an allocation that had a worker.
    pub(super) fn of_worker(&self, worker: &Worker) -> Ending {
        let outcome = self.stated_cause().unwrap_or(match worker {
            Worker { near_limit: true, .. } => Outcome::Failed(Reason::Timeout),
            Worker { signal: Some(number), .. }
                if traits(self.kind).limit_signal.is_some_and(|at_limit| at_limit as i32 == *number) =>
            {
                Outcome::Failed(Reason::Timeout)
            }
            Worker { signal: Some(_), .. } => Outcome::Cancelled,
            _ => Outcome::Failed(Reason::Lost),
        });
        self.ending(outcome, describe(outcome))
    }

    /// For an allocation that never took a job though there was one. It was submitted `age` ago, and
    /// `others_cancelled` says that some of its kind are known to have been cancelled.
    pub(super) fn without_worker(&self, receipt: &Receipt, age: Millis, others_cancelled: bool) -> Ending {
        let setup = |message: &str| self.ending(Outcome::Failed(Reason::Setup), message);
        if *receipt == Receipt::Unclear {
            return setup("the scheduler gave no clear reply to the submission, and never listed it");
        }
        if let Some(outcome) = self.stated_cause() {
            return self.ending(outcome, &format!("{} before any job started", describe(outcome)));
        }
        // An allocation hardly ever leaves the queue unstarted for another reason than being cancelled.
        let is_forgotten = self.record == Record::Unavailable && (others_cancelled || age > CONTROLLER_MEMORY);
        let early = "the job script ended before the worker took a job";
        match (self.log.as_deref().map(words::telling_line), self.record) {
            (Some(line), _) if line.is_empty() => setup(&format!("{early}, and said nothing")),
            (Some(line), _) => setup(&format!("{early}: {line}")),
            (None, Record::Ended(_)) => setup("its allocation ended without a log; can the nodes see the registry?"),
            _ if is_forgotten || traits(self.kind).forgets_cancelled => self.ending(
                Outcome::Cancelled,
                "its allocation left the queue without a log: it was cancelled, or the nodes cannot see the registry",
            ),
            _ => self.ending(Outcome::Failed(Reason::Lost), describe(Outcome::Open)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Token;

    fn outcome(kind: Kind, log: Option<&str>, record: Record, age: Millis) -> Outcome {
        let evidence =
            Evidence { kind, element: Element { token: Token::new(0), index: 1 }, log: log.map(String::from), record };
        evidence.without_worker(&Receipt::Accepted("1".into()), age, false).outcome
    }

    #[test]
    fn slurms_log_tells_the_causes_apart_without_accounting() {
        let cancelled = "slurmstepd: error: *** JOB 3 ON n1 CANCELLED AT 2026-12-20T01:00:00";
        for (log, expected) in [
            (format!("{cancelled} DUE TO TIME LIMIT ***"), Outcome::Failed(Reason::Timeout)),
            (format!("slurmstepd: error: Exceeded job memory limit\n{cancelled} ***"), Outcome::Failed(Reason::Memory)),
            (
                format!("{cancelled} DUE TO NODE FAILURE, SEE SLURMCTLD LOG FOR DETAILS ***"),
                Outcome::Failed(Reason::Node),
            ),
            (format!("{cancelled} DUE TO PREEMPTION ***"), Outcome::Failed(Reason::Preempted)),
            (format!("{cancelled} DUE TO JOB REQUEUE ***"), Outcome::Failed(Reason::Preempted)),
            (format!("{cancelled} DUE TO JOB REQUEUE ***\n{cancelled} ***"), Outcome::Cancelled),
            ("bash: line 9: module: command not found".into(), Outcome::Failed(Reason::Setup)),
        ] {
            assert_eq!(outcome(Kind::Slurm, Some(&log), Record::Unavailable, 0), expected, "{log}");
        }
    }

    #[test]
    fn openlavas_signal_tells_the_walltime_whatever_the_workers_clock_says() {
        use nix::sys::signal::Signal;
        let outcome = |kind, signal: Signal| {
            let element = Element { token: Token::new(0), index: 1 };
            let (allocation, host) = (String::new(), String::new());
            let who = crate::registry::claims::Identity {
                id: 1,
                element,
                allocation,
                restarts: 0,
                host,
                since: 0,
                memory: None,
            };
            let worker = Worker { signal: Some(signal as i32), ..Worker::new(1, who) };
            Evidence { kind, element, log: None, record: Record::Unavailable }.of_worker(&worker).outcome
        };
        assert_eq!(outcome(Kind::Openlava, Signal::SIGUSR2), Outcome::Failed(Reason::Timeout));
        assert_eq!(outcome(Kind::Openlava, Signal::SIGINT), Outcome::Cancelled);
        assert_eq!(outcome(Kind::Sge, Signal::SIGUSR2), Outcome::Cancelled);
    }

    #[test]
    fn an_allocation_without_a_trace_is_cancelled_only_where_a_cancelled_one_would_leave_none() {
        assert_eq!(outcome(Kind::Slurm, None, Record::Absent, 1_000_000), Outcome::Failed(Reason::Lost));
        assert_eq!(outcome(Kind::Slurm, None, Record::Unavailable, 1_000_000), Outcome::Cancelled);
        assert_eq!(outcome(Kind::Sge, None, Record::Absent, 0), Outcome::Cancelled);
        assert_eq!(outcome(Kind::Sge, None, Record::Ended(None), 0), Outcome::Failed(Reason::Setup));
    }
}
