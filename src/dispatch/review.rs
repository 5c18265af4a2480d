//! Compares a batch with a good listing. It does no I/O.

use super::links::Listing;
use crate::{
    model::{Millis, Ranges, Token},
    registry::work::{Batch, Receipt},
    scheduler::{Listed, Status, Traits},
};

/// A submission that got no clear reply is looked for at least this long.
const UNCLEAR_GRACE: Millis = 10_000;
const GRADUAL_LISTING: Millis = 600_000;
/// A warning that nothing can run a batch is believed once the batch has not started for this long.
const DOUBT_GRACE: Millis = 20_000;

/// Tells whether the client that recorded an intent can still be calling the scheduler.
#[derive(Clone, Copy)]
pub(super) struct Judge<'a> {
    pub(super) host: &'a str,
    pub(super) is_alive: fn(u32) -> bool,
}

pub(super) struct Rules<'a> {
    pub(super) now: Millis,
    pub(super) latency: Millis,
    pub(super) command_timeout: Millis,
    pub(super) traits: &'a Traits,
    pub(super) judge: Judge<'a>,
}

/// Allocations that the listing lacks.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Gone {
    pub(super) all: Ranges,
    /// An earlier listing lacked them too.
    pub(super) confirmed: Ranges,
    /// For so long that all their files must have arrived.
    pub(super) overdue: Ranges,
}

/// Ids are recycled, so they count only where a listing has no names.
pub(super) fn rows_of<'a>(jobs: &'a [Listed], token: Token, batch: &Batch) -> impl Iterator<Item = &'a Listed> {
    let id = batch.id().map(String::from);
    jobs.iter()
        .filter(move |job| if job.name.is_some() { job.token() == Some(token) } else { Some(&job.id) == id.as_ref() })
}

pub(super) fn indices_of(job: &Listed, batch: &Batch) -> Ranges {
    job.indices.clone().filter(|_| batch.shape.count > 1).unwrap_or_else(|| (1..batch.shape.count + 1).into())
}

pub(super) fn review(batch: &mut Batch, token: Token, listing: &Listing, rules: &Rules<'_>) -> Gone {
    let rows: Vec<_> = rows_of(&listing.jobs, token, batch).collect();
    match (&batch.receipt, rows.first()) {
        (Receipt::Accepted(id), _) if !id.is_empty() => {}
        (_, Some(row)) => batch.receipt = Receipt::Accepted(row.id.clone()),
        (Receipt::Intended { host, pid }, None) => {
            let has_died = host == rules.judge.host && !(rules.judge.is_alive)(*pid);
            if has_died || rules.now > batch.at + 2 * rules.command_timeout + UNCLEAR_GRACE {
                (batch.receipt, batch.at) = (Receipt::Unclear, rules.now);
            }
            return Gone::default();
        }
        // A worker has started, and a listing without names cannot say under which id.
        (Receipt::Accepted(_), None) if listing.jobs.iter().any(|job| job.name.is_none()) => return Gone::default(),
        _ => {}
    }
    if listing.taken <= batch.at {
        return Gone::default();
    }
    let those = |wanted: fn(&Status) -> bool| {
        rows.iter().filter(|row| wanted(&row.status)).map(|row| indices_of(row, batch)).sum::<Ranges>()
    };
    let mut listed = those(|_| true);
    let running = those(|s| *s == Status::Running);
    let stuck = those(|s| matches!(s, Status::Stuck(_)));
    if let Some(last) = listed.last().filter(|_| rules.traits.lists_gradually && rules.now < batch.at + GRADUAL_LISTING)
    {
        listed.add(last..batch.shape.count + 1);
    }
    let reason = |row: &&Listed| match &row.status {
        Status::Stuck(why) => Some((1, why.clone())),
        Status::Queued(why) if !why.is_empty() => Some((0, why.clone())),
        _ => None,
    };
    batch.started = batch.started.union(&running);
    batch.stuck = stuck.intersect(&batch.live);
    batch.pending = rows.iter().filter_map(reason).max().map(|(_, why)| why);
    if batch.doubt.is_some() && batch.started.is_empty() && batch.stuck.is_empty() {
        batch.pending.clone_from(&batch.doubt);
        batch.stuck =
            if listing.taken > batch.at + DOUBT_GRACE { listed.intersect(&batch.live) } else { Ranges::default() };
    }
    batch.keep_missing(|missing| missing.minus(&listed));
    let all = batch.live.minus(&listed);
    let new = batch.missing.iter().fold(all.clone(), |new, (_, known)| new.minus(known));
    batch.missing.extend(Some((rules.now.max(listing.taken), new)).filter(|(_, new)| !new.is_empty()));
    let patience = if batch.receipt == Receipt::Unclear { rules.latency.max(UNCLEAR_GRACE) } else { rules.latency };
    let missing_for = |least: Millis| {
        let long = batch
            .missing
            .iter()
            .filter(|(since, _)| listing.taken > *since && listing.taken.min(rules.now) >= since + least);
        long.map(|(_, indices)| indices).sum::<Ranges>()
    };
    Gone { confirmed: missing_for(0), overdue: missing_for(patience), all }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        config::Kind,
        registry::work::{Purpose, Shape},
        scheduler::traits,
    };

    const TOKEN: Token = Token { key: 5, batch: 1 };

    fn batch(receipt: Receipt) -> Batch {
        Batch::new(1, Purpose::Work { submission: 1 }, Shape { count: 4, ..Shape::default() }, receipt, 1000)
    }

    fn look(batch: &mut Batch, kind: Kind, now: Millis, jobs: &[(&str, &str)]) -> Gone {
        let row = |(name, indices): &(&str, &str)| {
            Listed::new("7", name, Ranges::parse(indices), Status::Queued(String::new()))
        };
        let judge = Judge { host: "here", is_alive: |pid| pid == 1 };
        let rules = Rules { now, latency: 120_000, command_timeout: 60_000, traits: traits(kind), judge };
        review(batch, TOKEN, &Listing { taken: now, jobs: jobs.iter().map(row).collect() }, &rules)
    }

    #[test]
    fn an_allocation_is_overdue_only_after_the_latency_without_a_break() {
        let mut batch = batch(Receipt::Accepted("7".into()));
        let name = TOKEN.job_name("a");
        assert_eq!(look(&mut batch, Kind::Slurm, 500, &[]), Gone::default(), "a listing from before the batch");
        assert_eq!(look(&mut batch, Kind::Slurm, 2000, &[(&name, "3-4")]).all.to_string(), "1-2");
        assert!(look(&mut batch, Kind::Slurm, 100_000, &[(&name, "2-4")]).overdue.is_empty());
        assert_eq!(look(&mut batch, Kind::Slurm, 130_000, &[]).overdue.to_string(), "1");
    }

    #[test]
    fn a_recycled_id_is_not_taken_for_the_batch() {
        assert_eq!(look(&mut batch(Receipt::Accepted("7".into())), Kind::Slurm, 2000, &[("other", "")]).all.len(), 4);
    }

    #[test]
    fn an_intent_is_resolved_by_its_token_or_by_the_death_of_its_client() {
        let intent = |pid| batch(Receipt::Intended { host: "here".into(), pid });
        let mut found = intent(1);
        let mut calling = intent(1);
        let mut dead = intent(2);
        look(&mut found, Kind::Slurm, 2000, &[(&TOKEN.job_name("a"), "1-4")]);
        look(&mut calling, Kind::Slurm, 2000, &[]);
        look(&mut dead, Kind::Slurm, 2000, &[]);
        assert_eq!((found.id(), calling, dead.receipt), (Some("7"), intent(1), Receipt::Unclear));
    }

    #[test]
    fn elements_that_torque_has_yet_to_list_are_not_missing() {
        let gone = look(&mut batch(Receipt::Accepted("7".into())), Kind::Torque, 2000, &[(&TOKEN.job_name("a"), "2")]);
        assert_eq!(gone.all.to_string(), "1");
    }
}
