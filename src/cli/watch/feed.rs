//! The two loops that keep the scene fresh, and what is said when they cannot.

use std::{
    cell::{Cell, RefCell},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::sync::Notify;
use tracing::{Dispatch, Event, Level, Subscriber};
use tracing_subscriber::{Layer, layer::SubscriberExt};

use super::scene::{Reader, Scene};
use crate::{
    api::Registry,
    cli::{Exit, console},
    dispatch::Engine,
    model::{Error, JobId, Result, units},
    query::Selection,
};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A pause is this many times the work before it, so a huge registry slows the view and not the login node.
const REST: u32 = 10;
/// A call that has taken this long makes the view stale.
const OVERDUE: Duration = Duration::from_secs(5);
const WARNING_SHOWN: Duration = Duration::from_secs(20);

/// The latest warning, kept from stderr, where it would be written across the picture.
#[derive(Clone, Default)]
struct Warning(Arc<Mutex<Option<(Instant, String)>>>);

impl<S: Subscriber> Layer<S> for Warning {
    fn on_event(&self, event: &Event<'_>, _: tracing_subscriber::layer::Context<'_, S>) {
        if let Some(mut latest) = self.0.lock().ok().filter(|_| *event.metadata().level() <= Level::WARN) {
            *latest = Some((Instant::now(), console::text_of(event)));
        }
    }
}

/// How one of the loops is faring.
#[derive(Default)]
struct Health {
    busy_since: Cell<Option<Instant>>,
    failure: RefCell<Option<Error>>,
}

impl Health {
    fn complaint(&self, who: &str) -> Option<String> {
        let overdue = self.busy_since.get().map(|since| since.elapsed()).filter(|waited| *waited > OVERDUE);
        let silence =
            overdue.map(|waited| format!("waiting for {who} for {}", units::exact_duration(waited.as_secs() * 1000)));
        self.failure.borrow().as_ref().map(|error| error.message().into()).or(silence)
    }
}

pub(super) struct Feed {
    pub(super) scene: RefCell<Scene>,
    pub(super) changed: Notify,
    job: Cell<Option<JobId>>,
    moved: Notify,
    files: Health,
    scheduler: Health,
    warning: Warning,
    messages: Dispatch,
}

pub(super) async fn start(registry: &Registry, selection: Selection) -> Result<(Reader, Scene)> {
    let first = move |engine: &mut Engine| {
        let mut reader = Reader::new(selection);
        reader.scene(engine, None, true).map(|scene| (reader, scene))
    };
    registry.call(first).await
}

impl Feed {
    pub(super) fn new(scene: Scene) -> Self {
        let warning = Warning::default();
        Self {
            scene: scene.into(),
            changed: Notify::new(),
            job: Cell::new(None),
            moved: Notify::new(),
            files: Health::default(),
            scheduler: Health::default(),
            messages: Dispatch::new(tracing_subscriber::registry().with(warning.clone())),
            warning,
        }
    }

    pub(super) fn look_at(&self, job: Option<JobId>) {
        if self.job.replace(job) != job {
            self.moved.notify_one();
        }
    }

    /// Why the view may be out of date, or else a recent warning.
    pub(super) fn alert(&self) -> Option<String> {
        let stale = self.files.complaint("the registry").or_else(|| self.scheduler.complaint("the scheduler"));
        stale.map(|why| format!("stale: {why}")).or_else(|| {
            let (at, text) = self.warning.0.lock().ok()?.clone()?;
            (at.elapsed() < WARNING_SHOWN).then(|| format!("warning: {text}"))
        })
    }

    /// Also returns how long to rest after it.
    async fn call<T: Send + 'static>(
        &self,
        registry: &Registry,
        health: &Health,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<(T, Duration)> {
        let (began, messages) = (Instant::now(), self.messages.clone());
        health.busy_since.set(Some(began));
        let outcome = registry.call(move |engine| Ok(tracing::dispatcher::with_default(&messages, || work(engine))));
        let outcome = outcome.await?;
        health.busy_since.set(None);
        self.changed.notify_one();
        Ok((outcome, (began.elapsed() * REST).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)))
    }

    pub(super) async fn read_files(&self, registry: &Registry, mut reader: Reader) -> Result<Exit> {
        let mut due = Instant::now() + SHORTEST_PAUSE;
        loop {
            let _ = tokio::time::timeout_at(due.into(), self.moved.notified()).await;
            let (job, is_due) = (self.job.get(), Instant::now() >= due);
            let read = move |engine: &mut Engine| (reader.scene(engine, job, is_due), engine.pause(), reader);
            let ((scene, pause, returned), rest) = self.call(registry, &self.files, read).await?;
            reader = returned;
            if is_due {
                due = Instant::now() + rest.max(Duration::from_millis(pause));
            }
            self.files.failure.replace(scene.map(|scene| self.scene.replace(scene)).err());
        }
    }

    /// `observe` has the back-off and the shared listing of `wait`, so most rounds do not reach the scheduler.
    pub(super) async fn ask_scheduler(&self, registry: &Registry) -> Result<Exit> {
        loop {
            let observe = |engine: &mut Engine| (engine.observe().map_or_else(Some, |(_, why)| why), engine.pause());
            let ((stale, pause), rest) = self.call(registry, &self.scheduler, observe).await?;
            self.scheduler.failure.replace(stale);
            tokio::time::sleep(rest.max(Duration::from_millis(pause))).await;
        }
    }
}
