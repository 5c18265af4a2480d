//! When each attempt ran, in a row for each allocation.

use std::{cmp::Reverse, collections::HashMap};

use serde::Serialize;

use super::{clip, clock};
use crate::{
    model::{Attempt, Element, JobId, Millis, Outcome, State, units, words},
    registry::View,
};

/// With more allocations, neighbours share a row.
const MAX_ROWS: usize = 80;
/// With more attempts, or more side by side in a row, they are binned.
const MAX_BARS: usize = 4000;
const MAX_TRACKS: usize = 64;
const BINS: usize = 450;
const MAX_GAPS: usize = 4;
/// Of the part of the template's picture that bars are drawn in.
const WIDTH: f64 = 900.0;
/// The page's classes, in the order of the tracks of a binned row.
const KINDS: [&str; 4] = ["done", "running", "cancelled", "failed"];

struct Bar {
    job: JobId,
    lane: usize,
    start: Millis,
    end: Millis,
    outcome: Outcome,
}

impl Bar {
    fn kind(&self) -> usize {
        match self.outcome {
            Outcome::Done => 0,
            Outcome::Open => 1,
            Outcome::Cancelled | Outcome::CutOff | Outcome::Continued => 2,
            Outcome::Failed(_) => 3,
        }
    }
}

#[derive(Default)]
pub(super) struct Bars {
    bars: Vec<Bar>,
    lanes: HashMap<Option<Element>, usize>,
    /// Each lane's first start and its label.
    labels: Vec<(Millis, String)>,
}

#[derive(Serialize)]
struct Shape {
    kind: &'static str,
    path: String,
    title: Option<String>,
}

#[derive(Serialize)]
struct Row {
    label: String,
    top: usize,
    height: usize,
    shapes: Vec<Shape>,
}

#[derive(Serialize)]
pub(super) struct Timeline {
    attempts: usize,
    allocations: usize,
    per_row: usize,
    is_binned: bool,
    began: String,
    lasted: String,
    height: usize,
    rows: Vec<Row>,
    ticks: Vec<(u32, String)>,
    gaps: Vec<(u32, String)>,
}

/// Time with its longest idle stretches cut out, or a retry on the next day would squeeze all else into a line.
struct Scale {
    start: Millis,
    length: Millis,
    /// Start and length, in order.
    gaps: Vec<(Millis, Millis)>,
}

impl Scale {
    /// `bars` are in the order of their starts.
    fn of(bars: &[Bar]) -> Option<Self> {
        let (start, mut gaps) = (bars.first()?.start, Vec::new());
        let end = bars.iter().fold(start, |end, bar| {
            gaps.extend((bar.start > end).then(|| (end, bar.start - end)));
            end.max(bar.end)
        });
        let idle = |gaps: &[(Millis, Millis)]| gaps.iter().map(|(_, length)| length).sum::<Millis>();
        let busy = end - start - idle(&gaps);
        gaps.retain(|&(_, length)| length > (busy / 2).max(5000));
        gaps.sort_by_key(|&(_, length)| Reverse(length));
        gaps.truncate(MAX_GAPS);
        gaps.sort_unstable();
        Some(Self { start, length: (end - start - idle(&gaps)).max(1), gaps })
    }

    fn x(&self, at: Millis) -> f64 {
        let cut: Millis = self.gaps.iter().map(|&(from, length)| at.saturating_sub(from).min(length)).sum();
        WIDTH * (at - self.start - cut) as f64 / self.length as f64
    }

    fn ticks(&self) -> Vec<(u32, String)> {
        let moment = |sixth: u64| {
            let uncut = |at, &(from, length): &(Millis, Millis)| if at > from { at + length } else { at };
            self.gaps.iter().fold(self.start + self.length * sixth / 6, uncut)
        };
        let format = match (moment(6) - self.start, self.length) {
            (86_400_000.., _) => "%b %d %H:%M",
            (_, 1_800_000..) => "%H:%M",
            (_, 6000..) => "%H:%M:%S",
            _ => "%H:%M:%S%.3f",
        };
        (0..=6).map(|sixth| (WIDTH as u32 * sixth / 6, clock(moment(sixth.into()), format))).collect()
    }
}

/// For each bar the first track that is free when it starts, or `None` if there would be too many.
fn tracks(bars: &[&Bar]) -> Option<Vec<usize>> {
    let mut ends = Vec::<Millis>::new();
    let place = |bar: &&Bar| {
        let track = ends.iter().position(|&end| end <= bar.start).unwrap_or(ends.len());
        ends.resize(ends.len().max(track + 1), 0);
        ends[track] = bar.end;
        (track < MAX_TRACKS).then_some(track)
    };
    bars.iter().map(place).collect()
}

/// A shape for each attempt, and the row's height.
fn drawn(bars: &[&Bar], tracks: &[usize], scale: &Scale) -> (Vec<Shape>, usize) {
    let count = tracks.iter().max().map_or(1, |last| last + 1);
    let pitch = (64 / count).clamp(3, 14);
    let shape = |(bar, track): (&&Bar, &usize)| {
        let x = scale.x(bar.start);
        let width = (scale.x(bar.end) - x - 0.6).max(1.2);
        let lasted = units::rough_duration(bar.end - bar.start);
        Shape {
            kind: KINDS[bar.kind()],
            path: format!("M{x:.1} {}h{width:.1}v{}h-{width:.1}z", track * pitch, pitch - 1),
            title: Some(format!("job {}: {}, {lasted}", bar.job, bar.outcome.name())),
        }
    };
    let mut shapes: Vec<_> = bars.iter().zip(tracks).map(shape).collect();
    // Where short attempts overlap, the failed ones are on top.
    shapes.sort_by_key(|shape| shape.kind == "failed");
    (shapes, count * pitch)
}

/// A strip for each kind of ending, so that rare failures neither vanish nor paint the row red.
fn binned(bars: &[&Bar], scale: &Scale) -> (Vec<Shape>, usize) {
    let mut busy = [[false; BINS]; KINDS.len()];
    let bin = |at| ((scale.x(at) / WIDTH * BINS as f64) as usize).min(BINS - 1);
    bars.iter().for_each(|bar| busy[bar.kind()][bin(bar.start)..=bin(bar.end)].fill(true));
    let cell = WIDTH as usize / BINS;
    let mut shapes = Vec::new();
    let mut top = 0;
    for (kind, bins) in KINDS.into_iter().zip(busy).filter(|(_, bins)| bins.contains(&true)) {
        let height = if top == 0 { 9 } else { 4 };
        let mut path = String::new();
        let mut x = 0;
        for run in bins.chunk_by(bool::eq) {
            let width = run.len() * cell;
            path.extend(run.contains(&true).then(|| format!("M{x} {top}h{width}v{height}H{x}z")));
            x += width;
        }
        shapes.push(Shape { kind, path, title: None });
        top += height;
    }
    (shapes, top.max(13))
}

impl Bars {
    pub(super) fn add(&mut self, view: &View, job: JobId, attempt: &Attempt) {
        let Some(start) = attempt.started.filter(|&at| at > 0) else { return };
        let is_running = || view.book.standings.get(job).is_some_and(|standing| standing.state == State::Running);
        let so_far = || (attempt.outcome == Outcome::Open && is_running()).then_some(view.now);
        // A node's clock may be ahead of this one.
        let end = attempt.finished.or_else(so_far).unwrap_or(start).max(start);
        let lane = *self.lanes.entry(attempt.element).or_insert(self.labels.len());
        match self.labels.get_mut(lane) {
            Some((first, _)) => *first = start.min(*first),
            None => self.labels.push((start, clip(format!("{} {}", attempt.allocation, attempt.host).trim(), 26))),
        }
        self.bars.push(Bar { job, lane, start, end, outcome: attempt.outcome });
    }

    pub(super) fn finish(mut self) -> Option<Timeline> {
        self.bars.sort_unstable_by_key(|bar| (bar.start, bar.end));
        let scale = Scale::of(&self.bars)?;
        let per_row = self.labels.len().div_ceil(MAX_ROWS);
        let mut order: Vec<_> = (0..self.labels.len()).collect();
        order.sort_by_key(|&lane| self.labels[lane].0);
        let mut row_of = vec![0; order.len()];
        order.iter().enumerate().for_each(|(rank, &lane)| row_of[lane] = rank / per_row);
        let mut members = vec![Vec::new(); order.len().div_ceil(per_row)];
        self.bars.iter().for_each(|bar| members[row_of[bar.lane]].push(bar));

        let (mut rows, mut top, mut is_binned) = (Vec::new(), 0, false);
        for (bars, lanes) in members.iter().zip(order.chunks(per_row)) {
            let tracks = (self.bars.len() <= MAX_BARS && per_row <= 4).then(|| tracks(bars)).flatten();
            is_binned |= tracks.is_none();
            let (shapes, height) = tracks.map_or_else(|| binned(bars, &scale), |tracks| drawn(bars, &tracks, &scale));
            let first = lanes.first().map_or("", |&lane| &self.labels[lane].1);
            let label = match lanes.len() {
                1 => first.into(),
                count => format!("{} +{}", words::shorten(first, 20), count - 1),
            };
            rows.push(Row { label, top, height, shapes });
            top += height + 3;
        }
        let idle: Millis = scale.gaps.iter().map(|(_, length)| length).sum();
        Some(Timeline {
            attempts: self.bars.len(),
            allocations: order.len(),
            per_row,
            is_binned,
            began: clock(scale.start, "%Y-%m-%d %H:%M"),
            lasted: units::rough_duration(scale.length + idle),
            height: top,
            rows,
            ticks: scale.ticks(),
            gaps: scale.gaps.iter().map(|&(at, length)| (scale.x(at) as u32, units::rough_duration(length))).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Reason;

    #[test]
    fn any_number_of_attempts_fits_the_bound() {
        let outcomes = [Outcome::Done, Outcome::Open, Outcome::Cancelled, Outcome::Failed(Reason::Exit)];
        let mut bars = Bars { labels: vec![(0, "node".into()); 8000], ..Bars::default() };
        // Every other bin of every strip, which leaves nothing to merge.
        for (bin, lane) in (0..BINS as u64).step_by(2).flat_map(|bin| (0..8000).step_by(50).map(move |n| (bin, n))) {
            let at = 1000 * bin + 500;
            bars.bars.extend(outcomes.map(|outcome| Bar { job: 1, lane, start: at, end: at, outcome }));
        }
        let timeline = bars.finish().unwrap();
        assert!(timeline.is_binned && timeline.rows.len() == MAX_ROWS);
        assert!(serde_json::to_string(&timeline).unwrap().len() < 1_500_000);
    }

    #[test]
    fn a_night_between_two_attempts_takes_no_room() {
        let bar = |start| Bar { job: 1, lane: 0, start, end: start + 60_000, outcome: Outcome::Done };
        let scale = Scale::of(&[bar(1000), bar(40_000_000)]).unwrap();
        assert_eq!([61_000, 40_000_000, 40_060_000].map(|at| scale.x(at)), [WIDTH / 2.0, WIDTH / 2.0, WIDTH]);
    }
}
