//! The book: everything that the ledger says, folded. A ledger entry is the difference between two books.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    standings::{Groups, Standings},
    sweep::Sweep,
    work::{Batch, Order, Phase, Running, Submission, Worker},
};
use crate::model::{JobId, Millis, Ranges, Result, Standing, State, Token, words};

/// A file under `data/`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub(super) name: String,
    pub(super) size: u64,
}

impl Stored {
    /// What [`super::View::new_name`] was given.
    pub(super) fn kind(&self) -> &str {
        self.name.split_once('.').map_or("", |(_, kind)| kind)
    }
}

/// The last number given to each kind of thing, and the files that hold what is too large for the book.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub(crate) jobs: u32,
    pub(crate) instances: u32,
    pub(crate) sweeps: u32,
    pub(crate) orders: u32,
    pub(crate) submissions: u32,
    /// How many jobs have been removed, and how many of those compaction has dropped from the files.
    pub(crate) removed: u64,
    pub(super) purged: u64,
    /// Oldest first; a later row supersedes an earlier one.
    pub(super) definitions: Vec<Stored>,
    pub(super) attempts: Vec<Stored>,
    pub(super) archives: Vec<Stored>,
    /// Files no longer needed, kept until the time given for readers on other hosts.
    pub(super) spared: Vec<(String, Millis)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Book {
    pub(crate) head: Head,
    pub(crate) sweeps: BTreeMap<u32, Sweep>,
    pub(crate) orders: BTreeMap<u32, Order>,
    pub(crate) submissions: BTreeMap<u32, Submission>,
    pub(crate) batches: BTreeMap<Token, Batch>,
    pub(crate) workers: BTreeMap<u64, Worker>,
    pub(crate) standings: Standings,
}

/// New values by key; `None` removes.
type Edits<K, V> = Vec<(K, Option<V>)>;

#[derive(Serialize, Deserialize)]
pub(super) struct Change {
    head: Option<Head>,
    sweeps: Edits<u32, Sweep>,
    orders: Edits<u32, Order>,
    submissions: Edits<u32, Submission>,
    batches: Edits<Token, Batch>,
    workers: Edits<u64, Worker>,
    standings: Groups,
}

fn edits<K: Ord + Copy, V: PartialEq + Clone>(before: &BTreeMap<K, V>, now: &BTreeMap<K, V>) -> Edits<K, V> {
    let removed = before.keys().filter(|key| !now.contains_key(key)).map(|key| (*key, None));
    let changed = now.iter().filter(|(key, value)| before.get(key) != Some(value));
    removed.chain(changed.map(|(key, value)| (*key, Some(value.clone())))).collect()
}

fn edit<K: Ord, V>(map: &mut BTreeMap<K, V>, edits: Edits<K, V>) {
    for (key, value) in edits {
        match value {
            Some(value) => map.insert(key, value),
            None => map.remove(&key),
        };
    }
}

impl Change {
    pub(super) fn is_empty(&self) -> bool {
        let Self { head, sweeps, orders, submissions, batches, workers, standings } = self;
        head.is_none()
            && sweeps.len() + orders.len() + submissions.len() + batches.len() + workers.len() + standings.len() == 0
    }
}

impl Book {
    pub(super) fn since(&self, before: &Self) -> Change {
        Change {
            head: (self.head != before.head).then(|| self.head.clone()),
            sweeps: edits(&before.sweeps, &self.sweeps),
            orders: edits(&before.orders, &self.orders),
            submissions: edits(&before.submissions, &self.submissions),
            batches: edits(&before.batches, &self.batches),
            workers: edits(&before.workers, &self.workers),
            standings: self.standings.since(&before.standings),
        }
    }

    pub(super) fn apply(&mut self, change: Change) {
        if let Some(head) = change.head {
            self.head = head;
        }
        edit(&mut self.sweeps, change.sweeps);
        edit(&mut self.orders, change.orders);
        edit(&mut self.submissions, change.submissions);
        edit(&mut self.batches, change.batches);
        edit(&mut self.workers, change.workers);
        self.standings.apply(&change.standings);
    }

    /// The users' jobs, without the ones that make instances.
    pub(crate) fn jobs(&self) -> Ranges {
        self.standings.select(&(1..self.head.jobs + 1).into(), |_| true)
    }

    pub(crate) fn find_sweep(&self, name: &str) -> Option<(u32, &Sweep)> {
        self.sweeps.iter().find(|(_, sweep)| sweep.name == name).map(|(id, sweep)| (*id, sweep))
    }

    pub(crate) fn sweep_named(&self, name: &str) -> Result<(u32, &Sweep)> {
        let names = self.sweeps.values().map(|sweep| sweep.name.as_str());
        self.find_sweep(name).ok_or_else(|| words::unknown("sweep", name, names))
    }

    pub(crate) fn sweep_of(&self, job: JobId) -> Option<&Sweep> {
        self.sweeps.values().find(|sweep| sweep.jobs.contains(job) || sweep.instances.contains(job))
    }

    pub(crate) fn sweep_of_order(&self, order: u32) -> Option<&Sweep> {
        self.sweeps.get(&self.orders.get(&order)?.sweep)
    }

    /// `None` for a batch that runs no job.
    pub(crate) fn submission_of(&self, batch: &Batch) -> Option<(u32, &Submission)> {
        let id = batch.submission()?;
        Some((id, self.submissions.get(&id)?))
    }

    /// The batch with that token, if it runs jobs, and its submission.
    pub(crate) fn work_of(&self, token: Token) -> Option<(&Batch, &Submission)> {
        let batch = self.batches.get(&token)?;
        Some((batch, self.submission_of(batch)?.1))
    }

    /// Those that still hold a job.
    pub(crate) fn open_submissions(&self) -> impl Iterator<Item = (u32, &Submission)> {
        self.submissions.iter().filter(|(_, submission)| !submission.over).map(|(id, submission)| (*id, submission))
    }

    pub(crate) fn live_workers(&self) -> impl Iterator<Item = &Worker> {
        self.workers.values().filter(|worker| worker.phase == Phase::Live)
    }

    /// The attempts that a worker has begun and that are not concluded.
    pub(crate) fn running_on<'a>(&'a self, worker: &'a Worker) -> impl Iterator<Item = (JobId, &'a Running)> {
        let all = self.submissions.get(&worker.submission).into_iter().flat_map(|submission| &submission.running);
        all.filter(|(_, running)| running.worker == worker.who.id).map(|(job, running)| (*job, running))
    }

    /// Whether a submission's allocations go on after their workers have exited.
    pub(crate) fn has_shutdown(&self, submission: u32) -> bool {
        self.submissions.get(&submission).is_some_and(|submission| !submission.resources().shutdown.is_empty())
    }

    /// The jobs that a submission's workers may still run.
    pub(crate) fn held_by(&self, submission: u32) -> Ranges {
        self.standings.find(|standing| standing.held && standing.submission == submission)
    }

    /// Whether a submission holds a job that has not been killed.
    pub(crate) fn wants_anything_of(&self, submission: u32) -> bool {
        !self
            .standings
            .find(|standing| standing.held && standing.submission == submission && !standing.is_unwanted())
            .is_empty()
    }

    pub(crate) fn batches_of(&self, submission: u32) -> impl Iterator<Item = (&Token, &Batch)> {
        let key = self.submissions.get(&submission).map_or(u64::MAX, |submission| submission.key);
        self.batches.range(Token { key, batch: 0 }..=Token { key, batch: u32::MAX })
    }

    /// Those of an order's batches that run jobs.
    pub(crate) fn work_batches(&self, order: u32) -> impl Iterator<Item = &Batch> {
        self.batches.values().filter(move |batch| batch.order == order && batch.submission().is_some())
    }

    /// Whether any job is waiting, or is with a submission.
    pub(crate) fn has_work(&self) -> bool {
        !self.standings.find(Standing::is_active).is_empty()
    }

    /// The orders that an allocation or a job could still need.
    pub(super) fn orders_in_use(&self) -> BTreeSet<u32> {
        let unfinished = self.standings.find(|standing| standing.state != State::Done);
        let of_jobs = self.standings.groups(&unfinished).into_iter().map(|(standing, _)| standing.order);
        let of_work = self.submissions.values().map(|s| s.order).chain(self.batches.values().map(|b| b.order));
        of_jobs.chain(of_work).chain(self.sweeps.values().filter_map(|sweep| sweep.end_hook)).collect()
    }
}
