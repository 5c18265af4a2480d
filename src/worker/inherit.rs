//! A requeued allocation takes over what its earlier starts left unfinished.

use std::collections::BTreeMap;

use crate::{
    model::{Ranges, Result, standing::MAX_INTERRUPTIONS},
    registry::{
        claims::{Claim, Identity, Lane, Move},
        journal::{self, Record},
        plan::Folder,
    },
};

#[derive(Default)]
pub(super) struct Estate {
    pub(super) positions: Ranges,
    /// How often each of them has been started before.
    pub(super) starts: BTreeMap<u32, u32>,
    pub(super) claims: u32,
}

/// The earlier starts of this allocation, and what each holds in one lane.
type Holders = BTreeMap<u64, (Identity, Ranges)>;

fn replay(holders: &mut Holders, me: &Identity, claim: Move) {
    let (Move::Take(who, positions) | Move::GiveBack(who, positions) | Move::Inherit(who, positions)) = &claim else {
        return;
    };
    if who.element != me.element {
        return;
    }
    holders.values_mut().for_each(|(_, held)| *held = held.minus(positions));
    // The same script submitted twice is another allocation, and may well be running.
    if !matches!(claim, Move::GiveBack(..)) && who.allocation == me.allocation && who.id != me.id {
        let (_, held) = holders.entry(who.id).or_insert_with(|| (who.clone(), Ranges::default()));
        *held = held.union(positions);
    }
}

fn unfinished(folder: &Folder, me: &Identity, lane: &Lane, holders: &Holders) -> Result<(Ranges, BTreeMap<u32, u32>)> {
    let (mut left, mut starts) = (Ranges::default(), BTreeMap::new());
    for (who, held) in holders.values() {
        let Some(records) = journal::read_all(folder, who.id)? else { continue };
        let mut finished = Vec::new();
        for record in &records {
            match record {
                Record::Started(start) => *starts.entry(start.position).or_default() += 1,
                Record::Ended { position, .. } | Record::Skipped { position, .. } => finished.push(*position),
                _ => {}
            }
        }
        let has_stopped = who.restarts < me.restarts || matches!(records.last(), Some(Record::Exit { .. }));
        if has_stopped && !lane.pool.barred.contains(&who.id) {
            left = left.union(&held.minus(&finished.into_iter().collect()));
        }
    }
    starts.retain(|position, _| left.contains(*position));
    let worn_out = starts.iter().filter(|(_, starts)| **starts >= u32::from(MAX_INTERRUPTIONS));
    Ok((left.minus(&worn_out.map(|(position, _)| *position).collect()), starts))
}

/// The lanes must be unread. A client that has given the earlier starts up bars them in the same lanes, so exactly
/// one of the two gets the jobs.
pub(super) fn inherit(folder: &Folder, me: &Identity, lanes: &mut [Lane]) -> Result<Estate> {
    let mut estate = Estate::default();
    for lane in lanes {
        let mut holders = Holders::new();
        for losses in 0.. {
            lane.catch_up(|claim| replay(&mut holders, me, claim))?;
            let (positions, starts) = unfinished(folder, me, lane, &holders)?;
            if positions.is_empty() {
                break;
            }
            if lane.publish(Claim { what: Move::Inherit(me.clone(), positions.clone()), pool: lane.pool.clone() })? {
                estate.positions = estate.positions.union(&positions);
                estate.starts.extend(starts);
                estate.claims += 1;
                break;
            }
            lane.back_off(losses);
        }
    }
    Ok(estate)
}
