//! Progress by sweep, and failures by cause.

use serde::Serialize;

use super::{NAME, clip, transcript};
use crate::{
    model::{JobId, Ranges, Reason, Result, State, state::Counts, units},
    query::{Depth, Rows, failures, status::SweepStatus},
};

const LINE: usize = 240;
const MAX_REMARKS: usize = 4;
const MAX_CAUSES: usize = 40;
const LOG_LINES: usize = 12;

#[derive(Serialize)]
struct Share {
    state: &'static str,
    count: u32,
    /// Where its part of the bar begins, in percent. It reaches to the end, under the later ones.
    from: f32,
}

#[derive(Serialize)]
pub(super) struct Progress {
    jobs: u32,
    shares: Vec<Share>,
}

impl Progress {
    pub(super) fn of(counts: Counts) -> Self {
        use State::*;
        let states = [Done, Failed, Cancelled, Running, Queued, Waiting, Defined];
        let present = states.into_iter().filter(|&state| counts.of(state) > 0);
        // One failure in a million still shows.
        let width = |state| (counts.of(state) as f32 / counts.total() as f32).max(0.004);
        let whole = present.clone().map(width).sum::<f32>();
        let mut passed = 0.0;
        let share = |state: State| {
            let from = (passed / whole * 1e4_f32).round() / 100.0;
            passed += width(state);
            Share { state: state.name(), count: counts.of(state), from }
        };
        Self { jobs: counts.total(), shares: present.map(share).collect() }
    }
}

#[derive(Serialize)]
pub(super) struct Sweep {
    name: String,
    command: Option<String>,
    progress: Progress,
    time_left: Option<String>,
    warnings: Vec<String>,
    remarks: Vec<String>,
}

impl Sweep {
    pub(super) fn of(status: &SweepStatus<'_>) -> Self {
        let sweep = status.sweep;
        let warnings: Vec<_> = status.warnings.iter().take(MAX_REMARKS).map(|text| clip(text, LINE)).collect();
        // The remarks on a sweep that has ended are advice, which stands beside its resources.
        let waits = status.all_remarks().filter(|_| status.counts.live() > 0).cloned();
        let remarks = waits.chain(sweep.notes.iter().map(|(key, value)| format!("{key}: {value}")));
        let command = sweep.variants.first().filter(|_| sweep.variants.len() == 1);
        Self {
            name: clip(&sweep.name, NAME),
            command: command
                .and_then(|variant| sweep.command_of(variant))
                .map(|command| clip(&command.to_string().replace('\n', " ↵ "), LINE)),
            progress: Progress::of(status.counts),
            time_left: status.time_left.map(|left| units::rough_duration(left.next_multiple_of(1000))),
            remarks: remarks.take(MAX_REMARKS - warnings.len()).map(|text| clip(&text, LINE)).collect(),
            warnings,
        }
    }
}

#[derive(Serialize)]
struct Cause {
    count: u32,
    reason: &'static str,
    message: String,
    jobs: String,
    /// The first of the jobs, with its parameters and the end of its log.
    example: JobId,
    label: String,
    log: String,
}

#[derive(Serialize)]
pub(super) struct Failures {
    reasons: Vec<(&'static str, u32)>,
    causes: Vec<Cause>,
    other_causes: usize,
    other_jobs: u32,
}

fn cause(rows: &mut Rows<'_>, group: &failures::Group) -> Result<Cause> {
    let row = rows.get(group.jobs.first().unwrap_or_default(), Depth::Definition)?;
    let tail = failures::telling_attempt(rows, &row)?.map(|(job, attempt)| rows.outputs.tail(job, &attempt, LOG_LINES));
    // A damaged log is no reason to withhold the rest of the page.
    let log = tail.transpose().unwrap_or_else(|error| Some(error.message().into())).unwrap_or_default();
    Ok(Cause {
        count: group.jobs.len(),
        reason: group.reason.name(),
        message: clip(&group.message, LINE),
        jobs: group.jobs.brief().replace(',', ", "),
        example: row.job,
        label: clip(&row.label(), LINE),
        log: transcript::lines(&log, LOG_LINES).iter().map(|line| clip(line, LINE)).collect::<Vec<_>>().join("\n"),
    })
}

pub(super) fn failures(rows: &mut Rows<'_>, jobs: &Ranges) -> Result<Failures> {
    let groups = failures::groups(rows, jobs)?;
    let (shown, others) = groups.split_at(groups.len().min(MAX_CAUSES));
    let count = |reason| groups.iter().filter(|group| group.reason == reason).map(|group| group.jobs.len()).sum();
    Ok(Failures {
        reasons: Reason::ALL.into_iter().map(|reason| (reason.name(), count(reason))).filter(|(_, n)| *n > 0).collect(),
        causes: shown.iter().map(|group| cause(rows, group)).collect::<Result<_>>()?,
        other_causes: others.len(),
        other_jobs: others.iter().map(|group| group.jobs.len()).sum(),
    })
}
