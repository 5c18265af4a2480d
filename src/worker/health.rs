//! Keeps one bad node from eating a sweep: a worker whose jobs all fail at once slows down, and retires if they
//! succeed elsewhere.

use crate::{
    model::Millis,
    registry::plan::{Folder, Health},
};

/// A job that runs this long shows that its host works.
pub(super) const PROOF: Millis = 10_000;

#[derive(Default)]
pub(super) struct Watch {
    /// Quick failures in a row.
    streak: u32,
    proven: bool,
    pub(super) resume_at: Millis,
    pub(super) retired: bool,
}

impl Watch {
    pub(super) fn note_good(&mut self, folder: &Folder, host: &str) {
        if !self.proven {
            folder.mark_host(host, Health::Good);
        }
        (self.streak, self.proven, self.resume_at) = (0, true, 0);
    }

    pub(super) fn note_quick_failure(&mut self, folder: &Folder, host: &str, now: Millis) {
        self.streak += 1;
        if self.streak < if self.proven { 10 } else { 2 } {
            return;
        }
        let hosts = folder.hosts();
        let has = |health, here: bool| hosts.iter().any(|(name, found)| *found == health && (name == host) == here);
        let delay = if has(Health::Good, true) {
            // Jobs have worked on this host, so a run of failures is more likely their own.
            self.retired = self.streak >= 30 && has(Health::Good, false);
            (50 * Millis::from(self.streak.saturating_sub(9))).min(if has(Health::Good, false) { 1000 } else { 50 })
        } else if self.streak >= 4 && has(Health::Good, false) {
            folder.mark_host(host, Health::Bad);
            self.retired = true;
            0
        } else {
            if self.streak == 2 {
                folder.mark_host(host, Health::Failing);
            }
            let fails_everywhere = has(Health::Failing, false) && !has(Health::Good, false);
            if fails_everywhere { 100 } else { (125 << self.streak.min(8)).min(4000) }
        };
        self.resume_at = now + delay;
    }
}
