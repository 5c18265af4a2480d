//! Finds configuration files and templates on disk.

use std::{
    env,
    ffi::OsStr,
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Component, Path, PathBuf},
};

use super::{Layer, text};
use crate::model::{Error, Result, error::refuse};

pub(crate) const PROJECT_FILE: &str = "qsweep.toml";
const MAX_TEXT_FILE: u64 = 256 << 20;

/// Reads a file, or stdin for `-`, that the user named.
pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    use io::Read;
    let mut bytes = Vec::new();
    let source: io::Result<Box<dyn Read>> =
        if path == Path::new("-") { Ok(Box::new(io::stdin())) } else { fs::File::open(path).map(|f| Box::new(f) as _) };
    match source.and_then(|source| source.take(MAX_TEXT_FILE + 1).read_to_end(&mut bytes)) {
        Err(error) => refuse!("cannot read {}: {error}", path.display()),
        Ok(length) if length as u64 > MAX_TEXT_FILE => refuse!("{} is over the limit of 256 MiB", path.display()),
        Ok(_) => Ok(bytes),
    }
}

pub(crate) fn read_text(path: &Path) -> Result<String> {
    text::decode(&read_bytes(path)?).map_err(|error| Error::input(error).at(path.display()))
}

/// The site's directories and then the user's, lowest first.
fn directories() -> Vec<PathBuf> {
    let site = env::var_os("XDG_CONFIG_DIRS").filter(|dirs| !dirs.is_empty()).unwrap_or("/etc/xdg".into());
    let mut found: Vec<_> = env::split_paths(&site).filter(|dir| dir.is_absolute()).collect();
    found.reverse();
    found.extend(dirs::config_dir());
    found.into_iter().map(|dir| dir.join("qsweep")).collect()
}

/// Files in the current directory are picked up unasked and can run commands, so they must be the user's or root's.
fn in_project(path: &Path) -> Result<bool> {
    let Ok(metadata) = fs::metadata(path) else { return Ok(false) };
    if ![0, nix::unistd::geteuid().as_raw()].contains(&metadata.uid()) {
        let problem = format!(
            "{} is owned by another user (uid {}) and could run commands as you",
            path.display(),
            metadata.uid()
        );
        return Err(Error::input(problem).hint("read it, then work from a copy of your own in another directory"));
    }
    Ok(true)
}

/// The site's layers, the user's, the project's and the one given with `--config`.
pub(crate) fn layers(explicit: Option<&Path>) -> Result<Vec<Layer>> {
    let mut paths: Vec<_> = directories().iter().map(|dir| dir.join("config.toml")).filter(|p| p.exists()).collect();
    if in_project(Path::new(PROJECT_FILE))? {
        paths.push(PROJECT_FILE.into());
    }
    paths.extend(explicit.map(Path::to_path_buf));
    paths.iter().map(|path| Ok(Layer::file(&path.to_string_lossy(), read_text(path)?))).collect()
}

/// A replacement for the built-in template of that name, from the highest place that has one.
pub(crate) fn template(name: &str) -> Result<Option<PathBuf>> {
    let relative = PathBuf::from(format!("templates/{name}.j2"));
    if in_project(&relative)? {
        return Ok(Some(relative));
    }
    Ok(directories().iter().rev().map(|dir| dir.join(&relative)).find(|path| path.exists()))
}

/// Whether `path` is `dir` or below it, by their spelling.
pub(crate) fn is_within(path: &Path, dir: &Path) -> bool {
    path.strip_prefix(dir).is_ok_and(|rest| rest.components().all(|part| part != Component::ParentDir))
}

/// The executable that `program` names, given the value of `PATH`.
pub(crate) fn executable(program: &str, path: Option<&OsStr>) -> Option<PathBuf> {
    let runs = |file: &PathBuf| fs::metadata(file).is_ok_and(|found| found.is_file() && found.mode() & 0o111 != 0);
    if program.contains('/') {
        return Some(program.into()).filter(runs);
    }
    env::split_paths(path.unwrap_or("/usr/bin:/bin".as_ref())).map(|dir| dir.join(program)).find(runs)
}
