//! What defines one job.

use std::fs::Metadata;

use serde::{Deserialize, Serialize};

/// Ids count from 1 across the registry and are never used again.
pub(crate) type JobId = u32;

/// The jobs that generate an experiment's instances count from here, so that they leave no gaps in the users' ids.
pub(crate) const INSTANCE_BASE: JobId = 1 << 31;

/// Seeds stay below this, which R and C programs can hold.
pub(crate) const SEED_LIMIT: u32 = 1 << 31;

pub(crate) fn is_instance(job: JobId) -> bool {
    job >= INSTANCE_BASE
}

/// Parameters as typed; the numbers index the sweep's list of names.
pub(crate) type Params = Vec<(u16, String)>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct JobDef {
    pub(crate) seed: u32,
    pub(crate) rep: u32,
    /// Which of the sweep's commands it runs.
    pub(crate) variant: u16,
    pub(crate) params: Params,
    /// The upstream job's results, filled in when this job is sent. They are no part of its identity.
    pub(crate) inherited: Params,
    /// The job that must be done first: its upstream job, or the one that generates its instance.
    pub(crate) needs: Option<JobId>,
    pub(crate) input: Option<InputFile>,
    pub(crate) instance: Option<Instance>,
}

/// The file named by the parameter `file`, as it was when the job was defined.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct InputFile {
    pub(crate) size: u64,
    /// Whole seconds, which every filesystem and `rsync` keep.
    pub(crate) modified: i64,
    pub(crate) nanos: u32,
}

impl InputFile {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        Self { size: metadata.len(), modified: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 }
    }

    /// Fractions of a second count only where both sides have them.
    pub(crate) fn matches(&self, other: &Self) -> bool {
        (self.size, self.modified) == (other.size, other.modified)
            && (self.nanos == other.nanos || self.nanos == 0 || other.nanos == 0)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Instance {
    pub(crate) seed: u32,
    pub(crate) data: Option<String>,
}

impl JobDef {
    /// Every parameter with its name, the inherited ones last.
    pub(crate) fn named<'a>(&'a self, names: &'a [String]) -> impl Iterator<Item = (&'a str, &'a str)> {
        let all = self.params.iter().chain(&self.inherited);
        all.filter_map(|(name, value)| Some((names.get(usize::from(*name))?.as_str(), value.as_str())))
    }

    pub(crate) fn param<'a>(&'a self, names: &'a [String], wanted: &str) -> Option<&'a str> {
        self.named(names).find(|(name, _)| *name == wanted).map(|(_, value)| value)
    }

    /// The parameters as a JSON object.
    pub(crate) fn json(&self, names: &[String]) -> String {
        super::value::json_object(self.named(names).map(|(name, value)| (name, super::Value::typed(value))))
    }
}
