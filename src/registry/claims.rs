//! Who may run which of a submission's jobs.
//!
//! The positions are split into lanes, so that workers seldom contend. A lane is a series of numbered claims, each
//! published only if its number is free. Each says what is left in the lane's pool, so a worker reads only the last.

use std::{collections::BTreeSet, ops::Range, path::PathBuf};

use serde::{Deserialize, Serialize};

use super::{codec, plan::Folder};
use crate::model::{Element, Millis, Ranges, Result};

/// One start of a worker.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) id: u64,
    pub(crate) element: Element,
    /// The scheduler's id for the allocation.
    pub(crate) allocation: String,
    /// How often the scheduler has requeued it.
    pub(crate) restarts: u32,
    pub(crate) host: String,
    pub(crate) since: Millis,
    /// MiB for each job, where the scheduler says what it gave.
    pub(crate) memory: Option<u64>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pool {
    pub(crate) free: Ranges,
    /// Nothing can be given back, and `free` is empty.
    pub(crate) closed: bool,
    /// Workers given up for dead: nothing can be inherited from them, and they can neither take nor give.
    pub(crate) barred: BTreeSet<u64>,
    /// How many workers have drawn from it.
    pub(crate) joined: u32,
}

impl Pool {
    /// A lane's pool before its first claim.
    pub(crate) fn of(positions: &Range<u32>) -> Self {
        Self { free: positions.clone().into(), ..Self::default() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Move {
    Take(Identity, Ranges),
    /// Of jobs that it never started.
    GiveBack(Identity, Ranges),
    /// From an earlier start of the same allocation.
    Inherit(Identity, Ranges),
    /// A client takes these out of the pool.
    Withdraw(Ranges),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) what: Move,
    pub(crate) pool: Pool,
}

pub(crate) struct Lane {
    folder: Folder,
    dir: PathBuf,
    /// The last claim read; 0 before the first.
    pub(crate) number: u64,
    pub(crate) pool: Pool,
}

impl Lane {
    pub(crate) fn new(folder: &Folder, lane: usize, number: u64, pool: Pool) -> Self {
        Self { dir: folder.lane_dir(lane), folder: folder.clone(), number, pool }
    }

    fn read(&mut self, number: u64) -> Result<Move> {
        let (_nonce, claim): (u64, Claim) = self.folder.disk.load(&self.dir.join(number.to_string()))?;
        (self.number, self.pool) = (number, claim.pool);
        Ok(claim.what)
    }

    fn last(&self) -> Result<u64> {
        Ok(self.folder.disk.highest(&self.dir)?.unwrap_or(0))
    }

    /// Goes straight to the last claim.
    pub(crate) fn skip_ahead(&mut self) -> Result<()> {
        match self.last()? {
            last if last > self.number => self.read(last).map(drop),
            _ => Ok(()),
        }
    }

    /// Reads every new claim in turn.
    pub(crate) fn catch_up(&mut self, mut visit: impl FnMut(Move)) -> Result<()> {
        (self.number + 1..=self.last()?).try_for_each(|number| self.read(number).map(&mut visit))
    }

    /// False if someone else has published a claim since the last one read.
    pub(crate) fn publish(&mut self, claim: Claim) -> Result<bool> {
        let (disk, number) = (&self.folder.disk, self.number + 1);
        if !disk.publish(&self.dir.join(number.to_string()), &codec::frame(&(disk.random(), &claim)))? {
            return Ok(false);
        }
        // Compaction removes the plan before any claim, so with the plan there this number was never freed.
        self.folder.check_plan()?;
        (self.number, self.pool) = (number, claim.pool);
        Ok(true)
    }

    /// Waits a random while that grows with each race lost, so that a crowd sorts itself out.
    pub(crate) fn back_off(&self, losses: u32) {
        let disk = &self.folder.disk;
        disk.pause(disk.random() % (8 << losses.min(8)));
    }
}
