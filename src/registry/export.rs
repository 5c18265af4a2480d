//! A copy of a registry for others to read.

use super::{
    Book, Effort, Registry, Site, View,
    book::{Head, Stored},
    compact::{ARCHIVES, ATTEMPTS, DEFINITIONS},
    disk::SHARED,
    ledger::Snapshot,
    output::{self, Item},
    work::Phase,
};
use crate::model::{Context, Result, Standing, State};

impl View {
    /// Writes a compacted copy that holds no order, and so no environment. No job may be live.
    pub(crate) fn export(&self, to: &Site) -> Result<()> {
        let mut book =
            Book { sweeps: self.book.sweeps.clone(), standings: self.book.standings.clone(), ..Book::default() };
        book.head = Head {
            definitions: Vec::new(),
            attempts: Vec::new(),
            archives: Vec::new(),
            spared: Vec::new(),
            ..self.book.head.clone()
        };
        let everything = super::standings::Standings::everything();
        book.standings.update(&everything, |s| if s.state.is_live() { s.with(State::Cancelled) } else { s });
        book.standings.update(&everything, |s| Standing { order: 0, held: false, ..s });
        book.sweeps.values_mut().for_each(|sweep| (sweep.layers, sweep.end_hook) = (Vec::new(), None));
        to.create(Snapshot::of(book))?;
        to.disk.remove_file(&to.root.join(".gitignore")).on("write", &to.root)?;
        let mut copy = Registry::at(to.clone());
        copy.transact("export", |view| {
            for list in [DEFINITIONS, ATTEMPTS, ARCHIVES] {
                for stored in list(&mut self.book.head.clone()) {
                    let name = view.new_name(stored.kind())?;
                    let mut reader = self.site.disk.reader(&self.site.data(&stored.name))?;
                    let path = to.data(&name);
                    let mut sink = to.disk.create(&path, SHARED).on("create", &path)?;
                    output::copy(&mut reader, 0, stored.size, |bytes| sink.write_all(bytes).on("write", &path))?;
                    sink.sync().on("write", &path)?;
                    list(&mut view.book.head).push(Stored { name, size: stored.size });
                }
            }
            view.new_definitions = self.new_definitions.clone();
            view.new_attempts = self.new_attempts.clone();
            let unarchived = view.write_archive(|_, writer| {
                for worker in self.book.workers.values().filter(|worker| worker.phase != Phase::Archived) {
                    let Some(folder) = self.folder(worker.submission) else { continue };
                    let Some(mut reader) = folder.disk.peek(&folder.output(worker.who.id))? else { continue };
                    let size = reader.size()?;
                    writer.add(Item::Output(worker.who.id), [(&mut reader, 0, size)])?;
                }
                Ok(())
            })?;
            view.book.head.archives.extend(unarchived);
            Ok(())
        })?;
        copy.compact(Effort::Thorough)?;
        to.disk.remove_file(&to.root.join(super::ledger::INDEX)).on("write", &to.root)
    }
}
