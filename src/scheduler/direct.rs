//! `local`, `bash` and `ssh`: an allocation is a session of processes that qsweep starts itself.
//!
//! Over SSH the registry's copy of the worker runs [`start`], [`list`] and [`stop`] on the other host.

use std::{
    fs,
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::Path,
    process::{Child, Command, Stdio},
    sync::Mutex,
};

use nix::{
    sys::signal::{Signal, kill, killpg},
    unistd::{Pid, getsid},
};

use super::{
    Cluster, Connection, Listed, Request, Status, Submitted, Target, Traits,
    cluster::ssh_failure,
    dialect::PLAIN,
    runner::{Call, End, Reply},
    survey::Survey,
};
use crate::{
    config::{Kind, search},
    model::{Context, Error, Result, Token},
    registry::{Environment, machine},
};

pub(super) const TRAITS: Traits = Traits {
    lacks: &[
        "mem",
        "nodes",
        "qos",
        "partition",
        "account",
        "constraint",
        "nodelist",
        "exclude",
        "comment",
        "mail_type",
        "mail_user",
        "deadline",
        "nice",
        "asis",
        "details",
    ],
    time_step: 1,
    max_array: 1,
    passes_environment: true,
    has_dependencies: false,
    ..PLAIN
};

/// Every process of a job has this variable: the allocation's token, its worker's pid and a random number.
pub(crate) const WORKER_MARK: &str = "QSWEEP_WORKER";
/// Starts the line of a reply over SSH, among whatever a login prints.
pub(crate) const REPLY_MARK: &str = "qsweep-reply ";

/// Started by this process, which must reap them.
static CHILDREN: Mutex<Vec<Child>> = Mutex::new(Vec::new());

/// This user's processes.
pub(crate) fn processes() -> Result<impl Iterator<Item = Pid>> {
    let me = nix::unistd::geteuid().as_raw();
    let entries = fs::read_dir("/proc").doing(|| "list the processes")?.flatten();
    let pids = entries.filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry)));
    Ok(pids
        .filter(move |(_, entry)| entry.metadata().is_ok_and(|found| found.uid() == me))
        .map(|(pid, _)| Pid::from_raw(pid)))
}

fn strings(pid: Pid, file: &str) -> Vec<String> {
    let bytes = fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
    bytes.split(|&byte| byte == 0).map(|text| String::from_utf8_lossy(text).into()).collect()
}

/// A variable of another process, as it was when that started.
pub(crate) fn variable(pid: Pid, name: &str) -> Option<String> {
    strings(pid, "environ").iter().find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=').map(String::from))
}

/// A zombie is not.
pub(crate) fn is_alive(pid: u32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with(['Z', 'X']))
}

pub(crate) fn kill_with_group(pid: Pid) {
    let _ = killpg(pid, Signal::SIGKILL).or_else(|_| kill(pid, Signal::SIGKILL));
}

/// Runs a job script in a session of its own, so that it outlives the shell. Returns its pid.
pub(crate) fn start(script: &Path, token: Token, env: &Environment) -> Result<u32> {
    let bash = search::executable("bash", env.get("PATH")).and_then(|path| std::path::absolute(path).ok());
    let mut command = Command::new(bash.unwrap_or("/bin/bash".into()));
    command.arg(script).arg(token.to_string()).env_clear().envs(&env.0).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    // SAFETY: setsid is async-signal-safe and touches no memory.
    unsafe { command.pre_exec(|| Ok(nix::unistd::setsid().map(drop)?)) };
    let child = command.spawn().doing(|| "start bash")?;
    let pid = child.id();
    if let Ok(mut children) = CHILDREN.lock() {
        children.push(child);
    }
    Ok(pid)
}

/// The allocations with these tokens on this host. A job that has outlived its worker can never be recorded, so it
/// is killed, and its allocation counts as running until it is gone.
pub(crate) fn list(tokens: &[Token]) -> Result<Vec<Listed>> {
    if let Ok(mut children) = CHILDREN.lock() {
        children.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
    }
    let wanted = |text: &str| text.parse().ok().filter(|token| tokens.contains(token));
    let running =
        |pid: Pid, token: Token| Listed::new(&pid.to_string(), &token.job_name("local"), None, Status::Running);
    let all: Vec<_> = processes()?.collect();
    let mut listed = Vec::new();
    for &pid in all.iter().filter(|&&pid| getsid(Some(pid)) == Ok(pid)) {
        // A script and a worker have their token after a path. Over SSH this very process has it too, but not so.
        let words = strings(pid, "cmdline");
        let token = words.windows(2).filter(|pair| pair[0].starts_with('/')).find_map(|pair| wanted(&pair[1]));
        listed.extend(token.map(|token| running(pid, token)));
    }
    if tokens.iter().all(|token| listed.iter().any(|found| found.token() == Some(*token))) {
        return Ok(listed);
    }
    for pid in all {
        if let Some(mark) = variable(pid, WORKER_MARK)
            && let [token, worker, _] = mark.split(':').collect::<Vec<_>>()[..]
            && let Some(token) = wanted(token)
            && !worker.parse().is_ok_and(is_alive)
        {
            kill_with_group(pid);
            listed.push(running(pid, token));
        }
    }
    Ok(listed)
}

pub(crate) fn stop(ids: &[String]) {
    for pid in ids.iter().filter_map(|id| id.parse().ok()).filter(|&pid| pid > 1).map(Pid::from_raw) {
        // A stopped worker must wake to hear it.
        let _ = killpg(pid, Signal::SIGTERM).and_then(|()| killpg(pid, Signal::SIGCONT));
    }
}

pub(super) struct Direct(pub(super) Connection);

impl Direct {
    /// The host to reach over SSH, or `None` for this one.
    fn remote(&self) -> Result<Option<&str>> {
        match self.0.place.as_deref() {
            Some(host) if self.0.kind == Kind::Ssh => Ok(Some(host)),
            Some(host) if host != machine::host_name() => {
                Err(Error::system(format!("local workers run on {host}, and only there can they be seen or stopped")))
            }
            _ => Ok(None),
        }
    }

    fn ask<T: serde::de::DeserializeOwned>(&self, host: &str, verb: &str, args: Vec<String>) -> Result<T, Reply> {
        let call = Call::new([&*self.0.worker.to_string_lossy(), verb]).args(args);
        let reply = self.0.runner().run(&call.over_ssh(&self.0.settings, host));
        let answer = reply.stdout.lines().find_map(|line| serde_json::from_str(line.split_once(REPLY_MARK)?.1).ok());
        answer.ok_or(Reply { program: host.into(), ..reply })
    }
}

impl Cluster for Direct {
    fn list(&self, tokens: &[Token]) -> Result<Vec<Listed>> {
        match self.remote()? {
            Some(host) => self
                .ask(host, "list", tokens.iter().map(Token::to_string).collect())
                .map_err(|reply| Error::system(reply.problem())),
            None => list(tokens),
        }
    }

    fn submit(&self, request: &Request<'_>) -> Submitted {
        let started = match self.remote() {
            Ok(Some(host)) => self
                .ask(host, "start", vec![request.path.to_string_lossy().into(), request.token.to_string()])
                .map_err(|reply| {
                    let otherwise = if matches!(reply.end, End::Killed | End::Exit(0)) {
                        Submitted::Unclear
                    } else {
                        Submitted::Busy
                    };
                    ssh_failure(&reply).unwrap_or(otherwise)(reply.problem())
                }),
            here => here
                .and_then(|_| start(request.path, request.token, &self.0.env))
                .map_err(|error| Submitted::Unavailable(error.message().into())),
        };
        started.map_or_else(|failure| failure, |pid: u32| Submitted::accepted(pid.to_string()))
    }

    fn cancel(&self, targets: &[Target], only_queued: bool) -> Result<()> {
        let ids: Vec<_> = targets.iter().filter(|_| !only_queued).map(|target| target.id.clone()).collect();
        match self.remote()? {
            Some(host) => self.ask(host, "stop", ids).map_err(|reply| Error::system(reply.problem()))?,
            None => stop(&ids),
        }
        Ok(())
    }

    fn explain(&self, _: &[String], _: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        Some(Vec::new())
    }

    fn survey(&self) -> Survey {
        Survey::default()
    }
}
