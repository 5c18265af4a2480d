//! What the book says about a sweep.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    config::Layer,
    model::{Command, JobId, Ranges, Result, error::refuse, job::InputFile},
};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sweep {
    pub(crate) name: String,
    pub(crate) seed: u32,
    pub(crate) jobs: Ranges,
    /// The jobs that generate an experiment's instances.
    pub(crate) instances: Ranges,
    /// How many jobs it has ever had; a job's seed comes from its number.
    pub(crate) numbered: u32,
    pub(crate) replicated: bool,
    /// Its parameters' names. The list only grows, since jobs refer to it by position.
    pub(crate) names: Vec<String>,
    /// Every command that it has had. The list only grows, since attempts refer to it by position.
    pub(crate) commands: Vec<Command>,
    pub(crate) variants: Vec<Variant>,
    /// The settings that it was last defined with.
    pub(crate) layers: Vec<Layer>,
    pub(crate) dependency: Option<Dependency>,
    /// For a sweep that has jobs for each upstream job or batch, so that it can grow with its upstream.
    pub(crate) fanout: Option<Fanout>,
    /// How many jobs the upstream sweep had ever had when this one was last defined.
    pub(crate) upstream_seen: u32,
    /// How many submissions the registry had had when done jobs were last removed from it.
    pub(crate) thinned_at: u32,
    pub(crate) links: Vec<Link>,
    /// The files that each `--files` pattern found when it was last scanned.
    pub(crate) scans: BTreeMap<String, Ranges>,
    pub(crate) scripts: Vec<Script>,
    pub(crate) tags: BTreeMap<String, Ranges>,
    pub(crate) notes: BTreeMap<String, String>,
    /// The order whose `sweep_end` hook has yet to run.
    pub(crate) end_hook: Option<u32>,
}

/// One of a sweep's present commands. A plain sweep has one, with an empty name; an experiment has one for each
/// `problem.NAME` and `algorithm.NAME`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Variant {
    pub(crate) name: String,
    pub(crate) command: u32,
    /// What a problem's instances come from besides its command: its seed and its data.
    pub(crate) source: Option<(u32, Option<String>)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Feed {
    /// Each job gets all the upstream results.
    After,
    /// Each job gets this many of them.
    Batch(u32),
    /// There is a job for each upstream job.
    Each,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Dependency {
    pub(crate) sweep: u32,
    pub(crate) feed: Feed,
    pub(crate) allow_failed: bool,
}

/// What each upstream job or batch is crossed with.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fanout {
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<Vec<String>>,
    pub(crate) reps: Option<u32>,
    pub(crate) only: Vec<String>,
}

/// Consecutive jobs that need consecutive jobs, or all the same one.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Link {
    job: JobId,
    count: u32,
    needs: JobId,
    step: u32,
}

/// A version of a script that the command names.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Script {
    pub(crate) path: String,
    pub(crate) stamp: InputFile,
    pub(crate) checksum: u32,
    /// The first submission that could have run this version.
    pub(crate) since: u32,
}

impl Sweep {
    pub(crate) fn with_instances(&self) -> Ranges {
        self.jobs.union(&self.instances)
    }

    pub(crate) fn feed(&self) -> Option<Feed> {
        self.dependency.map(|dependency| dependency.feed)
    }

    /// Whether each job gets the results of one upstream job as parameters.
    pub(crate) fn inherits(&self) -> bool {
        self.feed() == Some(Feed::Each)
    }

    pub(crate) fn command_of(&self, variant: &Variant) -> Option<&Command> {
        self.commands.get(variant.command as usize)
    }

    /// The jobs that `jobs` need, each once.
    pub(crate) fn needed_by(&self, jobs: &Ranges) -> Ranges {
        jobs.iter().filter_map(|job| self.needs(job)).collect()
    }

    pub(crate) fn name_index(&mut self, name: &str) -> Result<u16> {
        let at = self.names.iter().position(|known| known == name).unwrap_or(self.names.len());
        let Ok(index) = u16::try_from(at) else { refuse!("a sweep may have at most 65,536 parameters") };
        if at == self.names.len() {
            self.names.push(name.into());
        }
        Ok(index)
    }

    /// Each variant's present command, with its place among all commands.
    pub(crate) fn present_commands(&self) -> Vec<(u32, Command)> {
        let command = |variant: &Variant| Some((variant.command, self.command_of(variant)?.clone()));
        self.variants.iter().filter_map(command).collect()
    }

    /// Notes that `job`, newer than any linked so far, needs another.
    pub(crate) fn link(&mut self, job: JobId, needs: JobId) {
        if let Some(last) = self.links.last_mut().filter(|last| last.job + last.count == job) {
            let step = if last.count == 1 { needs.wrapping_sub(last.needs) } else { last.step };
            if step <= 1 && needs == last.needs + last.count * step {
                *last = Link { count: last.count + 1, step, ..*last };
                return;
            }
        }
        self.links.push(Link { job, count: 1, needs, step: 0 });
    }

    pub(crate) fn needs(&self, job: JobId) -> Option<JobId> {
        let link = self.links.get(self.links.partition_point(|link| link.job + link.count <= job))?;
        Some(link.needs + job.checked_sub(link.job)? * link.step)
    }
}
