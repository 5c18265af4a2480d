//! Each order's configuration and its way to the scheduler, and the listings that come back.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::{
    config::{Config, Kind},
    model::{Error, Millis, Result, Token},
    registry::{
        Book, Environment, Site,
        sweep::Sweep,
        work::{Batch, Order},
    },
    scheduler::{Cluster, Connect, Connection, Listed},
};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Listing {
    /// When it was asked for.
    pub(super) taken: Millis,
    pub(super) jobs: Vec<Listed>,
}

/// One scheduler, as one order reaches it.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Route {
    pub(super) order: u32,
    pub(super) kind: Kind,
    pub(super) place: Option<String>,
    /// Equal for routes that would get the same listing.
    pub(super) key: String,
}

/// What clients tell each other about a scheduler.
#[derive(Serialize, Deserialize)]
enum Shared {
    /// One has been asking since then.
    Asking(Millis),
    Answered(Listing),
}

/// How long a client waits for the answer to another's question before it asks too.
const ANSWER_PATIENCE: Millis = 3000;

struct Answer {
    asked: Millis,
    /// The step that asked.
    step: u64,
    listing: Result<Arc<Listing>>,
}

pub(super) struct Links {
    site: Site,
    connect: Connect,
    configs: BTreeMap<u32, (Millis, Arc<Config>)>,
    environments: BTreeMap<String, Arc<Environment>>,
    answers: BTreeMap<String, Answer>,
    step: u64,
    max_age: Millis,
    consulted: BTreeSet<String>,
    /// For each key, the last listing that ended allocations were looked into for.
    pub(super) examined: BTreeMap<String, Millis>,
    pub(super) cancel_failure: Option<Error>,
    warned: BTreeSet<String>,
    /// There the scheduler's commands are run directly if they can be, whatever `via` says.
    pub(super) is_on_a_node: bool,
}

pub(super) fn order(book: &Book, id: u32) -> Result<&Order> {
    book.orders.get(&id).ok_or_else(|| Error::system(format!("the registry has lost the order {id}")))
}

pub(super) fn sweep<'a>(book: &'a Book, order: &Order) -> Result<&'a Sweep> {
    book.sweeps.get(&order.sweep).ok_or_else(|| Error::system("the sweep has been removed"))
}

impl Links {
    pub(super) fn new(site: Site, connect: Connect) -> Self {
        Self {
            site,
            connect,
            configs: BTreeMap::new(),
            environments: BTreeMap::new(),
            answers: BTreeMap::new(),
            step: 0,
            max_age: 0,
            consulted: BTreeSet::new(),
            examined: BTreeMap::new(),
            cancel_failure: None,
            warned: BTreeSet::new(),
            is_on_a_node: false,
        }
    }

    /// Within one step a scheduler is asked at most once.
    pub(super) fn begin(&mut self, max_age: Millis) {
        (self.step, self.max_age) = (self.step + 1, max_age);
        self.consulted.clear();
    }

    pub(super) fn warn_once(&mut self, text: String) {
        if !self.warned.contains(&text) {
            tracing::warn!("{text}");
            self.warned.insert(text);
        }
    }

    pub(super) fn config(&mut self, book: &Book, id: u32) -> Result<Arc<Config>> {
        let order = order(book, id)?;
        // An id is only final once its entry has been published.
        if let Some((_, config)) =
            self.configs.get(&id).filter(|(at, config)| *at == order.at && config.layers == order.layers)
        {
            return Ok(config.clone());
        }
        let config = Arc::new(Config::new(order.layers.clone())?);
        self.configs.insert(id, (order.at, config.clone()));
        Ok(config)
    }

    pub(super) fn environment(&mut self, order: &Order) -> Result<Arc<Environment>> {
        if let Some(known) = self.environments.get(&order.environment) {
            return Ok(known.clone());
        }
        let loaded = Environment::load(&self.site.disk, &self.site.data(&order.environment));
        let loaded = loaded.map_err(|error| error.hint("`qsweep retry --fresh-env` saves the environment anew"))?;
        Ok(self.remember_environment(&order.environment, loaded))
    }

    pub(super) fn remember_environment(&mut self, name: &str, env: Environment) -> Arc<Environment> {
        self.environments.entry(name.into()).or_insert(Arc::new(env)).clone()
    }

    /// How long a file can take to show on another host.
    pub(super) fn latency(&self, config: &Config, kind: Kind) -> Millis {
        let usual = match kind {
            Kind::Local | Kind::Bash => 200,
            _ if self.site.is_local => 2000,
            _ => 120_000,
        };
        config.settings.fs_latency.map_or(usual, |latency| latency.0)
    }

    pub(super) fn route(&mut self, book: &Book, order: u32, kind: Kind, place: Option<String>) -> Result<Route> {
        let settings = &self.config(book, order)?.settings;
        let key = match kind {
            Kind::Local | Kind::Bash => format!("local {place:?}"),
            _ => format!("{kind} {place:?} {:?} {:?} {:?}", settings.via, settings.commands, settings.custom.list),
        };
        Ok(Route { order, kind, place, key })
    }

    /// A scheduler without a queue has its tender on the submitting host.
    pub(super) fn route_of(&mut self, book: &Book, batch: &Batch) -> Result<Route> {
        let kind = order(book, batch.order)?.scheduler;
        let kind = if kind.is_direct() && batch.submission().is_none() { Kind::Local } else { kind };
        self.route(book, batch.order, kind, batch.shape.place.clone())
    }

    /// The batches that have live allocations, by the scheduler that has them.
    pub(super) fn live_routes(&mut self, book: &Book) -> Result<Vec<(Route, Vec<Token>)>> {
        let mut routes = BTreeMap::<String, (Route, Vec<Token>)>::new();
        for (token, batch) in book.batches.iter().filter(|(_, batch)| !batch.live.is_empty()) {
            let route = self.route_of(book, batch)?;
            routes.entry(route.key.clone()).or_insert((route, Vec::new())).1.push(*token);
        }
        Ok(routes.into_values().collect())
    }

    pub(super) fn connect(&self, connection: Connection) -> Box<dyn Cluster> {
        (self.connect)(connection)
    }

    pub(super) fn cluster(&mut self, book: &Book, route: &Route) -> Result<Box<dyn Cluster>> {
        let (order, mut settings) = (order(book, route.order)?, self.config(book, route.order)?.settings.clone());
        // Damage to the saved environment must not keep allocations from being seen or cancelled.
        let env = self.environment(order).map(|env| (*env).clone()).unwrap_or_default();
        let can_submit = ["sbatch", "qsub", "bsub"]
            .iter()
            .any(|name| crate::config::search::executable(name, std::env::var_os("PATH").as_deref()).is_some());
        settings.via.take_if(|_| self.is_on_a_node && can_submit);
        Ok(self.connect(Connection {
            kind: route.kind,
            settings,
            place: route.place.clone(),
            env,
            worker: self.site.data(&order.worker),
        }))
    }

    fn share(&self, route: &Route, news: Shared) {
        let mut all: BTreeMap<String, Shared> = self.site.shared_listings().unwrap_or_default();
        all.insert(route.key.clone(), news);
        self.site.share_listings(&all);
    }

    /// Another client's listing, if it will do.
    fn shared(&self, route: &Route, will_do: impl Fn(&Listing) -> bool) -> Option<Listing> {
        loop {
            match self.site.shared_listings::<BTreeMap<String, Shared>>()?.remove(&route.key)? {
                Shared::Answered(listing) => return Some(listing).filter(will_do),
                Shared::Asking(since) if since.abs_diff(self.site.disk.now()) < ANSWER_PATIENCE => {
                    self.site.disk.pause(50)
                }
                Shared::Asking(_) => return None,
            }
        }
    }

    /// `None` if the scheduler did not answer. Other clients' listings count if they were taken after `newest`.
    pub(super) fn listing(
        &mut self,
        book: &Book,
        route: &Route,
        tokens: &[Token],
        newest: Millis,
    ) -> Result<Option<Arc<Listing>>> {
        let now = self.site.disk.now();
        let max_age = if route.kind.runs_here() { self.max_age.min(2000) / 4 } else { self.max_age };
        let is_fresh = |taken: Millis| taken.abs_diff(now) < max_age;
        self.consulted.insert(route.key.clone());
        if !self.answers.get(&route.key).is_some_and(|answer| answer.step == self.step || is_fresh(answer.asked)) {
            let is_shared = !route.kind.is_direct();
            let shared = (is_shared && max_age > 0)
                .then(|| self.shared(route, |listing| is_fresh(listing.taken) && listing.taken > newest));
            let listing = match shared.flatten() {
                Some(listing) => Ok(listing),
                None => {
                    let taken = self.site.disk.now();
                    if is_shared {
                        self.share(route, Shared::Asking(taken));
                    }
                    let listing = self.cluster(book, route)?.list(tokens).map(|mut jobs| {
                        jobs.retain(Listed::is_live);
                        Listing { taken, jobs }
                    });
                    if is_shared {
                        self.share(route, listing.clone().map_or(Shared::Asking(0), Shared::Answered));
                    }
                    listing
                }
            };
            // A call that hung counts from its end, so that the next one does not follow at once.
            let asked = listing.as_ref().map_or_else(|_| self.site.disk.now(), |listing| listing.taken);
            self.answers.insert(route.key.clone(), Answer { asked, step: self.step, listing: listing.map(Arc::new) });
        }
        Ok(self.answers.get(&route.key).and_then(|answer| answer.listing.clone().ok()))
    }

    /// The listing that this step has been given, if any.
    pub(super) fn in_hand(&self, route: &Route) -> Option<Arc<Listing>> {
        self.answers.get(&route.key).filter(|_| self.consulted.contains(&route.key))?.listing.clone().ok()
    }

    /// Makes the next listing a new one.
    pub(super) fn forget(&mut self, route: &Route) {
        self.answers.remove(&route.key);
        self.max_age = 0;
    }

    /// Why a scheduler that this step needed did not answer.
    pub(super) fn failure(&self) -> Option<Error> {
        self.consulted.iter().find_map(|key| self.answers.get(key)?.listing.clone().err())
    }
}
