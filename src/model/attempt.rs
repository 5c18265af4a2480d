//! The record of one try at a job.

use serde::{Deserialize, Serialize};

use super::{
    Element, Millis, Reason,
    units::{self, MIB},
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Outcome {
    /// Started, and its end not yet known or explained.
    #[default]
    Open,
    Done,
    /// `Node` and `Preempted` are not the job's fault and cost no retry.
    Failed(Reason),
    Cancelled,
    /// The walltime ended it before it had its share.
    CutOff,
    /// It saved its state when warned and asked to go on.
    Continued,
}

impl Outcome {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Open => "running",
            Self::Done => "done",
            Self::Failed(reason) => reason.name(),
            Self::Cancelled => "cancelled",
            Self::CutOff => "cut off",
            Self::Continued => "continued",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Payload {
    #[default]
    None,
    Inline(Vec<u8>),
    /// This many bytes, among the job's output.
    Stored(u64),
}

/// The stretch of a worker's output file that holds a job's output.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub(crate) worker: u64,
    pub(crate) start: u64,
    /// Unknown while the job runs, and if its worker was killed.
    pub(crate) end: Option<u64>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub(crate) submission: u32,
    /// From 1.
    pub(crate) number: u32,
    /// Indexes the sweep's commands, past and present.
    pub(crate) command: u32,
    pub(crate) outcome: Outcome,
    pub(crate) exit_code: Option<i32>,
    pub(crate) signal: Option<i32>,
    /// One line on what went wrong.
    pub(crate) message: String,
    pub(crate) result: Payload,
    pub(crate) output: Option<Span>,
    pub(crate) element: Option<Element>,
    /// The scheduler's id for the allocation.
    pub(crate) allocation: String,
    pub(crate) host: String,
    pub(crate) submitted: Millis,
    pub(crate) started: Option<Millis>,
    pub(crate) finished: Option<Millis>,
    pub(crate) usage: Option<Usage>,
    pub(crate) asked: Asked,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub(crate) elapsed_micros: u64,
    pub(crate) cpu_micros: u64,
    pub(crate) peak_kib: u64,
}

impl Usage {
    pub(crate) fn seconds(&self) -> f64 {
        self.elapsed_micros as f64 / 1e6
    }

    pub(crate) fn cpu_seconds(&self) -> f64 {
        self.cpu_micros as f64 / 1e6
    }

    pub(crate) fn peak_bytes(&self) -> u64 {
        self.peak_kib.saturating_mul(1024)
    }
}

/// What the attempt was given, from which a retry doubles.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Asked {
    pub(crate) time: Option<Millis>,
    pub(crate) timeout: Option<Millis>,
    pub(crate) memory_mib: Option<u64>,
}

impl Asked {
    pub(crate) fn of(resources: &super::Resources) -> Self {
        Self { time: resources.time, timeout: resources.timeout, memory_mib: resources.job_memory() }
    }

    pub(crate) fn memory_bytes(&self) -> Option<u64> {
        self.memory_mib.map(|amount| amount.saturating_mul(MIB))
    }
}

/// Ends the message of a done attempt whose last line was too long to keep.
pub(crate) const WITHOUT_RESULT: &str = "so it has no result; write one to $QSWEEP_RESULT";

impl Attempt {
    /// `exit code 3: ValueError: bad`.
    pub(crate) fn summary(&self) -> String {
        let signal = |number: i32| nix::sys::signal::Signal::try_from(number).map_or("a signal", |s| s.as_str());
        let how = match (self.outcome, self.exit_code, self.signal) {
            (Outcome::Failed(Reason::Exit), Some(code), _) if code != 0 => format!("exit code {code}"),
            (Outcome::Failed(Reason::Signal), _, Some(number)) => format!("killed by {}", signal(number)),
            (Outcome::Failed(Reason::Memory), ..) => {
                let given =
                    self.asked.memory_bytes().map(|bytes| format!(", given {} for each job", units::size(bytes)));
                return self.message.clone() + &given.unwrap_or_default();
            }
            _ => return self.message.clone(),
        };
        if self.message.is_empty() { how } else { format!("{how}: {}", self.message) }
    }
}
