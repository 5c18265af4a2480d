//! Where a registry is, whose it is, and the files at its top.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    book::Stored,
    codec,
    disk::{Disk, SHARED, TEMPORARY},
    ledger::{self, Ledger, Snapshot},
    machine,
    plan::{self, Folder, SUBMISSIONS},
    table::Table,
};
use crate::model::{Context, Error, JobId, Ranges, Result, Token, error::refuse};

pub(super) const DATA: &str = "data";
pub(crate) const MANIFEST: &str = "manifest.json";
pub(super) const LISTING: &str = "listing";

#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) disk: Disk,
    pub(crate) root: PathBuf,
    /// On a disk of this host's own, where files show at once and stay readable while open.
    pub(crate) is_local: bool,
}

/// The variables of a `submit`.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Environment(pub(crate) BTreeMap<OsString, OsString>);

impl Environment {
    pub(crate) fn current() -> Self {
        Self(std::env::vars_os().collect())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&OsStr> {
        self.0.get(OsStr::new(name)).map(OsString::as_os_str)
    }

    pub(crate) fn set(&mut self, name: &str, value: impl Into<OsString>) {
        self.0.insert(name.into(), value.into());
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.0.retain(|name, _| keep(&name.to_string_lossy()));
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        codec::frame(&self.0.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect::<Vec<_>>())
    }

    pub(crate) fn load(disk: &Disk, path: &Path) -> Result<Self> {
        let pairs: Vec<(Vec<u8>, Vec<u8>)> = disk.load(path)?;
        Ok(Self(
            pairs
                .iter()
                .map(|(name, value)| (OsStr::from_bytes(name).into(), OsStr::from_bytes(value).into()))
                .collect(),
        ))
    }
}

impl Site {
    pub(crate) fn new(path: &Path) -> Result<Self> {
        let root = std::path::absolute(path)
            .map_err(|error| Error::input(format!("no registry can be at {path:?}: {error}")))?;
        if root.to_str().is_none_or(|text| text.contains(char::is_control)) {
            refuse!(
                "the registry's path {root:?} is not UTF-8 or has a control character, which job scripts cannot hold"
            );
        }
        Ok(Self { disk: Disk::real(), is_local: machine::is_local_disk(&root), root })
    }

    pub(crate) fn exists(&self) -> Result<bool> {
        match self.disk.names(&self.root) {
            Err(error) if error.is(io::ErrorKind::NotFound) => Ok(false),
            Err(error) if error.is(io::ErrorKind::NotADirectory) => {
                refuse!("the registry {} is not a directory", self.root.display())
            }
            names => Ok(names?.iter().any(|name| name == ledger::DIR)),
        }
    }

    /// Whether `dir` looks like a registry, at the cost of one call.
    pub(crate) fn is_registry(dir: &Path) -> bool {
        dir.join(ledger::DIR).is_dir() && dir.join(DATA).is_dir()
    }

    /// A registry holds commands and a binary, so only its owner may act on it.
    pub(crate) fn check_owner(&self) -> Result<()> {
        let me = nix::unistd::geteuid().as_raw();
        let owners =
            ["", ledger::DIR, DATA, SUBMISSIONS].map(|dir| self.root.join(dir).metadata().map(|found| found.uid()));
        match owners.into_iter().flatten().find(|&owner| owner != me) {
            Some(owner) => Err(Error::input(format!(
                "the registry {} is owned by another user (uid {owner})",
                self.root.display()
            ))
            .hint("you can read it, but nothing is run from it or changed in it; name another with --registry")),
            None => Ok(()),
        }
    }

    pub(crate) fn is_bundle(dir: &Path) -> bool {
        dir.join(MANIFEST).exists() && Self::is_registry(dir)
    }

    /// Refuses a registry that is not this user's to change.
    pub(crate) fn check_changeable(&self) -> Result<()> {
        if Self::is_bundle(&self.root) {
            refuse!("{} is a bundle, which can be read and not changed", self.root.display());
        }
        self.check_owner()
    }

    pub(crate) fn is_writable(&self) -> bool {
        use std::os::unix::fs::PermissionsExt;
        let dir = self.root.join(ledger::DIR);
        // Root passes the kernel's check whatever the mode, and should leave a read-only copy alone too.
        nix::unistd::access(&dir, nix::unistd::AccessFlags::W_OK).is_ok()
            && dir.metadata().is_ok_and(|found| found.permissions().mode() & 0o200 != 0)
    }

    pub(super) fn create(&self, first: Snapshot) -> Result<()> {
        // What a client that is making it too, or was killed at that, can have left.
        let ours = |name: &String| match name.as_str() {
            DATA | SUBMISSIONS => self.disk.names(&self.root.join(name)).is_ok_and(|names| names.is_empty()),
            name => [".gitignore", "lost+found"].contains(&name) || name.starts_with(TEMPORARY),
        };
        let names = self.disk.names(&self.root).unwrap_or_default();
        let is_foreign = !names.iter().all(ours);
        if self.exists()? {
            return Ok(());
        }
        if is_foreign {
            let problem = format!("{} is not a registry and is not empty", self.root.display());
            return Err(Error::input(problem).hint("give --registry a new or empty directory"));
        }
        let missing: Vec<_> = self
            .root
            .ancestors()
            .take_while(|dir| self.disk.list(dir).is_err_and(|e| e.kind() == io::ErrorKind::NotFound))
            .collect();
        missing.into_iter().rev().try_for_each(|dir| self.disk.ensure_dir(dir))?;
        [DATA, SUBMISSIONS].into_iter().try_for_each(|dir| self.disk.ensure_dir(&self.root.join(dir)))?;
        // The saved environments must not end up in a repository.
        let _ = self.disk.write_new(&self.root.join(".gitignore"), SHARED, b"*\n");
        Ledger::create(&self.disk, &self.root, first)
    }

    pub(crate) fn data(&self, name: &str) -> PathBuf {
        self.root.join(DATA).join(name)
    }

    pub(crate) fn folder(&self, dir: &str) -> Folder {
        Folder { disk: self.disk.clone(), path: self.root.join(SUBMISSIONS).join(dir) }
    }

    /// For the script and log of an allocation that runs `advance`.
    pub(crate) fn tender_folder(&self, token: Token) -> Folder {
        self.folder(&format!("{token}.advance"))
    }

    pub(crate) fn job_dir(&self, job: JobId) -> PathBuf {
        plan::job_dir(&self.root, job)
    }

    /// Looks only into the directories that exist, since most jobs have none.
    pub(crate) fn remove_job_dirs(&self, jobs: &Ranges) {
        let mut present = (PathBuf::new(), Vec::new());
        for dir in jobs.iter().map(|job| self.job_dir(job)) {
            if let Some(parent) = dir.parent().filter(|parent| *parent != present.0) {
                present = (parent.into(), self.disk.names(parent).unwrap_or_default());
            }
            if present.1.iter().any(|name| dir.ends_with(name)) {
                let _ = self.disk.remove_tree(&dir);
            }
        }
    }

    pub(super) fn table(&self, stored: &Stored) -> Result<Table> {
        Table::open::<()>(self.disk.reader(&self.data(&stored.name))?, stored.size).map(|(table, ())| table)
    }

    /// Whether compaction has replaced a file, as opposed to someone having removed it.
    pub(super) fn has_dropped(&self, stored: &Stored) -> bool {
        let mut ledger = Ledger::new(self.disk.clone(), self.root.clone());
        let kept = |head: &super::book::Head| head.definitions.contains(stored) || head.attempts.contains(stored);
        ledger.refresh().is_err() || !kept(&ledger.now.book.head)
    }

    /// The schedulers' latest listings, which clients share so as to ask less often.
    pub(crate) fn shared_listings<T: DeserializeOwned>(&self) -> Option<T> {
        self.disk.cached(&self.root.join(LISTING))
    }

    pub(crate) fn share_listings(&self, listings: &impl Serialize) {
        self.disk.cache(&self.root.join(LISTING), &codec::frame(listings));
    }

    /// Tries what the registry relies on, in a directory that it removes again.
    pub(crate) fn probe(&self) -> Result<()> {
        let parent = self.root.ancestors().find(|dir| dir.is_dir()).unwrap_or(&self.root);
        let dir = self.disk.temporary(&parent.join("probe"));
        self.disk.make_dir(&dir).on("create", &dir)?;
        let publish = |bytes: &[u8]| self.disk.publish(&dir.join("1"), bytes);
        let outcome = publish(b"first").and_then(|first| Ok(first && !publish(b"second")?));
        let _ = self.disk.remove_tree(&dir);
        outcome?.then_some(()).ok_or_else(|| Error::system("a hard link there replaced an existing file"))
    }
}
