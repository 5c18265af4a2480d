//! The directory that holds everything, and the only code that knows its layout. See `docs/registry.md`.

mod absorb;
mod book;
mod cells;
mod check;
pub(crate) mod claims;
mod codec;
mod compact;
mod disk;
mod export;
pub(crate) mod journal;
mod ledger;
pub(crate) mod machine;
pub(crate) mod output;
pub(crate) mod plan;
mod site;
mod standings;
pub(crate) mod sweep;
mod table;
mod view;
pub(crate) mod work;

pub(crate) use book::Book;
pub(crate) use codec::VERSION as FORMAT_VERSION;
pub(crate) use compact::Effort;
pub(crate) use disk::Disk;
pub(crate) use site::{Environment, MANIFEST, Site};
pub(crate) use view::{Definitions, History, View};

use crate::model::{Error, Result};

/// Journal bytes that one ledger entry takes in, which bounds a client's memory.
const BACKLOG: u64 = 12 << 20;
/// Reading this many records again costs about as much as a commit.
const WORTH_COMMITTING: u64 = 3000;

pub(crate) struct Registry {
    pub(crate) site: Site,
    ledger: ledger::Ledger,
}

impl Registry {
    /// Reads and makes nothing yet.
    pub(crate) fn at(site: Site) -> Self {
        Self { ledger: ledger::Ledger::new(site.disk.clone(), site.root.clone()), site }
    }

    /// False until something has been defined in it.
    pub(crate) fn exists(&self) -> Result<bool> {
        if self.ledger.is_loaded() { Ok(true) } else { self.site.exists() }
    }

    /// Returns the view, and whether the journals hold more than `budget` allowed.
    fn look(&mut self, budget: u64) -> Result<(View, bool)> {
        let exists = self.exists()?;
        loop {
            if exists {
                self.ledger.refresh()?;
            }
            let number = self.ledger.now.number;
            let mut view = View {
                site: self.site.clone(),
                book: self.ledger.now.book.clone(),
                now: self.site.disk.now(),
                number: number + 1,
                new_definitions: Default::default(),
                new_attempts: Default::default(),
                absorbed: 0,
                exists,
                is_rehearsal: false,
                rewound: Default::default(),
            };
            let more = if budget == 0 { Ok(false) } else { view.absorb(budget) };
            // Files that are missing have usually been compacted since the ledger was read.
            let doubtful = more.is_err() || view.book.open_submissions().any(|(_, open)| open.damage.is_some());
            if !doubtful || self.ledger.refresh().map(|()| self.ledger.now.number == number)? {
                return Ok((view, more?));
            }
        }
    }

    /// The registry as it is now. Nothing is written, so this works on a read-only copy.
    pub(crate) fn view(&mut self) -> Result<View> {
        Ok(self.look(u64::MAX)?.0)
    }

    /// What the ledger says, without reading any journal.
    pub(crate) fn book(&mut self) -> Result<&Book> {
        self.ledger.refresh()?;
        Ok(&self.ledger.now.book)
    }

    /// Like [`Self::view`], and leaves the next reader less to read where it can.
    pub(crate) fn view_and_keep(&mut self) -> Result<View> {
        while let (view, more) = self.look(BACKLOG)?
            && view.exists
        {
            if !more && view.absorbed < WORTH_COMMITTING {
                self.ledger.write_index();
                return Ok(view);
            }
            if self.commit("absorb", view).is_err() || !more {
                break;
            }
        }
        self.view()
    }

    /// Runs `read` again if compaction took a file from under it.
    pub(crate) fn read<T>(&mut self, mut view: View, mut read: impl FnMut(&View) -> Result<T>) -> Result<T> {
        for _ in 0..8 {
            match read(&view) {
                Err(error) if error.is_missing() => view = self.view()?,
                result => return result,
            }
        }
        read(&view)
    }

    fn commit(&mut self, what: &str, mut view: View) -> Result<bool> {
        if !view.exists {
            self.site.create(Default::default())?;
        }
        if !self.ledger.is_loaded() {
            self.ledger.refresh()?;
        }
        if self.ledger.now.number + 1 != view.number {
            return Ok(false);
        }
        view.store_new_rows()?;
        let before = &self.ledger.now.book;
        if view.book.head != before.head {
            self.site.disk.sync_dir(&self.site.data(""));
        }
        let won = self.ledger.commit(what, view.book.since(before))?;
        if won {
            self.ledger.write_index();
        }
        Ok(won)
    }

    /// Lets `decide` change the latest view, and records the change. If another client gets in first, it decides again.
    pub(crate) fn transact<T>(&mut self, what: &str, decide: impl FnMut(&mut View) -> Result<T>) -> Result<T> {
        self.transact_reading(true, what, decide)
    }

    /// Without `workers` the view is the ledger's alone, which saves a call for each lane and each live worker.
    pub(crate) fn transact_reading<T>(
        &mut self,
        workers: bool,
        what: &str,
        mut decide: impl FnMut(&mut View) -> Result<T>,
    ) -> Result<T> {
        let mut losses = 0;
        while losses < 200 {
            let (mut view, more) = self.look(if workers { BACKLOG } else { 0 })?;
            let won = if more {
                self.commit("absorb", view)?
            } else {
                let (before, number) = (view.book.clone(), view.number);
                match decide(&mut view) {
                    Err(error) if error.is_missing() && view.exists && self.has_passed(number)? => false,
                    Err(error) => return Err(error),
                    Ok(value) => {
                        let idle = view.new_definitions.is_empty() && view.book.since(&before).is_empty();
                        drop(before);
                        if (idle && view.absorbed < WORTH_COMMITTING) || self.commit(what, view)? {
                            return Ok(value);
                        }
                        false
                    }
                }
            };
            if !won {
                losses += 1;
                self.site.disk.pause(self.site.disk.random() % (4 << losses.min(7)));
            }
        }
        Err(Error::system("other clients keep changing the registry first").hint("try again"))
    }

    fn has_passed(&mut self, number: u64) -> Result<bool> {
        self.ledger.refresh()?;
        Ok(self.ledger.now.number >= number)
    }
}
