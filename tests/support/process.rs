//! Commands that run while a test goes on, and the processes that they start.

use std::{
    fs,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command},
};

use nix::{
    sys::signal::{self, SigHandler, Signal},
    unistd::Pid,
};
use tempfile::NamedTempFile;

use super::{Output, Project, eventually};

/// A command in the background, killed when this is dropped.
pub struct Client {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// Tests that are started with `&` or `nohup` would otherwise pass ignored signals on.
fn hear_signals(command: &mut Command) {
    let reset = |which| {
        // SAFETY: the default action runs none of this program's code.
        unsafe { signal::signal(which, SigHandler::SigDfl) }.map(drop)
    };
    // SAFETY: signal is async-signal-safe, and nothing is allocated.
    unsafe { command.pre_exec(move || Ok([Signal::SIGINT, Signal::SIGHUP].into_iter().try_for_each(reset)?)) };
}

impl Project {
    /// The command lines of the processes that work in the project's directory or name its registry.
    pub fn processes(&self) -> Vec<String> {
        let registry = self.dir.join(".qsweep").display().to_string();
        let ours = |process: PathBuf| {
            let line = String::from_utf8_lossy(&fs::read(process.join("cmdline")).ok()?).replace('\0', " ");
            (line.contains(&registry) || fs::read_link(process.join("cwd")).ok()? == self.dir).then_some(line)
        };
        fs::read_dir("/proc").unwrap().filter_map(|entry| ours(entry.ok()?.path())).collect()
    }

    /// Waits until the last worker, which can outlive a client by a moment, is gone.
    #[track_caller]
    pub fn await_exits(&self) {
        eventually("the last process ends", || self.processes().is_empty());
    }

    /// Starts one simple command, in a process group of its own as a shell would.
    pub fn start(&self, line: &str) -> Client {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new_in(self.temporary.path()).unwrap());
        let mut command = self.command(&format!("exec {line}"));
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap()).process_group(0);
        hear_signals(&mut command);
        Client { child: command.spawn().unwrap(), stdout, stderr }
    }
}

impl Client {
    /// Signals its whole process group, as a terminal does.
    pub fn signal(&self, which: Signal) {
        signal::killpg(Pid::from_raw(self.child.id() as i32), which).unwrap();
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        fs::read_to_string(&self.stdout).unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for it to end, which must be with `code`.
    #[track_caller]
    pub fn exits(mut self, code: i32) -> Output {
        eventually("the command ends", || self.has_ended());
        let status = self.child.wait().unwrap();
        let stderr = fs::read_to_string(&self.stderr).unwrap();
        assert_eq!(status.code(), Some(code), "{status}\n{stderr}");
        Output { code, stdout: self.stdout(), stderr }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// A zombie is not.
pub fn is_alive(pid: u32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with(['Z', 'X']))
}

#[track_caller]
pub fn signal(pid: u32, which: Signal) {
    signal::kill(Pid::from_raw(pid as i32), which).unwrap();
}
