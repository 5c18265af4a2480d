//! Reading and publishing files in ways that hold on network filesystems.

use std::{
    io::{self, ErrorKind, Write},
    ops::Deref,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::de::DeserializeOwned;

use super::{
    codec,
    machine::{Machine, Real, Source},
};
use crate::model::{Context, Result};

/// How often a stale handle or a cached "no such file" is tried again.
const TRIES: u64 = 4;
/// Whatever the umask, nobody else may write: the owner runs what a registry holds.
pub(super) const SHARED: u32 = 0o644;
pub(super) const PRIVATE: u32 = 0o600;
pub(super) const TEMPORARY: &str = "tmp-";

#[derive(Clone)]
pub(crate) struct Disk(pub(crate) Arc<dyn Machine>);

impl Deref for Disk {
    type Target = dyn Machine;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

/// An open file that opens itself again if its handle goes stale.
pub(crate) struct Reader {
    disk: Disk,
    source: Box<dyn Source>,
    pub(super) path: PathBuf,
}

fn again_if_stale<T>(mut action: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 1..TRIES {
        match action() {
            Err(error) if matches!(error.kind(), ErrorKind::StaleNetworkFileHandle | ErrorKind::Interrupted) => {}
            result => return result,
        }
    }
    action()
}

impl Reader {
    fn with<T>(&mut self, mut action: impl FnMut(&dyn Source) -> io::Result<T>) -> Result<T> {
        let mut first = true;
        let result = again_if_stale(|| {
            if !std::mem::take(&mut first) {
                self.source = self.disk.0.open(&self.path)?;
            }
            action(&*self.source)
        });
        result.on("read", &self.path)
    }

    pub(super) fn size(&mut self) -> Result<u64> {
        self.with(|source| source.size())
    }

    /// Shorter than asked only at the end of the file.
    pub(super) fn read(&mut self, offset: u64, length: u64) -> Result<Vec<u8>> {
        // A length can come from a damaged file, so a large one is checked before memory is taken for it.
        let length = if length > 1 << 18 { length.min(self.size()?.saturating_sub(offset)) } else { length };
        let (mut bytes, mut filled) = (vec![0; length as usize], 0);
        while filled < bytes.len() {
            match self.with(|source| source.read_at(&mut bytes[filled..], offset.saturating_add(filled as u64)))? {
                0 => break,
                count => filled += count,
            }
        }
        bytes.truncate(filled);
        Ok(bytes)
    }
}

impl Disk {
    pub(crate) fn real() -> Self {
        Self(Arc::new(Real))
    }

    /// For a file that may not exist, or not yet.
    pub(super) fn peek(&self, path: &Path) -> Result<Option<Reader>> {
        match again_if_stale(|| self.0.open(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            result => Ok(Some(Reader { source: result.on("open", path)?, disk: self.clone(), path: path.into() })),
        }
    }

    /// For a file that is known to have been written. Listing its directory drops a cached "no such file".
    pub(super) fn reader(&self, path: &Path) -> Result<Reader> {
        for round in 0..TRIES {
            if let Some(reader) = self.peek(path)? {
                return Ok(reader);
            }
            if self.0.list(path.parent().unwrap_or(path)).is_err() {
                break;
            }
            self.pause(round * 5);
        }
        Err(io::Error::from(nix::Error::ENOENT)).on("open", path)
    }

    pub(super) fn read(&self, path: &Path) -> Result<Vec<u8>> {
        self.reader(path)?.read(0, u64::MAX)
    }

    pub(super) fn load<T: DeserializeOwned>(&self, path: &Path) -> Result<T> {
        Ok(codec::unframe(&self.read(path)?, path)?.0)
    }

    pub(super) fn names(&self, dir: &Path) -> Result<Vec<String>> {
        again_if_stale(|| self.list(dir)).on("list", dir)
    }

    /// The highest name in a directory that is a number.
    pub(super) fn highest(&self, dir: &Path) -> Result<Option<u64>> {
        Ok(self.names(dir)?.iter().filter_map(|name| name.parse().ok()).max())
    }

    pub(super) fn ensure_dir(&self, path: &Path) -> Result<()> {
        match self.make_dir(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            result => result.on("create", path),
        }
    }

    /// Writes and syncs a new file, or leaves none.
    pub(super) fn write_new(&self, path: &Path, mode: u32, bytes: &[u8]) -> Result<()> {
        let mut sink = self.create(path, mode).on("create", path)?;
        let result = sink.write_all(bytes).and_then(|()| sink.sync());
        result.on("write", path).inspect_err(|_| drop(self.remove_file(path)))
    }

    pub(super) fn temporary(&self, beside: &Path) -> PathBuf {
        beside.with_file_name(format!("{TEMPORARY}{:016x}", self.random()))
    }

    /// Gives `bytes` the name `path` if that is free. They must differ from any rival's, as they tell who won.
    pub(super) fn publish(&self, path: &Path, bytes: &[u8]) -> Result<bool> {
        let temporary = self.temporary(path);
        self.write_new(&temporary, SHARED, bytes)?;
        let linked = self.link(&temporary, path);
        let _ = self.remove_file(&temporary);
        // NFS can report a failure, even "exists", for a link that it made.
        match linked.map_err(|error| (self.read(path), error)) {
            Ok(()) => Ok(true),
            Err((Ok(found), _)) => Ok(found == bytes),
            Err((_, error)) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            Err((_, error)) => Err(error).on("make the hard link", path),
        }
    }

    /// Removes a directory, and before anything else in it the file by which readers know that it is whole.
    pub(super) fn dismantle(&self, dir: &Path, keystone: &Path) {
        if self.remove_file(keystone).err().is_none_or(|error| error.kind() == ErrorKind::NotFound) {
            let _ = self.remove_tree(dir);
        }
    }

    /// What [`Self::cache`] has left, if it is there and whole.
    pub(super) fn cached<T: DeserializeOwned>(&self, path: &Path) -> Option<T> {
        let bytes = self.peek(path).ok()??.read(0, u64::MAX).ok()?;
        Some(codec::unframe(&bytes, path).ok()?.0)
    }

    /// Replaces a file that is only a cache, so a failure does not matter.
    pub(super) fn cache(&self, path: &Path, bytes: &[u8]) {
        let temporary = self.temporary(path);
        let written = self.create(&temporary, SHARED).and_then(|mut sink| sink.write_all(bytes));
        if written.and_then(|()| self.rename(&temporary, path)).is_err() {
            let _ = self.remove_file(&temporary);
        }
    }
}
