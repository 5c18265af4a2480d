//! Which jobs a command acts on.

use super::{
    Depth, Rows,
    row::{self, FIELDS, no_such_job},
};
use crate::{
    model::{ErrorKind, Ranges, Reason, Result, State, Value, expression::Expression, words},
    registry::View,
};

/// Each part narrows it; within a part, any of the values will do.
#[derive(Debug, Clone, Default)]
pub(crate) struct Selection {
    pub(crate) ids: Vec<Ranges>,
    pub(crate) sweeps: Vec<String>,
    pub(crate) states: Vec<State>,
    pub(crate) reasons: Vec<Reason>,
    pub(crate) tags: Vec<String>,
    pub(crate) filters: Vec<String>,
    pub(crate) limit: Option<u32>,
}

impl Selection {
    pub(crate) fn of(jobs: Ranges) -> Self {
        Self { ids: vec![jobs], ..Self::default() }
    }

    pub(crate) fn is_everything(&self) -> bool {
        !self.names_jobs()
            && self.sweeps.is_empty()
            && self.tags.is_empty()
            && self.filters.is_empty()
            && self.limit.is_none()
    }

    /// Whether it asks for jobs by id or by how they ended.
    pub(crate) fn names_jobs(&self) -> bool {
        !(self.ids.is_empty() && self.states.is_empty() && self.reasons.is_empty())
    }

    pub(crate) fn resolve(&self, view: &View) -> Result<Ranges> {
        self.among(view, view.book.jobs())
    }

    /// The limit counts only `candidates`, so `retry --limit 5` retries five.
    pub(crate) fn among(&self, view: &View, candidates: Ranges) -> Result<Ranges> {
        let (book, mut jobs) = (&view.book, candidates);
        let any_of = |sets: Vec<Ranges>| sets.into_iter().reduce(|all, more| all.union(&more));
        let all = if self.ids.is_empty() { Ranges::default() } else { book.jobs() };
        if let Some(absent) = self.ids.iter().find(|ids| !ids.is_empty() && ids.intersect(&all).is_empty()) {
            return Err(no_such_job(view, absent));
        }
        let of_sweeps = self.sweeps.iter().map(|name| Ok(book.sweep_named(name)?.1.jobs.clone()));
        let all_tags = || book.sweeps.values().flat_map(|sweep| &sweep.tags);
        let tagged = self.tags.iter().map(|tag| {
            let found = all_tags().filter(|(name, _)| *name == tag).map(|(_, jobs)| jobs.clone());
            any_of(found.collect()).ok_or_else(|| words::unknown("tag", tag, all_tags().map(|(name, _)| name.as_str())))
        });
        for sets in [self.ids.clone(), of_sweeps.collect::<Result<_>>()?, tagged.collect::<Result<_>>()?] {
            jobs = any_of(sets).map_or(jobs.clone(), |wanted| jobs.intersect(&wanted));
        }
        if !self.states.is_empty() || !self.reasons.is_empty() {
            jobs = book.standings.select(&jobs, |standing| {
                (self.states.is_empty() || self.states.contains(&standing.state))
                    && (self.reasons.is_empty() || standing.reason.is_some_and(|reason| self.reasons.contains(&reason)))
            });
        }
        for filter in &self.filters {
            jobs = matching(view, &jobs, filter)
                .map_err(|error| if error.kind() == ErrorKind::Input { error.at("--where") } else { error })?;
        }
        Ok(self.limit.map_or(jobs.clone(), |limit| jobs.head(limit)))
    }
}

/// A job that lacks one of the names does not match. A name that no job has is a mistake.
fn matching(view: &View, jobs: &Ranges, source: &str) -> Result<Ranges> {
    let expression = Expression::parse(source)?;
    let params: Vec<_> = view.book.sweeps.values().flat_map(|sweep| &sweep.names).map(String::as_str).collect();
    let is_field = |name: &str| row::is_field(name.strip_prefix("job.").unwrap_or(name));
    let mut unseen: Vec<_> = expression.names().filter(|name| !params.contains(name) && !is_field(name)).collect();
    let depth = if expression.names().all(|name| name != "result" && params.contains(&name)) {
        Depth::Definition
    } else {
        Depth::Result
    };
    let tolerates_gaps = expression.has_fallback() || source.to_lowercase().contains("none");
    let mut rows = Rows::new(view)?;
    let mut found = Ranges::default();
    let mut results = Vec::new();
    for job in jobs.iter() {
        let row = rows.get(job, depth)?;
        if !unseen.is_empty() {
            unseen.retain(|name| row.lookup(name).is_none());
            if results.is_empty() {
                results.extend(row.results().iter().map(|(name, _)| name.clone()));
            }
        }
        let values: Vec<_> = expression.names().map(|name| (name, row.lookup(name))).collect();
        let value = |name: &str| {
            let known = values.iter().find(|(other, _)| *other == name).and_then(|(_, value)| value.clone());
            known.or(Some(Value::Null).filter(|_| !expression.has_fallback()))
        };
        let is_complete = values.iter().all(|(_, value)| value.as_ref().is_some_and(|value| !value.is_blank()));
        if (is_complete || tolerates_gaps)
            && expression.holds(&value).map_err(|error| error.at(format!("job {job}")))?
        {
            found.insert(job);
        }
    }
    let could_yet_come = results.is_empty() && (jobs.is_empty() || view.book.standings.counts(jobs).live() > 0);
    match unseen.first() {
        Some(name) if name.starts_with("job.") || !(could_yet_come || expression.has_fallback()) => {
            let fields = FIELDS.map(|field| format!("job.{field}"));
            Err(words::unknown(
                "name",
                name,
                params.into_iter().chain(results.iter().chain(&fields).map(String::as_str)),
            ))
        }
        _ => Ok(found),
    }
}
