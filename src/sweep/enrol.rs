//! Gives ids to the jobs that a sweep does not have yet.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
};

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
    let digest = |part: &dyn Fn(&mut DefaultHasher)| {
        let mut hasher = DefaultHasher::new();
        part(&mut hasher);
        let low = hasher.finish();
        hasher.write_u8(0);
        u128::from(hasher.finish()) << 64 | u128::from(low)
    };
    let rest = digest(&|hasher| (def.rep, def.needs, makes_instance).hash(hasher));
    let sum = def.params.iter().fold(rest, |sum, param| sum.wrapping_add(digest(&|hasher| (param, rest).hash(hasher))));
    [sum as u32, (sum >> 32) as u32, (sum >> 64) as u32]
}

pub(super) struct Enrolment<'a> {
    pub(super) view: &'a mut View,
    pub(super) sweep: &'a mut Sweep,
    known: HashMap<Identity, JobId>,
    /// Present when changed input files are to be taken as they are now.
    earlier: Option<Definitions>,
    added: Ranges,
    jobs: Vec<JobId>,
    size: u32,
}

impl<'a> Enrolment<'a> {
    pub(super) fn new(view: &'a mut View, sweep: &'a mut Sweep, expected: usize, rescan: bool) -> Result<Self> {
        let (mut definitions, existing) = (view.definitions()?, sweep.with_instances());
        let mut known = HashMap::with_capacity(expected.max(existing.len() as usize));
        for job in existing.iter() {
            known.insert(identity(&definitions.get(job)?, is_instance(job)), job);
        }
        let (earlier, size) = (rescan.then_some(definitions), sweep.jobs.len());
        Ok(Self { view, sweep, known, earlier, added: Ranges::default(), jobs: Vec::new(), size })
    }

    /// Returns the job's id, and whether it is new. It sets the seed of a job that makes no instance.
    pub(super) fn enrol(&mut self, def: &mut JobDef, makes_instance: bool) -> Result<(JobId, bool)> {
        let head = &mut self.view.book.head;
        let next = if makes_instance { INSTANCE_BASE + head.instances + 1 } else { head.jobs + 1 };
        let job = *self.known.entry(identity(def, makes_instance)).or_insert(next);
        self.jobs.extend((!makes_instance).then_some(job));
        if job != next {
            if let Some(earlier) = self.earlier.as_mut().filter(|_| !self.added.contains(job))
                && let old = earlier.get(job)?
                && old.input != def.input
            {
                self.view.define(job, &JobDef { input: def.input, ..old });
            }
            return Ok((job, false));
        }
        if head.jobs.max(head.instances) >= MAX_IDS {
            refuse!("a registry can give out at most {MAX_IDS} ids; start another with --registry");
        }
        if makes_instance {
            head.instances += 1;
            self.sweep.instances.insert(job);
        } else {
            (head.jobs, self.size, self.sweep.numbered) = (job, self.size + 1, self.sweep.numbered + 1);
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
