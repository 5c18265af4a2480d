//! How often a waiting client reads the files and asks the scheduler, and how it sees a wait out.

use super::{Engine, Progress, Reach};
use crate::{
    model::{Millis, Ranges, Result, Standing, State},
    registry::Book,
};

pub(super) struct Pacer {
    /// When the last thing happened that the scheduler should soon be asked about.
    since: Millis,
    began: Millis,
    signs: [u32; 5],
    is_direct: bool,
    /// When the last step was, and how many jobs were live then.
    last: (Millis, u32),
    /// How long the live jobs will take at the rate since the step before, if none waits to be sent.
    time_left: Option<Millis>,
}

impl Pacer {
    pub(super) fn new(now: Millis) -> Self {
        Self { since: now, began: now, signs: [0; 5], is_direct: false, last: (now, 0), time_left: None }
    }

    pub(super) fn note(&mut self, book: &Book, now: Millis) {
        let is_held_back = !book.standings.find(Standing::is_ready).is_empty();
        let left = book.standings.find(|standing| standing.state.is_live()).len();
        let (then, before) = std::mem::replace(&mut self.last, (now, left));
        let time_left = (Millis::from(left) * now.saturating_sub(then)).checked_div(before.saturating_sub(left).into());
        self.time_left = time_left.filter(|_| !is_held_back);
        let signs = [
            book.head.submissions,
            book.batches.values().map(|batch| batch.missing.len() as u32).sum(),
            book.live_workers().filter(|worker| worker.last_claim.is_some()).count() as u32,
            book.live_workers().filter(|worker| worker.near_limit).count() as u32,
            // An allocation's end makes room in the queue, which matters only if jobs wait for that.
            if is_held_back { book.batches.values().map(|batch| batch.live.len()).sum() } else { 0 },
        ];
        if std::mem::replace(&mut self.signs, signs) != signs {
            self.since = now;
        }
        self.is_direct = book
            .batches
            .values()
            .all(|batch| book.orders.get(&batch.order).is_some_and(|order| order.scheduler.is_direct()));
    }

    /// Grows by half with each listing, from two seconds to a minute.
    pub(super) fn listing_age(&self, now: Millis) -> Millis {
        (now.saturating_sub(self.since) / 3).clamp(2000, 60_000)
    }
}

impl Engine {
    /// How long to sleep before the next [`Self::poll`].
    pub(crate) fn pause(&self) -> Millis {
        let quiet = self.now().saturating_sub(self.pacer.since);
        let waited = self.now().saturating_sub(self.pacer.began);
        match (self.registry.site.is_local, self.pacer.is_direct) {
            // Each poll takes CPU from local jobs, so they are few until the end is near.
            (true, true) => self.pacer.time_left.map_or(quiet / 100, |left| (left * 2 / 3).min(quiet)).clamp(10, 1000),
            (true, false) => (waited / 30).clamp(50, 1000),
            (false, _) => (waited / 20).clamp(200, 3000),
        }
    }

    /// Steps until `is_over` holds or `patience` has passed.
    pub(crate) fn poll_until(
        &mut self,
        patience: Millis,
        mut is_over: impl FnMut(&Progress) -> bool,
    ) -> Result<Progress> {
        let (began, mut progress) = (self.now(), self.advance()?);
        while !is_over(&progress) && self.now() < began + patience && !self.is_interrupted() {
            self.registry.site.disk.pause(self.pause());
            // The caller waits for the scheduler, so listings come sooner than in a long wait.
            progress = self.step(Reach::Act, ((self.now() - began) / 3).clamp(500, 5000), true)?;
        }
        Ok(progress)
    }

    /// Once `jobs` have ended, lets their workers finish, cancels what is still queued for them, and compacts.
    pub(crate) fn wind_up(&mut self, book: &Book, jobs: &Ranges) -> Result<()> {
        let groups = book.standings.groups(jobs);
        let ids: Vec<_> = groups
            .iter()
            .filter(|(standing, _)| standing.state != State::Defined)
            .map(|(standing, _)| standing.submission)
            .collect();

        let is_quiet = |book: &Book| {
            let is_ours =
                |id: &u32| ids.contains(id) && book.submissions.get(id).is_some_and(|submission| submission.over);
            book.live_workers().all(|worker| !is_ours(&worker.submission))
        };
        let (patience, max_age) = match ids.iter().any(|id| book.has_shutdown(*id)) {
            // Only a listing shows that shutdown lines have ended.
            true => (15_000, 1000),
            // Here an exit shows at once, so a worker that is slow to sync is worth waiting for.
            false if self.pacer.is_direct && self.registry.site.is_local => (15_000, 1000),
            false => (1000, 60_000),
        };
        let (deadline, mut book) = (self.now() + patience, book.clone());
        while !is_quiet(&book) && self.now() < deadline {
            self.registry.site.disk.pause(self.pause().min(50));
            book = self.step(Reach::Act, max_age, true)?.book;
        }
        if book.batches.values().any(|batch| !batch.live.is_empty()) {
            self.advance()?;
        }
        Ok(())
    }
}
