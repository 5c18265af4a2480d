//! Sends what is due: records each intent, calls the scheduler, and records the reply.

use std::{collections::BTreeSet, io};

use super::{
    Engine, Progress, Trouble,
    draft::KEPT_TEMPLATE,
    links::{self, Links},
    round::Round,
};
use crate::{
    config::Kind,
    model::{Error, Ranges, Result, Token},
    registry::{
        Book, Effort, Site,
        work::{Batch, Receipt, Submission},
    },
    scheduler::{
        Request, Submitted,
        script::{Duty, Script},
    },
};

fn work_of(book: &Book, token: Token) -> Result<(&Batch, &Submission)> {
    book.work_of(token).ok_or_else(|| Error::system("the submission has been removed"))
}

/// The scheduler's name for a batch of work, and its script.
pub(super) fn work_script(site: &Site, links: &mut Links, book: &Book, token: Token) -> Result<(String, String)> {
    let (batch, submission) = work_of(book, token)?;
    let order = links::order(book, batch.order)?;
    let folder = site.folder(&submission.dir);
    let script = Script {
        kind: order.scheduler,
        settings: &links.config(book, batch.order)?.settings,
        resources: &submission.resources(),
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
    Ok((script.name(), script.render(KEPT_TEMPLATE, &order.template)?))
}

impl Engine {
    pub(super) fn intent(&self) -> Receipt {
        Receipt::Intended { host: self.host.clone(), pid: self.pid }
    }

    /// The `ssh` hosts that could not be reached a short while ago.
    fn resting(&self) -> Vec<String> {
        let now = self.now();
        self.resting_hosts.iter().filter(|(_, until)| **until > now).map(|(host, _)| host.clone()).collect()
    }

    fn call(&mut self, book: &Book, token: Token) -> Result<Submitted> {
        let site = self.registry.site.clone();
        let (name, script) = work_script(&site, &mut self.links, book, token)?;
        let (batch, submission) = work_of(book, token)?;
        let folder = site.folder(&submission.dir);
        let route = self.links.route_of(book, batch)?;
        folder.write_script(token, &script)?;
        let cluster = self.links.cluster(book, &route)?;
        let reply = cluster.submit(&Request {
            token,
            name: &name,
            script: &script,
            path: &folder.script(token),
            workdir: &links::order(book, batch.order)?.workdir,
            resources: &submission.resources(),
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

    fn send_round(&mut self, mut round: Round, progress: &mut Progress) -> Result<()> {
        let mut place_holder = None;
        if !round.route.kind.is_direct() {
            round.listing = self.links.listing(&progress.book, &round.route, &[], 0)?;
        }
        for call in 0.. {
            let resting = self.resting();
            let receipt = self.intent();
            let keeps_a_place = self.lacks_a_tender(&progress.book, &round.config);
            // Between many calls the workers are looked at only now and then, as each look costs more with each call.
            let intended = self.registry.transact_reading(call % 25 == 0, "intend", |view| {
                Ok((round.intend(view, receipt.clone(), &resting, keeps_a_place)?, view.book.clone()))
            })?;
            progress.book = intended.1;
            let Some(token) = intended.0 else { break };
            let ready = if call == 0 { self.before_submit(&progress.book, &round) } else { Ok(()) };
            let reply = match ready.and_then(|()| self.call(&progress.book, token)) {
                Ok(reply) => reply,
                Err(error) if error.is(io::ErrorKind::StorageFull) || error.is_missing() => {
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
        let resting = self.resting();
        if round.route.kind == Kind::Ssh && round.config.settings.ssh.hosts.keys().all(|host| resting.contains(host)) {
            progress
                .trouble
                .get_or_insert(Trouble { error: Error::system("none of the hosts can be reached"), is_passing: true });
        }
        if !round.accepted.is_empty() {
            self.after_submit(&progress.book, &round);
        }
        Ok(())
    }

    pub(super) fn send(&mut self, progress: &mut Progress, ready: &Ranges) -> Result<()> {
        let is_asked = std::mem::take(&mut self.is_asked);
        let of_ready = progress.book.standings.groups(ready).into_iter().map(|(standing, _)| standing.order);
        let of_pools =
            progress.book.open_submissions().filter(|(_, open)| !open.free().is_empty()).map(|(_, open)| open.order);
        for id in of_ready.chain(of_pools).collect::<BTreeSet<_>>() {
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
            let elsewhere = order.scheduler.runs_here() && order.host != self.host;
            if elsewhere && !round.ready.is_empty() {
                let error = Error::system(format!("local jobs wait to be run on {}", order.host));
                progress.trouble.get_or_insert(Trouble {
                    error: error.hint("go on there, or `kill` them and submit them here"),
                    is_passing: false,
                });
            } else if !elsewhere
                && jobs > 0
                && (!order.scheduler.is_direct()
                    || round.sizer(self.now(), &[], false).has_room(&progress.book, jobs)?)
            {
                self.send_round(round, progress)?;
            }
        }
        Ok(())
    }
}
