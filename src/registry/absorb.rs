//! Takes what workers have written, their claims and their journals, into the book.

use super::{
    View,
    claims::{Claim, Identity, Lane, Move, Pool},
    journal::{Frames, Record, Start},
    work::{Phase, Receipt, Running, Worker},
};
use crate::model::{Attempt, Error, JobId, Outcome, Ranges, Reason, Result, State, attempt::Span};

impl View {
    /// Reads what is new, up to about `budget` bytes of journals. True if there is more.
    pub(super) fn absorb(&mut self, mut budget: u64) -> Result<bool> {
        let watched = |worker: &Worker| matches!(worker.phase, Phase::Live | Phase::Lost(_));
        for id in self.book.open_submissions().map(|(id, _)| id).collect::<Vec<_>>() {
            self.absorb_claims(id)?;
            self.discover(id)?;
        }
        let mut workers: Vec<_> = self.book.workers.values().filter(|worker| watched(worker)).collect();
        // An earlier start of an allocation goes before the one that inherited from it.
        workers.sort_by_key(|worker| (worker.who.restarts, worker.who.since));
        for id in workers.iter().map(|worker| worker.who.id).collect::<Vec<_>>() {
            budget = budget.saturating_sub(self.absorb_journal(id, budget, false)?);
            if budget == 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A fault in a submission's own files costs that submission its bookkeeping, not the registry its use.
    fn note_damage(&mut self, id: u32, result: Result<()>) -> Result<()> {
        match (result, self.book.submissions.get_mut(&id)) {
            (Err(error), Some(submission)) if error.is_damage() => {
                submission.damage = Some(error.message().into());
                Ok(())
            }
            (result, _) => result,
        }
    }

    fn lane(&self, id: u32, lane: usize) -> Option<Lane> {
        let submission = self.book.submissions.get(&id)?;
        let (number, pool) = submission.lanes.get(lane)?.clone();
        Some(Lane::new(&self.site.folder(&submission.dir), lane, number, pool))
    }

    fn keep_lane(&mut self, id: u32, index: usize, lane: &Lane) {
        if let Some(kept) = self.book.submissions.get_mut(&id).and_then(|submission| submission.lanes.get_mut(index)) {
            *kept = (lane.number, lane.pool.clone());
        }
    }

    fn absorb_claims(&mut self, id: u32) -> Result<()> {
        self.book.submissions.entry(id).and_modify(|submission| submission.damage = None);
        for index in 0.. {
            let Some(mut lane) = self.lane(id, index) else { break };
            let result = lane.catch_up(|claim| self.absorb_move(id, claim));
            self.keep_lane(id, index, &lane);
            self.note_damage(id, result)?;
        }
        Ok(())
    }

    /// Publishes a client's claim in a lane, unless `change` finds nothing to change in its pool.
    pub(crate) fn amend_lane(&mut self, id: u32, index: usize, change: impl Fn(&mut Pool)) -> Result<()> {
        let Some(mut lane) = self.lane(id, index) else { return Ok(()) };
        for losses in 0..200 {
            let mut pool = lane.pool.clone();
            change(&mut pool);
            if pool == lane.pool {
                return Ok(());
            }
            let what = Move::Withdraw(lane.pool.free.minus(&pool.free));
            let won = lane.publish(Claim { what: what.clone(), pool })?;
            if won {
                self.absorb_move(id, what);
            } else {
                lane.back_off(losses / 4);
                lane.catch_up(|claim| self.absorb_move(id, claim))?;
            }
            self.keep_lane(id, index, &lane);
            if won {
                return Ok(());
            }
        }
        Err(Error::system("cannot get a claim in between the workers' own").hint("try again"))
    }

    fn absorb_move(&mut self, id: u32, claim: Move) {
        self.absorbed += 100;
        let (who, positions, takes) = match claim {
            Move::Withdraw(positions) => {
                self.book.submissions.entry(id).and_modify(|s| s.withdrawn = s.withdrawn.union(&positions));
                return;
            }
            Move::Inherit(who, positions) => {
                let earlier = self.book.workers.values_mut().filter(|worker| worker.who.element == who.element);
                earlier.for_each(|worker| worker.held = worker.held.minus(&positions));
                (who, positions, true)
            }
            Move::Take(who, positions) => (who, positions, true),
            Move::GiveBack(who, positions) => (who, positions, false),
        };
        let finished = self.book.submissions.get(&id).map(|submission| positions.minus(&submission.finished));
        let element = who.element;
        let worker = self.enrol(id, who);
        worker.claims_seen += 1;
        worker.held =
            if takes { worker.held.union(&finished.unwrap_or_default()) } else { worker.held.minus(&positions) };
        // A claim from a worker that was given up shows that it lives.
        if takes && matches!(worker.phase, Phase::Settled | Phase::Lost(_)) {
            worker.phase = Phase::Live;
            self.book.batches.entry(element.token).and_modify(|batch| batch.live.insert(element.index));
        }
    }

    /// A new worker shows that its allocation exists, whatever the listings have said so far.
    fn enrol(&mut self, submission: u32, who: Identity) -> &mut Worker {
        let batches = &mut self.book.batches;
        self.book.workers.entry(who.id).or_insert_with(|| {
            if let Some(batch) = batches.get_mut(&who.element.token) {
                let index = Ranges::one(who.element.index);
                batch.live = batch.live.union(&index);
                batch.started = batch.started.union(&index);
                batch.keep_missing(|missing| missing.minus(&index));
                if batch.receipt == Receipt::Unclear {
                    batch.receipt = Receipt::Accepted(String::new());
                }
            }
            Worker::new(submission, who)
        })
    }

    /// Workers are known by their claims. If those are damaged, their journals say who they are.
    fn discover(&mut self, id: u32) -> Result<()> {
        let Some(submission) = self.book.submissions.get(&id).filter(|s| s.damage.is_some()) else { return Ok(()) };
        let folder = self.site.folder(&submission.dir);
        for worker in folder.workers().unwrap_or_default() {
            if !self.book.workers.contains_key(&worker)
                && let Some(reader) = folder.disk.peek(&folder.journal(worker))?
                && let Some(Record::Hello(who)) = Frames::new(reader, 0, None)?.record()?
            {
                self.enrol(id, who);
            }
        }
        Ok(())
    }

    /// Reads the rest of a dead worker's journal, past any hole in it.
    pub(crate) fn salvage(&mut self, worker: u64) -> Result<()> {
        self.absorb_journal(worker, u64::MAX, true).map(drop)
    }

    fn absorb_journal(&mut self, id: u64, budget: u64, salvage: bool) -> Result<u64> {
        let Some(worker) = self.book.workers.get(&id) else { return Ok(0) };
        let Some(submission) = self.book.submissions.get(&worker.submission) else { return Ok(0) };
        let path = self.site.folder(&submission.dir).journal(id);
        let Some(reader) = self.site.disk.peek(&path)? else { return Ok(0) };
        let (mut worker, mut finished) = (worker.clone(), Vec::new());
        let start = worker.offset;
        let mut frames = Frames::new(reader, worker.offset, None)?;
        while worker.offset - start < budget {
            match frames.record()? {
                Some(record) => finished.extend(self.absorb_record(&mut worker, record)),
                None if salvage && frames.remaining() > 0 && frames.skip_damage()? => worker.damaged = true,
                None => break,
            }
            worker.offset = frames.offset;
            self.absorbed += 1;
        }
        if let Some(submission) = self.book.submissions.get_mut(&worker.submission) {
            submission.finished = submission.finished.union(&finished.into_iter().collect());
            worker.held = worker.held.minus(&submission.finished);
        }
        let read = worker.offset - start;
        self.book.workers.insert(id, worker);
        Ok(read)
    }

    /// Returns the position that the record finishes.
    fn absorb_record(&mut self, worker: &mut Worker, record: Record) -> Option<u32> {
        match record {
            Record::Hello(_) => {}
            Record::Started(start) => self.absorb_start(worker, start),
            Record::Ended { position, job, attempt } => {
                worker.output_length = attempt.output.and_then(|span| span.end).unwrap_or(worker.output_length);
                self.conclude(worker.submission, job, Some(&worker.who), attempt);
                return Some(position);
            }
            Record::Stopped { job, attempt } => {
                let running = self.book.submissions.get_mut(&worker.submission)?.running.get_mut(&job)?;
                if running.worker == worker.who.id {
                    running.stopped = Some(attempt);
                }
            }
            Record::Skipped { position, job } => {
                self.let_go(worker.submission, &Ranges::one(job));
                return Some(position);
            }
            Record::NearLimit => worker.near_limit = true,
            Record::Terminating { signal, claims } => (worker.signal, worker.last_claim) = (Some(signal), Some(claims)),
            Record::Exit { claims } => (worker.exited, worker.last_claim) = (true, Some(claims)),
        }
        None
    }

    fn absorb_start(&mut self, worker: &Worker, start: Start) {
        let (id, job) = (worker.submission, start.job);
        let Some(mut standing) = self.book.standings.get(job).filter(|s| s.held && s.submission == id) else { return };
        let Some(submission) = self.book.submissions.get_mut(&id) else { return };
        submission.has_started_a_job = true;
        if submission.running.get(&job).is_some_and(|running| running.start.attempt > start.attempt) {
            return;
        }
        // A requeued allocation starts again what it was running.
        if let Some(earlier) = submission.running.insert(job, Running { worker: worker.who.id, start, stopped: None }) {
            let mut attempt = self.attempt_of(id, &earlier);
            attempt.outcome = Outcome::Failed(Reason::Preempted);
            attempt.message = "its allocation was requeued".into();
            self.record(job, &attempt);
            standing.interruptions = standing.interruptions.saturating_add(1);
        }
        standing.attempts = standing.attempts.max(start.attempt);
        self.book.standings.set(job, if standing.is_unwanted() { standing } else { standing.with(State::Running) });
    }

    fn complete(&self, id: u32, who: Option<&Identity>, attempt: &mut Attempt) {
        let Some(submission) = self.book.submissions.get(&id) else { return };
        attempt.submission = id;
        attempt.submitted = submission.at;
        attempt.asked = submission.asked;
        if let Some(who) = who {
            attempt.asked.memory_mib = attempt.asked.memory_mib.or(who.memory);
            attempt.element = Some(who.element);
            attempt.host = who.host.clone();
            attempt.allocation = who.allocation.clone();
        }
    }

    /// What is known so far of an attempt that has not been concluded.
    pub(crate) fn attempt_of(&self, submission: u32, running: &Running) -> Attempt {
        let output = Some(Span { worker: running.worker, start: running.start.output, end: None });
        let mut attempt = running.stopped.clone().unwrap_or_else(|| Attempt { output, ..running.start.begun() });
        self.complete(submission, self.book.workers.get(&running.worker).map(|worker| &worker.who), &mut attempt);
        attempt
    }

    /// Puts an attempt on record and moves its job on. A late result corrects `lost` if the job has not moved since.
    pub(crate) fn conclude(&mut self, id: u32, job: JobId, who: Option<&Identity>, mut attempt: Attempt) {
        let Some(standing) = self.book.standings.get(job) else { return };
        self.complete(id, who, &mut attempt);
        let Some(submission) = self.book.submissions.get_mut(&id) else { return };
        submission.running.remove(&job);
        let allowance = self.book.orders.get(&submission.order).map(|order| order.allowance).unwrap_or_default();
        if standing.submission == id && standing.state == State::Done {
            return;
        }
        if standing.submission == id && (standing.held || attempt.outcome == Outcome::Done) {
            attempt.number = attempt.number.max(standing.attempts);
            self.book.standings.set(job, standing.after(&attempt, allowance));
        } else if standing.submission == id && standing.reason == Some(Reason::Lost) {
            let reason = if let Outcome::Failed(reason) = attempt.outcome { reason } else { Reason::Lost };
            self.book.standings.set(job, standing.failed(reason));
        }
        self.record(job, &attempt);
    }

    /// Frees jobs that a submission never started.
    pub(crate) fn let_go(&mut self, id: u32, jobs: &Ranges) {
        self.book.standings.update(jobs, |s| if s.held && s.submission == id { s.released() } else { s });
    }
}
