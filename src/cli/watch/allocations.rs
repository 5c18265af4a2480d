//! The live allocations, a line for each call of the scheduler, so that an array of thousands is one line.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    model::{Ranges, Token, units},
    registry::{
        View,
        work::{Batch, Purpose, Receipt},
    },
};

const HOSTS_NAMED: usize = 3;

pub(super) struct Allocation {
    pub(super) id: String,
    pub(super) sweep: String,
    /// `2 running on node1; 5 pending for 3m (Resources)`.
    pub(super) text: String,
    pub(super) is_stuck: bool,
}

fn describe(view: &View, batch: &Batch, hosts: Option<&BTreeSet<&str>>) -> String {
    let (present, mut parts) = (batch.present(), Vec::new());
    let reason = batch.pending.as_ref().map(|why| format!(" ({why})")).unwrap_or_default();
    let age = units::rough_duration(view.now.saturating_sub(batch.at).max(1).next_multiple_of(1000)).replace(".0", "");
    let mut tell = |indices: Ranges, what: String| {
        parts.extend((!indices.is_empty()).then(|| format!("{} {what}", indices.len())));
    };
    tell(batch.stuck.intersect(&present), format!("cannot start{reason}"));
    // What is pending comes first, since a narrow screen cuts the end of the line.
    let pending = match batch.receipt {
        Receipt::Accepted(_) => format!("pending {age}{reason}"),
        Receipt::Intended { .. } => "being submitted".into(),
        Receipt::Unclear => "submitted without a clear reply".into(),
    };
    tell(batch.queued().minus(&batch.stuck), pending);
    let place = hosts.map(|hosts| {
        let named: Vec<_> = hosts.iter().copied().take(HOSTS_NAMED).collect();
        let more = (hosts.len() > HOSTS_NAMED).then(|| format!(" and {} more", hosts.len() - HOSTS_NAMED));
        format!(" on {}{}", named.join(", "), more.unwrap_or_default())
    });
    tell(present.intersect(&batch.started), format!("running{}", place.unwrap_or_default()));
    tell(batch.live.minus(&present), "ending".into());
    parts.join("; ")
}

/// Those of the sweeps that have some of `jobs`; any that cannot start come first.
pub(super) fn live(view: &View, jobs: &Ranges) -> Vec<Allocation> {
    let book = &view.book;
    let mut hosts = BTreeMap::<Token, BTreeSet<&str>>::new();
    for worker in book.live_workers().filter(|worker| !worker.exited) {
        hosts.entry(worker.who.element.token).or_default().insert(&worker.who.host);
    }
    let sweeps: BTreeMap<_, _> =
        book.sweeps.iter().filter(|(_, sweep)| !sweep.jobs.intersect(jobs).is_empty()).collect();
    let is_live = book.standings.counts(jobs).live() > 0;
    let mut batches: Vec<_> = book.batches.iter().filter(|(_, batch)| !batch.live.is_empty()).collect();
    batches.sort_by_key(|(_, batch)| (batch.stuck.is_empty(), batch.submission().is_none(), batch.at));
    let line = |(token, batch): (&Token, &Batch)| {
        let order = book.orders.get(&batch.order)?;
        let text = describe(view, batch, hosts.get(token));
        let (sweep, text) = match batch.purpose {
            Purpose::Work { .. } => (sweeps.get(&order.sweep)?.name.clone(), text),
            Purpose::Tend { .. } if is_live => ("-".into(), format!("{text}; sends held jobs and retries")),
            Purpose::Tend { .. } | Purpose::Hold => return None,
        };
        let id = if order.scheduler.is_direct() { order.scheduler.name() } else { batch.id().unwrap_or("?") }.into();
        Some(Allocation { id, sweep, text, is_stuck: !batch.stuck.is_empty() })
    };
    batches.into_iter().filter_map(line).collect()
}
