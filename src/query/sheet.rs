//! Tables of jobs, read as they are written out so that a million rows take no memory.

use std::collections::HashSet;

use super::{
    Depth, Row, Rows,
    row::{self, FIELDS, MORE_FIELDS},
};
use crate::{
    model::{Error, Outcome, Ranges, Result, State, Value, attempt::WITHOUT_RESULT, words},
    registry::{View, sweep::Sweep},
};

pub(crate) trait Sheet {
    fn columns(&self) -> Vec<String>;
    /// May be called more than once.
    fn each(&mut self, visit: &mut dyn FnMut(&[Value]) -> Result<()>) -> Result<()>;
}

/// A table in memory.
#[derive(Debug, Default)]
pub(crate) struct Grid {
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<Vec<Value>>,
}

impl Grid {
    pub(crate) fn new<S: Into<String>>(columns: impl IntoIterator<Item = S>) -> Self {
        Self { columns: columns.into_iter().map(Into::into).collect(), rows: Vec::new() }
    }
}

impl Sheet for Grid {
    fn columns(&self) -> Vec<String> {
        self.columns.clone()
    }

    fn each(&mut self, visit: &mut dyn FnMut(&[Value]) -> Result<()>) -> Result<()> {
        self.rows.iter().try_for_each(|row| visit(row))
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Source {
    Field(String),
    Param(String),
    Result(String),
    /// A result of some jobs that the jobs downstream have as a parameter.
    Inherited(String),
}

impl Source {
    pub(super) fn is_result(&self) -> bool {
        matches!(self, Self::Result(_) | Self::Inherited(_))
    }
}

/// A result with many keys of its own in each job would otherwise make a table without bound.
const MAX_COLUMNS: usize = 20_000;

pub(crate) struct JobSheet<'a> {
    rows: Rows<'a>,
    jobs: Ranges,
    pub(crate) columns: Vec<(String, Source)>,
    /// Done jobs whose result was too long to keep.
    pub(crate) without_result: Ranges,
}

/// How `jobs` shows parameters.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Layout {
    /// As one object.
    Nested,
    /// A column each, after the rest.
    Flat,
    /// A column each, among the few that fit a terminal.
    Brief,
}

impl<'a> JobSheet<'a> {
    fn empty(view: &'a View, jobs: Ranges) -> Result<Self> {
        Ok(Self { rows: Rows::new(view)?, jobs, columns: Vec::new(), without_result: Ranges::default() })
    }

    pub(crate) fn sweeps(&self) -> Vec<&'a Sweep> {
        self.rows.view.book.sweeps.values().filter(|sweep| !sweep.jobs.intersect(&self.jobs).is_empty()).collect()
    }

    fn param_names(&self) -> Vec<String> {
        let mut seen = HashSet::new();
        self.sweeps().into_iter().flat_map(|sweep| &sweep.names).filter(|name| seen.insert(*name)).cloned().collect()
    }

    /// Adds a column under its own name or, if that is taken, under `prefix.NAME`.
    fn add(&mut self, prefix: &str, name: &str, source: fn(String) -> Source) {
        let mut title = name.to_owned();
        while self.columns.iter().any(|(taken, _)| *taken == title) {
            title = format!("{prefix}.{title}");
        }
        self.columns.push((title, source(name.into())));
    }

    fn add_results(&mut self) -> Result<()> {
        let mut names = Vec::new();
        let mut seen = HashSet::new();
        let sweeps = self.sweeps();

        let having = |name: &String| sweeps.iter().filter(|sweep| sweep.names.contains(name)).collect::<Vec<_>>();
        let mut inherited = self.param_names();
        inherited.retain(|name| having(name).iter().all(|sweep| sweep.inherits()));
        // A job's own plain result is the column `result` in every stage.
        if let Some(at) = inherited.iter().position(|name| name == "result") {
            let column = self.columns.iter_mut().find(|(title, _)| *title == inherited[at]);
            column.into_iter().for_each(|(title, _)| *title = "upstream.result".into());
            inherited.remove(at);
        }
        for job in self.jobs.iter() {
            let Some(attempt) = self.rows.history.last(job)?.filter(|last| last.outcome == Outcome::Done) else {
                continue;
            };
            let raw = self.rows.outputs.result(job, &attempt)?;
            if raw.is_empty() && attempt.message.ends_with(WITHOUT_RESULT) {
                self.without_result.insert(job);
            }
            for (name, _) in super::parse::columns(&raw) {
                if sweeps.len() > 1
                    && inherited.contains(&name)
                    && having(&name).iter().all(|sweep| !sweep.jobs.contains(job))
                {
                    let column = self.columns.iter_mut().find(|(_, source)| *source == Source::Param(name.clone()));
                    column.into_iter().for_each(|(_, source)| *source = Source::Inherited(name.clone()));
                } else if !seen.contains(&name) {
                    seen.insert(name.clone());
                    names.push(name);
                }
            }
            if names.len() > MAX_COLUMNS {
                let error = Error::input(format!("these results have more than {MAX_COLUMNS} different keys"));
                return Err(error.hint("select fewer jobs, or read each with `results ID --raw`"));
            }
        }
        names.iter().for_each(|name| self.add("result", name, Source::Result));
        Ok(())
    }

    /// `job`, `sweep` if there are several, the parameters, `rep` if replicated, and the results.
    /// The columns come from `selected`, the rows from those of them that are done.
    pub(crate) fn results(view: &'a View, selected: &Ranges) -> Result<Self> {
        let mut sheet = Self::empty(view, selected.clone())?;
        let (sweeps, params) = (sheet.sweeps(), sheet.param_names());
        sheet.add("job", "job", Source::Field);
        if sweeps.len() > 1 {
            let title = if params.iter().any(|name| name == "sweep") { "job.sweep" } else { "sweep" };
            sheet.columns.push((title.into(), Source::Field("sweep".into())));
        }
        params.iter().for_each(|name| sheet.add("params", name, Source::Param));
        if sweeps.iter().any(|sweep| sweep.replicated) {
            sheet.add("job", "rep", Source::Field);
        }
        sheet.jobs = view.book.standings.in_state(selected, State::Done);
        sheet.add_results()?;
        Ok(sheet)
    }

    pub(crate) fn jobs(view: &'a View, jobs: &Ranges, layout: Layout) -> Result<Self> {
        let mut sheet = Self::empty(view, jobs.clone())?;
        let sweeps = sheet.sweeps();
        let is_shown = |field: &&str| match (layout, *field) {
            (Layout::Nested, _) => true,
            (Layout::Flat, field) => field != "params",
            (Layout::Brief, "sweep") => sweeps.len() > 1,
            (Layout::Brief, "rep") => sweeps.iter().any(|sweep| sweep.replicated),
            (Layout::Brief, "tags") => sweeps.iter().any(|sweep| !sweep.tags.is_empty()),
            (Layout::Brief, field) => {
                ["job", "state", "reason", "attempts", "host", "elapsed", "peak_memory"].contains(&field)
            }
        };
        FIELDS.into_iter().filter(is_shown).for_each(|field| sheet.add("job", field, Source::Field));
        if layout != Layout::Nested {
            sheet.param_names().iter().for_each(|name| sheet.add("params", name, Source::Param));
        }
        Ok(sheet)
    }

    fn find(&self, name: &str) -> Option<Source> {
        let (prefix, rest) = name.split_once('.').unwrap_or(("", name));
        let has = |source: Source| self.columns.iter().any(|(_, known)| *known == source).then_some(source);
        let titled = self.columns.iter().find(|(title, _)| title == name).map(|(_, source)| source.clone());
        titled.or_else(|| match prefix {
            "" | "params" if self.param_names().iter().any(|param| param == rest) => Some(Source::Param(rest.into())),
            "" | "job" if row::is_field(rest) => Some(Source::Field(rest.into())),
            "result" => has(Source::Result(rest.into())),
            _ => None,
        })
    }

    /// The columns of these names, which may be ones that the table does not show by itself. `job.*` gives all facts.
    pub(crate) fn lookup(&mut self, names: &[String]) -> Result<Vec<(String, Source)>> {
        let has_results = self.columns.iter().any(|(_, source)| source.is_result());
        let mut wider = Self { columns: self.columns.clone(), ..Self::empty(self.rows.view, self.jobs.clone())? };
        if !has_results && names.iter().any(|name| self.find(name).is_none() && !name.starts_with("job.")) {
            wider.add_results()?;
        }
        let fields: Vec<_> = FIELDS.iter().chain(&MORE_FIELDS).map(|field| format!("job.{field}")).collect();
        let expanded = names
            .iter()
            .flat_map(|name| if name == "job.*" { &fields[1..FIELDS.len()] } else { std::slice::from_ref(name) });
        let column = |name: &String| match wider.find(name) {
            Some(source) => Ok((name.clone(), source)),
            // With no row there is no telling what results are called.
            None if self.jobs.is_empty() => Ok((name.clone(), Source::Result(name.clone()))),
            None => Err(words::unknown(
                "column",
                name,
                wider.columns.iter().map(|(title, _)| title).chain(&fields).map(String::as_str),
            )),
        };
        expanded.map(column).collect()
    }

    pub(crate) fn truncate(&mut self, rows: u32) {
        self.jobs = self.jobs.head(rows);
    }
}

fn cell(row: &Row<'_>, source: &Source, next_result: &mut usize) -> Value {
    match source {
        Source::Field(name) => row.field(name),
        Source::Param(name) => row.param(name),
        Source::Inherited(name) => row.param(name).or_else(|| row.result(name).cloned()),
        // Jobs mostly give their keys in the order of the columns, which saves a search for each.
        Source::Result(name) => match row.results().get(*next_result).filter(|(key, _)| key == name) {
            Some((_, value)) => {
                *next_result += 1;
                Some(value.clone())
            }
            None => row.result(name).cloned(),
        },
    }
    .into()
}

impl Sheet for JobSheet<'_> {
    fn columns(&self) -> Vec<String> {
        self.columns.iter().map(|(title, _)| title.clone()).collect()
    }

    fn each(&mut self, visit: &mut dyn FnMut(&[Value]) -> Result<()>) -> Result<()> {
        let has_results = self.columns.iter().any(|(_, source)| source.is_result());
        let mut cells = Vec::new();
        for job in self.jobs.iter() {
            let row = self.rows.get(job, if has_results { Depth::Result } else { Depth::Attempt })?;
            let mut next_result = 0;
            cells.clear();
            cells.extend(self.columns.iter().map(|(_, source)| cell(&row, source, &mut next_result)));
            visit(&cells)?;
        }
        Ok(())
    }
}
