//! A submission's directory: the plan that its workers read, and the notices and marks beside it.

use std::{
    ops::Range,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use super::{
    codec,
    disk::{Disk, PRIVATE, SHARED, TEMPORARY},
    table::{Rows, Table},
};
use crate::model::{
    Command, Context, Element, Error, JobDef, JobId, Millis, Ranges, Resources, Result, Token, command::Places,
    job::INSTANCE_BASE,
};

pub(super) const SUBMISSIONS: &str = "submissions";
pub(super) const PLAN: &str = "plan";
const JOBS: &str = "jobs";

/// All that a worker needs besides its tasks. Stored as JSON, so that a newer client can add to it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Plan {
    pub(crate) names: Vec<String>,
    /// By variant: the command and its place among the sweep's.
    pub(crate) commands: Vec<(u32, Command)>,
    pub(crate) resources: Resources,
    pub(crate) lanes: Vec<Range<u32>>,
    pub(crate) chunk: Option<u32>,
    /// The scheduler ends an allocation at its `time`. Elsewhere `time` limits each job.
    pub(crate) has_walltime: bool,
    /// Its allocations may be on different hosts.
    pub(crate) spreads: bool,
    pub(crate) log_limit: u64,
    pub(crate) kill_grace: Millis,
}

impl Plan {
    /// When the scheduler ends an allocation, if that is known.
    pub(crate) fn walltime(&self) -> Option<Millis> {
        self.resources.time.filter(|_| self.has_walltime)
    }

    /// When the worker ends a job.
    pub(crate) fn job_limit(&self) -> Option<Millis> {
        if self.has_walltime { self.resources.timeout } else { self.resources.job_time() }
    }

    pub(crate) fn size(&self) -> u32 {
        self.lanes.last().map_or(0, |lane| lane.end)
    }
}

pub(crate) fn chunk_positions(chunk: u32, index: u32, size: u32) -> Ranges {
    (index.saturating_sub(1).saturating_mul(chunk)..index.saturating_mul(chunk).min(size)).into()
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Task {
    pub(crate) job: JobId,
    pub(crate) attempt: u32,
    /// How long it is expected to take; 0 if unknown.
    pub(crate) estimate: Millis,
    pub(crate) def: JobDef,
}

/// A plan's tasks as they are collected, each under its position.
#[derive(Default)]
pub(crate) struct Draft(Rows);

impl Draft {
    pub(crate) fn push(&mut self, position: u32, task: &Task) {
        self.0.push(position, task);
    }
}

pub(crate) struct Tasks(Table, PathBuf);

impl Tasks {
    pub(crate) fn get(&mut self, position: u32) -> Result<Task> {
        let mut found = Vec::with_capacity(1);
        self.0.read(position, &mut found)?;
        found.pop().ok_or_else(|| Error::damaged(&self.1, format!("it has no task {position}")))
    }

    pub(crate) fn jobs_at(&mut self, positions: &Ranges) -> Result<Ranges> {
        positions.iter().map(|position| Ok(self.get(position)?.job)).collect()
    }

    /// Those of `positions` that hold one of `jobs`.
    pub(crate) fn positions_of(&mut self, jobs: &Ranges, positions: &Ranges) -> Result<Ranges> {
        let holds = |position| self.get(position).map(|task| jobs.contains(task.job).then_some(position)).transpose();
        positions.iter().filter_map(holds).collect()
    }

    pub(super) fn verify(&mut self) -> Vec<Error> {
        self.0.verify()
    }
}

/// A word from clients to a submission's workers.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Notice {
    pub(crate) stop: Ranges,
    pub(crate) commands: Vec<(u32, Command)>,
}

/// What workers have found out about a host.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Health {
    Good,
    /// Its first jobs all failed at once.
    Failing,
    /// And they did not elsewhere.
    Bad,
}

const HEALTH: [(Health, &str); 3] = [(Health::Good, "good-"), (Health::Failing, "failing-"), (Health::Bad, "bad-")];

#[derive(Clone)]
pub(crate) struct Folder {
    pub(crate) disk: Disk,
    pub(crate) path: PathBuf,
}

pub(crate) fn job_dir(root: &Path, job: JobId) -> PathBuf {
    match job.checked_sub(INSTANCE_BASE) {
        Some(instance) => root.join(format!("{JOBS}/instances-{}/{instance}", instance / 1000)),
        None => root.join(format!("{JOBS}/{}/{job}", job / 1000)),
    }
}

impl Places for Folder {
    fn job_dir(&self, job: JobId) -> String {
        job_dir(self.path.ancestors().nth(2).unwrap_or(&self.path), job).to_string_lossy().into_owned()
    }

    fn upstream_results(&self, batch: &str) -> String {
        self.path.join(format!("upstream{batch}.jsonl")).to_string_lossy().into_owned()
    }
}

impl Folder {
    pub(super) fn lane_dir(&self, lane: usize) -> PathBuf {
        self.path.join(format!("claims-{lane}"))
    }

    pub(super) fn workers_dir(&self) -> PathBuf {
        self.path.join("workers")
    }

    pub(super) fn journal(&self, worker: u64) -> PathBuf {
        self.workers_dir().join(format!("{worker:016x}.journal"))
    }

    pub(super) fn output(&self, worker: u64) -> PathBuf {
        self.workers_dir().join(format!("{worker:016x}.output"))
    }

    /// The workers that have a journal.
    pub(crate) fn workers(&self) -> Result<Vec<u64>> {
        let id = |name: &String| u64::from_str_radix(name.strip_suffix(".journal")?, 16).ok();
        Ok(self.disk.names(&self.workers_dir())?.iter().filter_map(id).collect())
    }

    /// An allocation's log is this and its index.
    pub(crate) fn log_prefix(&self, token: Token) -> PathBuf {
        self.path.join(format!("logs/{}.log-", token.batch))
    }

    /// Likewise for the file of a scheduler that delivers it only when the allocation has ended.
    pub(crate) fn report_prefix(&self, token: Token) -> PathBuf {
        self.path.join(format!("logs/{}.report-", token.batch))
    }

    pub(super) fn logs(&self, element: Element) -> [PathBuf; 2] {
        [self.log_prefix(element.token), self.report_prefix(element.token)].map(|prefix| {
            let mut path = prefix.into_os_string();
            path.push(element.index.to_string());
            path.into()
        })
    }

    /// The allocations that have left a log.
    pub(super) fn logged(&self, key: u64) -> Result<Vec<Element>> {
        let element = |name: &String| {
            let batch = name.split_once('.')?.0.parse().ok()?;
            let index = name.rsplit_once('-')?.1.parse().ok()?;
            Some(Element { token: Token { key, batch }, index })
        };
        let mut found: Vec<_> = self.disk.names(&self.path.join("logs"))?.iter().filter_map(element).collect();
        found.sort();
        found.dedup();
        Ok(found)
    }

    /// The end of the scheduler's report and then of the allocation's own log; `None` if it has none, and so probably
    /// never started.
    pub(crate) fn log_end(&self, element: Element) -> Option<String> {
        let end = |path: PathBuf| {
            let mut reader = self.disk.peek(&path).ok()??;
            let start = reader.size().ok()?.saturating_sub(1 << 17);
            Some(String::from_utf8_lossy(&reader.read(start, 1 << 17).ok()?).into_owned())
        };
        self.logs(element).into_iter().filter_map(end).reduce(|log, report| report + &log)
    }

    /// For an allocation that found nothing to do.
    pub(crate) fn remove_empty_log(&self, element: Element) {
        if self.log_end(element).is_some_and(|log| log.is_empty()) {
            self.logs(element).iter().for_each(|path| drop(self.disk.remove_file(path)));
        }
    }

    pub(crate) fn script(&self, token: Token) -> PathBuf {
        self.path.join(format!("script-{}.sh", token.batch))
    }

    /// It can hold the values of `env`, so only its owner may read it.
    pub(crate) fn write_script(&self, token: Token, text: &str) -> Result<()> {
        self.disk.write_new(&self.script(token), PRIVATE | 0o100, text.as_bytes())
    }

    pub(crate) fn write_upstream(&self, batch: &str, rows: &[u8]) -> Result<()> {
        self.disk.write_new(Path::new(&self.upstream_results(batch)), SHARED, rows)
    }

    /// Enough for an allocation that runs no jobs.
    pub(crate) fn create_bare(&self) -> Result<()> {
        // Some ways of copying a registry drop empty directories.
        self.disk.ensure_dir(self.path.parent().unwrap_or(&self.path))?;
        self.disk.ensure_dir(&self.path)?;
        self.disk.ensure_dir(&self.path.join("logs"))
    }

    pub(super) fn create(&self, plan: &Plan, Draft(tasks): Draft) -> Result<()> {
        self.create_bare()?;
        let lanes = (0..plan.lanes.len()).map(|lane| self.lane_dir(lane));
        let mut dirs = lanes.chain([self.workers_dir(), self.path.join("control"), self.path.join("marks")]);
        dirs.try_for_each(|dir| self.disk.ensure_dir(&dir))?;
        let about = serde_json::to_string(plan).doing(|| "write the plan")?;
        tasks.write(&self.disk, &self.path.join(PLAN), &about)?;
        self.disk.sync_dir(&self.path);
        self.disk.sync_dir(self.path.parent().unwrap_or(&self.path));
        Ok(())
    }

    pub(super) fn check_plan(&self) -> Result<()> {
        self.disk.reader(&self.path.join(PLAN)).map(drop)
    }

    pub(crate) fn open(&self) -> Result<(Plan, Tasks)> {
        let path = self.path.join(PLAN);
        let mut reader = self.disk.reader(&path)?;
        let size = reader.size()?;
        let (table, json): (_, String) = Table::open(reader, size)?;
        Ok((serde_json::from_str(&json).map_err(|error| Error::damaged(&path, error))?, Tasks(table, path)))
    }

    /// The plan goes first: see [`super::claims::Lane::publish`].
    pub(crate) fn remove(&self) {
        self.disk.dismantle(&self.path, &self.path.join(PLAN));
    }

    pub(crate) fn notify(&self, notice: &Notice) -> Result<()> {
        let name = format!("control/{:016x}", self.disk.random());
        self.disk.publish(&self.path.join(name), &codec::frame(notice)).map(drop)
    }

    /// The notices whose names are not yet in `seen`.
    pub(crate) fn notices(&self, seen: &mut Vec<String>) -> Result<Vec<Notice>> {
        let dir = self.path.join("control");
        let mut names = self.disk.names(&dir)?;
        names.retain(|name| !name.starts_with(TEMPORARY) && !seen.contains(name));
        let notices = names.iter().map(|name| self.disk.load(&dir.join(name))).collect::<Result<_>>()?;
        seen.extend(names);
        Ok(notices)
    }

    /// Marks are empty files, and only hints. True if this call made it.
    fn mark(&self, name: &str) -> bool {
        self.disk.create(&self.path.join("marks").join(name), SHARED).is_ok()
    }

    fn marks(&self) -> Vec<String> {
        self.disk.names(&self.path.join("marks")).unwrap_or_default()
    }

    /// True for the one worker of a batch that is first to find no job left.
    pub(crate) fn mark_drained(&self, token: Token) -> bool {
        self.mark(&format!("drained-{}", token.batch))
    }

    pub(crate) fn was_drained(&self) -> bool {
        self.marks().iter().any(|name| name.starts_with("drained-"))
    }

    /// Asks the workers to queue a tender when they exit, as there is then room for one.
    pub(crate) fn mark_untended(&self) {
        self.mark("untended");
    }

    /// True for the one worker that is to go on trying for a while.
    pub(crate) fn mark_relaying(&self) -> bool {
        self.mark("relaying")
    }

    pub(crate) fn is_untended(&self) -> bool {
        self.marks().iter().any(|name| name == "untended")
    }

    pub(crate) fn mark_host(&self, host: &str, health: Health) {
        self.mark(&format!("{}{}", HEALTH[health as usize].1, host.replace('/', "_")));
    }

    pub(crate) fn hosts(&self) -> Vec<(String, Health)> {
        let read = |name: &String| {
            HEALTH.iter().find_map(|(health, prefix)| Some((name.strip_prefix(prefix)?.into(), *health)))
        };
        self.marks().iter().filter_map(read).collect()
    }

    fn occupied(&self, element: Element) -> PathBuf {
        self.workers_dir().join(format!("{}-{}.occupied", element.token.batch, element.index))
    }

    /// Whether a worker of this allocation has run before and may have left jobs.
    pub(crate) fn is_occupied(&self, element: Element) -> bool {
        matches!(self.disk.peek(&self.occupied(element)), Ok(Some(_)))
    }

    /// The indices of a batch for which [`Self::is_occupied`] holds.
    pub(crate) fn occupied_of(&self, token: Token) -> Ranges {
        let index =
            |name: &String| name.strip_prefix(&format!("{}-", token.batch))?.strip_suffix(".occupied")?.parse().ok();
        self.disk.names(&self.workers_dir()).unwrap_or_default().iter().filter_map(index).collect()
    }

    pub(crate) fn set_occupied(&self, element: Element, occupied: bool) {
        let path = self.occupied(element);
        let _ = if occupied { self.disk.create(&path, SHARED).map(drop) } else { self.disk.remove_file(&path) };
    }
}
