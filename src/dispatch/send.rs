//! Sends what is due: records each intent, calls the scheduler, and records the reply.

use std::sync::Arc;

use super::{
    Engine, Progress, Trouble, close,
    close::MAX_BARREN,
    issue::{self, Group},
    links::{self, Links, Listing, Route},
    room::Sizer,
    summary,
};
use crate::{
    config::{Config, Kind},
    model::{Error, Millis, Ranges, Resources, Result, Standing, Token, words},
    query::chain,
    registry::{
        Book, Effort, Site, View,
        work::{Batch, Purpose, Receipt},
    },
    scheduler::{
        Request, Submitted,
        script::{Duty, Script},
        traits,
    },
};

/// How long an unreachable host is left alone.
const HOST_REST: Millis = 60_000;

/// One order's sending within one step.
pub(super) struct Round {
    pub(super) route: Route,
    pub(super) config: Arc<Config>,
    listing: Option<Arc<Listing>>,
    /// The jobs to send, and then the groups that they fall into.
    ready: Ranges,
    groups: Option<std::collections::VecDeque<Group>>,
    /// The submissions that it has added to. It goes on adding to those until they have all they can get.
    touched: Vec<u32>,
    most: Option<u32>,
    /// The batches that the scheduler has taken.
    pub(super) accepted: Vec<Token>,
}

/// The script for a batch of work.
pub(super) fn work_script(
    site: &Site,
    links: &mut Links,
    book: &Book,
    token: Token,
) -> Result<(String, String, Resources)> {
    let batch = book.batches.get(&token);
    let found = batch.zip(batch.and_then(Batch::submission).and_then(|id| book.submissions.get(&id)));
    let (batch, submission) = found.ok_or_else(|| Error::system("the submission has been removed"))?;
    let (order, folder, resources) =
        (links::order(book, batch.order)?, site.folder(&submission.dir), submission.resources());
    let script = Script {
        kind: order.scheduler,
        settings: &links.config(book, batch.order)?.settings,
        resources: &resources,
        shape: &batch.shape,
        token,
        sweep: book.sweeps.get(&order.sweep).map_or("", |sweep| &sweep.name),
        duty: Duty::Work { folder: &folder.path, workdir: &order.workdir },
        log: &folder.log_prefix(token),
        report: &folder.report_prefix(token),
        worker: &site.data(&order.worker),
        environment: (&site.data(&order.environment), &*links.environment(order)?),
        umask: order.umask,
    };
    Ok((script.name(), script.render("of this sweep", &order.template)?, resources.clone()))
}

impl Round {
    fn sizer<'a>(&'a self, now: Millis, resting: &'a [String], keeps_a_place: bool) -> Sizer<'a> {
        Sizer {
            route: &self.route,
            config: &self.config,
            listing: self.listing.as_deref(),
            now,
            resting,
            keeps_a_place,
            most: self.most,
        }
    }

    /// The submissions whose pool holds more than their queued allocations will take, and how much more.
    fn shortfalls(&self, book: &Book) -> Vec<(u32, u32)> {
        let open = book.submissions.iter().filter(|(_, s)| {
            s.order == self.route.order && !s.over && s.chunk.is_none() && s.barren < MAX_BARREN && s.damage.is_none()
        });
        let shortfall = |(&id, submission): (&u32, &crate::registry::work::Submission)| {
            let batches = || book.batches_of(id).map(|(_, batch)| batch);
            // What has gone missing may have failed to start, and more of the same must wait for that verdict.
            let due: u32 = batches()
                .map(|batch| batch.live.minus(&batch.started).len().saturating_mul(batch.shape.slots))
                .fold(0, u32::saturating_add);
            // A worker without a walltime always fills its idle slots.
            let slots = batches()
                .filter(|batch| self.route.kind.is_direct() && !batch.live.intersect(&batch.started).is_empty());
            let idle =
                slots.map(|batch| batch.shape.slots).sum::<u32>().saturating_sub(submission.running.len() as u32);
            let lacking = submission.free().len().saturating_sub(due).saturating_sub(idle);
            let is_in_doubt =
                submission.cancelled > 0 || batches().any(|batch| !batch.missing.is_empty() || !batch.stuck.is_empty());
            let is_worth_a_call = self.touched.contains(&id)
                || (due <= self.config.settings.max_queued.map_or(0, |most| most.get() / 2).min(lacking)
                    && !is_in_doubt);
            (lacking > 0 && is_worth_a_call && !submission.is_closed()).then_some((id, lacking))
        };
        open.filter_map(shortfall).collect()
    }

    /// Finds the next batch, and enters the intent to submit it.
    pub(super) fn intend(
        &mut self,
        view: &mut View,
        receipt: Receipt,
        resting: &[String],
        keeps_a_place: bool,
    ) -> Result<Option<Token>> {
        let order = self.route.order;
        let mut found = None;
        for (id, jobs) in self.shortfalls(&view.book) {
            let resources = view.book.submissions.get(&id).map(|submission| submission.resources()).unwrap_or_default();
            found = found.or(self
                .sizer(view.now, resting, keeps_a_place)
                .next(&view.book, &resources, jobs)?
                .map(|shape| (id, shape)));
        }
        let is_mine = |standing: &Standing| standing.order == order && standing.is_ready();
        let ready = if view.is_rehearsal { self.ready.clone() } else { chain::follow_gates(&mut view.book) };
        let ready = view.book.standings.select(&ready, is_mine);
        if found.is_none()
            && self.groups.is_none()
            && self
                .sizer(view.now, resting, keeps_a_place)
                .next(&view.book, &Resources::default(), ready.len())?
                .is_some()
        {
            let sweep = view
                .book
                .sweeps
                .get(&links::order(&view.book, order)?.sweep)
                .ok_or_else(|| Error::system("the sweep has been removed"))?;
            self.groups = Some(issue::groups(view, sweep, &self.config, self.route.kind, &ready)?.into());
        }
        let mut groups = self.groups.take();
        for group in groups.iter().flatten().take_while(|_| found.is_none()).collect::<Vec<_>>() {
            let mut jobs = group.jobs.intersect(&ready);
            let resources = match &group.resources {
                _ if jobs.is_empty() => continue,
                Ok(resources) => resources,
                Err(error) => {
                    issue::fail(view, &jobs, error);
                    continue;
                }
            };
            let sizer = self.sizer(view.now, resting, keeps_a_place);
            if let Some(shape) = sizer.next(&view.book, resources, jobs.len())? {
                let expected = self.config.settings.chunk.map_or_else(|| sizer.expected(jobs.len()), |_| shape.count);
                jobs = self
                    .config
                    .settings
                    .chunk
                    .map_or(jobs.clone(), |chunk| jobs.head(chunk.get().saturating_mul(shape.count)));
                found = Some((issue::issue(view, order, &self.config, resources.clone(), &jobs, expected)?, shape));
                break;
            }
        }
        self.groups = groups.take();
        let Some((id, shape)) = found else { return Ok(None) };
        let key = view.book.submissions.get(&id).map_or(0, |submission| submission.key);
        let token = Token { key, batch: view.book.batches_of(id).count() as u32 + 1 };
        view.book.batches.insert(token, Batch::new(order, Purpose::Work { submission: id }, shape, receipt, view.now));
        self.touched.push(id);
        Ok(Some(token))
    }
}

/// Enters a reply that is not a refusal. Another client may have found the batch in a listing meanwhile.
pub(super) fn enter_receipt(view: &mut View, token: Token, reply: &Submitted) {
    let Some(batch) = view.book.batches.get_mut(&token) else { return };
    match reply {
        Submitted::Accepted { id, place, doubt } => {
            (batch.receipt, batch.at, batch.doubt) = (Receipt::Accepted(id.clone()), view.now, doubt.clone());
            batch.shape.place = place.clone().or(batch.shape.place.take());
            batch.missing.clear();
        }
        _ if batch.id().is_none() => (batch.receipt, batch.at) = (Receipt::Unclear, view.now),
        _ => {}
    }
}

impl Engine {
    pub(super) fn intent(&self) -> Receipt {
        Receipt::Intended { host: self.host.clone(), pid: self.pid }
    }

    pub(super) fn round(&mut self, book: &Book, id: u32, ready: &Ranges) -> Result<Round> {
        let (order, config) = (links::order(book, id)?, self.links.config(book, id)?);
        let place = match order.scheduler {
            Kind::Local | Kind::Bash => Some(order.host.clone()),
            Kind::Slurm => config.settings.cluster.clone(),
            _ => None,
        };
        let (route, ready) = (
            self.links.route(book, id, order.scheduler, place)?,
            book.standings.select(ready, |standing| standing.order == id),
        );
        Ok(Round {
            route,
            config,
            listing: None,
            ready,
            groups: None,
            touched: Vec::new(),
            most: None,
            accepted: Vec::new(),
        })
    }

    fn call(&mut self, book: &Book, token: Token) -> Result<Submitted> {
        let site = self.registry.site.clone();
        let (name, script, resources) = work_script(&site, &mut self.links, book, token)?;
        let Some((batch, dir)) =
            book.batches.get(&token).and_then(|batch| Some((batch, &book.submissions.get(&batch.submission()?)?.dir)))
        else {
            return Err(Error::system("the submission has been removed"));
        };
        let (folder, route, workdir) =
            (site.folder(dir), self.links.route_of(book, batch)?, &links::order(book, batch.order)?.workdir);
        folder.write_script(token, &script)?;
        let cluster = self.links.cluster(book, &route)?;
        let reply = cluster.submit(&Request {
            token,
            name: &name,
            script: &script,
            path: &folder.script(token),
            workdir,
            resources: &resources,
            shape: &batch.shape,
        });
        // A site's wrapper can fail after the real command has succeeded.
        let listed = matches!(reply, Submitted::Refused(_)).then(|| cluster.list(&[token]).ok()).flatten();
        Ok(listed
            .into_iter()
            .flatten()
            .find(|job| job.token() == Some(token))
            .map_or(reply, |job| Submitted::accepted(job.id)))
    }

    /// Takes back a batch that the scheduler does not have. Returns the jobs that are free again.
    fn take_back(view: &mut View, token: Token) -> Result<Ranges> {
        let Some(batch) = view.book.batches.get_mut(&token).filter(|batch| batch.id().is_none()) else {
            return Ok(Ranges::default());
        };
        batch.receipt = Receipt::Unclear;
        batch.end(&batch.live.clone());
        let Some(id) = batch.submission() else { return Ok(Ranges::default()) };
        let held = view.book.held_by(id);
        close::submission(view, id)?;
        Ok(view.book.standings.select(&held, Standing::is_ready))
    }

    /// Records the reply and what it teaches. Returns whether the round goes on.
    fn record(&mut self, round: &mut Round, progress: &mut Progress, token: Token, reply: Submitted) -> Result<bool> {
        let (id, kind) = (round.route.order, round.route.kind);
        let (is_own, is_tender) = (self.own_orders.contains_key(&id), self.tender.is_some());
        let shape = progress.book.batches.get(&token).map(|batch| batch.shape.clone()).unwrap_or_default();
        let can_shrink = shape.count > 1 && !(traits(kind).counts_arrays_once && matches!(reply, Submitted::Limit(_)));
        let is_final = matches!(reply, Submitted::Refused(_) | Submitted::ArrayTooLarge(_)) && !is_tender
            || (is_own && matches!(reply, Submitted::Unavailable(_)));
        let jitter = self.registry.site.disk.random();
        let is_taken = matches!(reply, Submitted::Accepted { .. } | Submitted::Unclear(_));
        progress.book = self.registry.transact_reading(!is_taken, "submitted", |view| {
            let freed = if is_taken { Ranges::default() } else { Self::take_back(view, token)? };
            let occupancy = round.sizer(view.now, &[], false).occupancy(&view.book);
            let Some(outlook) = view.book.orders.get_mut(&id).map(|order| &mut order.outlook) else {
                return Ok(view.book.clone());
            };
            match &reply {
                Submitted::Accepted { .. } => (outlook.refusals, outlook.obstacle) = (0, None),
                Submitted::ArrayTooLarge(_) if can_shrink => outlook.array_limit = Some(shape.count / 2),
                Submitted::Limit(_) if can_shrink => {}
                Submitted::Refused(why) | Submitted::Unavailable(why) | Submitted::ArrayTooLarge(why) if is_final => {
                    match self.own_orders.get(&id) {
                        Some(before) => before.restore(&mut view.book, &freed),
                        None => issue::fail(view, &freed, &Error::system(format!("it could not be submitted: {why}"))),
                    }
                    let submission = view.book.batches.get(&token).and_then(Batch::submission).unwrap_or(0);
                    view.book
                        .submissions
                        .entry(submission)
                        .and_modify(|submission| submission.barren = submission.barren.max(MAX_BARREN));
                }
                Submitted::Limit(why)
                | Submitted::Busy(why)
                | Submitted::Unclear(why)
                | Submitted::Refused(why)
                | Submitted::Unavailable(why)
                | Submitted::ArrayTooLarge(why) => {
                    if matches!(reply, Submitted::Limit(_)) && !traits(kind).counts_arrays_once {
                        outlook.queue_limit = Some((occupancy, view.now));
                    }
                    let wait = (1000 << outlook.refusals.min(6)).min(60_000);
                    (outlook.refusals, outlook.obstacle) = (outlook.refusals + 1, Some(why.clone()));
                    outlook.not_before = if kind == Kind::Ssh { 0 } else { view.now + wait / 2 + jitter % wait };
                }
            }
            if is_taken {
                enter_receipt(view, token, &reply);
            }
            Ok(view.book.clone())
        })?;
        let mut trouble = |why: String, is_passing: bool| {
            _ = progress.trouble.get_or_insert(Trouble { error: Error::system(why), is_passing })
        };
        Ok(match reply {
            Submitted::Accepted { doubt, .. } => {
                doubt
                    .into_iter()
                    .for_each(|doubt| self.links.warn_once(format!("{kind} took the jobs, and warns that {doubt}")));
                round.accepted.push(token);
                round.most = round.most.map(|most| most.min(shape.count.div_ceil(2)));
                true
            }
            Submitted::ArrayTooLarge(_) if can_shrink => true,
            Submitted::Limit(_) => {
                round.most = Some(shape.count / 2);
                can_shrink
            }
            Submitted::Busy(why) | Submitted::Unclear(why) if kind == Kind::Ssh => {
                self.resting_hosts.insert(shape.place.unwrap_or_default(), self.now() + HOST_REST);
                self.links.warn_once(format!("cannot start a worker: {why}"));
                true
            }
            Submitted::Busy(why) | Submitted::Unclear(why) => {
                trouble(why, true);
                false
            }
            Submitted::Refused(why) | Submitted::Unavailable(why) | Submitted::ArrayTooLarge(why) => {
                trouble(format!("the jobs could not be submitted: {why}"), false);
                is_final
            }
        })
    }

    fn send_round(&mut self, mut round: Round, progress: &mut Progress) -> Result<()> {
        let (id, is_direct, mut place_holder) = (round.route.order, round.route.kind.is_direct(), None);
        if !is_direct {
            round.listing = self.links.listing(&progress.book, &round.route, &[], 0)?;
        }
        for call in 0.. {
            let now = self.now();
            let resting: Vec<_> =
                self.resting_hosts.iter().filter(|(_, until)| **until > now).map(|(host, _)| host.clone()).collect();
            let (receipt, keeps_a_place) = (self.intent(), self.lacks_a_tender(&progress.book, &round.config));
            // Between many calls the workers are looked at only now and then, as each look costs more with each call.
            let intended = self.registry.transact_reading(call % 25 == 0, "intend", |view| {
                Ok((round.intend(view, receipt.clone(), &resting, keeps_a_place)?, view.book.clone()))
            })?;
            progress.book = intended.1;
            let Some(token) = intended.0 else { break };
            let ready = if call == 0 { self.before_submit(&progress.book, &round) } else { Ok(()) };
            let reply = match ready.and_then(|()| self.call(&progress.book, token)) {
                Ok(reply) => reply,
                Err(error) if error.is(std::io::ErrorKind::StorageFull) || error.is_missing() => {
                    Submitted::Busy(error.message().into())
                }
                Err(error) => Submitted::Refused(error.message().into()),
            };
            let is_limit = matches!(reply, Submitted::Limit(_));
            if !self.record(&mut round, progress, token, reply)? || self.is_interrupted() {
                break;
            }
            // The search for the limit fills the queue, so a place is taken first for the tender.
            if is_limit && keeps_a_place && place_holder.is_none() {
                place_holder = Some(self.hold_a_place(&round.route)?);
            }
            if call % 50 == 49 {
                let _ = self.registry.compact(Effort::Routine);
            }
        }
        if let Some(token) = place_holder.flatten() {
            self.give_up_place(&round.route, token, round.accepted.is_empty())?;
        }
        if round.route.kind == Kind::Ssh
            && round
                .config
                .settings
                .ssh
                .hosts
                .keys()
                .all(|host| self.resting_hosts.get(host).is_some_and(|until| *until > self.now()))
        {
            progress
                .trouble
                .get_or_insert(Trouble { error: Error::system("none of the hosts can be reached"), is_passing: true });
        }
        if !round.accepted.is_empty() {
            let ids = words::shorten(&summary::ids(&progress.book, &round.accepted).join(", "), 200);
            if self.own_orders.contains_key(&id) && !is_direct {
                tracing::info!("submitted as {ids}");
            }
            self.after_submit(&progress.book, &round);
        }
        Ok(())
    }

    pub(super) fn send(&mut self, progress: &mut Progress, ready: &Ranges) -> Result<()> {
        let is_asked = std::mem::take(&mut self.is_asked);
        let of_ready = progress.book.standings.groups(ready).into_iter().map(|(standing, _)| standing.order);
        let of_pools = progress
            .book
            .submissions
            .values()
            .filter(|s| !s.over && !s.free().is_empty())
            .map(|submission| submission.order);
        for id in of_ready.chain(of_pools).collect::<std::collections::BTreeSet<_>>() {
            let Some(order) =
                progress.book.orders.get(&id).filter(|order| is_asked || order.outlook.not_before <= self.now())
            else {
                continue;
            };
            // Jobs that become ready one by one are gathered for a moment, so that they share a call.
            let last_call = progress
                .book
                .batches
                .values()
                .filter(|batch| batch.order == id && batch.id().is_some())
                .map(|batch| batch.at)
                .max();
            if !is_asked
                && !order.scheduler.is_direct()
                && last_call.is_some_and(|at| (at..at + 1000).contains(&self.now()))
            {
                continue;
            }
            let round = self.round(&progress.book, id, ready)?;
            let jobs = round.shortfalls(&progress.book).iter().map(|(_, jobs)| *jobs).fold(round.ready.len(), u32::max);
            let elsewhere = matches!(order.scheduler, Kind::Local | Kind::Bash) && order.host != self.host;
            if elsewhere && !round.ready.is_empty() {
                let error = Error::system(format!("local jobs wait to be run on {}", order.host));
                progress.trouble.get_or_insert(Trouble {
                    error: error.hint("go on there, or `kill` them and submit them here"),
                    is_passing: false,
                });
            } else if !elsewhere
                && jobs > 0
                && (!order.scheduler.is_direct()
                    || round.sizer(self.now(), &[], false).next(&progress.book, &Resources::default(), jobs)?.is_some())
            {
                self.send_round(round, progress)?;
            }
        }
        Ok(())
    }
}
