//! Everything about one job, and the names by which users ask for it.

use std::cell::OnceCell;

use super::parse;
use crate::{
    model::{
        Attempt, Error, JobDef, JobId, Ranges, Result, Standing, State, Value,
        command::{Nowhere, Places},
        units,
    },
    registry::{Definitions, History, View, output::Outputs, sweep::Sweep, work::Batch},
};

/// What `jobs` shows, each also known as `job.NAME`.
pub(crate) const FIELDS: [&str; 18] = [
    "job",
    "sweep",
    "state",
    "reason",
    "attempts",
    "exit_code",
    "params",
    "rep",
    "seed",
    "tags",
    "allocation",
    "host",
    "submitted",
    "started",
    "finished",
    "elapsed",
    "cpu_time",
    "peak_memory",
];
pub(crate) const MORE_FIELDS: [&str; 3] = ["id", "message", "dir"];

pub(crate) fn is_field(name: &str) -> bool {
    FIELDS.contains(&name) || MORE_FIELDS.contains(&name)
}

/// How much of a job to read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    Definition,
    Attempt,
    Result,
}

pub(crate) struct Row<'a> {
    view: &'a View,
    pub(crate) job: JobId,
    pub(crate) sweep: &'a Sweep,
    pub(crate) standing: Standing,
    pub(crate) def: JobDef,
    pub(crate) attempt: Option<Attempt>,
    /// The bytes of a done job's result.
    pub(crate) raw: Vec<u8>,
    parsed: OnceCell<Vec<(String, Value)>>,
}

/// Reads jobs, fastest in the order of their ids.
pub(crate) struct Rows<'a> {
    pub(crate) view: &'a View,
    definitions: Definitions,
    pub(crate) history: History<'a>,
    pub(crate) outputs: Outputs,
    /// The sweep of the last job read, which is usually that of the next.
    sweep: Option<&'a Sweep>,
}

impl<'a> Rows<'a> {
    pub(crate) fn new(view: &'a View) -> Result<Self> {
        Ok(Self {
            view,
            definitions: view.definitions()?,
            history: view.history()?,
            outputs: view.outputs(),
            sweep: None,
        })
    }

    pub(crate) fn get(&mut self, job: JobId, depth: Depth) -> Result<Row<'a>> {
        let view = self.view;
        self.sweep = self.sweep.filter(|sweep| sweep.jobs.contains(job)).or_else(|| view.book.sweep_of(job));
        let (sweep, standing) =
            self.sweep.zip(view.book.standings.get(job)).ok_or_else(|| no_such_job(view, &Ranges::one(job)))?;
        let attempt = if depth >= Depth::Attempt { self.history.last(job)? } else { None };
        let raw = match &attempt {
            Some(attempt) if depth == Depth::Result && standing.state == State::Done => {
                self.outputs.result(job, attempt)?
            }
            _ => Vec::new(),
        };
        Ok(Row { view, job, sweep, standing, def: self.definitions.get(job)?, attempt, raw, parsed: OnceCell::new() })
    }
}

pub(crate) fn no_such_job(view: &View, jobs: &Ranges) -> Error {
    let asked = jobs.brief();
    let is_its_id = |batch: &&Batch| batch.id().and_then(|id| id.split(['.', '[']).next()) == Some(&asked);
    let sweep = view.book.batches.values().find(is_its_id).and_then(|batch| view.book.sweep_of_order(batch.order));
    let hint = match (sweep, view.book.jobs()) {
        (Some(Sweep { name, jobs, .. }), _) => {
            format!("that is the scheduler's id for allocations of the sweep {name}, whose jobs are {}", jobs.brief())
        }
        (_, all) if all.is_empty() => "the registry has no jobs".into(),
        (_, all) => format!("the registry has the jobs {}", all.brief()),
    };
    Error::input(format!("there is no job {asked}")).hint(hint)
}

/// At most `most` of the jobs, in a few stretches spread over them, so that few chunks are read.
pub(crate) fn sample(jobs: &Ranges, most: u32) -> Ranges {
    const STRETCHES: u64 = 32;
    let total = u64::from(jobs.len());
    if total <= u64::from(most) {
        return jobs.clone();
    }
    let length = u64::from(most) / STRETCHES;
    let (mut sample, mut passed) = (Ranges::default(), 0);
    for run in jobs.runs() {
        for start in (0..STRETCHES).map(|stretch| stretch * (total - length) / (STRETCHES - 1)) {
            let within = |rank: u64| run.start + rank.saturating_sub(passed).min(run.len() as u64) as u32;
            sample.add(within(start)..within(start + length));
        }
        passed += run.len() as u64;
    }
    sample
}

impl Row<'_> {
    pub(crate) fn results(&self) -> &[(String, Value)] {
        self.parsed.get_or_init(|| parse::columns(&self.raw))
    }

    pub(crate) fn result(&self, name: &str) -> Option<&Value> {
        self.results().iter().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    pub(crate) fn param(&self, name: &str) -> Option<Value> {
        self.def.param(&self.sweep.names, name).map(Value::typed)
    }

    pub(crate) fn tags(&self) -> Vec<&str> {
        self.sweep.tags.iter().filter(|(_, jobs)| jobs.contains(self.job)).map(|(tag, _)| tag.as_str()).collect()
    }

    /// `a=1 b=x rep=2`.
    pub(crate) fn label(&self) -> String {
        let rep = self.sweep.replicated.then(|| format!("rep={}", self.def.rep));
        self.def
            .named(&self.sweep.names)
            .map(|(name, value)| format!("{name}={value}"))
            .chain(rep)
            .collect::<Vec<_>>()
            .join(" ")
    }

    pub(crate) fn field(&self, name: &str) -> Option<Value> {
        // A job that waits for its next attempt has no present one.
        let attempt = self.attempt.as_ref().filter(|_| !matches!(self.standing.state, State::Waiting | State::Queued));
        let usage = attempt.and_then(|attempt| attempt.usage);
        let text = |text: &String| Some(Value::text(text)).filter(|_| !text.is_empty());
        let time = |at: Option<u64>| at.filter(|&at| at > 0).map(|at| Value::Text(units::timestamp(at)));
        match name {
            "job" | "id" => Some(Value::integer(self.job)),
            "sweep" => text(&self.sweep.name),
            "state" => Some(Value::text(self.standing.state.name())),
            "reason" => self.standing.reason.map(|reason| Value::text(reason.name())),
            "attempts" => Some(Value::integer(self.standing.attempts)),
            "exit_code" => attempt?.exit_code.map(Value::integer),
            "params" => Some(Value::Json(self.def.json(&self.sweep.names))),
            "rep" => Some(Value::integer(self.def.rep)),
            "seed" => Some(Value::integer(self.def.seed)),
            "tags" => Some(Value::Json(serde_json::Value::from(self.tags()).to_string())),
            "allocation" => text(&attempt?.allocation),
            "host" => text(&attempt?.host),
            "submitted" => {
                let ordered = self.view.book.orders.get(&self.standing.order).map(|order| order.at);
                let sent = self
                    .view
                    .book
                    .submissions
                    .get(&self.standing.submission)
                    .filter(|_| self.standing.held)
                    .map(|s| s.at);
                time(attempt.map(|attempt| attempt.submitted).or(sent).or(ordered))
            }
            "started" => time(attempt?.started),
            "finished" => time(attempt?.finished),
            "elapsed" => {
                let since = attempt?.started.filter(|_| self.standing.state == State::Running);
                let so_far = since.map(|since| self.view.now.saturating_sub(since) as f64 / 1000.0);
                usage.map(|usage| usage.seconds()).or(so_far).map(Value::float)
            }
            "cpu_time" => Some(Value::float(usage?.cpu_seconds())),
            "peak_memory" => Some(Value::integer(usage?.peak_bytes())),
            "message" => text(&attempt?.summary()),
            "dir" => Some(Value::Text(self.job_dir(self.job))),
            _ => None,
        }
    }

    /// A name in `--where`: a parameter, else a result, else a fact about the job.
    pub(crate) fn lookup(&self, name: &str) -> Option<Value> {
        let prefixed = || match name.split_once('.')? {
            ("job", field) => self.field(field),
            ("result", key) => self.result(key).cloned(),
            ("params" | "upstream", key) => self.param(key),
            _ => None,
        };
        if name == "result"
            && self.def.needs.is_some()
            && self
                .def
                .inherited
                .iter()
                .any(|(at, _)| self.sweep.names.get(usize::from(*at)).is_some_and(|known| known == name))
        {
            return self.result(name).cloned();
        }
        self.param(name).or_else(prefixed).or_else(|| self.result(name).cloned()).or_else(|| self.field(name))
    }
}

impl Places for Row<'_> {
    fn job_dir(&self, job: JobId) -> String {
        self.view.site.job_dir(job).to_string_lossy().into()
    }

    fn upstream_results(&self, batch: &str) -> String {
        Nowhere.upstream_results(batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_is_bounded_and_reaches_both_ends() {
        let jobs: Ranges = (1..100_000).filter(|job| job % 7 != 0).collect();
        let sample = sample(&jobs, 1024);
        assert_eq!((sample.len(), sample.first(), sample.last()), (1024, jobs.first(), jobs.last()));
        assert!(sample.minus(&jobs).is_empty());
    }
}
