//! What a request takes from the process that makes it.

use std::path::PathBuf;

use crate::{
    config::{Config, Layer},
    model::{Context, Result, error::refuse},
    registry::Environment,
};

/// Where and how a request is made.
#[derive(Clone)]
pub(crate) struct Caller {
    /// The configuration files, lowest first.
    pub(crate) files: Vec<Layer>,
    /// The last of them was named with `--config`.
    pub(crate) names_a_file: bool,
    pub(crate) flags: Layer,
    pub(crate) env: Environment,
    pub(crate) dir: PathBuf,
    pub(crate) umask: u32,
    /// Gives the bytes of the worker's binary.
    pub(crate) worker: fn() -> Result<Vec<u8>>,
}

impl Caller {
    pub(crate) fn config(&self, personal: &[Layer]) -> Result<Config> {
        let own = personal
            .iter()
            .filter(|layer| **layer != self.flags)
            .chain([&self.flags])
            .filter(|layer| !layer.is_empty());
        Config::new(self.files.iter().chain(own).cloned().collect())
    }

    pub(crate) fn workdir(&self, config: &Config) -> Result<PathBuf> {
        let dir: PathBuf = self.dir.join(config.settings.workdir.as_deref().unwrap_or_default()).components().collect();
        if !dir.is_dir() {
            refuse!("--workdir: {} is not a directory", dir.display());
        }
        Ok(dir)
    }
}

/// The process's umask. Kernels before 4.7 tell it only to one who sets it.
pub(crate) fn umask() -> Result<u32> {
    let status = std::fs::read_to_string("/proc/self/status").doing(|| "read /proc/self/status")?;
    let listed = status.lines().find_map(|line| u32::from_str_radix(line.strip_prefix("Umask:")?.trim(), 8).ok());
    Ok(listed.unwrap_or_else(|| {
        let mask = nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o077));
        nix::sys::stat::umask(mask);
        mask.bits()
    }))
}
