//! Sees to it that nothing a job started outlives it, even if the worker is killed outright.
//!
//! Each job has a process group of its own, which a scheduler's SIGKILL to the script's group would miss. So a small
//! second process waits for the worker's end of a pipe to close, and then kills what is left.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::{
        fs::{DirBuilderExt, FileExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};

use crate::{
    model::{Context, JobId, Result},
    registry::machine,
    scheduler::direct::{self, WORKER_MARK, kill_with_group},
};

const GROUPS: &str = "groups";

/// A private directory for result files, removed when dropped.
pub(crate) struct Scratch(pub(crate) PathBuf);

impl Scratch {
    /// In the first of `parents` that takes it.
    pub(crate) fn new(parents: &[&Path]) -> Result<Self> {
        let make = |parent: &Path| {
            let dir = std::path::absolute(parent)?.join(format!("qsweep-{:016x}", machine::random()));
            fs::DirBuilder::new().mode(0o700).create(&dir).map(|()| Self(dir))
        };
        let mut made = Err(std::io::ErrorKind::NotFound.into());
        for parent in parents {
            made = made.or_else(|_| make(parent));
        }
        made.doing(|| "make a temporary directory")
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Kills every process that carries the mark, and waits a moment for them to go.
fn kill_marked(mark: &str) {
    for _ in 0..100 {
        let marked = direct::processes()
            .into_iter()
            .flatten()
            .filter(|&pid| direct::variable(pid, WORKER_MARK).as_deref() == Some(mark));
        if marked.map(kill_with_group).count() == 0 {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// What the second process does when the worker has died.
pub(crate) fn clean_up(mark: &str, scratch: &Path) {
    let groups = fs::read(scratch.join(GROUPS)).unwrap_or_default();
    let pids = groups.as_chunks().0.iter().map(|bytes| i32::from_le_bytes(*bytes));
    pids.filter(|&pid| pid > 1).for_each(|pid| _ = killpg(Pid::from_raw(pid), Signal::SIGKILL));
    kill_marked(mark);
    let _ = fs::remove_dir_all(scratch);
}

pub(super) struct Guard {
    mark: String,
    process: Child,
    /// The process group of the job in each slot.
    groups: File,
    /// Lists this process's children, among them whatever jobs have left behind.
    children: Option<File>,
    has_seen_strays: bool,
}

impl Guard {
    pub(super) fn start(mark: &str, scratch: &Scratch) -> Result<Self> {
        let _ = nix::sys::prctl::set_child_subreaper(true);
        let groups = File::create(scratch.0.join(GROUPS)).on("write in", &scratch.0)?;
        // A shell waits in a fraction of the memory. A line on its stdin says that the worker has cleaned up itself.
        let wait = "trap '' HUP INT TERM USR1 USR2 XCPU; read -r line || exec \"$0\" \"$@\"";
        let mut command = Command::new("/bin/sh");
        command.args(["-c", wait]).arg(std::env::current_exe().doing(|| "find the worker's binary")?);
        command.args(["guard", mark]).arg(&scratch.0).stdin(Stdio::piped()).process_group(0);
        let process = command.spawn().doing(|| "start the worker's guard")?;
        let children = File::open(format!("/proc/self/task/{}/children", std::process::id())).ok();
        Ok(Self { mark: mark.into(), process, groups, has_seen_strays: children.is_none(), children })
    }

    pub(super) fn note(&self, slot: usize, group: Option<Pid>) {
        let _ = self.groups.write_at(&group.map_or(0, Pid::as_raw).to_le_bytes(), slot as u64 * 4);
    }

    /// Kills what ended jobs have left running outside their process groups.
    pub(super) fn kill_strays(&mut self, running: &[(JobId, Pid)]) {
        let mut buffer = [0; 8192];
        let length = self.children.as_ref().and_then(|file| file.read_at(&mut buffer, 0).ok()).unwrap_or(0);
        let text = String::from_utf8_lossy(&buffer[..length]);
        let is_known =
            |pid: &Pid| pid.as_raw() as u32 == self.process.id() || running.iter().any(|(_, main)| main == pid);
        for pid in
            text.split_whitespace().filter_map(|pid| pid.parse().ok().map(Pid::from_raw)).filter(|pid| !is_known(pid))
        {
            self.has_seen_strays = true;
            let job = direct::variable(pid, "QSWEEP_JOB_ID").and_then(|id| id.parse::<JobId>().ok());
            if direct::variable(pid, WORKER_MARK).as_ref() == Some(&self.mark)
                && running.iter().all(|(id, _)| Some(*id) != job)
            {
                kill_with_group(pid);
            }
        }
    }

    /// When no job runs any more.
    pub(super) fn dismiss(mut self) {
        if self.has_seen_strays {
            kill_marked(&self.mark);
        }
        let _ = self.process.stdin.take().map(|mut pipe| pipe.write_all(b"\n"));
        let _ = self.process.wait();
    }
}
