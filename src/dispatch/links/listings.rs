//! Asks each scheduler for its queue as seldom as will do, and shares the answer with other clients.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{Links, Route};
use crate::{
    model::{Error, Millis, Result, Token},
    registry::Book,
    scheduler::Listed,
};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(in crate::dispatch) struct Listing {
    /// When it was asked for.
    pub(in crate::dispatch) taken: Millis,
    pub(in crate::dispatch) jobs: Vec<Listed>,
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

#[derive(Default)]
pub(super) struct Listings {
    answers: BTreeMap<String, Answer>,
    step: u64,
    max_age: Millis,
    /// The keys that this step has needed.
    consulted: BTreeSet<String>,
}

impl Links {
    /// Within one step a scheduler is asked at most once.
    pub(in crate::dispatch) fn begin(&mut self, max_age: Millis) {
        self.listings.step += 1;
        self.listings.max_age = max_age;
        self.listings.consulted.clear();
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
    pub(in crate::dispatch) fn listing(
        &mut self,
        book: &Book,
        route: &Route,
        tokens: &[Token],
        newest: Millis,
    ) -> Result<Option<Arc<Listing>>> {
        let now = self.site.disk.now();
        let max_age = if route.kind.runs_here() { self.listings.max_age.min(2000) / 4 } else { self.listings.max_age };
        let is_fresh = |taken: Millis| taken.abs_diff(now) < max_age;
        self.listings.consulted.insert(route.key.clone());
        if !self
            .listings
            .answers
            .get(&route.key)
            .is_some_and(|answer| answer.step == self.listings.step || is_fresh(answer.asked))
        {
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
            self.listings
                .answers
                .insert(route.key.clone(), Answer { asked, step: self.listings.step, listing: listing.map(Arc::new) });
        }
        Ok(self.listings.answers.get(&route.key).and_then(|answer| answer.listing.clone().ok()))
    }

    /// The listing that this step has been given, if any.
    pub(in crate::dispatch) fn in_hand(&self, route: &Route) -> Option<Arc<Listing>> {
        self.listings
            .answers
            .get(&route.key)
            .filter(|_| self.listings.consulted.contains(&route.key))?
            .listing
            .clone()
            .ok()
    }

    /// Makes the next listing a new one.
    pub(in crate::dispatch) fn forget(&mut self, route: &Route) {
        self.listings.answers.remove(&route.key);
        self.listings.max_age = 0;
    }

    /// Why a scheduler that this step needed did not answer.
    pub(in crate::dispatch) fn failure(&self) -> Option<Error> {
        self.listings.consulted.iter().find_map(|key| self.listings.answers.get(key)?.listing.clone().err())
    }
}
