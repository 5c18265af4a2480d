//! How a program describes a sweep and what it is to run with.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use crate::{
    config::{Layer, Shape, resource_shape, search},
    dispatch::caller::{Caller, umask},
    model::{Command, Context, Result, error::refuse},
    registry::{Environment, sweep::Feed},
    sweep::{Definition, Source, values::Values},
};

/// A command and the parameter values to run it over. Mistakes in it are reported when it is defined or submitted.
///
/// ```
/// let sweep = qsweep::Sweep::command(["python", "train.py", "--lr", "{{lr}}", "--seed", "{{job.seed}}"])
///     .name("train")
///     .param("lr", [0.1, 0.01])
///     .reps(5);
/// ```
#[derive(Clone)]
pub struct Sweep(pub(super) Definition);

impl fmt::Debug for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sweep").field("name", &self.0.name).field("command", &self.0.command).finish_non_exhaustive()
    }
}

impl Sweep {
    /// A program and its arguments, run without a shell. `{{name}}` stands for a parameter's value.
    pub fn command(args: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(Definition {
            command: Some(Command::Args(args.into_iter().map(Into::into).collect())),
            ..Definition::default()
        })
    }

    /// Text for bash, in which values stay data whatever quotes surround them.
    pub fn shell(text: impl Into<String>) -> Self {
        Self(Definition { command: Some(Command::Shell(text.into())), ..Definition::default() })
    }

    /// Without a name, one is made from the command.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self(Definition { name: Some(name.into()), ..self.0 })
    }

    /// Adds a parameter. Parameters are crossed, the last varying fastest.
    pub fn param(mut self, name: impl Into<String>, values: impl IntoIterator<Item = impl ToString>) -> Self {
        self.0
            .sources
            .list
            .push(Source::Param(name.into(), Values::literal(values.into_iter().map(|value| value.to_string()))));
        self
    }

    /// Runs each combination this many times.
    pub fn reps(self, reps: u32) -> Self {
        Self(Definition { reps: Some(reps), ..self.0 })
    }

    /// A job's seed is this plus its number in the sweep. It must be below 2^31, and is random unless given.
    pub fn seed(self, seed: u32) -> Self {
        Self(Definition { seed: Some(seed), ..self.0 })
    }

    /// The jobs wait until that sweep is done, and `{{upstream.results}}` is the path of its results.
    pub fn after(self, sweep: impl Into<String>) -> Self {
        Self(Definition { upstream: Some((sweep.into(), Feed::After)), ..self.0 })
    }

    /// There is a job for each job of that sweep, with its parameters and results as parameters.
    pub fn each(self, sweep: impl Into<String>) -> Self {
        Self(Definition { upstream: Some((sweep.into(), Feed::Each)), ..self.0 })
    }
}

/// Settings and resources given one by one, as the highest layer of the configuration.
#[derive(Debug, Clone, Default)]
pub(crate) struct Flags {
    settings: toml::Table,
    resources: toml::Table,
}

impl Flags {
    /// Numbers and switches are told from text by their looks, except for the keys that always hold text.
    pub(crate) fn set(&mut self, key: &str, text: &str) {
        let is_text = ["cluster", "via", "template", "workdir", "default_qos", "fs_latency"].contains(&key);
        let typed = text.parse().map(toml::Value::Integer).or_else(|_| text.parse().map(toml::Value::Boolean));
        self.settings.insert(key.into(), typed.ok().filter(|_| !is_text).unwrap_or_else(|| text.into()));
    }

    /// Takes `env.NAME` with a value, and `env` with `NAME=VALUE`, alike.
    pub(crate) fn resource(&mut self, key: &str, text: &str) -> Result<()> {
        let (key, name, text) = match (key.split_once('.'), text.split_once('=')) {
            (Some((table @ ("env" | "extra"), name)), _) => (table.into(), name, text),
            (_, Some((name, text))) if matches!(key, "env" | "extra") => (key.into(), name, text),
            _ => (key.replace(['.', '-'], "_"), "", text),
        };
        let empty = match resource_shape(&key)? {
            Shape::Table if name.is_empty() => refuse!("--{key} takes NAME=VALUE"),
            Shape::Table => toml::Table::new().into(),
            Shape::List => toml::Value::Array(Vec::new()),
            _ if self.resources.contains_key(&key) => refuse!("the resource `{key}` is given twice"),
            _ => text.into(),
        };
        match self.resources.entry(key).or_insert(empty) {
            toml::Value::Table(table) => drop(table.insert(name.into(), text.into())),
            toml::Value::Array(items) => items.push(text.into()),
            _ => {}
        }
        Ok(())
    }

    fn layer(&self) -> Layer {
        let mut table = self.settings.clone();
        table.extend((!self.resources.is_empty()).then(|| ("resources".into(), self.resources.clone().into())));
        Layer::flags(&table)
    }
}

/// This process, as the maker of a request.
pub(crate) fn caller(config: Option<&Path>, flags: &Flags) -> Result<Caller> {
    let here = std::env::current_dir().doing(|| "find the current directory")?;
    // The shell's spelling keeps the symbolic links by which other hosts know the directory.
    let logical = std::env::var_os("PWD")
        .map(PathBuf::from)
        .filter(|dir| dir.is_absolute() && dir.canonicalize().is_ok_and(|real| real == here));
    let files = search::layers(config)?;
    let env = Environment::current();
    let caller = Caller {
        files,
        names_a_file: config.is_some(),
        flags: flags.layer(),
        env,
        dir: logical.unwrap_or(here),
        umask: umask()?,
        worker: super::function::worker_binary,
    };
    caller.config(&[]).map(|_| caller.clone())
}

/// Resources and settings for a submission. They go over the configuration files, which the command line reads too,
/// and are checked when the submission is made.
///
/// ```
/// let options = qsweep::Options::new().resource("time", "30m").resource("gpus", 1).set("retries", 2);
/// ```
#[derive(Debug, Clone, Default)]
pub struct Options {
    settings: Vec<(String, String)>,
    resources: Vec<(String, String)>,
    config: Option<PathBuf>,
    pub(super) rerun: bool,
}

impl Options {
    /// Only what the configuration files say.
    pub fn new() -> Self {
        Self::default()
    }

    /// A key of `[resources]`, as `-r KEY=VALUE` takes it: `time`, `mem`, `cpus`, `env.NAME` and so on.
    pub fn resource(mut self, key: impl Into<String>, value: impl ToString) -> Self {
        self.resources.push((key.into(), value.to_string()));
        self
    }

    /// A top-level key of the configuration, such as `scheduler`, `retries` or `workers`.
    pub fn set(mut self, key: impl Into<String>, value: impl ToString) -> Self {
        self.settings.push((key.into(), value.to_string()));
        self
    }

    /// One more configuration file, as with `--config`.
    pub fn config(self, path: impl Into<PathBuf>) -> Self {
        Self { config: Some(path.into()), ..self }
    }

    /// Whether jobs that are done are run again.
    pub fn rerun(self, rerun: bool) -> Self {
        Self { rerun, ..self }
    }

    pub(super) fn caller(&self) -> Result<Caller> {
        let mut flags = Flags::default();
        self.settings.iter().for_each(|(key, value)| flags.set(key, value));
        self.resources.iter().try_for_each(|(key, value)| flags.resource(key, value))?;
        caller(self.config.as_deref(), &flags)
    }
}
