//! Time and memory as requested and as used, over every job's last attempt.

use serde::Serialize;

use super::{NAME, clip};
use crate::{
    model::{Attempt, Outcome, Reason, units},
    query::status::SweepStatus,
};

const BINS: usize = 40;
/// Of the template's picture: the tallest bar, and the width of all bars.
const HEIGHT: f64 = 60.0;
const WIDTH: f64 = 480.0;

/// What a job used, and what it had asked for.
type Amount = (u64, Option<u64>);

#[derive(Default)]
pub(super) struct Tally {
    millis: Vec<Amount>,
    bytes: Vec<Amount>,
    /// A job that was killed with its allocation has no measure, and would otherwise go unmentioned.
    out_of_time: u32,
    out_of_memory: u32,
}

#[derive(Serialize)]
struct Histogram {
    what: &'static str,
    asked: Option<String>,
    median: String,
    most: String,
    /// The largest part of its request that a job used.
    percent: Option<u64>,
    /// Each bar's height and number of jobs.
    bars: Vec<(u32, u32)>,
    /// Where the request lies.
    limit: Option<u32>,
    /// The labels at the middle and the end.
    ticks: [String; 2],
}

#[derive(Serialize)]
pub(super) struct Usage {
    sweep: String,
    /// Each with the number of jobs that ran out of it.
    histograms: [(Histogram, u32); 2],
    advice: Vec<String>,
}

/// Where requests differ, the axis is the part of its own request that each job used.
fn histogram(what: &'static str, mut amounts: Vec<Amount>, spell: fn(u64) -> String) -> Option<Histogram> {
    amounts.sort_unstable();
    let median = amounts.get(amounts.len() / 2)?.0;
    let most = amounts.last()?.0;
    let requests = || amounts.iter().filter_map(|(_, asked)| *asked);
    let range = requests().min().zip(requests().max());
    let share = |(used, asked): &Amount| Some(100.0 * *used as f64 / (*asked)?.max(1) as f64);
    let is_relative = range.is_some_and(|(low, high)| low < high);
    let (values, limit): (Vec<_>, _) = match is_relative {
        true => (amounts.iter().filter_map(share).collect(), Some(100.0)),
        false => (amounts.iter().map(|(used, _)| *used as f64).collect(), range.map(|(asked, _)| asked as f64)),
    };
    let end = values.iter().copied().chain(limit).fold(1.0, f64::max);
    let mut counts = [0_u32; BINS];
    values.iter().for_each(|value| counts[((value / end * BINS as f64) as usize).min(BINS - 1)] += 1);
    let tallest = f64::from(counts.into_iter().fold(1, u32::max));
    let height = |count| if count == 0 { 0 } else { (HEIGHT * f64::from(count) / tallest).max(2.0) as u32 };
    Some(Histogram {
        what,
        asked: range
            .map(|(low, high)| if is_relative { format!("{} to {}", spell(low), spell(high)) } else { spell(low) }),
        median: spell(median),
        most: spell(most),
        percent: amounts.iter().filter_map(share).reduce(f64::max).map(|share| share.round() as u64),
        bars: counts.map(|count| (height(count), count)).to_vec(),
        limit: limit.map(|limit| (WIDTH * limit / end) as u32),
        ticks: [end / 2.0, end]
            .map(|at| if is_relative { format!("{at:.0}% of the request") } else { spell(at as u64) }),
    })
}

impl Tally {
    pub(super) fn add(&mut self, attempt: &Attempt) {
        self.out_of_time += u32::from(attempt.outcome == Outcome::Failed(Reason::Timeout));
        self.out_of_memory += u32::from(attempt.outcome == Outcome::Failed(Reason::Memory));
        let (Some(usage), asked) = (attempt.usage, attempt.asked) else { return };
        self.millis.push((usage.elapsed_micros / 1000, asked.time.into_iter().chain(asked.timeout).min()));
        self.bytes.push((usage.peak_bytes(), asked.memory_bytes()));
    }

    pub(super) fn finish(self, status: &SweepStatus<'_>) -> Option<Usage> {
        let advice = status.remarks.iter().filter(|_| status.counts.live() == 0);
        Some(Usage {
            sweep: clip(&status.sweep.name, NAME),
            histograms: [
                (histogram("Time", self.millis, units::rough_duration)?, self.out_of_time),
                (histogram("Memory", self.bytes, units::size)?, self.out_of_memory),
            ],
            advice: advice.map(|text| clip(text, 200)).collect(),
        })
    }
}
