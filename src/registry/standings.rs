//! The standing of every job: at most four bytes a job in memory, and runs of equal jobs on disk.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

use serde::{Deserialize, Serialize};

use super::cells::Cells;
use crate::model::{
    JobId, Ranges, Standing, State,
    job::{INSTANCE_BASE, is_instance},
    state::Counts,
};

/// The jobs that have each standing; `None` for removed jobs.
pub(super) type Groups = Vec<(Option<Standing>, Ranges)>;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Groups", into = "Groups")]
pub(crate) struct Standings {
    /// Only ever grows, so a copy's cells can be compared with the original's.
    palette: Vec<Standing>,
    lookup: HashMap<Standing, u32>,
    /// For jobs and for instances: 0 for no job, else one more than a place in the palette.
    cells: [Cells; 2],
}

fn locate(job: JobId) -> (usize, usize) {
    (usize::from(is_instance(job)), (job % INSTANCE_BASE) as usize)
}

fn jobs_at(space: usize, cells: Range<usize>) -> Range<JobId> {
    let base = [0, INSTANCE_BASE][space];
    base + cells.start as u32..base + cells.end as u32
}

impl Standings {
    fn of_cell(&self, cell: u32) -> Option<&Standing> {
        self.palette.get((cell as usize).checked_sub(1)?)
    }

    fn cell_for(&mut self, standing: Option<Standing>) -> u32 {
        let Some(standing) = standing else { return 0 };
        *self.lookup.entry(standing).or_insert_with(|| {
            self.palette.push(standing);
            self.palette.len() as u32
        })
    }

    fn fill(&mut self, jobs: Range<JobId>, cell: u32) {
        let (space, start) = locate(jobs.start);
        self.cells[space].fill(start..start + jobs.len(), cell);
    }

    pub(crate) fn get(&self, job: JobId) -> Option<Standing> {
        let (space, at) = locate(job);
        self.of_cell(self.cells[space].get(at)).copied()
    }

    pub(crate) fn set(&mut self, job: JobId, standing: Standing) {
        let cell = self.cell_for(Some(standing));
        self.fill(job..job + 1, cell);
    }

    pub(crate) fn assign(&mut self, jobs: &Ranges, standing: Option<Standing>) {
        let cell = self.cell_for(standing);
        jobs.runs().for_each(|run| self.fill(run, cell));
    }

    /// Visits the runs of existing jobs that share a standing, in order.
    fn each_run(&self, jobs: &Ranges, mut visit: impl FnMut(Range<JobId>, u32)) {
        let split = |run: Range<JobId>| [run.start..run.end.min(INSTANCE_BASE), run.start.max(INSTANCE_BASE)..run.end];
        for run in jobs.runs().flat_map(split).filter(|run| !run.is_empty()) {
            let (space, start) = locate(run.start);
            self.cells[space].each_run(start..start + run.len(), |equal, cell| {
                if cell != 0 {
                    visit(jobs_at(space, equal), cell);
                }
            });
        }
    }

    /// The existing jobs among `jobs`, by standing.
    pub(crate) fn groups(&self, jobs: &Ranges) -> Vec<(Standing, Ranges)> {
        let mut groups = BTreeMap::<u32, Ranges>::new();
        self.each_run(jobs, |run, cell| groups.entry(cell).or_default().add(run));
        groups.into_iter().filter_map(|(cell, jobs)| Some((*self.of_cell(cell)?, jobs))).collect()
    }

    pub(crate) fn select(&self, jobs: &Ranges, wanted: impl Fn(&Standing) -> bool) -> Ranges {
        let mut found = Ranges::default();
        self.each_run(jobs, |run, cell| {
            if self.of_cell(cell).is_some_and(&wanted) {
                found.add(run);
            }
        });
        found
    }

    pub(crate) fn in_state(&self, jobs: &Ranges, state: State) -> Ranges {
        self.select(jobs, |standing| standing.state == state)
    }

    pub(crate) fn live(&self, jobs: &Ranges) -> Ranges {
        self.select(jobs, |standing| standing.state.is_live())
    }

    /// Over all jobs and instances. It costs nothing if no job ever had such a standing.
    pub(crate) fn find(&self, wanted: impl Fn(&Standing) -> bool) -> Ranges {
        if self.palette.iter().any(&wanted) { self.select(&Self::everything(), wanted) } else { Ranges::default() }
    }

    pub(crate) fn everything() -> Ranges {
        (1..JobId::MAX).into()
    }

    pub(crate) fn update(&mut self, jobs: &Ranges, change: impl Fn(Standing) -> Standing) {
        for (standing, jobs) in self.groups(jobs) {
            if change(standing) != standing {
                self.assign(&jobs, Some(change(standing)));
            }
        }
    }

    pub(crate) fn counts(&self, jobs: &Ranges) -> Counts {
        let mut counts = Counts::default();
        self.each_run(jobs, |run, cell| {
            self.of_cell(cell).iter().for_each(|standing| counts.add(standing.state, run.len() as u32));
        });
        counts
    }

    /// What has changed since this was copied from `before`.
    pub(super) fn since(&self, before: &Self) -> Groups {
        let mut groups = BTreeMap::<u32, Ranges>::new();
        for (space, (now, before)) in self.cells.iter().zip(&before.cells).enumerate() {
            now.each_change(before, |run, cell| groups.entry(cell).or_default().add(jobs_at(space, run)));
        }
        groups.into_iter().map(|(cell, jobs)| (self.of_cell(cell).copied(), jobs)).collect()
    }

    pub(super) fn apply(&mut self, groups: &Groups) {
        groups.iter().for_each(|(standing, jobs)| self.assign(jobs, *standing));
    }
}

impl From<Groups> for Standings {
    fn from(groups: Groups) -> Self {
        let mut standings = Self::default();
        standings.apply(&groups);
        standings
    }
}

impl From<Standings> for Groups {
    fn from(standings: Standings) -> Self {
        let groups = standings.groups(&Standings::everything());
        groups.into_iter().map(|(standing, jobs)| (Some(standing), jobs)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replaying_the_changes_gives_the_same_standings() {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut live = Standings::default();
        let mut replayed = Standings::default();
        for _ in 0..500 {
            let before = live.clone();
            for _ in 0..rng.usize(..4) {
                let base = rng.choice([1, INSTANCE_BASE]).unwrap();
                let jobs: Ranges = (0..rng.usize(..20)).map(|_| base + rng.u32(..50)).collect();
                let standing = Standing::default().with(rng.choice(State::ALL).unwrap());
                live.assign(&jobs, Some(standing).filter(|_| rng.u8(..5) > 0));
            }
            replayed.apply(&live.since(&before));
            replayed = Groups::from(replayed).into();
            assert!((1..52).chain(INSTANCE_BASE..INSTANCE_BASE + 52).all(|job| live.get(job) == replayed.get(job)));
            assert_eq!(live.counts(&Standings::everything()).total(), live.find(|_| true).len());
        }
    }
}
