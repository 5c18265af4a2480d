//! Verifies every file that the book refers to.

use std::{collections::BTreeSet, io};

use super::{
    Registry, View,
    book::Stored,
    claims::{Lane, Pool},
    journal::Frames,
    ledger::Ledger,
    output,
    site::Environment,
    standings::Standings,
    work::{Phase, Worker},
};
use crate::model::{Error, Ranges, Result};

impl View {
    fn check_size(&self, stored: &Stored) -> Result<()> {
        let path = self.site.data(&stored.name);
        match self.site.disk.reader(&path)?.size()? {
            size if size == stored.size => Ok(()),
            size => Err(Error::damaged(&path, format!("it has {size} bytes and should have {}", stored.size))),
        }
    }

    fn check_archive(&self, stored: &Stored) -> Result<()> {
        let (mut reader, contents) = output::open_archive(&self.site, stored)?;
        for output::Extent { offset, length, checksum, .. } in contents.into_values() {
            let mut hasher = crc32fast::Hasher::new();
            output::copy(&mut reader, offset, length, |bytes| {
                hasher.update(bytes);
                Ok(())
            })?;
            if hasher.finalize() != checksum {
                return Err(Error::damaged(&reader.path, format!("the output at byte {offset} fails its checksum")));
            }
        }
        Ok(())
    }

    /// What the book has taken in must still be there, and the output of a worker that exited must be whole.
    fn check_worker(&self, worker: &Worker) -> Result<()> {
        let Some(folder) = self.folder(worker.submission).filter(|_| worker.offset > 0) else { return Ok(()) };
        let files =
            [(folder.journal(worker.who.id), worker.offset), (folder.output(worker.who.id), worker.output_length)];
        for (path, least) in files {
            let mut frames = Frames::new(folder.disk.reader(&path)?, 0, None)?;
            while frames.next()?.is_some() {}
            let (good, rest) = (frames.offset, frames.remaining());
            if good < least || (rest > 0 && (worker.exited || frames.skip_damage()?)) {
                return Err(Error::damaged(&path, format!("it is cut short or fails its checksum at byte {good}")));
            }
        }
        Ok(())
    }

    fn check_worker_binary(&self, name: &str) -> Result<()> {
        let path = self.site.data(name);
        let intact = name.contains(&format!(".{:08x}.", crc32fast::hash(&self.site.disk.read(&path)?)));
        intact.then_some(()).ok_or_else(|| Error::damaged(&path, "it fails its checksum"))
    }

    fn problems(&self) -> Result<Vec<Error>> {
        let (book, mut found) = (&self.book, Vec::new());
        for stored in book.head.definitions.iter().chain(&book.head.attempts) {
            found.extend(self.check_size(stored).err());
            found.extend(self.site.table(stored).map_or_else(|error| vec![error], |mut table| table.verify()));
        }
        for stored in &book.head.archives {
            found.extend(self.check_size(stored).and_then(|()| self.check_archive(stored)).err());
        }
        for name in book.orders.values().map(|order| &order.environment).collect::<BTreeSet<_>>() {
            // Only its owner can read it.
            let loaded = Environment::load(&self.site.disk, &self.site.data(name));
            found.extend(loaded.err().filter(|error| !error.is(io::ErrorKind::PermissionDenied)));
        }
        for name in book.orders.values().map(|order| &order.worker).collect::<BTreeSet<_>>() {
            found.extend(self.check_worker_binary(name).err());
        }
        for submission in book.submissions.values() {
            let folder = self.site.folder(&submission.dir);
            found.extend(folder.open().map_or_else(|error| vec![error], |(_, mut tasks)| tasks.verify()));
            found.extend(folder.notices(&mut Vec::new()).err());
            let replay = |lane| Lane::new(&folder, lane, 0, Pool::default()).catch_up(drop).err();
            found.extend((0..submission.lanes.len()).filter_map(replay));
        }
        let unarchived = book.workers.values().filter(|worker| worker.phase != Phase::Archived);
        found.extend(unarchived.filter_map(|worker| self.check_worker(worker).err()));
        let mut definitions = self.definitions()?;
        let mut history = self.history()?;
        let jobs = book.standings.select(&Standings::everything(), |_| true);
        let unreadable: Ranges =
            jobs.iter().filter(|&job| definitions.get(job).is_err() || history.all(job).is_err()).collect();
        if !unreadable.is_empty() {
            found.push(Error::system(format!("the records of these jobs cannot be read: {}", unreadable.brief())));
        }
        Ok(found)
    }
}

impl Registry {
    /// Names all damage. The index is a cache, so damage to it is none.
    pub(crate) fn check(&mut self) -> Result<Vec<String>> {
        let mut found = Vec::new();
        // Compaction can move files during the check, so only what is missing again and again counts.
        for _ in 0..4 {
            let mut cold = Ledger::new(self.site.disk.clone(), self.site.root.clone());
            cold.use_index = false;
            let indexed = cold.number_in_index();
            found = cold.refresh().err().into_iter().collect();
            if found.is_empty() && indexed > Some(cold.now.number) {
                found.push(Error::damaged(&self.site.root.join(super::ledger::DIR), "its last entries are missing"));
            }
            match self.view().and_then(|view| view.problems()) {
                Ok(problems) => found.extend(problems),
                Err(error) => found.push(error),
            }
            if !found.iter().any(Error::is_missing) {
                break;
            }
        }
        let mut messages: Vec<String> = found.iter().map(|error| error.message().into()).collect();
        messages.dedup();
        Ok(messages)
    }
}
