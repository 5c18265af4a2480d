//! One worker's dealings with the registry: which job comes next, and the record of each. It starts no process.

use std::{collections::BTreeMap, io, ops::Range};

use super::{
    health::{PROOF, Watch},
    inherit,
    pace::{Pace, Walltime},
};
use crate::{
    model::{Attempt, Command, Error, JobId, Millis, Outcome, Ranges, Reason, Result},
    registry::{
        claims::{Claim, Identity, Lane, Move, Pool},
        journal::{Journal, Record, Start},
        output::OutputWriter,
        plan::{self, Folder, Health, Plan, Task, Tasks},
    },
};

/// A worker on a host marked bad keeps the slot this long, so that the host does not use up the queued allocations.
const QUARANTINE: Millis = 120_000;

pub(crate) enum Next {
    /// Its start is on record.
    Run(Start, Task),
    /// Ask again at this time.
    Later(Millis),
    /// Nothing is left to start, unless another worker gives jobs back.
    Drained,
    /// This worker will start no more.
    Enough,
}

/// Times are milliseconds since the allocation began.
pub(crate) struct Shift {
    pub(crate) folder: Folder,
    pub(crate) plan: Plan,
    pub(crate) who: Identity,
    tasks: Tasks,
    lanes: Vec<Lane>,
    /// The lanes that it has drawn from, and the one that it tries first.
    joined: Ranges,
    home: usize,
    /// Positions claimed and not started.
    hand: Ranges,
    earlier_starts: BTreeMap<u32, u32>,
    unfinished: u32,
    claims: u32,
    /// Made with the first claim, so that a worker with nothing to do leaves no file.
    files: Option<(Journal, OutputWriter)>,
    notices: Vec<String>,
    stop: Ranges,
    pace: Pace,
    watch: Watch,
    is_quarantined: bool,
}

impl Shift {
    pub(crate) fn begin(folder: Folder, who: Identity, slots: u32, greedy: bool) -> Result<Self> {
        let (plan, tasks) = folder.open()?;
        let lane = |(at, positions): (usize, &Range<u32>)| Lane::new(&folder, at, 0, Pool::of(positions));
        let limit = plan.walltime();
        let walltime = Walltime { limit, warning: limit.map_or(0, |limit| plan.resources.warning(limit)), greedy };
        let mut shift = Self {
            lanes: plan.lanes.iter().enumerate().map(lane).collect(),
            home: (who.element.index as usize + who.element.token.batch as usize) % plan.lanes.len().max(1),
            is_quarantined: plan.spreads
                && plan.chunk.is_none()
                && folder.hosts().contains(&(who.host.clone(), Health::Bad)),
            pace: Pace::new(slots, walltime),
            joined: Ranges::default(),
            hand: Ranges::default(),
            earlier_starts: BTreeMap::new(),
            unfinished: 0,
            claims: 0,
            files: None,
            notices: Vec::new(),
            stop: Ranges::default(),
            watch: Watch::default(),
            folder,
            plan,
            tasks,
            who,
        };
        if shift.folder.is_occupied(shift.who.element) {
            let estate = inherit::inherit(&shift.folder, &shift.who, &mut shift.lanes)?;
            shift.earlier_starts = estate.starts;
            shift.claims = estate.claims;
            shift.hold(&estate.positions)?;
        }
        Ok(shift)
    }

    fn hold(&mut self, positions: &Ranges) -> Result<()> {
        if positions.is_empty() {
            return Ok(());
        }
        self.hand = self.hand.union(positions);
        if self.files.is_none() {
            self.files =
                Some((Journal::create(&self.folder, &self.who)?, OutputWriter::create(&self.folder, self.who.id)?));
            self.folder.set_occupied(self.who.element, true);
        }
        self.read_notices()
    }

    fn write(&mut self, record: &Record) -> Result<()> {
        self.files.as_mut().map_or(Ok(()), |(journal, _)| journal.append(record))
    }

    pub(crate) fn output(&mut self) -> Option<&mut OutputWriter> {
        self.files.as_mut().map(|(_, output)| output)
    }

    /// Publishes the move that `decide` makes from a lane's latest pool, if it makes one. Returns its positions.
    fn negotiate(
        &mut self,
        at: usize,
        decide: impl Fn(&mut Self, &mut Pool) -> Result<Option<Move>>,
    ) -> Result<Ranges> {
        for losses in 0.. {
            self.lanes[at].skip_ahead()?;
            let mut pool = self.lanes[at].pool.clone();
            if pool.barred.contains(&self.who.id) {
                self.hand = Ranges::default();
                return Err(Error::system(
                    "this allocation has been given up for lost, and its jobs have been sent again",
                ));
            }
            let Some(what) = decide(self, &mut pool)? else { break };
            let (Move::Take(_, moved) | Move::GiveBack(_, moved) | Move::Inherit(_, moved) | Move::Withdraw(moved)) =
                what.clone();
            // After an error the claim may stand all the same, so jobs given back in it must not be run.
            let outcome =
                self.lanes[at].publish(Claim { what, pool }).inspect_err(|_| self.hand = self.hand.minus(&moved));
            if outcome? {
                self.claims += 1;
                return Ok(moved);
            }
            self.lanes[at].back_off(losses);
        }
        Ok(Ranges::default())
    }

    fn take_from(&mut self, at: usize, now: Millis) -> Result<Ranges> {
        let chunk = self.plan.chunk.map(|chunk| plan::chunk_positions(chunk, self.who.element.index, self.plan.size()));
        if chunk.as_ref().is_some_and(|chunk| chunk.intersect(&self.plan.lanes[at].clone().into()).is_empty()) {
            return Ok(Ranges::default());
        }
        let taken = self.negotiate(at, |shift, pool| {
            let Some(first) = pool.free.first() else { return Ok(None) };
            pool.joined += u32::from(!shift.joined.contains(at as u32));
            let wanted = match &chunk {
                Some(chunk) => pool.free.intersect(chunk),
                None => pool.free.head(shift.pace.next_size(
                    now,
                    pool.free.len(),
                    pool.joined,
                    shift.tasks.get(first)?.estimate,
                )),
            };
            pool.free = pool.free.minus(&wanted);
            Ok((!wanted.is_empty()).then(|| Move::Take(shift.who.clone(), wanted)))
        })?;
        if !taken.is_empty() {
            self.joined.insert(at as u32);
        }
        Ok(taken)
    }

    /// False if no lane has anything for this worker.
    fn claim(&mut self, now: Millis) -> Result<bool> {
        for step in 0..self.lanes.len() {
            // Workers whose lanes are empty go round in both directions, so that they do not all meet in one.
            let turn = if self.who.id.is_multiple_of(2) { step } else { self.lanes.len() - step };
            let at = (self.home + turn) % self.lanes.len();
            let taken = self.take_from(at, now)?;
            if !taken.is_empty() {
                self.home = at;
                self.pace.claimed(now, taken.len());
                return self.hold(&taken).map(|()| true);
            }
        }
        Ok(false)
    }

    /// Returns the jobs that it has never started to their pools.
    fn give_back(&mut self) -> Result<()> {
        let spare = self.hand.minus(&self.earlier_starts.keys().copied().collect());
        for at in (0..self.lanes.len()).filter(|_| self.plan.chunk.is_none()).collect::<Vec<_>>() {
            let part = spare.intersect(&self.plan.lanes[at].clone().into());
            if !part.is_empty() {
                let given = self.negotiate(at, |shift, pool| {
                    pool.free = pool.free.union(&part);
                    Ok((!pool.closed).then(|| Move::GiveBack(shift.who.clone(), part.clone())))
                })?;
                self.hand = self.hand.minus(&given);
            }
        }
        Ok(())
    }

    fn wait_out_quarantine(&mut self, now: Millis) -> Result<Next> {
        self.lanes.iter_mut().try_for_each(Lane::skip_ahead)?;
        match self.lanes.iter().all(|lane| lane.pool.free.is_empty()) {
            true => Ok(Next::Drained),
            false if now < QUARANTINE => Ok(Next::Later(now + 5000)),
            false => Err(Error::system(format!(
                "jobs fail on {} and succeed elsewhere, so this allocation took none",
                self.who.host
            ))),
        }
    }

    pub(crate) fn next(&mut self, now: Millis) -> Result<Next> {
        if self.is_quarantined && self.hand.is_empty() {
            return self.wait_out_quarantine(now);
        }
        loop {
            if self.watch.retired || !self.pace.fits(now, 0) {
                return self.give_back().map(|()| Next::Enough);
            }
            if now < self.watch.resume_at {
                return self.give_back().map(|()| Next::Later(self.watch.resume_at));
            }
            let Some(position) = self.hand.first() else {
                if self.claim(now)? { continue } else { return Ok(Next::Drained) }
            };
            let task = self.tasks.get(position)?;
            if !self.pace.fits(now, task.estimate) {
                return self.give_back().map(|()| Next::Enough);
            }
            self.hand.pop_first();
            if self.stop.contains(task.job) {
                self.write(&Record::Skipped { position, job: task.job })?;
                continue;
            }
            let start = Start {
                position,
                job: task.job,
                attempt: task.attempt + self.earlier_starts.remove(&position).unwrap_or(0),
                command: self.command(&task).map_or(0, |(number, _)| *number),
                at: self.folder.disk.now(),
                output: self.output().map_or(0, |output| output.offset()),
                full_share: self.pace.is_full_share(now),
            };
            self.pace.note_start();
            self.unfinished += 1;
            return self.write(&Record::Started(start)).map(|()| Next::Run(start, task));
        }
    }

    pub(crate) fn command(&self, task: &Task) -> Option<&(u32, Command)> {
        self.plan.commands.get(usize::from(task.def.variant))
    }

    /// Call it only when the job's processes are gone. An open outcome means that the allocation's end stopped it.
    pub(crate) fn end(&mut self, start: &Start, attempt: Attempt, now: Millis) -> Result<()> {
        let position = start.position;
        let job = start.job;
        let outcome = attempt.outcome;
        if outcome == Outcome::Open {
            return self.write(&Record::Stopped { job, attempt });
        }
        let millis = attempt.usage.map_or(0.0, |usage| usage.seconds() * 1000.0);
        let failed_at_once =
            matches!(outcome, Outcome::Failed(Reason::Exit | Reason::Signal | Reason::Setup)) && millis < PROOF as f64;
        self.pace.note_end(millis, !failed_at_once || !self.plan.spreads);
        self.unfinished -= 1;
        self.write(&Record::Ended { position, job, attempt })?;
        if failed_at_once && self.plan.spreads && self.plan.chunk.is_none() {
            self.watch.note_quick_failure(&self.folder, &self.who.host, now);
        } else if outcome == Outcome::Done {
            self.note_good_host();
        }
        Ok(())
    }

    pub(crate) fn note_good_host(&mut self) {
        if self.plan.spreads {
            self.watch.note_good(&self.folder, &self.who.host);
        }
    }

    /// When [`Self::give_back_if_late`] next has something to do.
    pub(crate) fn block_due(&self) -> Option<Millis> {
        self.pace.due.filter(|_| !self.hand.is_empty())
    }

    pub(crate) fn give_back_if_late(&mut self, now: Millis) -> Result<()> {
        if self.block_due().is_none_or(|due| now < due) {
            return Ok(());
        }
        self.pace.overran();
        self.give_back()
    }

    /// Lets go of killed jobs that it has not started, and takes up edited commands.
    pub(crate) fn read_notices(&mut self) -> Result<()> {
        let notices = match self.folder.notices(&mut self.notices) {
            Err(error) if error.is(io::ErrorKind::InvalidData) => Vec::new(),
            notices => notices?,
        };
        for notice in &notices {
            self.stop = self.stop.union(&notice.stop);
            for (present, new) in
                self.plan.commands.iter_mut().zip(&notice.commands).filter(|(present, new)| new.0 > present.0)
            {
                present.clone_from(new);
            }
        }
        if notices.iter().any(|notice| !notice.stop.is_empty()) {
            let killed = self.tasks.positions_of(&self.stop, &self.hand)?;
            self.hand = self.hand.minus(&killed);
            for position in killed.iter() {
                let job = self.tasks.get(position)?.job;
                self.write(&Record::Skipped { position, job })?;
            }
        }
        Ok(())
    }

    pub(crate) fn must_stop(&self, job: JobId) -> bool {
        self.stop.contains(job)
    }

    pub(crate) fn near_limit(&mut self) -> Result<()> {
        self.write(&Record::NearLimit)?;
        self.sync()?;
        self.give_back()
    }

    /// The rest of its block stays with it, since a cancelled allocation's block is cancelled too.
    pub(crate) fn terminating(&mut self, signal: i32) -> Result<()> {
        self.pace.due = None;
        self.write(&Record::Terminating { signal, claims: self.claims })?;
        self.sync()
    }

    pub(crate) fn is_synced(&self) -> bool {
        self.files.as_ref().is_none_or(|(journal, _)| journal.is_synced())
    }

    /// Output is synced first, and a failure to keep it does not hold up the records.
    pub(crate) fn sync(&mut self) -> Result<()> {
        let Some((journal, output)) = &mut self.files else { return Ok(()) };
        let _ = output.sync();
        journal.sync()
    }

    /// Call it only when none of its jobs runs. After an error [`Self::sync`] tries again.
    pub(crate) fn finish(&mut self) -> Result<()> {
        if self.files.is_some() && self.hand.is_empty() && self.unfinished == 0 {
            self.folder.set_occupied(self.who.element, false);
        }
        self.write(&Record::Exit { claims: self.claims })?;
        self.sync()
    }

    pub(crate) fn has_files(&self) -> bool {
        self.files.is_some()
    }
}
