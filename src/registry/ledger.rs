//! What clients decide, as numbered immutable entries, and the index that caches their fold.
//!
//! Entries live in an epoch's directory beside its `base`, the book as the epoch began. An epoch's directory comes
//! into being by one rename, from inside the epoch before it, so nobody can make it a second time. Its base is the
//! first thing removed from it, so whoever still sees the base after reading or publishing an entry knows that the
//! entry's number had not been freed.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{
    book::{Book, Change},
    codec,
    disk::{Disk, SHARED},
};
use crate::model::{Context, Error, Millis, Result};

pub(super) const DIR: &str = "ledger";
pub(super) const INDEX: &str = "index";
const BASE: &str = "base";
const REMEMBERED: usize = 256;

/// The first frame of an entry or a base.
#[derive(Serialize, Deserialize)]
struct Label {
    nonce: u64,
    at: Millis,
    what: String,
}

#[derive(Serialize, Deserialize)]
enum Entry {
    Change(Box<Change>),
    /// Nothing may follow in this epoch. The next one has this entry's number.
    Rotate,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Snapshot {
    pub(super) epoch: u64,
    /// The number of the last entry folded in.
    pub(super) number: u64,
    /// The nonces of the latest entries, by which a writer learns afterwards whether it won.
    recent: Vec<u64>,
    pub(super) book: Book,
}

impl Snapshot {
    pub(super) fn of(book: Book) -> Self {
        Self { book, ..Self::default() }
    }

    fn step(&mut self, nonce: u64) {
        self.number += 1;
        self.recent.push(nonce);
        self.recent.drain(..self.recent.len().saturating_sub(REMEMBERED));
    }
}

pub(super) struct Ledger {
    disk: Disk,
    root: PathBuf,
    pub(super) now: Snapshot,
    loaded: bool,
    pub(super) use_index: bool,
    /// The entry that the index is known to have reached.
    indexed: Option<u64>,
    /// The nonce of a rotation whose new epoch is not in place yet.
    rotating: Option<u64>,
}

impl Ledger {
    pub(super) fn new(disk: Disk, root: PathBuf) -> Self {
        Self { disk, root, now: Snapshot::default(), loaded: false, use_index: true, indexed: None, rotating: None }
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.loaded
    }

    fn epoch_dir(&self, epoch: u64) -> PathBuf {
        self.root.join(DIR).join(epoch.to_string())
    }

    fn file(&self, epoch: u64, number: u64) -> PathBuf {
        self.epoch_dir(epoch).join(if number == epoch { BASE.into() } else { number.to_string() })
    }

    fn labelled(&self, nonce: u64, what: &str, body: &impl Serialize) -> Vec<u8> {
        [codec::frame(&Label { nonce, at: self.disk.now(), what: what.into() }), codec::frame(body)].concat()
    }

    fn read<T: serde::de::DeserializeOwned>(&self, path: &Path) -> Result<(Label, T)> {
        let bytes = self.disk.read(path)?;
        let (label, rest) = codec::unframe(&bytes, path)?;
        Ok((label, codec::unframe(rest, path)?.0))
    }

    fn stage(&self, dir: &Path, nonce: u64, snapshot: &Snapshot) -> Result<()> {
        self.disk.make_dir(dir).on("create", dir)?;
        self.disk.write_new(&dir.join(BASE), SHARED, &self.labelled(nonce, BASE, snapshot))?;
        self.disk.sync_dir(dir);
        Ok(())
    }

    /// Makes the first epoch, unless another client does.
    pub(super) fn create(disk: &Disk, root: &Path, mut first: Snapshot) -> Result<()> {
        let ledger = Self::new(disk.clone(), root.into());
        let nonce = disk.random();
        let target = root.join(DIR);
        let staged = disk.temporary(&root.join(DIR));
        (first.epoch, first.recent) = (first.number, vec![nonce]);
        disk.make_dir(&staged).on("create", &staged)?;
        let made = ledger.stage(&staged.join(first.epoch.to_string()), nonce, &first).and_then(|()| {
            disk.sync_dir(&staged);
            disk.rename(&staged, &target).on("create", &target)
        });
        let _ = disk.remove_tree(&staged);
        disk.sync_dir(root);
        if matches!(disk.highest(&target), Ok(Some(_))) { Ok(()) } else { made }
    }

    /// The index counts only if the ledger holds the very entry that it ends with.
    fn indexed(&self, epoch: u64) -> Option<Snapshot> {
        let path = self.root.join(INDEX);
        let snapshot: Snapshot = self.disk.cached(&path)?;
        let start = self.disk.peek(&self.file(epoch, snapshot.number)).ok()??.read(0, 256).ok()?;
        let label: Label = codec::unframe(&start, &path).ok()?.0;
        (snapshot.epoch == epoch && snapshot.recent.last() == Some(&label.nonce)).then_some(snapshot)
    }

    /// How far the index says that the ledger goes.
    pub(super) fn number_in_index(&self) -> Option<u64> {
        self.disk.cached::<Snapshot>(&self.root.join(INDEX)).map(|snapshot| snapshot.number)
    }

    pub(super) fn write_index(&mut self) {
        if self.loaded && self.rotating.is_none() && self.indexed != Some(self.now.number) {
            self.disk.cache(&self.root.join(INDEX), &codec::frame(&self.now));
            self.indexed = Some(self.now.number);
        }
    }

    fn load(&mut self) -> Result<()> {
        let dir = self.root.join(DIR);
        let epoch = self.disk.highest(&dir)?.ok_or_else(|| Error::damaged(&dir, "it is empty"))?;
        let indexed = self.use_index.then(|| self.indexed(epoch)).flatten();
        self.indexed = indexed.as_ref().map(|snapshot| snapshot.number);
        self.now = indexed.map_or_else(|| self.read(&self.file(epoch, epoch)).map(|(_, base)| base), Ok)?;
        (self.loaded, self.rotating) = (true, None);
        Ok(())
    }

    fn check_base(&self) -> Result<()> {
        self.disk.reader(&self.file(self.now.epoch, self.now.epoch)).map(drop)
    }

    fn catch_up(&mut self) -> Result<()> {
        if !self.loaded {
            self.load()?;
        }
        loop {
            if self.rotating.is_some() {
                if self.disk.highest(&self.root.join(DIR))? < Some(self.now.number) {
                    return Ok(());
                }
                (self.now.epoch, self.rotating) = (self.now.number, None);
            }
            let last = self.disk.highest(&self.epoch_dir(self.now.epoch))?.unwrap_or(0);
            while self.now.number < last && self.rotating.is_none() {
                let (label, entry) = self.read(&self.file(self.now.epoch, self.now.number + 1))?;
                self.now.step(label.nonce);
                match entry {
                    Entry::Change(change) => self.now.book.apply(*change),
                    Entry::Rotate => self.rotating = Some(label.nonce),
                }
            }
            self.check_base()?;
            if self.rotating.is_none() {
                return Ok(());
            }
        }
    }

    /// Reads what is new. A file that vanishes meanwhile belonged to an epoch that has been compacted.
    pub(super) fn refresh(&mut self) -> Result<()> {
        let mut round = 0;
        loop {
            let Err(error) = self.catch_up() else { return Ok(()) };
            (self.loaded, round) = (false, round + 1);
            if !error.is_missing() || round > 6 {
                return Err(error);
            }
            self.disk.pause(round * round * 3);
        }
    }

    fn staged(&self, nonce: u64) -> PathBuf {
        self.epoch_dir(self.now.epoch).join(format!("next-{nonce:016x}"))
    }

    /// Puts the next epoch in place, whoever began the rotation.
    fn finish_rotation(&mut self) -> Result<()> {
        let Some(nonce) = self.rotating else { return Ok(()) };
        let target = self.epoch_dir(self.now.number);
        let moved = self.disk.rename(&self.staged(nonce), &target);
        self.disk.sync_dir(&self.root.join(DIR));
        self.refresh()?;
        if self.rotating == Some(nonce) { moved.on("create", &target) } else { Ok(()) }
    }

    /// Publishes the next entry. False if another client was first; the book is then that client's.
    fn append(&mut self, nonce: u64, what: &str, entry: Entry) -> Result<bool> {
        if self.rotating.is_some() {
            return self.finish_rotation().map(|()| false);
        }
        let number = self.now.number + 1;
        let published = self.disk.publish(&self.file(self.now.epoch, number), &self.labelled(nonce, what, &entry));
        if matches!(published, Ok(true)) && self.check_base().is_ok() {
            self.disk.sync_dir(&self.epoch_dir(self.now.epoch));
            self.now.step(nonce);
            match entry {
                Entry::Change(change) => self.now.book.apply(*change),
                Entry::Rotate => self.rotating = Some(nonce),
            }
            return Ok(true);
        }
        self.refresh()?;
        let sure = self.now.number >= number && self.now.number - number < REMEMBERED as u64;
        match published {
            _ if self.now.recent.contains(&nonce) => Ok(true),
            Ok(true) if !sure => Err(Error::system("cannot tell whether the last change to the registry was recorded")),
            Err(error) if self.now.number < number => Err(error),
            _ => Ok(false),
        }
    }

    pub(super) fn commit(&mut self, what: &str, change: Change) -> Result<bool> {
        self.append(self.disk.random(), what, Entry::Change(Box::new(change)))
    }

    /// Starts a new epoch if this one has `least` entries, and removes the earlier ones.
    pub(super) fn compact(&mut self, least: u64) -> Result<()> {
        self.refresh()?;
        self.finish_rotation()?;
        if self.now.number - self.now.epoch >= least {
            let (nonce, mut next) = (self.disk.random(), self.now.clone());
            next.step(nonce);
            next.epoch = next.number;
            let staged = self.staged(nonce);
            match self.stage(&staged, nonce, &next) {
                Err(error) if error.is_missing() => return Ok(()),
                staging => staging.inspect_err(|_| drop(self.disk.remove_tree(&staged)))?,
            }
            // After an error the entry may yet be there, so the staged epoch must stay.
            if !self.append(nonce, "rotate", Entry::Rotate)? {
                let _ = self.disk.remove_tree(&staged);
            }
            self.finish_rotation()?;
            self.write_index();
        }
        let epochs = self.disk.names(&self.root.join(DIR))?.into_iter().filter_map(|name| name.parse().ok());
        for old in epochs.filter(|&epoch: &u64| epoch < self.now.epoch) {
            self.disk.dismantle(&self.epoch_dir(old), &self.file(old, old));
        }
        Ok(())
    }
}
