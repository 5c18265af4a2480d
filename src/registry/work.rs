//! What the book says about work on its way: orders, submissions, batches and workers.
//!
//! An order is a user's request for some jobs of a sweep. Jobs that are ready and have equal resources go into a
//! submission. Its allocations are asked for in batches, one call of the scheduler each, and each runs a worker.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    claims::{Identity, Pool},
    journal::Start,
};
use crate::{
    config::{Kind, Layer},
    model::{Attempt, Element, JobId, Millis, Outcome, Ranges, Resources, attempt::Asked, standing::Allowance},
};

/// Holds all that sending the jobs takes, so that any client can do it later, from anywhere.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) sweep: u32,
    pub(crate) at: Millis,
    pub(crate) layers: Vec<Layer>,
    pub(crate) scheduler: Kind,
    pub(crate) template: String,
    pub(crate) workdir: String,
    pub(crate) umask: u32,
    /// Where `local` runs its jobs.
    pub(crate) host: String,
    /// Names of files under `data/`.
    pub(crate) environment: String,
    pub(crate) worker: String,
    pub(crate) allowance: Allowance,
    pub(crate) outlook: Outlook,
}

/// What sending an order's jobs has shown so far.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outlook {
    /// Allocations in a row that started no job.
    pub(crate) barren: u32,
    /// How many allocations the user had in the queue when it took no more, and when that was.
    pub(crate) queue_limit: Option<(u32, Millis)>,
    /// The largest array not known to be refused.
    pub(crate) array_limit: Option<u32>,
    pub(crate) refusals: u32,
    pub(crate) not_before: Millis,
    /// Why its waiting jobs have not been sent.
    pub(crate) obstacle: Option<Obstacle>,
    /// Hosts where every job failed though jobs succeeded elsewhere.
    pub(crate) bad_hosts: Vec<String>,
}

/// The scheduler's last refusal of an order's batch.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Obstacle {
    pub(crate) why: String,
    /// The queue is full, as opposed to the scheduler being busy or out of reach.
    pub(crate) is_limit: bool,
}

/// How an allocation ended, as far as can be told.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ending {
    pub(crate) outcome: Outcome,
    pub(crate) message: String,
    pub(crate) element: Option<Element>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Submission {
    pub(crate) order: u32,
    /// The key of its batches' tokens.
    pub(crate) key: u64,
    /// The name of its directory.
    pub(crate) dir: String,
    pub(crate) at: Millis,
    /// JSON, so that resources can gain fields.
    pub(super) resources: String,
    pub(crate) asked: Asked,
    /// Its jobs have the positions from 0 up to this in its plan.
    pub(crate) size: u32,
    pub(crate) chunk: Option<u32>,
    /// Each lane's last claim, and what that left.
    pub(crate) lanes: Vec<(u64, Pool)>,
    /// Positions whose job it has let go of.
    pub(crate) finished: Ranges,
    /// Positions that a client took out of the pool and has yet to let go of.
    pub(crate) withdrawn: Ranges,
    pub(crate) running: BTreeMap<JobId, Running>,
    pub(crate) has_started_a_job: bool,
    /// Allocations that ended without starting a job while there was one to start.
    pub(crate) barren: u32,
    /// Allocations that were cancelled from outside.
    pub(crate) cancelled: u32,
    pub(crate) last_ending: Option<Ending>,
    /// Jobs taken from workers that were never seen to stop.
    pub(crate) orphans: Ranges,
    /// The jobs that its workers have been told to drop, and the commands that they have been told to use.
    pub(crate) told_to_stop: Ranges,
    pub(crate) told_commands: Vec<u32>,
    /// Why its claims cannot be read.
    pub(crate) damage: Option<String>,
    /// It holds no job any more.
    pub(crate) over: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Running {
    pub(crate) worker: u64,
    pub(crate) start: Start,
    /// What its worker recorded when the allocation's end stopped it.
    pub(crate) stopped: Option<Attempt>,
}

impl Submission {
    pub(crate) fn resources(&self) -> Resources {
        serde_json::from_str(&self.resources).unwrap_or_default()
    }

    /// The positions that nobody has claimed.
    pub(crate) fn free(&self) -> Ranges {
        self.lanes.iter().map(|(_, pool)| &pool.free).sum::<Ranges>()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.lanes.iter().all(|(_, pool)| pool.closed)
    }

    /// The positions of the allocation with that index, under `--chunk`.
    pub(crate) fn chunk_of(&self, index: u32) -> Option<Ranges> {
        self.chunk.map(|chunk| super::plan::chunk_positions(chunk, index, self.size))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    Work {
        submission: u32,
    },
    /// It runs `advance` once the batches of this sweep, or of all sweeps, have ended.
    Tend {
        sweep: Option<u32>,
    },
    /// It does nothing but keep a place in the queue while the queue's limit is being found.
    Hold,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Receipt {
    /// That process is about to call the scheduler, or is calling it.
    Intended { host: String, pid: u32 },
    /// The call has ended and did not say whether the batch was taken.
    Unclear,
    /// The scheduler has it, under this id.
    Accepted(String),
}

/// What one call of the scheduler asks for.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub(crate) count: u32,
    pub(crate) throttle: Option<u32>,
    pub(crate) slots: u32,
    /// Its workers take jobs for as long as one is likely to fit.
    pub(crate) greedy: bool,
    /// The host, for schedulers without a queue.
    pub(crate) place: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Batch {
    pub(crate) order: u32,
    pub(crate) purpose: Purpose,
    pub(crate) shape: Shape,
    pub(crate) receipt: Receipt,
    /// When the receipt was written.
    pub(crate) at: Millis,
    /// Indices of the allocations not known to have ended.
    pub(crate) live: Ranges,
    /// Those of them that good listings have lacked, and since when.
    pub(crate) missing: Vec<(Millis, Ranges)>,
    /// Indices that have had a worker, or have been listed as running.
    pub(crate) started: Ranges,
    /// Indices that qsweep itself cancelled.
    pub(crate) dropped: Ranges,
    /// The scheduler's reason for not starting it.
    pub(crate) pending: Option<String>,
    /// Indices that can never start.
    pub(crate) stuck: Ranges,
    /// The scheduler took it with a warning that nothing can run it.
    pub(crate) doubt: Option<String>,
}

impl Batch {
    pub(crate) fn new(order: u32, purpose: Purpose, shape: Shape, receipt: Receipt, at: Millis) -> Self {
        let (live, none) = ((1..shape.count + 1).into(), Ranges::default);
        let (started, dropped, stuck) = (none(), none(), none());
        Self {
            order,
            purpose,
            shape,
            receipt,
            at,
            live,
            missing: Vec::new(),
            started,
            dropped,
            pending: None,
            stuck,
            doubt: None,
        }
    }

    pub(crate) fn submission(&self) -> Option<u32> {
        if let Purpose::Work { submission } = self.purpose { Some(submission) } else { None }
    }

    pub(crate) fn id(&self) -> Option<&str> {
        if let Receipt::Accepted(id) = &self.receipt { Some(id) } else { None }
    }

    /// Live, and neither gone from the listing nor cancelled.
    pub(crate) fn present(&self) -> Ranges {
        self.missing.iter().fold(self.live.minus(&self.dropped), |live, (_, missing)| live.minus(missing))
    }

    pub(crate) fn queued(&self) -> Ranges {
        self.present().minus(&self.started)
    }

    pub(crate) fn end(&mut self, indices: &Ranges) {
        self.live = self.live.minus(indices);
        self.stuck = self.stuck.minus(indices);
        self.keep_missing(|missing| missing.minus(indices));
    }

    pub(crate) fn keep_missing(&mut self, keep: impl Fn(&Ranges) -> Ranges) {
        self.missing.iter_mut().for_each(|(_, missing)| *missing = keep(missing));
        self.missing.retain(|(_, missing)| !missing.is_empty());
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Phase {
    Live,
    /// Its jobs have been let go of, and its journal is sealed at the length read.
    Settled,
    /// Settled at this time without a cause, so its journal is still watched for a late record.
    Lost(Millis),
    /// Its output is in an archive, and its files can go.
    Archived,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Worker {
    pub(crate) submission: u32,
    pub(crate) who: Identity,
    pub(crate) phase: Phase,
    /// Positions that it has claimed and not finished.
    pub(crate) held: Ranges,
    pub(crate) claims_seen: u32,
    /// How much of its journal the book has taken in.
    pub(crate) offset: u64,
    /// How much of its output file those records refer to.
    pub(crate) output_length: u64,
    pub(crate) near_limit: bool,
    /// It will finish no more jobs, having made this many claims.
    pub(crate) last_claim: Option<u32>,
    /// The signal that told it to stop.
    pub(crate) signal: Option<i32>,
    /// None of its jobs runs any more.
    pub(crate) exited: bool,
    /// Part of its journal could not be read.
    pub(crate) damaged: bool,
}

impl Worker {
    pub(crate) fn new(submission: u32, who: Identity) -> Self {
        Self {
            submission,
            who,
            phase: Phase::Live,
            held: Ranges::default(),
            claims_seen: 0,
            offset: 0,
            output_length: 0,
            near_limit: false,
            last_claim: None,
            signal: None,
            exited: false,
            damaged: false,
        }
    }

    /// Everything that it did is in the book.
    pub(crate) fn is_accounted_for(&self) -> bool {
        self.last_claim.is_some_and(|claims| claims <= self.claims_seen)
    }
}
