//! Each order's configuration and its way to the scheduler.

mod listings;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

pub(super) use listings::Listing;
use listings::Listings;

use crate::{
    config::{Config, Kind, search},
    model::{Error, Millis, Result, Token},
    registry::{
        Book, Environment, Site,
        sweep::Sweep,
        work::{Batch, Order},
    },
    scheduler::{Cluster, Connect, Connection},
};

/// One scheduler, as one order reaches it.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Route {
    pub(super) order: u32,
    pub(super) kind: Kind,
    pub(super) place: Option<String>,
    /// Equal for routes that would get the same listing.
    pub(super) key: String,
}

pub(super) struct Links {
    site: Site,
    connect: Connect,
    configs: BTreeMap<u32, (Millis, Arc<Config>)>,
    environments: BTreeMap<String, Arc<Environment>>,
    listings: Listings,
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
            listings: Listings::default(),
            examined: BTreeMap::new(),
            cancel_failure: None,
            warned: BTreeSet::new(),
            is_on_a_node: false,
        }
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
        let order = order(book, route.order)?;
        let mut settings = self.config(book, route.order)?.settings.clone();
        // Damage to the saved environment must not keep allocations from being seen or cancelled.
        let env = self.environment(order).map(|env| (*env).clone()).unwrap_or_default();
        let can_submit = ["sbatch", "qsub", "bsub"]
            .iter()
            .any(|name| search::executable(name, std::env::var_os("PATH").as_deref()).is_some());
        settings.via.take_if(|_| self.is_on_a_node && can_submit);
        Ok(self.connect(Connection {
            kind: route.kind,
            settings,
            place: route.place.clone(),
            env,
            worker: self.site.data(&order.worker),
        }))
    }
}
