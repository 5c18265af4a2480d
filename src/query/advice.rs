//! Advice on a request for time or memory that was far off.

use super::{Rows, row::sample};
use crate::{
    model::{
        Ranges, Reason, State,
        units::{self, GIB, MIB},
    },
    registry::sweep::Sweep,
};

const GLANCE: u32 = 64;
const SAMPLE: u32 = 4096;
const HOUR: u64 = 3_600_000;

/// The most that a sweep's done jobs asked for and used.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Peaks {
    pub(crate) asked_bytes: Option<u64>,
    pub(crate) used_bytes: u64,
    pub(crate) asked_millis: Option<u64>,
    pub(crate) used_millis: u64,
}

impl Peaks {
    fn of(rows: &mut Rows<'_>, jobs: &Ranges) -> Self {
        let mut peaks = Self::default();
        for attempt in jobs.iter().filter_map(|job| rows.history.last(job).ok().flatten()) {
            let usage = attempt.usage.unwrap_or_default();
            peaks.asked_bytes = peaks.asked_bytes.max(attempt.asked.memory_bytes());
            peaks.asked_millis = peaks.asked_millis.max(attempt.asked.time);
            peaks.used_bytes = peaks.used_bytes.max(usage.peak_bytes());
            peaks.used_millis = peaks.used_millis.max(usage.elapsed_micros / 1000);
        }
        peaks
    }

    fn advice(&self) -> [Option<String>; 2] {
        let memory = (self.used_bytes + self.used_bytes / 4).div_ceil(MIB).max(256).next_power_of_two();
        let steps = [10, 30, 60, 120, 240, 480, 720, 1440].map(|minutes| minutes * 60_000);
        let time = steps
            .into_iter()
            .find(|&step| step >= 2 * self.used_millis)
            .unwrap_or((2 * self.used_millis).next_multiple_of(24 * HOUR));
        [
            self.asked_bytes.filter(|&asked| asked > GIB && asked >= 4 * memory * MIB).map(|asked| {
                format!(
                    "asked for {}, peak was {}; try --mem {}",
                    units::size(asked),
                    units::size(self.used_bytes),
                    units::size_flag(memory)
                )
            }),
            self.asked_millis.filter(|&asked| asked > HOUR && asked >= 4 * time).map(|asked| {
                let asked = units::exact_duration(asked);
                let used = units::rough_duration(self.used_millis);
                format!("asked for {asked}, the longest job took {used}; try --time {}", units::exact_duration(time))
            }),
        ]
    }
}

/// Only for a sweep that has ended, and not about a resource that some job ran out of.
pub(crate) fn on_requests(rows: &mut Rows<'_>, sweep: &Sweep) -> Vec<String> {
    let groups = rows.view.book.standings.groups(&sweep.jobs);
    if groups.iter().any(|(standing, _)| standing.state.is_live()) {
        return Vec::new();
    }
    let done = rows.view.book.standings.in_state(&sweep.jobs, State::Done);
    let last_order = groups.iter().map(|(standing, _)| standing.order).max();
    let latest = rows.view.book.standings.select(&done, |standing| Some(standing.order) == last_order);
    // Only the latest request is judged. A glance costs far less, and most ask for too little to be advised.
    let glance = Peaks::of(rows, &sample(&latest, GLANCE));
    if glance.asked_bytes <= Some(GIB) && glance.asked_millis <= Some(HOUR) {
        return Vec::new();
    }
    let mut peaks = Peaks::of(rows, &sample(&done, SAMPLE));
    if latest != done {
        let Peaks { asked_bytes, asked_millis, .. } = Peaks::of(rows, &sample(&latest, SAMPLE));
        peaks = Peaks { asked_bytes, asked_millis, ..peaks };
    }
    let basis = if done.len() > SAMPLE { format!(" (judged by {SAMPLE} of its jobs)") } else { String::new() };
    let ran_out = |reason| groups.iter().any(|(standing, _)| standing.reason == Some(reason));
    let advice =
        peaks.advice().into_iter().zip([Reason::Memory, Reason::Timeout]).filter(|(_, reason)| !ran_out(*reason));
    advice.filter_map(|(text, _)| Some(text? + &basis)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_request_that_was_far_off_gets_advice() {
        let peaks = Peaks {
            asked_bytes: Some(16 * GIB),
            used_bytes: 1229 * MIB,
            asked_millis: Some(24 * HOUR),
            used_millis: 600_000,
        };
        let expected = [
            "asked for 16 GiB, peak was 1.2 GiB; try --mem 2G",
            "asked for 1d, the longest job took 10m; try --time 30m",
        ];
        assert_eq!(peaks.advice().map(Option::unwrap), expected);
        assert_eq!(Peaks { used_bytes: 9 * GIB, used_millis: 10 * HOUR, ..peaks }.advice(), [None, None]);
    }
}
