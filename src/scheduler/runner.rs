//! Runs the scheduler's commands, here or over SSH, and never waits for ever.

use std::{
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    config::{Settings, search},
    model::{Millis, units, words},
    registry::Environment,
};

const MAX_REPLY: u64 = 1 << 30;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Call {
    pub(crate) argv: Vec<String>,
    pub(crate) stdin: String,
    pub(crate) env: Vec<(&'static str, String)>,
}

impl Call {
    pub(crate) fn new<S: Into<String>>(argv: impl IntoIterator<Item = S>) -> Self {
        Self { argv: argv.into_iter().map(Into::into).collect(), ..Self::default() }
    }

    pub(crate) fn args<S: Into<String>>(mut self, args: impl IntoIterator<Item = S>) -> Self {
        self.argv.extend(args.into_iter().map(Into::into));
        self
    }

    pub(crate) fn stdin(self, text: &str) -> Self {
        Self { stdin: text.into(), ..self }
    }

    pub(crate) fn env(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.env.push((name, value.into()));
        self
    }

    /// As many calls as it takes to keep each command line short.
    pub(super) fn for_each_batch_of(&self, words: Vec<String>) -> Vec<Self> {
        words.chunks(500).map(|words| self.clone().args(words)).collect()
    }

    /// The same call on another host.
    pub(super) fn over_ssh(self, settings: &Settings, host: &str) -> Self {
        let variables = self.env.iter().map(|(name, value)| format!("{name}={value}"));
        let remote = words::quote_all(["env".into()].into_iter().chain(variables).chain(self.argv));
        Self::new(&settings.ssh.command.0).args([host, &remote]).stdin(&self.stdin)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum End {
    Exit(i32),
    /// By a signal or the time limit: what it had done by then is unknown.
    Killed,
    NotStarted,
}

#[derive(Debug, Clone)]
pub(crate) struct Reply {
    pub(crate) program: String,
    pub(crate) end: End,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Reply {
    pub(crate) fn ok(&self) -> bool {
        self.end == End::Exit(0)
    }

    /// It succeeded and said nothing. A wrapper can lose the exit code of a command that complained.
    pub(super) fn is_silent(&self) -> bool {
        self.ok() && self.stdout.trim().is_empty() && self.stderr.trim().is_empty()
    }

    pub(crate) fn says(&self, words: &str) -> bool {
        self.stdout.contains(words) || self.stderr.contains(words)
    }

    /// Stdout, if the command succeeded.
    pub(super) fn output(self) -> Option<String> {
        self.ok().then_some(self.stdout)
    }

    /// One line on why this is not the reply hoped for.
    pub(crate) fn problem(&self) -> String {
        let text = if self.stderr.trim().is_empty() || (self.ok() && !self.stdout.trim().is_empty()) {
            &self.stdout
        } else {
            &self.stderr
        };
        let mut lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        lines.dedup();
        let said = words::printable(&words::shorten(&lines[lines.len().saturating_sub(4)..].join("; "), 600));
        match self.end {
            End::Exit(0) => format!("{} gave a reply that qsweep cannot read: {said:?}", self.program),
            End::Exit(code) if said.is_empty() => format!("{} exited with {code} and said nothing", self.program),
            End::Killed if said.is_empty() => format!("{} was killed", self.program),
            _ if said.contains(&self.program) => said,
            _ => format!("{}: {said}", self.program),
        }
    }
}

/// How commands are run.
#[derive(Clone)]
pub(crate) struct Runner {
    pub(crate) env: Environment,
    pub(crate) dir: Option<PathBuf>,
    pub(crate) timeout: Millis,
}

impl Runner {
    pub(crate) fn here(timeout: Millis) -> Self {
        Self { env: Environment::current(), dir: None, timeout }
    }

    /// This process's `PATH` goes first, since a saved one may name what has since been replaced.
    pub(super) fn find(&self, program: &str) -> Option<PathBuf> {
        let found = search::executable(program, std::env::var_os("PATH").as_deref());
        found
            .or_else(|| search::executable(program, self.env.get("PATH")))
            .and_then(|path| std::path::absolute(path).ok())
    }

    pub(crate) fn run(&self, call: &Call) -> Reply {
        let program = call.argv.first().cloned().unwrap_or_default();
        let name = program.rsplit('/').next().unwrap_or_default().to_owned();
        let mut reply = Reply { program: name, end: End::NotStarted, stdout: String::new(), stderr: String::new() };
        tracing::debug!("running {}", words::quote_all(&call.argv));
        match (self.find(&program), tokio::runtime::Builder::new_current_thread().enable_all().build()) {
            (None, _) => reply.stderr = format!("{program} was not found on PATH"),
            (_, Err(error)) => reply.stderr = format!("cannot run {program}: {error}"),
            (Some(path), Ok(runtime)) => {
                if let Err(error) = runtime.block_on(self.converse(&path, call, &mut reply)) {
                    reply.stderr = format!("cannot run {program}: {error}");
                }
            }
        }
        let said = words::shorten(format!("{}{}", reply.stdout, reply.stderr).trim_end(), 4000);
        let end = if let End::Exit(code) = reply.end { format!("exited with {code}") } else { "failed".into() };
        tracing::debug!("{} {end}{}{said}", reply.program, if said.is_empty() { "" } else { ":\n" });
        reply
    }

    async fn converse(&self, path: &Path, call: &Call, reply: &mut Reply) -> std::io::Result<()> {
        let mut command = tokio::process::Command::new(path);
        command.args(call.argv.iter().skip(1)).env_clear().envs(&self.env.0).envs(call.env.iter().cloned());
        // A group of its own keeps Ctrl-C from cutting a submission in two.
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        if let Some(dir) = self.dir.as_ref().filter(|dir| dir.is_dir()) {
            command.current_dir(dir);
        }
        let mut child = command.spawn()?;
        reply.end = End::Killed;
        let group = child.id().map(|pid| Pid::from_raw(pid as i32));
        let (Some(mut stdin), Some(stdout), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Ok(());
        };
        let mut out = Vec::new();
        let mut err = Vec::new();
        let mut status = None;
        let mut stdout = stdout.take(MAX_REPLY);
        let mut stderr = stderr.take(MAX_REPLY);
        let talk = async {
            let feed = async move { stdin.write_all(call.stdin.as_bytes()).await };
            let pipes = async { drop(tokio::join!(feed, stdout.read_to_end(&mut out), stderr.read_to_end(&mut err))) };
            tokio::pin!(pipes);
            tokio::select! {
                () = &mut pipes => status = child.wait().await.ok(),
                ended = child.wait() => {
                    status = ended.ok();
                    // What it left running, such as a shared SSH connection, can hold the pipes open.
                    let _ = tokio::time::timeout(Duration::from_secs(2), pipes).await;
                }
            }
        };
        let _ = tokio::time::timeout(Duration::from_millis(self.timeout), talk).await;
        reply.stdout = String::from_utf8_lossy(&out).into();
        reply.stderr = String::from_utf8_lossy(&err).into();
        match status {
            Some(status) => reply.end = status.code().map_or(End::Killed, End::Exit),
            None => {
                group.into_iter().for_each(|group| _ = killpg(group, Signal::SIGKILL));
                let _ = tokio::time::timeout(Duration::from_secs(1), child.wait()).await;
                reply.stderr +=
                    &format!("\n{} gave no answer within {}", reply.program, units::exact_duration(self.timeout));
            }
        }
        Ok(())
    }
}
