//! How many jobs a worker claims at once, and whether another still fits its allocation.

use crate::model::Millis;

/// A block holds about this much work.
const BLOCK: f64 = 60_000.0;
/// And never less than this, which a claim costs on a busy filesystem.
const LEAST_BLOCK: f64 = 25.0;
const GROWTH: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct Walltime {
    /// `None` if there is none, or it is the site's default and unknown.
    pub(super) limit: Option<Millis>,
    /// Jobs are warned this long before it.
    pub(super) warning: Millis,
    /// Take jobs for as long as one is likely to fit.
    pub(super) greedy: bool,
}

/// Times are milliseconds since the allocation began.
pub(super) struct Pace {
    slots: u32,
    walltime: Walltime,
    size: u32,
    may_grow: bool,
    /// A moving average of the jobs' lengths.
    mean: Option<f64>,
    longest: Millis,
    started: u32,
    /// When the present block has overrun.
    pub(super) due: Option<Millis>,
}

impl Pace {
    pub(super) fn new(slots: u32, walltime: Walltime) -> Self {
        Self { slots, walltime, size: slots, may_grow: false, mean: None, longest: 0, started: 0, due: None }
    }

    /// Without a known walltime, the first minute stands in for its first tenth.
    fn early_until(&self) -> Millis {
        self.walltime.limit.map_or(60_000, |limit| limit / 10)
    }

    /// Whether a job that starts now gets all the time that any job could.
    pub(super) fn is_full_share(&self, now: Millis) -> bool {
        self.started == 0 || now <= self.early_until()
    }

    pub(super) fn fits(&self, now: Millis, estimate: Millis) -> bool {
        let Walltime { limit, warning, greedy } = self.walltime;
        let needed = match self.longest.max(estimate) {
            // Nothing has ended yet, so jobs take at least as long as has passed.
            0 if self.mean.is_none() => now,
            known => known + known / 5,
        };
        let has_room = |limit: Millis| now + needed + warning + limit / 100 < limit;
        self.is_full_share(now) || (greedy && limit.is_none_or(has_room))
    }

    /// `free` jobs are left in a lane that `joined` workers draw from, the next of them expected to take `estimate`.
    pub(super) fn next_size(&self, now: Millis, free: u32, joined: u32, estimate: Millis) -> u32 {
        let Some(mean) = self.mean.map(|mean| mean.max(estimate as f64).max(0.01)) else { return self.slots };
        let until = if self.walltime.greedy { self.walltime.limit } else { Some(self.early_until()) };
        let horizon = until.map_or(BLOCK, |until| BLOCK.min(until.saturating_sub(now) as f64));
        let jobs_in = |time: f64| (time * f64::from(self.slots) / mean) as u32;
        let grown = if self.may_grow { self.size.saturating_mul(GROWTH) } else { self.size };
        let fair_share = (free / (2 * joined.max(1))).max(jobs_in(LEAST_BLOCK));
        grown.min(jobs_in(horizon)).min(fair_share).max(1)
    }

    pub(super) fn claimed(&mut self, now: Millis, size: u32) {
        let expected = self.mean.map(|mean| (mean * f64::from(size) / f64::from(self.slots)) as Millis);
        self.due = expected.map(|expected| now + expected + expected.max(500));
        (self.size, self.may_grow) = (size, false);
    }

    pub(super) fn overran(&mut self) {
        (self.size, self.may_grow, self.due) = (self.slots, false, None);
    }

    pub(super) fn note_start(&mut self) {
        self.started += 1;
    }

    pub(super) fn note_end(&mut self, millis: f64, is_good_sign: bool) {
        self.mean = Some(self.mean.map_or(millis, |mean| mean + (millis - mean) / 16.0));
        self.longest = self.longest.max(millis as Millis);
        self.may_grow |= is_good_sign;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Millis = 3_600_000;

    fn after_one_job(greedy: bool, millis: f64) -> Pace {
        let mut pace = Pace::new(1, Walltime { limit: Some(HOUR), warning: 0, greedy });
        pace.note_start();
        pace.note_end(millis, true);
        pace
    }

    #[test]
    fn by_default_jobs_are_taken_only_in_the_first_tenth_of_the_walltime() {
        let pace = after_one_job(false, 1000.0);
        assert!(pace.fits(HOUR / 10, 0) && !pace.fits(HOUR / 10 + 1, 0));
    }

    #[test]
    fn a_greedy_worker_takes_what_is_likely_to_fit() {
        let pace = after_one_job(true, 600_000.0);
        assert!(pace.fits(HOUR - 800_000, 0));
        assert!(!pace.fits(HOUR - 700_000, 0) && !pace.fits(HOUR / 2, HOUR / 2));
    }

    #[test]
    fn blocks_grow_to_a_minute_of_work_and_shrink_toward_the_end() {
        let mut pace = after_one_job(true, 100.0);
        let sizes = [0; 6].map(|_| {
            let size = pace.next_size(0, 1_000_000, 4, 0);
            pace.claimed(0, size);
            pace.note_end(100.0, true);
            size
        });
        assert_eq!(sizes, [4, 16, 64, 256, 600, 600]);
        assert_eq!([80, 3].map(|free| pace.next_size(0, free, 4, 0)), [10, 1]);
        assert_eq!(pace.next_size(0, 1_000_000, 4, 90_000), 1);
    }
}
