//! Handles for jobs.

use std::{
    collections::HashMap,
    fmt,
    future::poll_fn,
    marker::PhantomData,
    pin::Pin,
    task::{Context, Poll, ready},
};

use serde::de::DeserializeOwned;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{Registry, service::Message};
use crate::{
    model::{Error, JobId, Ranges, Result},
    query::{Selection, parse},
};

/// Reads JSON, strict or as Python and R print it, and failing that takes the result as text.
fn decode<T: DeserializeOwned>(job: JobId, bytes: &[u8]) -> Result<T> {
    let lenient = || serde_json::from_str(&parse::strict_json(bytes).or(bytes.is_empty().then(|| "null".into()))?).ok();
    let as_text = || serde_json::from_value(std::str::from_utf8(bytes).ok()?.trim().into()).ok();
    serde_json::from_slice(bytes).or_else(|error| {
        let wrong =
            || Error::input(format!("the result of job {job} is not a {}: {error}", std::any::type_name::<T>()));
        lenient().or_else(as_text).ok_or_else(wrong)
    })
}

/// A stream of jobs as they end: each one's id, and its result or why it has none.
#[derive(Debug)]
pub struct Ended<T> {
    /// Keeps the poll loop alive.
    _registry: Registry,
    outcomes: UnboundedReceiver<(JobId, Result<Vec<u8>>)>,
    result: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Ended<T> {
    fn new(registry: &Registry, jobs: Ranges) -> Self {
        let (listener, outcomes) = unbounded_channel();
        // If the thread is gone the stream ends at once.
        let _ = registry.inbox.send(Message::Await(jobs, listener));
        Self { _registry: registry.clone(), outcomes, result: PhantomData }
    }

    /// The next job to end, or `None` when all have.
    pub async fn next(&mut self) -> Option<(u64, Result<T>)> {
        poll_fn(|context| futures_core::Stream::poll_next(Pin::new(self), context)).await
    }
}

impl<T: DeserializeOwned> futures_core::Stream for Ended<T> {
    type Item = (u64, Result<T>);

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = ready!(self.outcomes.poll_recv(context));
        Poll::Ready(next.map(|(job, outcome)| (job.into(), outcome.and_then(|bytes| decode(job, &bytes)))))
    }
}

/// One job, and a future of its result. Dropping it leaves the job running.
///
/// If the job fails or is cancelled, the error has a [`Failure`](crate::Failure). While it is awaited, this process
/// does what `qsweep wait` does: it sends retries and jobs that were held back.
#[derive(Debug)]
pub struct Job<T> {
    registry: Registry,
    id: JobId,
    waiting: Option<Ended<T>>,
}

impl<T> Job<T> {
    /// The id that the command line knows it by.
    pub fn id(&self) -> u64 {
        self.id.into()
    }

    /// Stops it if it is live, as `qsweep kill` does.
    pub async fn cancel(&self) -> Result<()> {
        self.registry.kill(Selection::of(Ranges::one(self.id))).await.map(drop)
    }
}

impl<T: DeserializeOwned> Future for Job<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let Self { registry, id, waiting } = self.get_mut();
        let ended = waiting.get_or_insert_with(|| Ended::new(registry, Ranges::one(*id)));
        let next = ready!(futures_core::Stream::poll_next(Pin::new(ended), context));
        *waiting = None;
        Poll::Ready(next.map_or_else(|| Err(super::stopped()), |(_, result)| result))
    }
}

/// Some jobs of one sweep, whose results are read as `T`. Iterating gives a [`Job`] for each.
pub struct Jobs<T> {
    registry: Registry,
    sweep: String,
    ids: Vec<JobId>,
    result: PhantomData<fn() -> T>,
}

impl<T> fmt::Debug for Jobs<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jobs").field("sweep", &self.sweep).field("ids", &self.set()).finish()
    }
}

impl<T> Jobs<T> {
    pub(super) fn new(registry: &Registry, sweep: &str, ids: Vec<JobId>) -> Self {
        Self { registry: registry.clone(), sweep: sweep.into(), ids, result: PhantomData }
    }

    fn set(&self) -> Ranges {
        self.ids.iter().copied().collect()
    }

    /// The sweep's name, by which [`Registry::attach`] finds it again.
    pub fn sweep(&self) -> &str {
        &self.sweep
    }

    /// How many jobs there are.
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// A handle for each job, in order.
    pub fn handles(&self) -> Vec<Job<T>> {
        self.ids.iter().map(|&id| Job { registry: self.registry.clone(), id, waiting: None }).collect()
    }

    /// Stops those that are live, as `qsweep kill` does.
    pub async fn cancel(&self) -> Result<()> {
        self.registry.kill(Selection::of(self.set())).await.map(drop)
    }
}

impl<T: DeserializeOwned> Jobs<T> {
    /// The jobs as they end, starting with those that already have.
    pub fn ended(&self) -> Ended<T> {
        Ended::new(&self.registry, self.set())
    }

    /// All the results, in order, or the first failure to happen. The other jobs then go on.
    pub async fn results(&self) -> Result<Vec<T>> {
        let mut ended = self.ended();
        let mut all = HashMap::new();
        while let Some((job, outcome)) = ended.outcomes.recv().await {
            all.insert(job, outcome?);
        }
        self.ids.iter().map(|job| decode(*job, all.get(job).ok_or_else(super::stopped)?)).collect()
    }
}

impl<T> IntoIterator for Jobs<T> {
    type Item = Job<T>;
    type IntoIter = std::vec::IntoIter<Job<T>>;

    fn into_iter(self) -> Self::IntoIter {
        self.handles().into_iter()
    }
}
