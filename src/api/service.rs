//! The thread behind an open registry: it takes calls in turn, and runs one poll loop for all who wait.

use std::{
    collections::BTreeMap,
    io,
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread::Builder,
    time::{Duration, Instant},
};

use tokio::sync::mpsc::UnboundedSender;

use crate::{
    dispatch::{Engine, Progress, Reach},
    model::{Context, Error, ErrorKind, JobId, Ranges, Result, Standing, State, error::Failure},
    query::{Depth, Rows, chain, failures},
    registry::View,
};

/// A shared filesystem can fail for a moment, so a wait ends only when steps have failed for this long.
const PATIENCE: Duration = Duration::from_secs(20);
/// For this long after a step, a job that had ended by then is answered without another.
const MEMORY: Duration = Duration::from_secs(2);
const LOG_LINES: usize = 20;

/// Takes a job's id and the bytes of its result.
pub(super) type Listener = UnboundedSender<(JobId, Result<Vec<u8>>)>;
/// Returns whether to be called again.
type Watcher = Box<dyn FnMut(&mut Engine, &Result<Progress>) -> bool + Send>;

pub(super) enum Message {
    Call(Box<dyn FnOnce(&mut Engine) + Send>),
    Watch(Watcher),
    Await(Ranges, Listener),
}

struct Service {
    engine: Engine,
    watchers: Vec<Watcher>,
    listeners: BTreeMap<JobId, Vec<Listener>>,
    recent: Option<(Instant, View)>,
    next_poll: Instant,
    failing_since: Option<Instant>,
}

pub(super) fn start(engine: Engine) -> Result<mpsc::Sender<Message>> {
    let (inbox, messages) = mpsc::channel();
    let service = Service {
        engine,
        watchers: Vec::new(),
        listeners: BTreeMap::new(),
        recent: None,
        next_poll: Instant::now(),
        failing_since: None,
    };
    Builder::new()
        .name("qsweep".into())
        .stack_size(8 << 20)
        .spawn(move || service.run(&messages))
        .doing(|| "start a thread")?;
    Ok(inbox)
}

fn outcome(rows: &mut Rows<'_>, job: JobId) -> Result<Vec<u8>> {
    let row = rows.get(job, Depth::Result)?;
    let how = match (row.standing.state, row.standing.reason) {
        (State::Done, _) => return Ok(row.raw),
        (State::Defined, _) => return Err(Error::input(format!("job {job} has not been submitted"))),
        (_, Some(reason)) => format!("failed ({reason}): {}", failures::explain(rows, &row)?),
        _ => "was cancelled".into(),
    };
    let log = failures::telling_attempt(rows, &row)?.map(|(job, attempt)| rows.outputs.tail(job, &attempt, LOG_LINES));
    let exit_code = row.attempt.as_ref().and_then(|attempt| attempt.exit_code);
    let failure = Failure {
        job: job.into(),
        reason: row.standing.reason,
        exit_code,
        log_tail: log.transpose()?.unwrap_or_default(),
    };
    Err(Error::job(format!("job {job} {how}"), failure))
}

impl Service {
    fn run(mut self, messages: &Receiver<Message>) {
        loop {
            let is_idle = self.watchers.is_empty() && self.listeners.is_empty();
            let wait = if is_idle { Duration::MAX } else { self.next_poll.saturating_duration_since(Instant::now()) };
            match messages.recv_timeout(wait) {
                Ok(Message::Call(work)) => {
                    self.recent = None;
                    work(&mut self.engine);
                }
                Ok(Message::Watch(watcher)) => self.watchers.push(watcher),
                Ok(Message::Await(jobs, listener)) => {
                    jobs.iter().for_each(|job| self.listeners.entry(job).or_default().push(listener.clone()));
                    self.recent.take_if(|(at, _)| at.elapsed() > MEMORY);
                    // A failure here is met again, and reported, by the next poll.
                    let _ = self.answer(&jobs);
                }
                Err(RecvTimeoutError::Timeout) => self.poll(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn tell(&mut self, job: JobId, outcome: &Result<Vec<u8>>) {
        self.listeners
            .remove(&job)
            .into_iter()
            .flatten()
            .for_each(|listener| drop(listener.send((job, outcome.clone()))));
    }

    /// Answers for those of `jobs` that had ended at the last poll.
    fn answer(&mut self, jobs: &Ranges) -> Result<()> {
        let Some((at, view)) = self.recent.take() else { return Ok(()) };
        let ended = jobs.minus(&view.book.standings.live(jobs));
        if !ended.is_empty() {
            let mut rows = Rows::new(&view)?;
            ended.iter().for_each(|job| self.tell(job, &outcome(&mut rows, job)));
        }
        self.recent = Some((at, view));
        Ok(())
    }

    fn serve_listeners(&mut self, progress: &Progress) -> Result<()> {
        let jobs: Ranges = self.listeners.keys().copied().collect();
        let book = &progress.book;
        if book.standings.counts(&jobs).live() < jobs.len() {
            self.recent = Some((Instant::now(), self.engine.registry.view()?));
            self.answer(&jobs)?;
        }
        let refusal = |chain::Blocked { jobs, why, remedy }| {
            (jobs, Error::system(format!("the job cannot start: {why}")).hint(remedy))
        };
        let mut hopeless: Vec<_> = chain::blocked(book, &jobs).into_iter().map(refusal).collect();
        if let Some(trouble) = progress
            .trouble
            .as_ref()
            .filter(|trouble| !trouble.is_passing && book.standings.find(|standing| standing.held).is_empty())
        {
            hopeless.push((book.standings.find(Standing::is_ready), trouble.error.clone()));
        }
        for (stuck, error) in hopeless {
            stuck.intersect(&jobs).iter().for_each(|job| self.tell(job, &Err(error.clone())));
        }
        Ok(())
    }

    fn poll(&mut self) {
        self.listeners.retain(|_, listeners| {
            listeners.retain(|listener| !listener.is_closed());
            !listeners.is_empty()
        });
        let progress = self.engine.poll(Reach::Act).and_then(|progress| match self.listeners.is_empty() {
            true => Ok(progress),
            false => self.serve_listeners(&progress).map(|()| progress),
        });
        self.next_poll =
            Instant::now() + Duration::from_millis(if progress.is_ok() { self.engine.pause() } else { 1000 });
        match &progress {
            Ok(_) => self.failing_since = None,
            Err(error)
                if error.kind() == ErrorKind::System
                    && !error.is(io::ErrorKind::InvalidData)
                    && self.failing_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE =>
            {
                return tracing::debug!("{error}; trying again");
            }
            Err(error) => self
                .listeners
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|job| self.tell(job, &Err(error.clone()))),
        }
        self.watchers.retain_mut(|watcher| watcher(&mut self.engine, &progress));
    }
}
