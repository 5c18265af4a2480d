//! Gives ids to the jobs that a sweep does not have yet.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use xxhash_rust::xxh3::xxh3_128;

use super::values::check_count;
use crate::{
    model::{
        JobDef, JobId, Ranges, Result, Standing,
        error::refuse,
        job::{INSTANCE_BASE, SEED_LIMIT, is_instance},
    },
    registry::{Definitions, View, sweep::Sweep},
};

/// Ids cost memory even once their jobs are removed.
const MAX_IDS: u32 = 200_000_000;

/// 96 bits, so that among ten million jobs a collision has odds of one in 10^15.
type Identity = [u32; 3];

/// The parameters in any order, the replicate and the job that it follows.
fn identity(def: &JobDef, makes_instance: bool) -> Identity {
    let rest = u128::from(def.rep) << 96 | u128::from(def.needs.unwrap_or(0)) << 64 | u128::from(makes_instance) << 32;
    let digest = |name: u32, value: &str| {
        xxh3_128([(rest | u128::from(name)).to_le_bytes(), xxh3_128(value.as_bytes()).to_le_bytes()].as_flattened())
    };
    let sum = def
        .params
        .iter()
        .map(|(name, value)| digest((*name).into(), value))
        .fold(digest(u32::MAX, ""), u128::wrapping_add);
    [sum as u32, (sum >> 32) as u32, (sum >> 64) as u32]
}

/// A large hash table misses the cache at every step, so jobs enter it only once they are asked for out of turn.
#[derive(Default)]
struct Known {
    in_turn: Vec<(Identity, JobId)>,
    turn: usize,
    table: HashMap<Identity, JobId, FixedState>,
}

impl Known {
    fn is_empty(&self) -> bool {
        self.in_turn.is_empty() && self.table.is_empty()
    }

    fn find(&mut self, identity: Identity) -> Option<JobId> {
        if let Some(&(_, job)) = self.in_turn.get(self.turn).filter(|(next, _)| *next == identity) {
            self.turn += 1;
            return Some(job);
        }
        self.table.extend(std::mem::take(&mut self.in_turn));
        self.table.get(&identity).copied()
    }
}

pub(super) struct Enrolment<'a> {
    pub(super) view: &'a mut View,
    pub(super) sweep: &'a mut Sweep,
    known: Known,
    /// Whether the definition can name one job twice.
    may_repeat: bool,
    /// Present when changed input files are to be taken as they are now.
    earlier: Option<Definitions>,
    /// The jobs whose input file has changed.
    pub(super) changed: Ranges,
    added: Ranges,
    jobs: Vec<JobId>,
    size: u32,
}

impl<'a> Enrolment<'a> {
    pub(super) fn new(view: &'a mut View, sweep: &'a mut Sweep, may_repeat: bool, rescan: bool) -> Result<Self> {
        let mut definitions = view.definitions()?;
        let existing = sweep.with_instances();
        let mut known = Known::default();
        for job in existing.iter() {
            known.in_turn.push((identity(&definitions.get(job)?, is_instance(job)), job));
        }
        let earlier = rescan.then_some(definitions);
        let size = sweep.jobs.len();
        Ok(Self {
            view,
            sweep,
            known,
            may_repeat,
            earlier,
            changed: Ranges::default(),
            added: Ranges::default(),
            jobs: Vec::new(),
            size,
        })
    }

    /// Returns the job's id, and whether it is new. It sets the seed of a job that makes no instance.
    pub(super) fn enrol(&mut self, def: &mut JobDef, makes_instance: bool) -> Result<(JobId, bool)> {
        let head = &mut self.view.book.head;
        let next = if makes_instance { INSTANCE_BASE + head.instances + 1 } else { head.jobs + 1 };
        let may_come_again = self.may_repeat || makes_instance;
        let identity = (may_come_again || !self.known.is_empty()).then(|| identity(def, makes_instance));
        let job = identity.and_then(|identity| self.known.find(identity)).unwrap_or(next);
        self.jobs.extend((!makes_instance).then_some(job));
        if job != next {
            if let Some(earlier) = self.earlier.as_mut().filter(|_| !self.added.contains(job))
                && let old = earlier.get(job)?
                && old.input != def.input
            {
                self.view.define(job, &JobDef { input: def.input, ..old });
                self.changed.insert(job);
            }
            return Ok((job, false));
        }
        if head.jobs.max(head.instances) >= MAX_IDS {
            refuse!("a registry can give out at most {MAX_IDS} ids; start another with --registry");
        }
        if let Some(identity) = identity.filter(|_| may_come_again) {
            self.known.table.insert(identity, job);
        }
        if makes_instance {
            head.instances += 1;
            self.sweep.instances.insert(job);
        } else {
            head.jobs = job;
            self.size += 1;
            self.sweep.numbered += 1;
            check_count(self.size.into())?;
            def.seed = self.sweep.seed.wrapping_add(self.sweep.numbered) % SEED_LIMIT;
            self.sweep.jobs.insert(job);
            self.added.insert(job);
            def.needs.into_iter().for_each(|needed| self.sweep.link(job, needed));
        }
        self.view.define(job, def);
        Ok((job, true))
    }

    /// Returns the jobs in the order that they were named, and the new ones.
    pub(super) fn finish(self) -> (Vec<JobId>, Ranges) {
        let standings = &mut self.view.book.standings;
        let new_instances = self.sweep.instances.minus(&standings.select(&self.sweep.instances, |_| true));
        standings.assign(&self.added.union(&new_instances), Some(Standing::default()));
        (self.jobs, self.added)
    }
}
