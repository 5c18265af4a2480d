//! Every key outside `[resources]`. The defaults are in `config/default.toml`.

use std::{collections::BTreeMap, fmt, num::NonZeroU32};

use serde::{Deserialize, Serialize};

use crate::model::{Error, Millis, Result, error::refuse, units, words};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    #[default]
    Auto,
    Local,
    Slurm,
    Sge,
    Lsf,
    Openlava,
    Torque,
    Pbspro,
    Ssh,
    Bash,
    Custom,
}

impl Kind {
    pub(crate) const NAMES: [&str; 11] =
        ["auto", "local", "slurm", "sge", "lsf", "openlava", "torque", "pbspro", "ssh", "bash", "custom"];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The jobs run on the host that submits them.
    pub(crate) fn runs_here(self) -> bool {
        matches!(self, Self::Local | Self::Bash)
    }

    /// There is no queue: qsweep starts the workers itself.
    pub(crate) fn is_direct(self) -> bool {
        matches!(self, Self::Local | Self::Ssh | Self::Bash)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Defines a type that is written as a string and checked when it is read.
macro_rules! parsed {
    ($(#[$doc:meta])* $name:ident($inner:ty), $parse:expr) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Deserialize)]
        #[serde(try_from = "String")]
        pub(crate) struct $name(pub(crate) $inner);

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                $parse(&text).map(Self).map_err(|error| error.to_string())
            }
        }
    };
}

parsed!(
    #[derive(Copy, Default)]
    Time(Millis),
    units::parse_duration
);
parsed!(
    /// In bytes.
    #[derive(Copy, Default)]
    Size(u64),
    units::parse_size
);
parsed!(Pattern(regex::Regex), regex::Regex::new);

/// A command, as a list of words or as one string to be split like a shell would.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct Words(pub(crate) Vec<String>);

impl TryFrom<toml::Value> for Words {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        match value {
            toml::Value::String(text) => shlex::split(&text).map(Self).ok_or("a quote is never closed"),
            list => list.try_into().map(Self).map_err(|_| "expected a string or a list of strings"),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) scheduler: Kind,
    pub(crate) cluster: Option<String>,
    pub(crate) via: Option<String>,
    pub(crate) template: Option<String>,
    pub(crate) workdir: Option<String>,
    pub(crate) unattended: bool,
    pub(crate) retries: u32,
    pub(crate) max_continuations: u32,
    pub(crate) workers: Option<NonZeroU32>,
    pub(crate) slots: Option<NonZeroU32>,
    pub(crate) chunk: Option<NonZeroU32>,
    pub(crate) max_queued: Option<NonZeroU32>,
    pub(crate) max_running: Option<NonZeroU32>,
    pub(crate) max_array: Option<u32>,
    pub(crate) default_qos: Option<String>,
    pub(crate) fs_latency: Option<Time>,
    pub(crate) log_limit: Size,
    pub(crate) log_lines: usize,
    pub(crate) kill_grace: Time,
    pub(crate) command_timeout: Time,
    pub(crate) patience: Time,
    pub(crate) submit_args: Words,
    pub(crate) busy_patterns: Vec<Pattern>,
    pub(crate) limit_patterns: Vec<Pattern>,
    pub(crate) commands: BTreeMap<String, Words>,
    pub(crate) resources: toml::Table,
    pub(crate) unattended_resources: toml::Table,
    pub(crate) limits: Limits,
    pub(crate) qos: BTreeMap<String, Qos>,
    pub(crate) partition: BTreeMap<String, Limits>,
    pub(crate) hooks: Hooks,
    pub(crate) sge: Sge,
    pub(crate) lsf: Lsf,
    pub(crate) pbs: Pbs,
    pub(crate) ssh: Ssh,
    pub(crate) custom: Custom,
}

/// Bounds on one allocation, for the site or for one partition. CPUs, GPUs and memory are per node.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    pub(crate) max_time: Option<Time>,
    pub(crate) max_cpus: Option<u32>,
    pub(crate) max_gpus: Option<u32>,
    pub(crate) max_nodes: Option<u32>,
    pub(crate) max_mem: Option<Size>,
    pub(crate) min_mem_per_cpu: Option<Size>,
    pub(crate) accounts: Vec<String>,
    pub(crate) constraints: Vec<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Qos {
    pub(crate) max_time: Option<Time>,
    pub(crate) max_queued: Option<NonZeroU32>,
    pub(crate) batch: bool,
    /// May be chosen for a user who gave only a time.
    pub(crate) auto: bool,
}

impl Default for Qos {
    fn default() -> Self {
        Self { max_time: None, max_queued: None, batch: true, auto: true }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Hooks {
    pub(crate) before_submit: Option<String>,
    pub(crate) after_submit: Option<String>,
    pub(crate) sweep_end: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Sge {
    pub(crate) parallel_environment: String,
    pub(crate) memory_resource: String,
    pub(crate) memory_per_slot: bool,
    pub(crate) gpu_resource: String,
    pub(crate) gpus_per_slot: bool,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Lsf {
    pub(crate) memory_unit: Option<LsfUnit>,
    pub(crate) reserve_per_task: bool,
    pub(crate) script_on_stdin: bool,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum LsfUnit {
    Kb,
    Mb,
    Gb,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Pbs {
    pub(crate) gpu_resource: String,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Ssh {
    pub(crate) command: Words,
    /// Each host's name and how many CPUs to fill there.
    pub(crate) hosts: BTreeMap<String, NonZeroU32>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Custom {
    pub(crate) submit: Words,
    pub(crate) submit_pattern: Option<Pattern>,
    pub(crate) list: Words,
    pub(crate) list_pattern: Option<Pattern>,
    pub(crate) cancel: Words,
    pub(crate) queued_states: Vec<String>,
    pub(crate) ended_states: Vec<String>,
}

/// The commands that `[commands]` can replace.
const PROGRAMS: &str = "sbatch squeue scancel sacct sacctmgr sinfo scontrol qsub qstat qdel qacct qconf qselect \
                        bsub bjobs bkill bqueues bparams";

impl Settings {
    /// What no single key shows to be wrong.
    pub(super) fn check(&self) -> Result<()> {
        if self.workers.is_some() && self.chunk.is_some() {
            refuse!("`workers` and `chunk` exclude each other: a chunk size already fixes the number of allocations");
        }
        if self.slots.is_some_and(|slots| slots.get() > 4096) {
            refuse!("`slots` may be at most 4096");
        }
        if self.command_timeout.0 == 0 || self.ssh.command.0.is_empty() {
            refuse!("`command_timeout` must be above zero and `ssh.command` must name a program");
        }
        for (name, command) in &self.commands {
            if !PROGRAMS.split(' ').any(|known| known == name) {
                return Err(words::unknown("key", name, PROGRAMS.split(' ')).at("[commands]"));
            }
            if command.0.is_empty() {
                refuse!("[commands] {name} is empty");
            }
        }
        let plain = |c: char| c.is_ascii_alphanumeric() || "._-@:".contains(c);
        let mut places = self.via.iter().chain(&self.cluster).chain(self.ssh.hosts.keys());
        if let Some(name) = places.find(|name| name.is_empty() || name.starts_with('-') || !name.chars().all(plain)) {
            refuse!("{name:?} is not the name of a host or a cluster");
        }
        match &self.default_qos {
            Some(name) if !self.qos.is_empty() && !self.qos.contains_key(name) => {
                Err(words::unknown("QoS", name, self.qos.keys().map(String::as_str)).at("default_qos"))
            }
            _ => self.check_scheduler(),
        }
    }

    fn check_scheduler(&self) -> Result<()> {
        if self.scheduler == Kind::Ssh && self.ssh.hosts.is_empty() {
            let hint = "list them with the CPUs to fill on each, as in `hosts = { node1 = 8, node2 = 16 }` under [ssh]";
            return Err(Error::input("the scheduler `ssh` has no hosts").hint(hint));
        }
        if self.scheduler == Kind::Custom {
            let Custom { submit, submit_pattern, list, list_pattern, cancel, .. } = &self.custom;
            for (key, command) in [("submit", submit), ("list", list), ("cancel", cancel)] {
                if command.0.is_empty() {
                    refuse!("the scheduler `custom` needs the command `{key}` under [custom]");
                }
            }
            for (key, pattern) in [("submit_pattern", submit_pattern), ("list_pattern", list_pattern)] {
                if !pattern.as_ref().is_some_and(|p| p.0.capture_names().flatten().any(|group| group == "id")) {
                    refuse!("the scheduler `custom` needs `{key}` under [custom], with a group such as (?<id>\\d+)");
                }
            }
        }
        Ok(())
    }
}
