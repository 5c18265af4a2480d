//! Gets jobs to allocations and back: one idempotent step that any client can take, from any host.
//!
//! `review`, `verdict` and `size` decide and do no I/O. The other files gather what those need and carry it out.

pub(crate) mod caller;
mod choose;
mod close;
mod cover;
mod draft;
mod hooks;
mod issue;
mod launch;
mod links;
pub(crate) mod order;
mod pacing;
pub(crate) mod remove;
mod reply;
mod review;
mod room;
mod round;
mod send;
mod settle;
mod size;
pub(crate) mod stop;
mod summary;
mod tend;
mod verdict;
mod warnings;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use crate::{
    model::{Error, Millis, Ranges, Result, Token},
    query::chain,
    registry::{Book, Effort, Registry, Site, View, machine},
    scheduler::{self, Connect, direct},
};

/// How much a step may do.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Reach {
    /// Settle what has ended.
    Observe,
    /// Also cancel, send, run hooks and compact.
    Act,
}

/// What a step found.
pub(crate) struct Progress {
    pub(crate) book: Book,
    /// Why the scheduler could not be asked. No state has changed for that.
    pub(crate) stale: Option<Error>,
    /// The first thing that could not be done.
    pub(crate) trouble: Option<Trouble>,
}

pub(crate) struct Trouble {
    pub(crate) error: Error,
    /// Trying again may help.
    pub(crate) is_passing: bool,
}

pub(crate) struct Engine {
    pub(crate) registry: Registry,
    links: links::Links,
    pacer: pacing::Pacer,
    /// The orders that this client has just placed, and how their jobs stood before. If the scheduler refuses those,
    /// the user is there to hear it, and the jobs go back to how they were.
    own_orders: BTreeMap<u32, order::Before>,
    /// Someone has just asked for a step, so it does not wait out a back-off.
    is_asked: bool,
    /// Set in an allocation that runs `advance`.
    tender: Option<Token>,
    /// Hosts that could not be reached, and until when they are left alone.
    resting_hosts: BTreeMap<String, Millis>,
    /// Set from outside to cut a long step short, between two calls of the scheduler.
    pub(crate) interrupted: Arc<AtomicBool>,
    pub(crate) host: String,
    pub(crate) pid: u32,
    /// Whether a process on this host still runs.
    pub(crate) is_alive: fn(u32) -> bool,
}

impl Engine {
    pub(crate) fn new(site: Site) -> Self {
        Self::connected(site, Arc::new(scheduler::connect))
    }

    pub(crate) fn connected(site: Site, connect: Connect) -> Self {
        Self {
            pacer: pacing::Pacer::new(site.disk.now()),
            links: links::Links::new(site.clone(), connect),
            registry: Registry::at(site),
            own_orders: BTreeMap::new(),
            is_asked: true,
            tender: None,
            resting_hosts: BTreeMap::new(),
            interrupted: Default::default(),
            host: machine::host_name(),
            pid: std::process::id(),
            is_alive: direct::is_alive,
        }
    }

    fn now(&self) -> Millis {
        self.registry.site.disk.now()
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    /// Brings the book up to date with the files and with listings at most `max_age` old.
    fn reconcile(&mut self, reach: Reach, max_age: Millis, with_leftovers: bool) -> Result<(Book, Ranges)> {
        self.links.begin(max_age);
        let links = &mut self.links;
        let judge = review::Judge { host: &self.host, is_alive: self.is_alive };
        loop {
            let (book, ready, is_complete) = self.registry.transact("settle", |view| {
                // Notices go out only for what an earlier entry has decided.
                stop::pass_on_decisions(view)?;
                settle::clean_exits(view);
                if with_leftovers || view.book.has_work() {
                    settle::ended_allocations(view, links, judge)?;
                }
                close::submissions(view)?;
                let ready = chain::follow_gates(&mut view.book);
                if reach == Reach::Act {
                    stop::cancel_needless(view, links)?;
                }
                Ok((view.book.clone(), ready, !stop::has_news(&view.book)))
            })?;
            if is_complete {
                return Ok((book, ready));
            }
        }
    }

    fn step(&mut self, reach: Reach, max_age: Millis, with_leftovers: bool) -> Result<Progress> {
        let (book, ready) = self.reconcile(reach, max_age, with_leftovers)?;
        let mut progress = Progress { book, stale: None, trouble: None };
        if reach == Reach::Act {
            self.send(&mut progress, &ready)?;
            self.run_end_hooks(&mut progress.book)?;
            if let Err(error) = self.registry.compact(Effort::Routine) {
                self.links.warn_once(format!("cannot compact the registry: {}", error.message()));
            }
        }
        progress.stale = self.links.failure();
        progress.trouble =
            progress.trouble.or(self.links.cancel_failure.take().map(|error| Trouble { error, is_passing: true }));
        self.pacer.note(&progress.book, self.now());
        Ok(progress)
    }

    /// One step with a fresh listing.
    pub(crate) fn advance(&mut self) -> Result<Progress> {
        self.is_asked = true;
        self.step(Reach::Act, 0, true)
    }

    /// Settles what has ended, even where no job is live. Returns why the scheduler could not be asked.
    pub(crate) fn settle_leftovers(&mut self) -> Result<Option<Error>> {
        Ok(self.step(Reach::Observe, 0, true)?.stale)
    }

    /// One step of a loop: it asks the scheduler less and less often while nothing happens.
    pub(crate) fn poll(&mut self, reach: Reach) -> Result<Progress> {
        self.step(reach, self.pacer.listing_age(self.now()), false)
    }

    /// The registry as it is now, with why that may be out of date. Another user's or a read-only one is only read.
    pub(crate) fn observe(&mut self) -> Result<(View, Option<Error>)> {
        let site = &self.registry.site;
        let may_write = site.check_changeable().is_ok() && site.is_writable();
        let view = if may_write { self.registry.view_and_keep()? } else { self.registry.view()? };
        if !view.book.has_work() {
            return Ok((view, None));
        }
        if !may_write {
            return Ok((
                view,
                Some(Error::system("the registry is read-only or another user's, so the scheduler was not asked")),
            ));
        }
        let stale = self.poll(Reach::Observe).map_or_else(Some, |progress| progress.stale);
        Ok((self.registry.view()?, stale))
    }
}

#[cfg(test)]
mod simulation;
