//! Tells a job that ran out of memory from one that failed otherwise.

use std::{fs, path::PathBuf};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::process::Exit;

/// What common runtimes print when an allocation is refused.
const REFUSED: [&str; 8] = [
    "MemoryError",
    "std::bad_alloc",
    "cannot allocate",
    "Cannot allocate memory",
    "Unable to allocate",
    "memory allocation of",
    "memory exhausted",
    "Out of memory",
];

pub(super) struct MemoryWatch {
    /// A file with the line `oom_kill N`.
    counter: PathBuf,
    /// Kills that have been put down to a job, or came before any.
    explained: u64,
    /// The scheduler enforces memory with `ulimit`, so running out looks like an ordinary exit.
    has_ulimit: bool,
}

fn kills(counter: &PathBuf) -> Option<u64> {
    fs::read_to_string(counter).ok()?.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
}

impl MemoryWatch {
    pub(super) fn new() -> Self {
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let files = |line: &str| {
            let (mount, file, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
                [_, "", path] => ("/sys/fs/cgroup", "memory.events", path),
                [_, "memory", path] => ("/sys/fs/cgroup/memory", "memory.oom_control", path),
                _ => return Vec::new(),
            };
            PathBuf::from(format!("{mount}{path}")).ancestors().take(4).map(|dir| dir.join(file)).collect()
        };
        let counter =
            groups.lines().flat_map(files).find(|file| kills(file).is_some()).unwrap_or("/proc/vmstat".into());
        let is_limited = |resource| getrlimit(resource).is_ok_and(|(soft, _)| soft != RLIM_INFINITY);
        let has_ulimit = is_limited(Resource::RLIMIT_AS) || is_limited(Resource::RLIMIT_DATA);
        Self { explained: kills(&counter).unwrap_or(0), counter, has_ulimit }
    }

    /// For a job that has failed.
    pub(super) fn ran_out(&mut self, exit: &Exit, stderr_end: &str) -> bool {
        if exit.fatal_signal() == Some(nix::libc::SIGKILL)
            && kills(&self.counter).is_some_and(|now| now > self.explained)
        {
            self.explained += 1;
            return true;
        }
        self.has_ulimit && REFUSED.iter().any(|words| stderr_end.contains(words))
    }
}

/// MiB for each job, where Slurm says what it gave.
pub(super) fn granted(slots: u32) -> Option<u64> {
    let number = |name| std::env::var(name).ok()?.parse::<u64>().ok();
    let by_cpu = || number("SLURM_MEM_PER_CPU")?.checked_mul(number("SLURM_CPUS_ON_NODE")?);
    number("SLURM_MEM_PER_NODE").or_else(by_cpu).map(|total| total / u64::from(slots)).filter(|&amount| amount > 0)
}
