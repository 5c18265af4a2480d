//! The registry as it is now: the book, with what workers have written since on top.

use std::{ops::Range, sync::Arc};

use super::{
    Site,
    book::{Book, Stored},
    claims::Pool,
    disk::PRIVATE,
    plan::{Draft, Folder, Plan},
    table::{Rows, Table},
    work::Submission,
};
use crate::model::{Attempt, Error, JobDef, JobId, Millis, Outcome, Ranges, Result, Standing, State, attempt::Asked};

/// Changes to it count only within [`super::Registry::transact`].
#[derive(Clone)]
pub(crate) struct View {
    pub(crate) site: Site,
    pub(crate) book: Book,
    pub(crate) now: Millis,
    /// The number that the next ledger entry will have.
    pub(super) number: u64,
    pub(super) new_definitions: Arc<Rows>,
    pub(super) new_attempts: Arc<Rows>,
    /// Roughly what reading the journals and claims cost, in records.
    pub(super) absorbed: u64,
    /// Whether the registry's directories are known to exist.
    pub(super) exists: bool,
    /// It will never be committed, so no file is written for it.
    pub(crate) is_rehearsal: bool,
    /// Jobs that are shown as they stood when they were last done.
    pub(super) rewound: Ranges,
}

/// Tables that are read as one. A table that cannot be read fails only the rows that it might hold.
struct Stack(Vec<Result<Table>>);

impl Stack {
    fn open(site: &Site, files: &[Stored], fresh: &Arc<Rows>) -> Result<Self> {
        let mut tables = Vec::new();
        for stored in files {
            tables.push(match site.table(stored) {
                Err(error) if error.is_missing() && site.has_dropped(stored) => return Err(error),
                table => table,
            });
        }
        tables.push(Ok(Table::in_memory(fresh.clone())));
        Ok(Self(tables))
    }

    /// Returns the rows, oldest first, and the newest failure with the number of rows that came before it.
    fn read<T: serde::de::DeserializeOwned>(&mut self, key: u32) -> (Vec<T>, Option<(usize, Error)>) {
        let (mut rows, mut failure) = (Vec::new(), None);
        for table in &mut self.0 {
            if let Err(error) = table.as_mut().map_err(|error| error.clone()).and_then(|t| t.read(key, &mut rows)) {
                failure = Some((rows.len(), error));
            }
        }
        (rows, failure)
    }
}

pub(crate) struct Definitions(Stack);

impl Definitions {
    pub(crate) fn get(&mut self, job: JobId) -> Result<JobDef> {
        match self.0.read(job) {
            (rows, Some((before, error))) if rows.len() == before => Err(error),
            (mut rows, _) => rows.pop().ok_or_else(|| Error::system(format!("the definition of job {job} is missing"))),
        }
    }
}

pub(crate) struct History<'a> {
    view: &'a View,
    stack: Stack,
}

/// Puts attempts in order. Of two records of one attempt the later stands.
pub(super) fn settle_order(attempts: &mut Vec<Attempt>) {
    if attempts.len() > 1 {
        attempts.reverse();
        attempts.sort_by_key(|attempt| (attempt.submission, attempt.number));
        attempts.dedup_by_key(|attempt| (attempt.submission, attempt.number));
    }
}

impl History<'_> {
    /// A job's attempts, oldest first, the running one included.
    pub(crate) fn all(&mut self, job: JobId) -> Result<Vec<Attempt>> {
        let standing = self.view.book.standings.get(job).unwrap_or_default();
        if standing.submission == 0 && standing.attempts == 0 {
            return Ok(Vec::new());
        }
        let (mut attempts, failure) = self.stack.read::<Attempt>(job);
        settle_order(&mut attempts);
        let submission = self.view.book.submissions.get(&standing.submission);
        let running = submission.and_then(|submission| submission.running.get(&job));
        attempts.extend(running.map(|running| self.view.attempt_of(standing.submission, running)));
        if self.view.rewound.contains(job) {
            while attempts.pop_if(|attempt| attempt.outcome != Outcome::Done).is_some() {}
        }
        let last = attempts.last().filter(|last| last.number >= standing.attempts);
        let is_result =
            last.is_some_and(|last| (last.submission, last.outcome) == (standing.submission, Outcome::Done));
        let complete = if standing.state == State::Done { is_result } else { last.is_some() || standing.attempts == 0 };
        let advice = format!("`qsweep check` lists all damage, and `qsweep submit --rerun {job}` runs this job again");
        match failure {
            Some((_, error)) if !complete => Err(error.hint(advice)),
            None if !complete && standing.state == State::Done => {
                Err(Error::system(format!("the record of job {job} is missing")).hint(advice))
            }
            _ => Ok(attempts),
        }
    }

    pub(crate) fn last(&mut self, job: JobId) -> Result<Option<Attempt>> {
        Ok(self.all(job)?.pop())
    }

    pub(crate) fn last_done(&mut self, job: JobId) -> Result<Option<Attempt>> {
        Ok(self.all(job)?.into_iter().rfind(|attempt| attempt.outcome == Outcome::Done))
    }
}

impl View {
    pub(crate) fn definitions(&self) -> Result<Definitions> {
        Stack::open(&self.site, &self.book.head.definitions, &self.new_definitions).map(Definitions)
    }

    pub(crate) fn history(&self) -> Result<History<'_>> {
        Ok(History { view: self, stack: Stack::open(&self.site, &self.book.head.attempts, &self.new_attempts)? })
    }

    /// A view for reading, in which each job that has ever been done stands as it did then.
    pub(crate) fn at_last_results(&self) -> Result<Self> {
        let mut view = Self { is_rehearsal: true, ..self.clone() };
        let mut history = self.history()?;
        for job in self.book.standings.find(|standing| standing.state != State::Done && standing.attempts > 0).iter() {
            if let Some(done) = history.last_done(job)? {
                let then = Standing { submission: done.submission, attempts: done.number, ..Standing::default() };
                view.book.standings.set(job, then.with(State::Done));
                view.rewound.insert(job);
            }
        }
        Ok(view)
    }

    /// Stores a job's definition, in place of any earlier one.
    pub(crate) fn define(&mut self, job: JobId, def: &JobDef) {
        Arc::make_mut(&mut self.new_definitions).push(job, def);
    }

    pub(crate) fn record(&mut self, job: JobId, attempt: &Attempt) {
        Arc::make_mut(&mut self.new_attempts).push(job, attempt);
    }

    pub(crate) fn folder(&self, submission: u32) -> Option<Folder> {
        self.book.submissions.get(&submission).map(|submission| self.site.folder(&submission.dir))
    }

    /// Names start with the entry that will refer to them, so one that no later book holds can safely be removed.
    pub(super) fn new_name(&mut self, kind: &str) -> Result<String> {
        if !self.exists && !self.is_rehearsal {
            self.site.create(Default::default())?;
            self.exists = true;
        }
        Ok(format!("{}-{:012x}.{kind}", self.number, self.site.disk.random() >> 16))
    }

    /// Stores a file that only its owner may read, and returns its name.
    pub(crate) fn store_private(&mut self, kind: &str, bytes: &[u8]) -> Result<String> {
        let name = self.new_name(kind)?;
        self.store(name, PRIVATE, bytes)
    }

    fn store(&self, name: String, mode: u32, bytes: &[u8]) -> Result<String> {
        if !self.is_rehearsal {
            self.site.disk.write_new(&self.site.data(&name), mode, bytes)?;
            self.site.disk.sync_dir(&self.site.data(""));
        }
        Ok(name)
    }

    /// Stores the worker's binary, unless an order already has the same one.
    pub(crate) fn store_worker(&mut self, binary: &[u8]) -> Result<String> {
        let kind = format!("{:08x}.qsweep-worker", crc32fast::hash(binary));
        let known = self.book.orders.values().rev().map(|order| &order.worker).find(|name| name.ends_with(&kind));
        if let Some(name) =
            known.filter(|name| self.site.disk.read(&self.site.data(name)).is_ok_and(|kept| kept == binary))
        {
            return Ok(name.clone());
        }
        let name = self.new_name(&kind)?;
        self.store(name, 0o755, binary)
    }

    /// Writes a submission's directory and enters it in the book. Its jobs' standings are the caller's to change.
    pub(crate) fn add_submission(&mut self, order: u32, key: u64, plan: &Plan, tasks: Draft) -> Result<u32> {
        let dir = self.new_name("work")?;
        if !self.is_rehearsal {
            self.site.folder(&dir).create(plan, tasks)?;
        }
        let lane = |positions: &Range<u32>| (0, Pool::of(positions));
        let submission = Submission {
            order,
            key,
            dir,
            at: self.now,
            resources: serde_json::to_string(&plan.resources).unwrap_or_default(),
            asked: Asked::of(&plan.resources),
            size: plan.size(),
            chunk: plan.chunk,
            lanes: plan.lanes.iter().map(lane).collect(),
            told_commands: plan.commands.iter().map(|(number, _)| *number).collect(),
            ..Submission::default()
        };
        self.book.head.submissions += 1;
        self.book.submissions.insert(self.book.head.submissions, submission);
        Ok(self.book.head.submissions)
    }

    fn store_rows(&mut self, kind: &str, rows: Arc<Rows>) -> Result<Option<Stored>> {
        if rows.is_empty() {
            return Ok(None);
        }
        let name = self.new_name(kind)?;
        let size = Arc::unwrap_or_clone(rows).write(&self.site.disk, &self.site.data(&name), &())?;
        Ok(Some(Stored { name, size }))
    }

    /// Makes the new rows durable, so that the entry about to be published never says `done` without the record.
    pub(super) fn store_new_rows(&mut self) -> Result<()> {
        let definitions = std::mem::take(&mut self.new_definitions);
        let attempts = std::mem::take(&mut self.new_attempts);
        let stored = self.store_rows("definitions", definitions)?;
        self.book.head.definitions.extend(stored);
        let stored = self.store_rows("attempts", attempts)?;
        self.book.head.attempts.extend(stored);
        Ok(())
    }
}
