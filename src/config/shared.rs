//! The directories on this host's own disk that `doctor` has seen a scheduler's nodes use. It is only a cache.

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

use super::{Kind, search};

/// Has a line `HOST SCHEDULER DIRECTORY` for each.
fn file() -> Option<PathBuf> {
    Some(dirs::cache_dir()?.join("qsweep/shared-directories"))
}

pub(crate) fn is_known(host: &str, kind: Kind, path: &Path) -> bool {
    let text = file().and_then(|file| fs::read_to_string(file).ok()).unwrap_or_default();
    let lead = format!("{host} {kind} ");
    text.lines().filter_map(|line| line.strip_prefix(&lead)).any(|dir| search::is_within(path, dir.as_ref()))
}

pub(crate) fn note(host: &str, kind: Kind, dir: &Path) -> io::Result<()> {
    let Some(file) = file().filter(|_| !is_known(host, kind, dir)) else { return Ok(()) };
    file.parent().map(fs::create_dir_all).transpose()?;
    let line = format!("{host} {kind} {}\n", dir.display());
    fs::File::options().create(true).append(true).open(file)?.write_all(line.as_bytes())
}
