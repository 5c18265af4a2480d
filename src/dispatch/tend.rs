//! Unattended operation: a tender is a tiny allocation, queued behind the work, that takes the next step.

use super::{
    Engine, Reach,
    cover::Need,
    links::{self, Route},
    reply::enter_receipt,
    review,
};
use crate::{
    config::{Config, Kind, Layer, Settings},
    model::{Error, Millis, Resources, Result, Token},
    registry::{
        Effort, View,
        work::{Batch, Purpose, Receipt, Shape},
    },
    scheduler::{
        Request, Submitted, Target, fitting,
        script::{Duty, Script},
        template, traits,
    },
};

/// A tender's walltime, besides what waiting for late files takes.
const TIME: Millis = 600_000;
/// The end of that is kept for queueing a successor.
const LAST_CALL: Millis = 90_000;

/// Its own small resources, in the partition, account and QoS of the work.
fn resources(config: &Config, kind: Kind, latency: Millis, jobs: u32, with_asis: bool) -> Result<Resources> {
    let mut request = config.request.without_parameters();
    request.keep(&["partition", "account", "qos", if with_asis { "asis" } else { "" }]);
    // Grid Engine limits address space, of which a process needs far more than it uses.
    let memory = if kind == Kind::Sge { 1024 } else { 256 } + u64::from(jobs) / 2500;
    let time = ("walltime", ((TIME + 2 * latency) / 1000).to_string());
    let memory = ("mem", format!("{memory}M"));
    let attempt = |own: &[(&str, String)]| {
        let mut request = request.clone();
        let table = own.iter().map(|(key, value)| ((*key).into(), value.clone().into())).collect();
        request.add(&Layer::file("unattended", String::new()), &table)?;
        request.add(&Layer::file("[unattended_resources]", String::new()), &config.settings.unattended_resources)?;
        let settings = Settings { slots: None, ..config.settings.clone() };
        request.resolve(&|_| None, fitting(kind, &settings))
    };
    attempt(&[time.clone(), memory]).or_else(|_| attempt(&[time])).or_else(|_| attempt(&[]))
}

impl Engine {
    /// Submits an allocation that runs no job. The reply comes with its token.
    fn submit_small(
        &mut self,
        route: &Route,
        purpose: Purpose,
        after: &[String],
        with_asis: bool,
    ) -> Result<(Token, Submitted)> {
        let (site, receipt) = (self.registry.site.clone(), self.intent());
        let token = Token::new(site.disk.random());
        let shape = Shape { count: 1, slots: 1, place: route.place.clone(), ..Shape::default() };
        let book = self.registry.transact("intend", |view| {
            links::order(&view.book, route.order)?;
            view.book
                .batches
                .insert(token, Batch::new(route.order, purpose.clone(), shape.clone(), receipt.clone(), view.now));
            Ok(view.book.clone())
        })?;
        let mut call = || {
            let order = links::order(&book, route.order)?;
            let config = self.links.config(&book, route.order)?;
            let folder = site.tender_folder(token);
            let resources = match route.kind {
                Kind::Local => Resources::default(),
                kind => resources(&config, kind, self.links.latency(&config, kind), book.head.jobs, with_asis)?,
            };
            let script = Script {
                kind: route.kind,
                settings: &config.settings,
                resources: &resources,
                shape: &shape,
                token,
                sweep: "",
                duty: Duty::Tend { registry: &site.root, after },
                log: &folder.log_prefix(token),
                report: &folder.report_prefix(token),
                worker: &site.data(&order.worker),
                environment: (&site.data(&order.environment), &*self.links.environment(order)?),
                umask: order.umask,
            };
            // A site's own template may know nothing of dependencies or of tenders' resources.
            let built_in = template::built_in(route.kind);
            let text = script
                .render("", if route.kind == Kind::Local { built_in } else { &order.template })
                .or_else(|_| script.render("", built_in))?;
            folder.create_bare()?;
            folder.write_script(token, &text)?;
            let request = Request {
                token,
                name: &script.name(),
                script: &text,
                path: &folder.script(token),
                workdir: "/",
                resources: &resources,
                shape: &shape,
            };
            Ok::<_, Error>(self.links.cluster(&book, route)?.submit(&request))
        };
        let reply = call().unwrap_or_else(|error| Submitted::Refused(error.message().into()));
        self.registry.transact("submitted", |view| {
            match reply {
                Submitted::Accepted { .. } | Submitted::Unclear(_) => enter_receipt(view, token, &reply),
                _ => drop(view.book.batches.remove(&token)),
            }
            Ok(())
        })?;
        Ok((token, reply))
    }

    pub(super) fn hold_a_place(&mut self, route: &Route) -> Result<Option<Token>> {
        let (token, reply) = self.submit_small(route, Purpose::Hold, &[], false)?;
        Ok(matches!(reply, Submitted::Accepted { .. }).then_some(token))
    }

    fn is_listed(&mut self, route: &Route, token: Token) -> Result<Option<bool>> {
        let book = self.registry.book()?.clone();
        self.links.forget(route);
        let listing = self.links.listing(&book, route, &[token], 0)?;
        Ok(listing
            .zip(book.batches.get(&token))
            .map(|(listing, batch)| review::rows_of(&listing.jobs, token, batch).next().is_some()))
    }

    /// Cancels what [`Self::hold_a_place`] submitted, and waits for its place to be free.
    pub(super) fn give_up_place(&mut self, route: &Route, token: Token, was_the_only_one: bool) -> Result<()> {
        let book = self.registry.book()?.clone();
        if let Some(id) = book.batches.get(&token).and_then(Batch::id) {
            let _ = self.links.cluster(&book, route)?.cancel(&[Target { id: id.into(), indices: None }], false);
        }
        for round in 0..6 {
            if self.is_listed(route, token)? != Some(true) {
                break;
            }
            self.registry.site.disk.pause(200 << round);
        }
        self.registry.transact("released", |view| {
            view.book.batches.remove(&token);
            view.book
                .orders
                .entry(route.order)
                .and_modify(|order| order.outlook.not_before *= u64::from(!was_the_only_one));
            Ok(())
        })
    }

    /// Returns why not, if the scheduler did not take it.
    fn submit_tender(&mut self, need: &Need, may_start_at_once: bool) -> Result<Option<String>> {
        let book = self.registry.book()?.clone();
        let has_asis = self.links.config(&book, need.route.order)?.request.source("asis").is_some();
        // The site may demand the user's raw directives. Some schedulers refuse to wait for a job that has just ended.
        let ways = [
            (true, &need.after[..], false),
            (has_asis, &need.after[..], true),
            (may_start_at_once && !need.after.is_empty(), &[][..], has_asis),
        ];
        let mut problem = None;
        for (_, after, with_asis) in ways.into_iter().filter(|(applies, ..)| *applies) {
            problem = match self.submit_small(&need.route, Purpose::Tend { sweep: need.sweep }, after, with_asis)? {
                (token, Submitted::Accepted { .. })
                    if !after.is_empty()
                        && traits(need.route.kind).drops_dependants
                        && self.is_listed(&need.route, token)? == Some(false) =>
                {
                    self.registry.transact("dropped", |view| Ok(view.book.batches.remove(&token)))?;
                    Some("it was dropped".into())
                }
                (_, Submitted::Accepted { .. } | Submitted::Unclear(_)) => return Ok(None),
                (_, Submitted::Refused(why)) => Some(why),
                (_, Submitted::Limit(why)) => {
                    for (_, submission) in book.open_submissions() {
                        self.registry.site.folder(&submission.dir).mark_untended();
                    }
                    return Ok(Some(format!("{why}; workers try again as they exit")));
                }
                (_, Submitted::Busy(why) | Submitted::Unavailable(why) | Submitted::ArrayTooLarge(why)) => {
                    return Ok(Some(why));
                }
            };
        }
        Ok(problem)
    }

    /// Queues the tenders that the work calls for, so that this client can go.
    pub(crate) fn detach(&mut self) -> Result<()> {
        let book = self.registry.view()?.book;
        for need in self.needs(&book)? {
            if let Some(why) = self.submit_tender(&need, true)? {
                self.links.warn_once(format!(
                    "the jobs go on, but retries and held jobs may need `qsweep wait`, as \
                    the allocation that would send them was refused: {why}"
                ));
            }
        }
        Ok(())
    }

    /// For a worker that is about to exit, where the queue had no room for a tender.
    pub(crate) fn relay(&mut self, token: Token) -> Result<()> {
        self.links.is_on_a_node = true;
        self.detach()?;
        let view = self.registry.view()?;
        let site = self.registry.site.clone();
        let folder = view.book.batches.get(&token).and_then(Batch::submission).and_then(|id| view.folder(id));
        if self.needs(&view.book)?.is_empty() || !folder.is_some_and(|folder| folder.mark_relaying()) {
            return Ok(());
        }
        // Workers that exit together still hold their places. So one of each submission stays a little, and each
        // for another length of time, so that the last of them finds room.
        for _ in 0..2 + site.disk.random() % 10 {
            site.disk.pause(2000 + site.disk.random() % 2000);
            self.detach()?;
            let book = self.registry.view()?.book;
            if self.needs(&book)?.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// What a tender does. It stays while an allocation's end is being settled, or while nothing can be waited for.
    pub(crate) fn tend(&mut self, token: Token) -> Result<()> {
        let (began, book) = (self.now(), self.registry.book()?.clone());
        let own = book.batches.get(&token);
        if own.is_some_and(|batch| batch.purpose == Purpose::Hold) {
            self.registry.site.disk.pause(60_000);
            return Ok(());
        }
        let route = own.map(|batch| self.links.route_of(&book, batch)).transpose()?;
        let is_direct = route.as_ref().is_some_and(|route| route.kind.is_direct());
        let config = route
            .as_ref()
            .map(|route| self.links.config(&book, route.order).map(|config| (config, route.kind)))
            .transpose()?;
        let time = config
            .and_then(|(config, kind)| resources(&config, kind, self.links.latency(&config, kind), 0, false).ok()?.time)
            .unwrap_or(TIME);
        self.tender = Some(token);
        self.links.is_on_a_node = !is_direct;
        let mut progress = self.advance();
        let mut next_try = 0;
        let mut tries = 0;
        loop {
            let is_late = !is_direct && self.now() + LAST_CALL.min(time / 4) > began + time;
            let (book, cannot_submit) = match progress {
                Ok(progress) => (
                    progress.book,
                    progress.trouble.filter(|trouble| !trouble.is_passing && !is_direct).map(|trouble| trouble.error),
                ),
                Err(error) if error.is_missing() || is_late || tries > 30 => return Err(error),
                Err(_) => {
                    tries += 1;
                    self.registry.site.disk.pause(2000);
                    progress = self.poll(Reach::Act);
                    continue;
                }
            };
            let needs = self.needs(&book)?;
            let is_settling = book.batches.values().any(|batch| {
                batch.submission().is_some()
                    && !batch.live.is_empty()
                    && (!batch.missing.is_empty() || !matches!(batch.receipt, Receipt::Accepted(_)))
            });
            let mine: Vec<_> = needs.iter().filter(|need| need.route.kind.is_direct() == is_direct).collect();
            let can_hand_over =
                !is_direct && (is_late || (!is_settling && mine.iter().all(|need| !need.after.is_empty())));
            let mut is_done = cannot_submit.is_some() || is_late || (mine.is_empty() && (is_direct || !is_settling));
            if can_hand_over && cannot_submit.is_none() && (is_late || self.now() >= next_try) {
                let refusals = mine.iter().map(|need| self.submit_tender(need, is_late)).collect::<Result<Vec<_>>>()?;
                is_done |= refusals.iter().all(Option::is_none);
                next_try = self.now() + ((self.now() - began) / 2).clamp(2000, 60_000);
            }
            // A local tender stays if an order has come or another tender has left since it looked: they count on it.
            let leave = |view: &mut View| {
                let may_leave = !is_direct
                    || (view.book.head.orders == book.head.orders && view.book.batches.keys().eq(book.batches.keys()));
                view.book.batches.retain(|other, _| !may_leave || *other != token);
                Ok(may_leave)
            };
            if is_done && self.registry.transact("tended", leave)? {
                self.registry.compact(Effort::Routine)?;
                cannot_submit.map_or(Ok(()), Err)?;
                self.registry.site.tender_folder(token).remove();
                return Ok(());
            }
            self.registry.site.disk.pause(self.pause().max(50));
            progress = self.poll(Reach::Act);
        }
    }
}
