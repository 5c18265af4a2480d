//! The public interface, which the command line goes through too.

mod function;
mod job;
mod request;
mod service;

use std::{
    path::Path,
    sync::{Arc, atomic::AtomicBool, mpsc},
};

pub use function::{Callable, Function};
pub(crate) use function::{FUNCTION_FLAG, allow_standing_in};
pub use job::{Ended, Job, Jobs};
pub(crate) use request::{Flags, caller};
pub use request::{Options, Sweep};
use serde::{Serialize, de::DeserializeOwned};
use service::Message;
use tokio::sync::oneshot;

use crate::{
    dispatch::{
        Engine, Progress,
        caller::Caller,
        order::{Mode, Placed, Wish},
        stop,
    },
    model::{Error, Ranges, Result},
    query::Selection,
    registry::Site,
    sweep::Definition,
};

/// How long a cancellation waits to see its jobs gone.
const KILL_PATIENCE: u64 = 40_000;

/// The directory that holds sweeps and their results. Clones share one poll loop.
///
/// Any number of processes, on any hosts, may use one registry at once.
#[derive(Debug, Clone)]
pub struct Registry {
    inbox: mpsc::Sender<Message>,
    /// Cuts a long submission short, between two calls of the scheduler.
    pub(crate) interrupted: Arc<AtomicBool>,
}

fn stopped() -> Error {
    Error::system("the registry's thread has stopped")
}

impl Registry {
    /// Opens the registry at `path`. A new one is made when the first sweep is defined in it.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self> {
        let engine = Engine::new(Site::new(path.as_ref())?);
        let registry = Self { interrupted: engine.interrupted.clone(), inbox: service::start(engine)? };
        registry.call(|engine| engine.registry.exists()).await?;
        Ok(registry)
    }

    /// Runs `work` on the registry's thread. Once begun it is finished, even if the future is dropped.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.inbox.send(Message::Call(Box::new(|engine| drop(reply.send(work(engine)))))).map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())?
    }

    /// Has the poll loop call `watch` after each step, until that returns a value.
    pub(crate) async fn watch<T: Send + 'static>(
        &self,
        mut watch: impl FnMut(&mut Engine, &Progress) -> Result<Option<T>> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let mut reply = Some(reply);
        let watcher = move |engine: &mut Engine, progress: &Result<Progress>| {
            let outcome =
                progress.as_ref().map_err(Error::clone).and_then(|progress| watch(engine, progress)).transpose();
            outcome.and_then(|outcome| reply.take()?.send(outcome).ok());
            reply.as_ref().is_some_and(|reply| !reply.is_closed())
        };
        self.inbox.send(Message::Watch(Box::new(watcher))).map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())?
    }

    /// Defines and orders. Nothing has been sent yet.
    pub(crate) async fn place(&self, caller: Caller, wish: Wish) -> Result<Arc<Placed>> {
        self.call(move |engine| {
            engine.registry.site.check_changeable().and_then(|()| engine.place(&caller, &wish)).map(Arc::new)
        })
        .await
    }

    /// Sends what has been placed, and if asked to, leaves the rest to be done unattended.
    pub(crate) async fn launch(&self, placed: Arc<Placed>, detach: bool) -> Result<Progress> {
        self.call(move |engine| {
            let mut progress = engine.launch(&placed)?;
            if detach && progress.trouble.as_ref().is_none_or(|trouble| !trouble.is_passing) {
                engine.detach()?;
                progress.book = engine.registry.view()?.book;
            }
            Ok(progress)
        })
        .await
    }

    /// Returns the jobs that were live.
    pub(crate) async fn kill(&self, selection: Selection) -> Result<Ranges> {
        self.call(move |engine| {
            engine.registry.site.check_changeable()?;
            let killed = engine.kill(|view| selection.among(view, view.book.standings.live(&view.book.jobs())))?;
            let progress = engine.see_kill_through(KILL_PATIENCE)?;
            let passing = progress.trouble.filter(|trouble| trouble.is_passing).map(|trouble| trouble.error);
            if let Some(error) = progress.stale.or(passing).filter(|_| !killed.is_empty()) {
                let error = error.at("the jobs are cancelled, but the scheduler could not be told");
                return Err(error.hint("`qsweep advance` tries again"));
            }
            if !stop::still_stopping(&progress.book).intersect(&killed).is_empty() {
                tracing::warn!(
                    "some of the jobs have not been seen to stop yet; they are not run again until they have"
                );
            }
            Ok(killed)
        })
        .await
    }

    async fn request<T>(&self, sweep: &Sweep, options: &Options, mode: Mode) -> Result<Jobs<T>> {
        let caller = options.caller()?;
        let definition = Definition { layers: vec![caller.flags.clone()], ..sweep.0.clone() };
        let placed = self
            .place(caller, Wish { definitions: vec![definition], mode, rerun: options.rerun, ..Wish::default() })
            .await?;
        placed.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if mode == Mode::Submit
            && let Some(trouble) = self.launch(placed.clone(), true).await?.trouble
        {
            return Err(trouble.error);
        }
        let defined = placed.defined.first().ok_or_else(stopped)?;
        Ok(Jobs::new(self, &defined.name, defined.in_order.clone()))
    }

    /// Defines a sweep's jobs without submitting them, as `qsweep add` does. The options are kept for a later
    /// `qsweep submit`. Jobs that the sweep already has are not added again.
    pub async fn define<T: DeserializeOwned>(&self, sweep: &Sweep, options: &Options) -> Result<Jobs<T>> {
        self.request(sweep, options, Mode::Add).await
    }

    /// Defines a sweep, submits those of its jobs that are neither done nor live, and returns a handle for each of
    /// its jobs, in the order of the grid. The jobs go on when the handles are dropped or the program ends.
    pub async fn submit<T: DeserializeOwned>(&self, sweep: &Sweep, options: &Options) -> Result<Jobs<T>> {
        self.request(sweep, options, Mode::Submit).await
    }

    /// Runs `function` on each input, as a job of this program's binary, and returns the handles in the inputs' order.
    ///
    /// The sweep is named after the function. A job is known by its input and that input's position, so calling this
    /// again runs only what is not done; after a change to the function, ask for [`Options::rerun`]. An input may
    /// take 100,000 bytes as JSON.
    pub async fn map<I: Serialize, T: DeserializeOwned>(
        &self,
        function: &Function<I, T>,
        inputs: impl IntoIterator<Item = I>,
        options: &Options,
    ) -> Result<Jobs<T>> {
        match function.sweep(inputs)? {
            Some(sweep) => self.submit(&sweep, options).await,
            None => Ok(Jobs::new(self, function.name, Vec::new())),
        }
    }

    /// Handles for all the jobs of a sweep that this or any other process has defined, in the order of their ids.
    pub async fn attach<T: DeserializeOwned>(&self, sweep: &str) -> Result<Jobs<T>> {
        let name = sweep.to_owned();
        let jobs = self
            .call(move |engine| Ok(engine.registry.view()?.book.sweep_named(&name)?.1.jobs.iter().collect()))
            .await?;
        Ok(Jobs::new(self, sweep, jobs))
    }
}
