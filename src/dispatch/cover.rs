//! Which tenders the work calls for, beyond those that are queued already.

use std::collections::BTreeMap;

use super::{Engine, links::Route};
use crate::{
    config::{Config, Kind},
    model::{Result, Standing, State, Token},
    query::chain,
    registry::{
        Book,
        sweep::Sweep,
        work::{Batch, Purpose},
    },
    scheduler::traits,
};

/// A tender that is called for.
#[derive(PartialEq)]
pub(super) struct Need {
    pub(super) route: Route,
    pub(super) sweep: Option<u32>,
    /// The ids that it is to wait for.
    pub(super) after: Vec<String>,
}

impl Engine {
    fn other_tenders<'a>(&self, book: &'a Book) -> impl Iterator<Item = (&'a Token, &'a Batch)> + use<'a> {
        let own = self.tender;
        book.batches.iter().filter(move |(token, batch)| {
            matches!(batch.purpose, Purpose::Tend { .. }) && !batch.present().is_empty() && Some(**token) != own
        })
    }

    pub(super) fn lacks_a_tender(&self, book: &Book, config: &Config) -> bool {
        config.settings.unattended && self.other_tenders(book).all(|(_, batch)| batch.queued().is_empty())
    }

    /// Whether a sweep is likely to need a step of its own when its allocations have ended.
    fn expects_more(&mut self, book: &Book, id: u32, order: u32) -> Result<bool> {
        let config = self.links.config(book, order)?;
        let sweep = book.sweeps.get(&id);
        let is_waiting = |sweep: &Sweep| book.standings.counts(&sweep.jobs).of(State::Waiting) > 0;
        Ok(config.settings.retries > 0
            || config.request.source("warn_signal").is_some()
            || sweep.is_some_and(|sweep| sweep.end_hook.is_some() || is_waiting(sweep))
            || book.batches.values().any(|batch| batch.order == order && batch.shape.greedy && !batch.live.is_empty())
            || book
                .sweeps
                .values()
                .any(|other| other.dependency.is_some_and(|dependency| dependency.sweep == id) && is_waiting(other)))
    }

    /// Each scheduler with work gets one tender, and so does each sweep that expects more, since it should not have
    /// to wait for a longer one.
    pub(super) fn needs(&mut self, book: &Book) -> Result<Vec<Need>> {
        let moving = book.standings.find(Standing::is_active);
        let blocked = chain::all_of(&chain::blocked(book, &moving));
        let moving = moving.minus(&book.standings.select(&blocked, |standing| !standing.held));
        let mut orders: Vec<_> =
            book.standings.groups(&moving).into_iter().map(|(standing, _)| standing.order).collect();
        orders.sort_unstable();
        orders.dedup();
        let mut by_key = BTreeMap::<String, BTreeMap<u32, (Need, bool)>>::new();
        for id in orders {
            let Some(order) = book
                .orders
                .get(&id)
                .filter(|_| self.links.config(book, id).is_ok_and(|config| config.settings.unattended))
            else {
                continue;
            };
            let is_work = |batch: &&Batch| {
                batch.submission().is_some()
                    && !batch.present().is_empty()
                    && book
                        .orders
                        .get(&batch.order)
                        .is_some_and(|o| (o.sweep, o.scheduler) == (order.sweep, order.scheduler))
            };
            let work: Vec<_> = book.batches.values().filter(is_work).collect();
            let route = match (order.scheduler.is_direct(), work.first()) {
                (true, _) if order.host != self.host => continue,
                (true, _) => self.links.route(book, id, Kind::Local, Some(self.host.clone()))?,
                (false, Some(batch)) => Route { order: id, ..self.links.route_of(book, batch)? },
                (false, None) => self.round(book, id, &Default::default())?.route,
            };
            let after: Vec<_> = work
                .iter()
                .filter(|_| traits(route.kind).has_dependencies)
                .filter_map(|batch| batch.id())
                .filter(|id| !id.is_empty())
                .map(String::from)
                .collect();
            let is_special = !after.is_empty() && self.expects_more(book, order.sweep, id)?;
            by_key
                .entry(route.key.clone())
                .or_default()
                .insert(order.sweep, (Need { route, sweep: Some(order.sweep), after }, is_special));
        }
        let mut needs = Vec::new();
        for (key, sweeps) in by_key {
            let mut cover = Vec::new();
            for (_, batch) in self.other_tenders(book) {
                // One that has started may have looked at the book already, unless it stays for as long as there is
                // work.
                let route = self.links.route_of(book, batch)?;
                cover.extend(
                    (route.key == key && (route.kind.is_direct() || !batch.queued().is_empty()))
                        .then(|| batch.purpose.clone()),
                );
            }
            let (special, rest): (Vec<_>, Vec<_>) = sweeps.into_values().partition(|(_, is_special)| *is_special);
            let is_covered = !cover.is_empty() || !special.is_empty();
            needs.extend(
                special
                    .into_iter()
                    .map(|(need, _)| need)
                    .filter(|need| !cover.contains(&Purpose::Tend { sweep: need.sweep })),
            );
            let general = rest.into_iter().map(|(need, _)| need).reduce(|all, need| {
                match (all.after.is_empty(), need.after.is_empty()) {
                    (true, _) => need,
                    (_, true) => all,
                    _ => Need { sweep: None, after: [all.after, need.after].concat(), route: all.route },
                }
            });
            needs.extend(general.filter(|_| !is_covered));
        }
        Ok(needs)
    }
}
