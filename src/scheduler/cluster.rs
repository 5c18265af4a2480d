//! A scheduler as the rest of qsweep sees it: a dialect joined to the runner.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use super::{
    Listed, Submitted, Target,
    dialect::{Dialect, dialect},
    direct::Direct,
    environment,
    runner::{Call, End, Reply, Runner},
    survey::Survey,
};
use crate::{
    config::{Kind, Settings, settings::Pattern},
    model::{Error, Resources, Result, Token},
    registry::{Environment, work::Shape},
};

/// One batch to submit.
pub(crate) struct Request<'a> {
    pub(crate) token: Token,
    pub(crate) name: &'a str,
    pub(crate) script: &'a str,
    pub(crate) path: &'a Path,
    pub(crate) workdir: &'a str,
    pub(crate) resources: &'a Resources,
    pub(crate) shape: &'a Shape,
}

pub(crate) trait Cluster {
    /// The user's unfinished jobs, or at least those with these tokens.
    fn list(&self, tokens: &[Token]) -> Result<Vec<Listed>>;
    fn submit(&self, request: &Request<'_>) -> Submitted;
    fn cancel(&self, targets: &[Target], only_queued: bool) -> Result<()>;
    /// What the scheduler remembers of ended jobs; `None` if it keeps no record.
    fn explain(&self, ids: &[String], enough: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>>;
    fn survey(&self) -> Survey;
}

/// How to reach a scheduler.
#[derive(Clone)]
pub(crate) struct Connection {
    pub(crate) kind: Kind,
    pub(crate) settings: Settings,
    /// A Slurm cluster, or the host of a scheduler without a queue.
    pub(crate) place: Option<String>,
    /// The submitter's.
    pub(crate) env: Environment,
    pub(crate) worker: PathBuf,
}

pub(crate) type Connect = Arc<dyn Fn(Connection) -> Box<dyn Cluster> + Send + Sync>;

pub(crate) fn connect(connection: Connection) -> Box<dyn Cluster> {
    if connection.kind.is_direct() {
        return Box::new(Direct(connection));
    }
    let uid = nix::unistd::geteuid();
    let user = nix::unistd::User::from_uid(uid).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name);
    let dialect = dialect(connection.kind, &connection.settings, &user, connection.place.as_deref());
    Box::new(Queue { connection, dialect })
}

impl Connection {
    /// For asking about the site, before there is any order.
    pub(crate) fn of(kind: Kind, settings: &Settings) -> Self {
        let place = settings.cluster.clone().filter(|_| kind == Kind::Slurm);
        Self { kind, settings: settings.clone(), place, env: Environment::default(), worker: PathBuf::new() }
    }

    pub(super) fn runner(&self) -> Runner {
        Runner { env: environment::for_queries(&self.env), dir: None, timeout: self.settings.command_timeout.0 }
    }

    /// Applies the site's replacement commands and `via`.
    pub(super) fn run(&self, runner: &Runner, mut call: Call) -> Reply {
        if let Some(replacement) = call.argv.first().and_then(|program| self.settings.commands.get(program)) {
            call.argv.splice(..1, replacement.0.clone());
        }
        match &self.settings.via {
            Some(host) => runner.run(&call.over_ssh(&self.settings, host)),
            None => runner.run(&call),
        }
    }
}

/// What `ssh` itself says, as opposed to the command that it ran.
pub(super) fn ssh_failure(reply: &Reply) -> Option<fn(String) -> Submitted> {
    let said = |words: &[&str]| reply.end == End::Exit(255) && words.iter().any(|words| reply.stderr.contains(words));
    if said(&["ssh: ", "Permission denied (", "Host key verification failed", "kex_exchange_identification"]) {
        return Some(Submitted::Busy);
    }
    said(&["Connection closed", "Connection to ", "Connection reset", "Broken pipe"]).then_some(Submitted::Unclear)
}

pub(super) fn judge(dialect: &dyn Dialect, settings: &Settings, reply: &Reply) -> Submitted {
    if let Some(accepted) = dialect.accepted(reply).filter(|_| reply.ok()) {
        return accepted;
    }
    let matches = |patterns: &[Pattern]| {
        patterns.iter().any(|pattern| pattern.0.is_match(&reply.stdout) || pattern.0.is_match(&reply.stderr))
    };
    let known = dialect.refusals().iter().find(|(words, _)| reply.says(words)).map(|(_, refusal)| *refusal);
    let verdict: fn(String) -> Submitted = match reply.end {
        End::NotStarted | End::Exit(127) => Submitted::Unavailable,
        End::Killed => Submitted::Unclear,
        _ if matches(&settings.limit_patterns) => Submitted::Limit,
        _ if matches(&settings.busy_patterns) => Submitted::Busy,
        End::Exit(0) => Submitted::Unclear,
        End::Exit(_) => ssh_failure(reply).or(known).unwrap_or(Submitted::Refused),
    };
    verdict(reply.problem())
}

struct Queue {
    connection: Connection,
    dialect: Box<dyn Dialect>,
}

impl Queue {
    fn ask(&self, call: Call) -> Reply {
        self.connection.run(&self.connection.runner(), call)
    }
}

impl Cluster for Queue {
    fn list(&self, _: &[Token]) -> Result<Vec<Listed>> {
        self.dialect.list(&|call| self.ask(call)).map_err(Error::system)
    }

    fn submit(&self, request: &Request<'_>) -> Submitted {
        let Connection { settings, env, .. } = &self.connection;
        let env = environment::for_submitting(env, request.resources, request.shape);
        let runner = Runner { env, dir: Some(request.workdir.into()), ..self.connection.runner() };
        let mut call = self.dialect.submit(request);
        let at = if self.connection.kind == Kind::Custom { call.argv.len() } else { 1 };
        call.argv.splice(at..at, settings.submit_args.0.clone());
        judge(&*self.dialect, settings, &self.connection.run(&runner, call))
    }

    /// Most cancel commands fail for a job that has just ended, so only a scheduler that is not there is an error.
    fn cancel(&self, targets: &[Target], only_queued: bool) -> Result<()> {
        for call in self.dialect.cancel(targets, only_queued) {
            let reply = self.ask(call);
            let unreached = matches!(
                judge(&*self.dialect, &self.connection.settings, &reply),
                Submitted::Busy(_) | Submitted::Unclear(_)
            );
            if reply.end == End::NotStarted || (!reply.ok() && unreached) {
                return Err(Error::system(reply.problem()));
            }
        }
        Ok(())
    }

    fn explain(&self, ids: &[String], enough: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>> {
        // Accounting can be very slow, and it only ever adds detail.
        let began = Instant::now();
        let budget = self.connection.settings.command_timeout.0.min(15_000);
        let ask = |call| {
            let timeout = budget.saturating_sub(began.elapsed().as_millis() as u64).max(1);
            self.connection.run(&Runner { timeout, ..self.connection.runner() }, call)
        };
        self.dialect.explain(&ask, ids, enough)
    }

    fn survey(&self) -> Survey {
        self.dialect.survey(&|call| self.ask(call))
    }
}
