//! `submit` and `retry`: checks a request whole, and enters it as an order for each sweep.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use super::{Engine, Progress, issue, links::Links, send::work_script, summary};
use crate::{
    config::{Config, Kind, Layer},
    model::{
        Context, Error, Ranges, Resources, Result, Standing, State, attempt::Asked, error::refuse, standing::Allowance,
        words,
    },
    query::{Selection, advice, chain, status},
    registry::{Book, Environment, View, sweep::Feed, work::Order},
    scheduler::{
        Connection, detect, environment,
        script::{self, Script},
        traits,
    },
    sweep::{self, Defined, Definition},
};

/// Where and how a request is made.
#[derive(Clone)]
pub(crate) struct Caller {
    /// The configuration files, lowest first.
    pub(crate) files: Vec<Layer>,
    pub(crate) flags: Layer,
    pub(crate) env: Environment,
    pub(crate) dir: PathBuf,
    pub(crate) umask: u32,
    /// Gives the bytes of the worker's binary.
    pub(crate) worker: fn() -> Result<Vec<u8>>,
}

impl Caller {
    pub(crate) fn config(&self, personal: &[Layer]) -> Result<Config> {
        let own = personal
            .iter()
            .filter(|layer| **layer != self.flags)
            .chain([&self.flags])
            .filter(|layer| !layer.is_empty());
        Config::new(self.files.iter().chain(own).cloned().collect())
    }

    pub(crate) fn workdir(&self, config: &Config) -> Result<PathBuf> {
        let dir: PathBuf = self.dir.join(config.settings.workdir.as_deref().unwrap_or_default()).components().collect();
        if !dir.is_dir() {
            refuse!("--workdir: {} is not a directory", dir.display());
        }
        Ok(dir)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Wish {
    pub(crate) definitions: Vec<Definition>,
    pub(crate) selection: Selection,
    pub(crate) mode: Mode,
    pub(crate) rerun: bool,
    pub(crate) skip_failed: bool,
    /// A retry takes directory, environment, worker and site configuration afresh.
    pub(crate) fresh_env: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Mode {
    /// Only define.
    Add,
    #[default]
    Submit,
    Retry,
}

#[derive(Default)]
pub(crate) struct Placed {
    pub(crate) defined: Vec<Defined>,
    /// The jobs that the request is about, what state they were in, and those of them that it submits.
    pub(crate) scope: Ranges,
    pub(crate) before: crate::model::state::Counts,
    pub(crate) jobs: Ranges,
    pub(crate) left_out: crate::model::state::Counts,
    pub(crate) orders: Vec<u32>,
    previously: Vec<Before>,
    /// What was resolved, a line for each order, and what the user should know about it.
    pub(crate) summaries: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

/// How an order's jobs stood before it.
#[derive(Clone)]
pub(crate) struct Before(Vec<(Standing, Ranges)>);

impl Before {
    /// Puts back those of its jobs that are among `free`, so that a refused `--rerun` costs no result.
    pub(super) fn restore(&self, book: &mut Book, free: &Ranges) {
        for (before, jobs) in &self.0 {
            // One that has had another attempt since has no way back.
            let untouched = book.standings.select(&jobs.intersect(free), |now| now.attempts == before.attempts);
            book.standings.assign(&untouched, Some(Standing { held: false, ..*before }));
            book.standings.update(&jobs.intersect(free).minus(&untouched), |now| now.with(State::Cancelled));
        }
    }
}

/// An order that has been checked, and whose files are not written yet.
struct Draft {
    order: Order,
    config: Config,
    jobs: Ranges,
    /// Present unless it keeps an earlier order's.
    env: Option<Environment>,
}

fn choose(view: &mut View, wish: &Wish, placed: &mut Placed) -> Result<()> {
    let (is_bare, selection) = (wish.definitions.is_empty(), &wish.selection);
    if is_bare && wish.mode == Mode::Submit {
        let is_meant = |name: &String| selection.sweeps.is_empty() || selection.sweeps.contains(name);
        let ids: Vec<_> = view
            .book
            .sweeps
            .iter()
            .filter(|(_, sweep)| is_meant(&sweep.name) && !selection.names_jobs())
            .map(|(id, _)| *id)
            .collect();
        ids.into_iter().try_for_each(|id| sweep::extend(view, id).map(drop))?;
    }
    let all = if is_bare {
        view.book.jobs()
    } else {
        placed.defined.iter().fold(Ranges::default(), |all, defined| all.union(&defined.jobs))
    };
    placed.scope = Selection { limit: None, ..selection.clone() }.among(view, all)?;
    placed.before = view.book.standings.counts(&placed.scope);
    let takes_broken = !wish.skip_failed && (!is_bare || wish.rerun || selection.names_jobs());
    let takes = |standing: &Standing| match wish.mode {
        Mode::Add => false,
        Mode::Retry => standing.state.is_broken(),
        Mode::Submit => {
            standing.state == State::Defined
                || (takes_broken && standing.state.is_broken())
                || (wish.rerun && standing.state == State::Done)
        }
    };
    let mut jobs = view.book.standings.select(&placed.scope, takes);
    // Taking a stage makes the next one stale, so the stages are gone through in order on a copy of the book.
    let mut trial = view.book.clone();
    for sweep in view.book.sweeps.values().filter(|sweep| wish.mode == Mode::Submit && sweep.dependency.is_some()) {
        trial.standings.update(&jobs, |standing| standing.with(State::Waiting));
        jobs = jobs.union(
            &chain::stale(if is_bare && wish.rerun { &view.book } else { &trial }, sweep).intersect(&placed.scope),
        );
    }
    placed.jobs = jobs.head(selection.limit.unwrap_or(u32::MAX));
    placed.left_out = view.book.standings.counts(&placed.scope.minus(&jobs));
    Ok(())
}

/// A QoS that the profile does not list may be asked for by name if the scheduler has it.
fn with_named_qos(config: Config, kind: Kind, links: &Links) -> Result<Config> {
    let listed = &config.settings.qos;
    let Some(name) = config
        .request
        .fixed()?
        .qos
        .filter(|name| kind == Kind::Slurm && !listed.is_empty() && !listed.contains_key(name))
    else {
        return Ok(config);
    };
    let connection = Connection::of(kind, &config.settings);
    let Some(level) = links.connect(connection).survey().levels.into_iter().find(|level| level.name == name) else {
        return Ok(config);
    };
    let limit = level
        .max_time
        .map(|time| format!("max_time = \"{}\"", crate::model::units::exact_duration(time)))
        .unwrap_or_default();
    let text = format!("[qos.{}]\nauto = false\n{limit}", toml::Value::from(name));
    Config::new([vec![Layer::file("the scheduler", text)], config.layers].concat())
}

fn draft(
    book: &Book,
    links: &Links,
    caller: &Caller,
    wish: &Wish,
    (sweep, earlier): (u32, u32),
    jobs: Ranges,
) -> Result<Draft> {
    let (earlier, personal) =
        (book.orders.get(&earlier), book.sweeps.get(&sweep).map(|sweep| sweep.layers.clone()).unwrap_or_default());
    let kept = earlier.filter(|_| !wish.fresh_env);
    let config = match (earlier, kept) {
        (_, Some(kept)) => Caller { files: Vec::new(), ..caller.clone() }.config(&kept.layers)?,
        (Some(earlier), None) => {
            caller.config(&earlier.layers.iter().filter(|layer| layer.personal).cloned().collect::<Vec<_>>())?
        }
        (None, _) => caller.config(&personal)?,
    };
    let given = caller.flags.parse()?.1;
    let kept_unless = |keys: &[&str]| kept.filter(|_| !keys.iter().any(|key| given.contains_key(*key)));
    let scheduler =
        kept_unless(&["scheduler"]).map_or_else(|| detect::detect(&config.settings), |kept| Ok(kept.scheduler))?;
    let config = with_named_qos(config, scheduler, links)?;
    let template = kept_unless(&["scheduler", "template"]).map(|kept| kept.template.clone());
    let workdir =
        kept_unless(&["workdir"]).map_or_else(|| caller.workdir(&config), |kept| Ok(kept.workdir.clone().into()))?;
    let order = Order {
        sweep,
        layers: config.layers.clone(),
        scheduler,
        template: template
            .map_or_else(|| script::find_template(scheduler, &config.settings).map(|(_, text)| text), Ok)?,
        workdir: workdir
            .to_str()
            .filter(|dir| !dir.contains(char::is_control))
            .ok_or_else(|| Error::input(format!("no job script can hold the directory {workdir:?}")))?
            .into(),
        allowance: Allowance { retries: config.settings.retries, continuations: config.settings.max_continuations },
        outlook: Default::default(),
        ..kept.cloned().unwrap_or(Order { umask: caller.umask, ..Order::default() })
    };
    Ok(Draft { env: kept.is_none().then(|| environment::to_save(caller.env.clone(), scheduler)), order, config, jobs })
}

impl Draft {
    /// Resolves every job's resources and renders a script, so that nothing is left to refuse later.
    fn check(&self, view: &View, warnings: &mut Vec<String>) -> Result<Vec<(Resources, u32)>> {
        let (kind, settings) = (self.order.scheduler, &self.config.settings);
        let sweep =
            view.book.sweeps.get(&self.order.sweep).ok_or_else(|| Error::system("the sweep has been removed"))?;
        let inherits = sweep.dependency.is_some_and(|dependency| dependency.feed == Feed::Each);
        let known = sweep.names.iter().map(String::as_str).chain(crate::model::command::JOB_NAMES);
        if let Some(name) =
            self.config.request.parameters().iter().find(|name| !inherits && !known.clone().any(|known| known == *name))
        {
            return Err(words::unknown("parameter", name, known).at("a resource"));
        }
        let mut kinds = Vec::new();
        for group in issue::groups(view, sweep, &self.config, kind, &self.jobs)? {
            match group.resources {
                Err(error) if inherits && error.message().contains("has no value") => {}
                Ok(_) if group.jobs.first().is_some_and(crate::model::job::is_instance) => {}
                resources => kinds.push((resources?, group.jobs.len())),
            }
        }
        let mut lacking: Vec<_> = kinds
            .iter()
            .flat_map(|(job, _)| job.optional_keys())
            .filter(|key| traits(kind).lacks.contains(key))
            .collect();
        lacking.extend(settings.cluster.as_ref().filter(|_| kind != Kind::Slurm).map(|_| "cluster"));
        lacking.sort_unstable();
        lacking.dedup();
        if !lacking.is_empty() {
            warnings.push(format!(
                "{kind} has no way to ask for or enforce these, so they are ignored: {}",
                lacking.join(", ")
            ));
        }
        for (_, command) in sweep.present_commands() {
            let program = if let crate::model::Command::Args(args) = &command { args.first() } else { None };
            let is_path =
                |program: &&String| program.contains('/') && !program.starts_with('/') && !program.contains("{{");
            if let Some(program) =
                program.filter(is_path).filter(|path| !Path::new(&self.order.workdir).join(path).exists())
            {
                warnings.push(format!(
                    "there is no {program} in {}, where the jobs start; --workdir names another directory",
                    self.order.workdir
                ));
            }
        }
        let has_memory = kinds.iter().any(|(job, _)| job.memory.is_some());
        let is_told = |section: &str| {
            self.order.layers.iter().any(|layer| layer.parse().is_ok_and(|(_, table)| table.contains_key(section)))
        };
        match kind {
            Kind::Sge if has_memory && !is_told("sge") => {
                warnings.push("memory is asked for as h_vmem per slot; say under [sge] if this site differs".into())
            }
            Kind::Lsf if has_memory && !is_told("lsf") => {
                warnings.push("memory is reserved in MB per host; say under [lsf] if this site differs".into())
            }
            _ => {}
        }
        if view.site.is_local && settings.fs_latency.is_none() && !matches!(kind, Kind::Local | Kind::Bash) {
            let root = view.site.root.display();
            warnings.push(format!("the registry {root} is on this host's own disk, which the nodes may not see; if they do, set `fs_latency` to say so"));
        }
        let (origin, path) = (
            script::find_template(kind, settings).map_or("of this sweep".into(), |(origin, _)| origin),
            view.site.root.as_path(),
        );
        for (resources, _) in kinds.iter().take(1).chain(kinds.last()) {
            Script::trial(kind, settings, resources, path, &Environment::default())
                .render(&origin, &self.order.template)?;
        }
        Ok(kinds)
    }
}

/// What a retry doubled stays, unless a flag now says otherwise.
fn kept_boost(standing: Standing, config: &Config, has_flags: bool) -> Asked {
    let keep =
        |resource: &str, amount: Option<u64>| amount.filter(|_| !(has_flags && config.request.is_set_on_top(resource)));
    let Asked { time, timeout, memory_mib } = standing.boost;
    Asked {
        time: keep("qos", keep("time", time)),
        timeout: keep("timeout", timeout),
        memory_mib: keep("mem", memory_mib),
    }
}

fn place(view: &mut View, links: &mut Links, host: &str, caller: &Caller, wish: &Wish) -> Result<Placed> {
    let mut placed = Placed::default();
    for definition in &wish.definitions {
        let workdir = caller.workdir(&caller.config(&definition.layers)?)?;
        placed.defined.push(sweep::define(view, definition, &workdir)?);
    }
    choose(view, wish, &mut placed)?;
    let mut requests = BTreeMap::<(u32, u32), Ranges>::new();
    for (&id, sweep) in &view.book.sweeps {
        for (standing, jobs) in view.book.standings.groups(&sweep.jobs.intersect(&placed.jobs)) {
            let makers =
                jobs.iter().filter(|_| !sweep.instances.is_empty()).filter_map(|job| sweep.needs(job)).collect();
            let makers =
                view.book.standings.select(&makers, |maker| !maker.state.is_live() && maker.state != State::Done);
            let request = requests.entry((id, if wish.mode == Mode::Retry { standing.order } else { 0 })).or_default();
            *request = request.union(&jobs).union(&makers);
        }
    }
    let (mut drafts, first) = (Vec::new(), view.book.head.orders + 1);
    for (id, (key, jobs)) in (first..).zip(requests) {
        let mut draft = draft(&view.book, links, caller, wish, key, jobs)?;
        let boost = |standing| {
            if wish.mode == Mode::Retry {
                kept_boost(standing, &draft.config, !caller.flags.is_empty())
            } else {
                Asked::default()
            }
        };
        placed.previously.push(Before(view.book.standings.groups(&draft.jobs)));
        view.book.standings.update(&draft.jobs, |standing| standing.ordered(id, boost(standing)));
        let kinds = draft.check(view, &mut placed.warnings)?;
        (draft.order.at, draft.order.host, view.book.head.orders) = (view.now, host.into(), id);
        view.book.orders.insert(id, draft.order.clone());
        placed.summaries.push(summary::describe(
            &view.book,
            id,
            &draft.config,
            draft.jobs.intersect(&placed.jobs).len(),
            &kinds,
        )?);
        placed.orders.push(id);
        drafts.push((id, draft));
    }
    let mut worker = None;
    for (id, Draft { mut order, config, env, .. }) in drafts {
        if let Some(env) = env {
            let binary = worker.take().map_or_else(caller.worker, Ok)?;
            (order.worker, order.environment) =
                (view.store_worker(&binary)?, view.store_private("environment", &env.encode())?);
            links.remember_environment(&order.environment, env);
            worker = Some(binary);
        }
        let since = view.book.head.submissions + 1;
        if let Some(sweep) = view.book.sweeps.get_mut(&order.sweep) {
            advice::note_scripts(sweep, Path::new(&order.workdir), since);
            sweep.end_hook = config.settings.hooks.sweep_end.as_ref().map(|_| id).or(sweep.end_hook);
        }
        view.book.orders.insert(id, order);
    }
    placed.warnings.dedup();
    chain::follow_gates(&mut view.book);
    Ok(placed)
}

impl Engine {
    /// Defines and orders in one ledger entry, so that bad input leaves nothing behind.
    pub(crate) fn place(&mut self, caller: &Caller, wish: &Wish) -> Result<Placed> {
        let (links, host) = (&mut self.links, &self.host);
        let placed = self.registry.transact("order", |view| place(view, links, host, caller, wish))?;
        self.own_orders.extend(placed.orders.iter().copied().zip(placed.previously.clone()));
        Ok(placed)
    }

    /// Sends what has just been placed, and bears with a busy scheduler for as long as `patience` says.
    pub(crate) fn launch(&mut self, placed: &Placed) -> Result<Progress> {
        let book = self.registry.book()?.clone();
        let patience = placed
            .orders
            .iter()
            .filter_map(|id| self.links.config(&book, *id).ok())
            .map(|config| config.settings.patience.0)
            .max();
        let is_unsure = |book: &Book| {
            let is_open =
                |batch: &&crate::registry::work::Batch| placed.orders.contains(&batch.order) && !batch.live.is_empty();
            let is_refused = |id: &u32| {
                book.orders.get(id).is_some_and(|order| {
                    order.outlook.refusals > 0
                        && order.outlook.queue_limit.is_none()
                        && !traits(order.scheduler).counts_arrays_once
                })
            };
            book.batches
                .values()
                .filter(is_open)
                .any(|batch| batch.submission().is_some() && batch.receipt == crate::registry::work::Receipt::Unclear)
                || (placed.orders.iter().any(is_refused)
                    && !book.standings.select(&placed.jobs, Standing::is_ready).is_empty())
        };
        let last = std::cell::RefCell::new(None);
        let progress = self.poll_until(patience.unwrap_or(0), |progress| {
            if let Some(trouble) = progress.trouble.as_ref().filter(|trouble| trouble.is_passing) {
                tracing::warn!("{}; trying again", trouble.error.message());
                last.replace(Some(trouble.error.clone()));
            }
            progress.trouble.as_ref().is_some_and(|trouble| !trouble.is_passing)
                || last.borrow().is_none()
                || !is_unsure(&progress.book) && progress.trouble.is_none()
        });
        let (own_orders, mut progress) = (std::mem::take(&mut self.own_orders), progress?);
        if progress.trouble.as_ref().is_some_and(|trouble| !trouble.is_passing) {
            // Later stages of a refused request would meet the same refusal, with nobody there to hear it.
            progress.book = self.registry.transact("refused", |view| {
                for (id, before) in &own_orders {
                    let Some(sweep) = view.book.orders.get(id).and_then(|order| view.book.sweeps.get(&order.sweep))
                    else {
                        continue;
                    };
                    let waiting = view
                        .book
                        .standings
                        .select(&sweep.jobs, |standing| standing.order == *id && standing.is_ready());
                    let [.., unsubmitted, broken] = chain::gates(&view.book, sweep, &waiting);
                    before.restore(&mut view.book, &unsubmitted.union(&broken));
                }
                Ok(view.book.clone())
            })?;
        }
        if let Some(error) = last.take().filter(|_| progress.trouble.is_none() && is_unsure(&progress.book)) {
            progress.trouble = Some(super::Trouble { error, is_passing: true });
        }
        Ok(progress)
    }

    /// What a user should be told about jobs that have not all been sent.
    pub(crate) fn held_back(book: &Book, jobs: &Ranges) -> Option<String> {
        let waiting = book.standings.select(jobs, |standing| standing.state == State::Waiting);
        let how = if status::needs_a_client(book, jobs) {
            "`qsweep wait` or `qsweep advance` sends them"
        } else {
            "they are sent unattended"
        };
        let gated = book
            .sweeps
            .values()
            .map(|sweep| chain::gates(book, sweep, &sweep.jobs.intersect(&waiting)))
            .any(|[open, ..]| !open.is_empty());
        let when = if gated { "as the limits allow" } else { "once the jobs that they need are done" };
        (!waiting.is_empty()).then(|| format!("{} waiting: {how} {when}", words::count(waiting.len(), "job")))
    }

    /// The job scripts that a request would be sent as. Nothing is written, and the scheduler is not called.
    pub(crate) fn rehearse(&mut self, caller: &Caller, wish: &Wish) -> Result<(Placed, Vec<String>)> {
        let mut view = self.registry.view()?;
        view.is_rehearsal = true;
        let (placed, mut scripts) = (place(&mut view, &mut self.links, &self.host, caller, wish)?, Vec::new());
        for &id in &placed.orders {
            let mut round = self.round(&view.book, id, &view.book.standings.find(Standing::is_ready))?;
            let keeps_a_place = self.lacks_a_tender(&view.book, &round.config);
            while let Some(token) = round.intend(&mut view, self.intent(), &[], keeps_a_place)? {
                scripts.push(work_script(&view.site, &mut self.links, &view.book, token)?.1);
            }
        }
        Ok((placed, scripts))
    }
}

/// The process's umask. Kernels before 4.7 tell it only to one who sets it.
pub(crate) fn umask() -> Result<u32> {
    let status = std::fs::read_to_string("/proc/self/status").doing(|| "read /proc/self/status")?;
    let listed = status.lines().find_map(|line| u32::from_str_radix(line.strip_prefix("Umask:")?.trim(), 8).ok());
    Ok(listed.unwrap_or_else(|| {
        let mask = nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o077));
        nix::sys::stat::umask(mask);
        mask.bits()
    }))
}
