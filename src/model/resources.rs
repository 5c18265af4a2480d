//! What a job asks for, checked and in one spelling.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Millis;

/// An amount of memory in MiB.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Memory {
    PerJob(u64),
    PerCpu(u64),
}

/// The registry stores this as JSON, so a field can be added without a new format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Resources {
    pub(crate) time: Option<Millis>,
    pub(crate) timeout: Option<Millis>,
    pub(crate) cpus: Option<u32>,
    pub(crate) gpus: u32,
    pub(crate) ntasks: Option<u32>,
    pub(crate) nodes: Option<u32>,
    pub(crate) memory: Option<Memory>,
    pub(crate) qos: Option<String>,
    pub(crate) partition: Option<String>,
    pub(crate) account: Option<String>,
    pub(crate) constraint: Option<String>,
    pub(crate) nodelist: Option<String>,
    pub(crate) exclude: Option<String>,
    pub(crate) comment: Option<String>,
    pub(crate) mail_type: Vec<String>,
    pub(crate) mail_user: Option<String>,
    /// Local time, as `YYYY-MM-DDTHH:MM:SS`.
    pub(crate) deadline: Option<String>,
    pub(crate) nice: Option<i32>,
    pub(crate) modules: Vec<String>,
    pub(crate) startup: Vec<String>,
    pub(crate) shutdown: Vec<String>,
    pub(crate) env: BTreeMap<String, String>,
    pub(crate) wrapper: Vec<String>,
    pub(crate) omp_threads: Option<u32>,
    pub(crate) blas_threads: Option<u32>,
    pub(crate) warn_signal: Option<String>,
    pub(crate) warn_before: Option<Millis>,
    pub(crate) asis: Vec<String>,
    pub(crate) details: bool,
    pub(crate) extra: BTreeMap<String, serde_json::Value>,
}

impl Resources {
    /// CPUs for each task.
    pub(crate) fn cpus(&self) -> u32 {
        self.cpus.unwrap_or(1)
    }

    pub(crate) fn tasks(&self) -> u32 {
        self.ntasks.or(self.nodes).unwrap_or(1)
    }

    pub(crate) fn total_cpus(&self) -> u32 {
        self.cpus().saturating_mul(self.tasks())
    }

    /// MiB for the whole job.
    pub(crate) fn job_memory(&self) -> Option<u64> {
        self.memory.map(|memory| match memory {
            Memory::PerJob(amount) => amount,
            Memory::PerCpu(amount) => amount.saturating_mul(self.total_cpus().into()),
        })
    }

    /// The shorter of the walltime and the job's own limit.
    pub(crate) fn job_time(&self) -> Option<Millis> {
        self.time.into_iter().chain(self.timeout).min()
    }

    /// How long before the end of `limit` a job is warned; 0 if it is not.
    pub(crate) fn warning(&self, limit: Millis) -> Millis {
        self.warn_signal.as_ref().map_or(0, |_| self.warn_before.unwrap_or((limit / 10).min(300_000)))
    }

    pub(crate) fn mails(&self, event: &str) -> bool {
        self.mail_type.iter().any(|asked| asked == event || asked == "ALL")
    }

    /// The keys that hold a value and that not every scheduler can express.
    pub(crate) fn optional_keys(&self) -> impl Iterator<Item = &'static str> {
        [
            ("mem", self.memory.is_some()),
            ("gpus", self.gpus > 0),
            ("nodes", self.nodes.is_some_and(|nodes| nodes > 1)),
            ("qos", self.qos.is_some()),
            ("partition", self.partition.is_some()),
            ("account", self.account.is_some()),
            ("constraint", self.constraint.is_some()),
            ("nodelist", self.nodelist.is_some()),
            ("exclude", self.exclude.is_some()),
            ("comment", self.comment.is_some()),
            ("mail_type", !self.mail_type.is_empty()),
            ("mail_user", self.mail_user.is_some()),
            ("deadline", self.deadline.is_some()),
            ("nice", self.nice.is_some()),
            ("asis", !self.asis.is_empty()),
            ("details", self.details),
        ]
        .into_iter()
        .filter_map(|(key, set)| set.then_some(key))
    }
}
