//! Folds finished work into a few files and removes what no book refers to.
//!
//! New files are prepared first and entered by one ledger entry, so readers and a kill at any point find either the
//! old files or the new.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Book, Registry, View,
    book::{Head, Stored},
    codec,
    disk::TEMPORARY,
    ledger::Snapshot,
    output::{self, ArchiveWriter, Item},
    plan::SUBMISSIONS,
    site::{DATA, LISTING},
    table::{FootedFile, TableWriter},
    view::settle_order,
    work::Phase,
};
use crate::model::{Attempt, Context, Element, Error, Millis, Result, Token};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effort {
    /// Only what keeps the number of files bounded.
    Routine,
    /// Everything, and what removed jobs and finished orders have left.
    Thorough,
}

/// Files of one kind that routine compaction lets stand.
const MANY_FILES: usize = 8;
const MANY_WORKERS: usize = 64;
const MANY_ENTRIES: u64 = 24;
/// Routine compaction does not copy an archive this large again.
const LARGE_ARCHIVE: u64 = 256 << 20;
const LATE_RECORD_WAIT: Millis = 24 * 3_600_000;
/// On a network filesystem a file's removal breaks other hosts' reads, so it is put off this long.
const READERS_GRACE: Millis = 900_000;

type List = fn(&mut Head) -> &mut Vec<Stored>;
pub(super) const DEFINITIONS: List = |head| &mut head.definitions;
pub(super) const ATTEMPTS: List = |head| &mut head.attempts;
pub(super) const ARCHIVES: List = |head| &mut head.archives;

/// The newest files, as far back as merging them costs about what they hold.
fn worth_merging(files: &[Stored], effort: Effort) -> &[Stored] {
    if effort == Effort::Thorough {
        return files;
    }
    if files.len() <= MANY_FILES {
        return &[];
    }
    let mut from = files.len() - MANY_FILES / 2;
    while from > 0 && files[from - 1].size <= 2 * files[from..].iter().map(|file| file.size).sum::<u64>() {
        from -= 1;
    }
    &files[from..]
}

fn is_resting(phase: Phase, now: Millis, effort: Effort) -> bool {
    match phase {
        Phase::Live => false,
        Phase::Lost(since) => effort == Effort::Thorough || now > since + LATE_RECORD_WAIT,
        Phase::Settled | Phase::Archived => true,
    }
}

/// Nothing will write to its directory again.
fn is_spent(book: &Book, id: u32, now: Millis, effort: Effort) -> bool {
    book.submissions.get(&id).is_some_and(|submission| submission.over)
        && book.batches_of(id).all(|(_, batch)| batch.live.is_empty())
        && book.workers.values().all(|worker| worker.submission != id || is_resting(worker.phase, now, effort))
}

impl View {
    fn merge_tables(&mut self, files: &[Stored], kind: &str, used: &mut BTreeSet<Item>) -> Result<Option<Stored>> {
        let mut tables = files.iter().map(|stored| self.site.table(stored)).collect::<Result<Vec<_>>>()?;
        let name = self.new_name(kind)?;
        let mut writer = TableWriter::create(&self.site.disk, &self.site.data(&name))?;
        let mut from = 0;
        let mut bytes = Vec::new();
        let mut is_empty = true;
        loop {
            let next = tables.iter_mut().try_fold(None, |least: Option<u32>, table| {
                Ok::<_, Error>(least.into_iter().chain(table.next_key(from)?).min())
            })?;
            let Some(job) = next else { break };
            from = job + 1;
            if self.book.standings.get(job).is_none() {
                continue;
            }
            is_empty = false;
            if kind == "definitions" {
                for table in tables.iter_mut().rev() {
                    if let Some(row) = table.rows(job)?.last() {
                        writer.push(job, row)?;
                        break;
                    }
                }
                continue;
            }
            let mut attempts: Vec<Attempt> = Vec::new();
            tables.iter_mut().try_for_each(|table| table.read(job, &mut attempts))?;
            settle_order(&mut attempts);
            for attempt in attempts {
                used.extend(
                    attempt
                        .output
                        .map(|span| Item::Output(span.worker))
                        .into_iter()
                        .chain(attempt.element.map(Item::Log)),
                );
                bytes.clear();
                codec::encode_into(&mut bytes, &attempt);
                writer.push(job, &bytes)?;
            }
        }
        if is_empty { Ok(None) } else { Ok(Some(Stored { name, size: writer.finish(&())? })) }
    }

    pub(super) fn write_archive(
        &mut self,
        fill: impl FnOnce(&Self, &mut ArchiveWriter) -> Result<()>,
    ) -> Result<Option<Stored>> {
        let name = self.new_name("output")?;
        let mut writer = ArchiveWriter::new(FootedFile::create(&self.site.disk, &self.site.data(&name))?);
        fill(self, &mut writer)?;
        if writer.is_empty() { Ok(None) } else { Ok(Some(Stored { name, size: writer.finish()? })) }
    }

    fn merge_archives(&mut self, files: &[Stored], used: Option<&BTreeSet<Item>>) -> Result<Option<Stored>> {
        self.write_archive(|view, writer| {
            for stored in files {
                let (mut reader, contents) = output::open_archive(&view.site, stored)?;
                let exists = |job| view.book.standings.get(job).is_some();
                for (item, extent) in
                    contents.into_iter().filter(|(item, _)| used.is_none_or(|used| used.contains(item)))
                {
                    reader = writer.carry_over(item, reader, extent, used.map(|_| &exists as _))?;
                }
            }
            Ok(())
        })
    }

    /// Gives a file that was prepared earlier the name of the entry now being decided.
    fn adopt(&mut self, stored: &mut Option<Stored>) -> Result<()> {
        let Some(stored) = stored else { return Ok(()) };
        if !stored.name.starts_with(&format!("{}-", self.number)) {
            let name = self.new_name(stored.kind())?;
            // The old name may belong to an entry that did get published, so it is linked, not moved.
            self.site
                .disk
                .link(&self.site.data(&stored.name), &self.site.data(&name))
                .on("link", &self.site.data(&name))?;
            stored.name = name;
        }
        Ok(())
    }
}

impl Registry {
    /// Puts `new` in the place of `old`, unless another client has changed those meanwhile.
    fn replace(&mut self, list: List, old: &[Stored], mut new: Option<Stored>) -> Result<()> {
        self.transact("merge", |view| {
            if !old.iter().all(|file| list(&mut view.book.head).contains(file)) {
                return Ok(());
            }
            view.adopt(&mut new)?;
            let files = list(&mut view.book.head);
            let at = files.iter().position(|file| old.contains(file)).unwrap_or(files.len());
            files.retain(|file| !old.contains(file));
            files.splice(at..at, new.clone());
            if !view.site.is_local {
                view.book.head.spared.extend(old.iter().map(|file| (file.name.clone(), view.now + READERS_GRACE)));
            }
            Ok(())
        })
    }

    /// Moves the output of workers that have ended into an archive, and drops the submissions that are spent.
    fn archive(&mut self, effort: Effort) -> Result<()> {
        let mut view = self.view()?;
        let mut chosen = BTreeMap::<u32, (bool, Vec<u64>, Vec<Element>)>::new();
        for (&id, submission) in &view.book.submissions {
            let has_ended = |element: &Element| {
                view.book.batches.get(&element.token).is_none_or(|b| !b.live.contains(element.index))
            };
            let resting = view.book.workers.values().filter(|worker| {
                worker.submission == id
                    && worker.phase != Phase::Archived
                    && is_resting(worker.phase, view.now, effort)
                    && has_ended(&worker.who.element)
            });
            let spent = is_spent(&view.book, id, view.now, effort);
            let workers: Vec<_> = resting.map(|w| w.who.id).collect();
            if spent || workers.len() >= if effort == Effort::Thorough { 1 } else { MANY_WORKERS } {
                let logged = view.site.folder(&submission.dir).logged(submission.key).unwrap_or_default();
                chosen.insert(id, (spent, workers, logged.into_iter().filter(has_ended).collect()));
            }
        }
        if chosen.is_empty() {
            return Ok(());
        }
        let mut files = Vec::new();
        let mut archive = view.write_archive(|view, writer| {
            for (folder, (_, workers, elements)) in
                chosen.iter().filter_map(|(id, what)| Some((view.folder(*id)?, what)))
            {
                files.extend(workers.iter().map(|&id| folder.journal(id)));
                let outputs = workers.iter().map(|&id| (Item::Output(id), vec![folder.output(id)]));
                for (item, paths) in outputs.chain(elements.iter().map(|&e| (Item::Log(e), folder.logs(e).to_vec()))) {
                    let mut parts = Vec::new();
                    for mut reader in paths.iter().filter_map(|path| folder.disk.peek(path).transpose()) {
                        parts.push((reader.as_mut().map_err(|error| error.clone())?.size()?, reader?));
                    }
                    writer.add(item, parts.iter_mut().map(|(size, reader)| (reader, 0, *size)))?;
                    files.extend(paths);
                }
            }
            Ok(())
        })?;
        let before = view.book;
        let entered = self.transact("archive", |view| {
            let same = |id: &u64| view.book.workers.get(id) == before.workers.get(id);
            let members = |book: &Book, id: u32| book.workers.values().filter(|w| w.submission == id).count();
            let still = |(id, (spent, workers, _)): (&u32, &(bool, Vec<u64>, _))| {
                let submission = view.book.submissions.get(id);
                workers.iter().all(same)
                    && submission.is_some_and(|_| {
                        !spent
                            || (is_spent(&view.book, *id, view.now, effort)
                                && members(&view.book, *id) == members(&before, *id))
                    })
            };
            if !chosen.iter().all(still) {
                return Ok(false);
            }
            view.adopt(&mut archive)?;
            let book = &mut view.book;
            book.head.archives.extend(archive.clone());
            for (id, (spent, workers, _)) in &chosen {
                workers.iter().for_each(|id| _ = book.workers.entry(*id).and_modify(|w| w.phase = Phase::Archived));
                if *spent {
                    book.workers.retain(|_, worker| worker.submission != *id);
                    book.batches.retain(|_, batch| batch.submission() != Some(*id));
                    book.submissions.remove(id);
                }
            }
            Ok(true)
        })?;
        files.iter().filter(|_| entered).for_each(|path| drop(self.site.disk.remove_file(path)));
        Ok(())
    }

    fn merge(&mut self, effort: Effort) -> Result<()> {
        let (mut used, mut failure) = (BTreeSet::new(), None);
        // Only what was archived before the attempts are read can be judged unused by them.
        let Head { archives: archived, removed, purged, .. } = self.transact("absorb", |view| {
            view.absorbed = if view.new_attempts.is_empty() || effort == Effort::Routine { 0 } else { u64::MAX };
            Ok(view.book.head.clone())
        })?;
        let purges = effort == Effort::Thorough && removed > purged;
        for (list, kind) in [(DEFINITIONS, "definitions"), (ATTEMPTS, "attempts"), (ARCHIVES, "output")] {
            let mut files =
                if kind == "output" { archived.clone() } else { list(&mut self.ledger.now.book.head).clone() };
            files.retain(|file| kind != "output" || effort == Effort::Thorough || file.size < LARGE_ARCHIVE);
            let old = worth_merging(&files, effort);
            if old.len() < if purges { 1 } else { 2 } {
                continue;
            }
            let mut view = self.view()?;
            let new = match kind {
                "output" => view.merge_archives(old, Some(&used).filter(|_| purges && failure.is_none())),
                _ => view.merge_tables(old, kind, &mut used),
            };
            failure = new.and_then(|new| self.replace(list, old, new)).err().or(failure);
        }
        match failure {
            None if purges => self.transact("purged", |view| {
                view.book.head.purged = view.book.head.purged.max(removed);
                Ok(())
            }),
            failure => failure.map_or(Ok(()), Err),
        }
    }

    /// Removes the files that were written for an entry up to the present one and that the book does not hold.
    fn sweep_up(&mut self, effort: Effort) -> Result<()> {
        // Listed before the ledger is read, as a tender's directory is made after its entry.
        let (site, disk) = (&self.site, &self.site.disk);
        let data = disk.names(&site.root.join(DATA))?;
        let folders = disk.names(&site.root.join(SUBMISSIONS)).unwrap_or_default();
        self.ledger.refresh()?;
        let Snapshot { book, number, .. } = &self.ledger.now;
        let Head { definitions, attempts, archives, spared, .. } = &book.head;
        let stored = definitions.iter().chain(attempts).chain(archives).map(|file| &file.name);
        let of_orders = book.orders.values().flat_map(|order| [&order.environment, &order.worker]);
        let dirs = book.submissions.values().map(|submission| &submission.dir);
        let kept: BTreeSet<_> =
            stored.chain(of_orders).chain(dirs).chain(spared.iter().map(|(name, _)| name)).collect();
        let is_waste = |name: &&String| match name.strip_suffix(".advance").map(str::parse::<Token>) {
            Some(token) => token.is_ok_and(|token| !book.batches.contains_key(&token)),
            None => {
                !kept.contains(name)
                    && name.split('-').next().and_then(|n| n.parse().ok()).is_some_and(|n: u64| n <= *number)
            }
        };
        data.iter().filter(is_waste).for_each(|name| drop(disk.remove_file(&site.data(name))));
        folders.iter().filter(is_waste).for_each(|name| site.folder(name).remove());
        if effort == Effort::Thorough {
            let caches =
                disk.names(&site.root)?.into_iter().filter(|name| name.starts_with(TEMPORARY) || name == LISTING);
            caches
                .map(|name| site.root.join(name))
                .for_each(|path| drop(disk.remove_file(&path).or_else(|_| disk.remove_tree(&path))));
        }
        Ok(())
    }

    fn is_untidy(&self) -> bool {
        let Snapshot { book, epoch, number, .. } = &self.ledger.now;
        let now = self.site.disk.now();
        let small_archives = book.head.archives.iter().filter(|file| file.size < LARGE_ARCHIVE).count();
        number - epoch >= MANY_ENTRIES
            || book.head.definitions.len().max(book.head.attempts.len()).max(small_archives) > MANY_FILES
            || book.submissions.keys().any(|&id| is_spent(book, id, now, Effort::Routine))
    }

    pub(crate) fn compact(&mut self, effort: Effort) -> Result<()> {
        if effort == Effort::Routine && !self.is_untidy() {
            return Ok(());
        }
        // Losing a race with another client's compaction shows as a missing file, and is no failure.
        let forgive = |result: Result<()>| result.or_else(|error| if error.is_missing() { Ok(()) } else { Err(error) });
        let archived = forgive(self.archive(effort));
        let merged = forgive(self.merge(effort));
        let pruned = self.transact("prune", |view| {
            let (book, now) = (&mut view.book, view.now);
            book.head.spared.retain(|(_, until)| *until > now);
            if effort == Effort::Thorough || book.orders.len() > 4 * MANY_FILES {
                let in_use = book.orders_in_use();
                book.orders.retain(|id, _| in_use.contains(id));
            }
            Ok(())
        });
        self.sweep_up(effort)?;
        self.ledger.compact(if effort == Effort::Thorough { 1 } else { MANY_ENTRIES })?;
        archived.and(merged).and(pruned)
    }
}
