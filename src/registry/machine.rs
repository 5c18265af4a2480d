//! Everything that the registry asks of the outside world, so that a simulation can stand in for it.

use std::{
    fs::{self, File},
    hash::{BuildHasher, RandomState},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt},
    path::Path,
    time::{Duration, SystemTime},
};

use crate::model::Millis;

pub(crate) trait Source: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
}

pub(crate) trait Sink: Write + Send {
    fn sync(&mut self) -> io::Result<()>;
}

pub(crate) trait Machine: Send + Sync {
    fn open(&self, path: &Path) -> io::Result<Box<dyn Source>>;
    /// Fails if the file exists. The umask applies to `mode`.
    fn create(&self, path: &Path, mode: u32) -> io::Result<Box<dyn Sink>>;
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    fn remove_tree(&self, path: &Path) -> io::Result<()>;
    fn make_dir(&self, path: &Path) -> io::Result<()>;
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;
    /// Makes a directory's new names outlast a power cut, where the filesystem can.
    fn sync_dir(&self, path: &Path);
    fn now(&self) -> Millis;
    fn pause(&self, length: Millis);
    fn random(&self) -> u64;
}

pub(crate) struct Real;

impl Source for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }
}

impl Sink for File {
    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}

pub(crate) fn now() -> Millis {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as Millis)
}

/// The standard library seeds this from the kernel, so workers that start together draw different numbers.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

pub(crate) fn host_name() -> String {
    nix::unistd::gethostname().map_or_else(|_| "localhost".into(), |name| name.to_string_lossy().into_owned())
}

/// Whether `path` is on a filesystem known to belong to this host alone.
pub(crate) fn is_local_disk(path: &Path) -> bool {
    // ext2 to ext4, XFS, Btrfs, tmpfs, overlayfs, ZFS, F2FS, ramfs, bcachefs.
    const LOCAL: [u32; 9] = [
        0xef53,
        0x5846_5342,
        0x9123_683e,
        0x0102_1994,
        0x794c_7630,
        0x2fc1_2fc1,
        0xf2f5_2010,
        0x8584_58f6,
        0xca45_1a4e,
    ];
    let found = path.ancestors().find_map(|dir| nix::sys::statfs::statfs(dir).ok());
    found.is_some_and(|found| LOCAL.contains(&(found.filesystem_type().0 as u32)))
}

impl Machine for Real {
    fn open(&self, path: &Path) -> io::Result<Box<dyn Source>> {
        Ok(Box::new(File::open(path)?))
    }

    fn create(&self, path: &Path, mode: u32) -> io::Result<Box<dyn Sink>> {
        Ok(Box::new(File::options().write(true).create_new(true).mode(mode).open(path)?))
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir_all(path)
    }

    fn make_dir(&self, path: &Path) -> io::Result<()> {
        fs::DirBuilder::new().mode(0o755).create(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn sync_dir(&self, path: &Path) {
        // Network filesystems make names durable at once, and some refuse to sync a directory.
        let _ = File::open(path).and_then(|dir| dir.sync_all());
    }

    fn now(&self) -> Millis {
        now()
    }

    fn pause(&self, length: Millis) {
        std::thread::sleep(Duration::from_millis(length));
    }

    fn random(&self) -> u64 {
        random()
    }
}
