//! A network filesystem in memory, with its faults, and the clock.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    io::{self, ErrorKind, Write},
    path::Path,
    sync::{Arc, Mutex},
};

use super::{LAG, with};
use crate::{
    model::Millis,
    registry::machine::{Machine, Sink, Source},
};

/// A process. Each is on a host of its own, and 0 sees everything at once and meets no fault.
pub(super) type Actor = u32;

#[derive(Default)]
pub(super) struct Contents {
    bytes: Vec<u8>,
    writer: Actor,
    /// Lengths, and when other hosts get to see the file up to each.
    arrivals: Vec<(usize, Millis)>,
}

impl Contents {
    fn arrived(&self, now: Millis) -> usize {
        self.arrivals.iter().filter(|(_, at)| *at <= now).map(|(length, _)| *length).max().unwrap_or(0)
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// What its node had not sent yet becomes zeros. Returns how much is left.
    pub(super) fn crash(&mut self, now: Millis) -> usize {
        let kept = self.arrived(now);
        self.bytes[kept..].fill(0);
        kept
    }
}

pub(super) type File = Arc<Mutex<Contents>>;

#[derive(Clone)]
struct Name {
    /// `None` for a directory.
    file: Option<File>,
    maker: Actor,
    shows_at: Millis,
}

#[derive(Default)]
pub(super) struct Filesystem {
    names: BTreeMap<String, Name>,
    pub(super) journals: BTreeMap<Actor, File>,
    pub(super) full_until: Millis,
    pub(super) dead: BTreeSet<Actor>,
    pub(super) rigged: Rigged,
}

/// Faults that a scenario sets, where chance would seldom bring them together.
#[derive(Default)]
pub(super) struct Rigged {
    /// Happens once, just before the next link is made.
    pub(super) before_link: Option<fn()>,
    pub(super) links_report_failure: bool,
    /// The removal of a tree stops short of its temporary files.
    pub(super) spares_temporaries: bool,
    pub(super) hides_notices: bool,
}

impl Filesystem {
    pub(super) fn new() -> Self {
        Self { names: [(String::new(), Name { file: None, maker: 0, shows_at: 0 })].into(), ..Self::default() }
    }

    pub(super) fn files(&self) -> Vec<&str> {
        self.names.iter().filter(|(_, name)| name.file.is_some()).map(|(path, _)| path.as_str()).collect()
    }

    fn below(&self, dir: &str) -> impl Iterator<Item = (&String, &Name)> {
        self.names.range(format!("{dir}/")..format!("{dir}0"))
    }
}

fn key(path: &Path) -> &str {
    path.to_str().unwrap().trim_end_matches('/')
}

fn fail<T>(kind: ErrorKind) -> io::Result<T> {
    Err(kind.into())
}

#[derive(Clone, Copy)]
pub(super) struct Host(pub(super) Actor);

impl Host {
    /// Before each call the process may be killed, or be overtaken by others.
    pub(super) fn enter(self) -> io::Result<()> {
        if self.0 != 0 {
            super::events::meddle(self.0);
        }
        if with(|world| world.disk.dead.contains(&self.0)) { fail(ErrorKind::Other) } else { Ok(()) }
    }

    fn strikes(self, per_mille: u32) -> bool {
        self.0 != 0 && with(|world| world.strikes(per_mille))
    }

    fn enter_to_read(self) -> io::Result<()> {
        self.enter()?;
        if self.strikes(10) { fail(ErrorKind::StaleNetworkFileHandle) } else { Ok(()) }
    }

    fn arrival(self, per_mille: u32) -> Millis {
        if self.strikes(per_mille) { with(|world| world.now + world.rng.u64(..LAG)) } else { 0 }
    }

    fn sees(self, name: &Name, now: Millis) -> bool {
        self.0 == 0 || name.maker == self.0 || name.shows_at <= now
    }

    fn find(self, path: &Path) -> io::Result<Name> {
        with(|world| world.disk.names.get(key(path)).filter(|name| self.sees(name, world.now)).cloned())
            .ok_or(ErrorKind::NotFound.into())
    }

    fn add(self, path: &Path, file: Option<File>) -> io::Result<()> {
        let is_hidden = with(|world| world.disk.rigged.hides_notices) && key(path).contains("/control/");
        let name = Name { file, maker: self.0, shows_at: if is_hidden { Millis::MAX } else { self.arrival(30) } };
        with(|world| match &mut world.disk {
            disk if disk.names.contains_key(key(path)) => fail(ErrorKind::AlreadyExists),
            disk if !disk.names.contains_key(key(path.parent().unwrap())) => fail(ErrorKind::NotFound),
            disk if disk.full_until > world.now => fail(ErrorKind::StorageFull),
            disk => {
                disk.names.insert(key(path).into(), name);
                Ok(())
            }
        })
    }
}

struct Handle(Host, File);

impl Source for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.1.lock().unwrap().bytes.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.enter_to_read()?;
        let now = with(|world| world.now);
        let file = self.1.lock().unwrap();
        let rest = file.bytes.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        if ![0, file.writer].contains(&self.0.0) {
            buffer[file.arrived(now).saturating_sub(offset as usize).min(count)..count].fill(0);
        }
        Ok(count)
    }
}

impl Write for Handle {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.enter()?;
        if with(|world| world.disk.full_until > world.now) {
            return fail(ErrorKind::StorageFull);
        }
        let count = if self.0.strikes(50) { bytes.len().div_ceil(2) } else { bytes.len() };
        let arrival = self.0.arrival(400);
        let mut file = self.1.lock().unwrap();
        file.bytes.extend(&bytes[..count]);
        let arrival = (file.bytes.len(), file.arrivals.last().map_or(0, |(_, at)| *at).max(arrival));
        file.arrivals.push(arrival);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Handle {
    fn sync(&mut self) -> io::Result<()> {
        self.0.enter()?;
        let mut file = self.1.lock().unwrap();
        file.arrivals = vec![(file.bytes.len(), 0)];
        Ok(())
    }
}

impl Machine for Host {
    fn open(&self, path: &Path) -> io::Result<Box<dyn Source>> {
        self.enter_to_read()?;
        Ok(Box::new(Handle(*self, self.find(path)?.file.ok_or(ErrorKind::IsADirectory)?)))
    }

    fn create(&self, path: &Path, _: u32) -> io::Result<Box<dyn Sink>> {
        self.enter()?;
        let file = File::new(Mutex::new(Contents { writer: self.0, ..Contents::default() }));
        self.add(path, Some(file.clone()))?;
        if key(path).ends_with(".journal") {
            with(|world| world.disk.journals.insert(self.0, file.clone()));
        }
        Ok(Box::new(Handle(*self, file)))
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.enter()?;
        if let Some(overtake) = with(|world| world.disk.rigged.before_link.take()) {
            overtake();
        }
        self.add(to, self.find(from)?.file)?;
        // The reply to the first request was lost, and the second found the name taken.
        let is_misreported = with(|world| world.disk.rigged.links_report_failure) || self.strikes(50);
        if is_misreported { fail(ErrorKind::AlreadyExists) } else { Ok(()) }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.enter()?;
        let (name, from, to) = (self.find(from)?, key(from), key(to));
        with(|world| {
            let disk = &mut world.disk;
            if disk.below(to).next().is_some() {
                return fail(ErrorKind::DirectoryNotEmpty);
            }
            let moved: Vec<_> = disk
                .below(from)
                .map(|(path, name)| (path.clone(), name.clone()))
                .chain([(from.into(), name)])
                .collect();
            for (path, name) in moved {
                disk.names.remove(&path);
                disk.names.insert(path.replacen(from, to, 1), name);
            }
            Ok(())
        })
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.enter()?;
        with(|world| match world.disk.names.get(key(path)) {
            None => fail(ErrorKind::NotFound),
            Some(Name { file: None, .. }) => fail(ErrorKind::IsADirectory),
            Some(_) => {
                world.disk.names.remove(key(path));
                Ok(())
            }
        })
    }

    /// One name at a time, and in no particular order, as others go on working there.
    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        self.enter()?;
        let mut paths: Vec<_> =
            with(|world| world.disk.below(key(path)).map(|(path, name)| (name.file.is_none(), path.clone())).collect());
        if with(|world| world.disk.rigged.spares_temporaries) {
            paths.retain(|(_, path)| !path.contains("/tmp-"));
        }
        with(|world| world.rng.shuffle(&mut paths));
        paths.sort_by_key(|(is_dir, path)| is_dir.then(|| Reverse(path.len())));
        for path in paths.into_iter().map(|(_, path)| path).chain([key(path).into()]) {
            self.enter()?;
            with(|world| {
                let is_empty = world.disk.below(&path).next().is_none();
                if is_empty { Ok(world.disk.names.remove(&path)) } else { fail(ErrorKind::DirectoryNotEmpty) }
            })?;
        }
        Ok(())
    }

    fn make_dir(&self, path: &Path) -> io::Result<()> {
        self.enter()?;
        self.add(path, None)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        self.enter_to_read()?;
        self.find(path)?;
        Ok(with(|world| {
            let seen = world.disk.below(key(path)).filter(|(_, name)| self.sees(name, world.now));
            seen.map(|(below, _)| &below[key(path).len() + 1..])
                .filter(|name| !name.contains('/'))
                .map(String::from)
                .collect()
        }))
    }

    fn sync_dir(&self, _: &Path) {}

    fn now(&self) -> Millis {
        with(|world| {
            world.now += 1;
            world.now
        })
    }

    fn pause(&self, length: Millis) {
        with(|world| world.now += length);
    }

    fn random(&self) -> u64 {
        with(|world| world.rng.u64(..))
    }
}
