//! Sources made into axes, and axes crossed into combinations.

use std::{borrow::Cow, hash::BuildHasher, sync::Arc};

use foldhash::fast::FixedState;

use super::{
    Source, Sources,
    files::Search,
    names::RESERVED,
    sample,
    table::Table,
    values::{Values, check_count},
};
use crate::model::{
    Error, JobId, Result, Value,
    error::refuse,
    expression::{Expression, all_hold, is_identifier},
    job::InputFile,
    words,
};

const MAX_VALUE: usize = 100_000;

#[derive(Clone)]
pub(super) enum Cells {
    Values(Values),
    Table(Arc<Table>),
    Rows(Arc<Vec<Vec<String>>>),
    Files(Arc<Vec<(String, InputFile)>>),
    Upstream(Arc<Vec<UpstreamJob>>),
}

/// Its id, its replicate and its parameters; one that it lacks is `None`.
type UpstreamJob = (JobId, u32, Vec<Option<String>>);

/// Columns that vary together.
#[derive(Clone)]
pub(super) struct Axis {
    pub(super) columns: Vec<String>,
    /// Each with its number of columns.
    parts: Vec<(usize, Cells)>,
    len: u64,
}

impl Axis {
    pub(super) fn new(columns: Vec<String>, cells: Cells) -> Result<Self> {
        let len = match &cells {
            Cells::Values(values) => values.len().ok_or_else(|| {
                Error::input(format!("`{}` is a distribution", columns.concat()))
                    .hint("say how many points to draw with --sample N")
            })?,
            Cells::Table(table) => table.len() as u64,
            Cells::Rows(rows) => rows.len() as u64,
            Cells::Files(files) => files.len() as u64,
            Cells::Upstream(jobs) => jobs.len() as u64,
        };
        Ok(Self { parts: vec![(columns.len(), cells)], columns, len })
    }

    pub(super) fn constant(name: &str, value: &str) -> Result<Self> {
        Self::new(vec![name.into()], Cells::Values(Values::literal([value.into()])))
    }

    /// False only if all its rows differ.
    pub(super) fn may_repeat(&self) -> bool {
        if self.parts.iter().any(|(_, cells)| matches!(cells, Cells::Values(values) if values.is_one_piece())) {
            return false;
        }
        let mut point = Point { cells: vec![None; self.columns.len()], input: None, upstream: None };
        let digest = |row| {
            self.fill(row, &mut point, 0);
            FixedState::default().hash_one((&point.cells, point.upstream))
        };
        let mut digests: Vec<_> = (0..self.len as usize).map(digest).collect();
        digests.sort_unstable();
        digests.windows(2).any(|pair| pair[0] == pair[1])
    }

    /// Puts one of its rows into `point`, from the column `at` on.
    fn fill<'a>(&'a self, row: usize, point: &mut Point<'a>, mut at: usize) {
        for (width, cells) in &self.parts {
            for (column, cell) in point.cells[at..at + width].iter_mut().enumerate() {
                *cell = match cells {
                    Cells::Values(values) => Some(values.get(row as u64)),
                    Cells::Table(table) => Some(table.cell(row, column).into()),
                    Cells::Rows(rows) => rows[row].get(column).map(Cow::from),
                    Cells::Files(files) => Some(files[row].0.as_str().into()),
                    Cells::Upstream(jobs) => jobs[row].2[column].as_ref().map(Cow::from),
                };
            }
            match cells {
                Cells::Files(files) => point.input = Some(files[row].1),
                Cells::Upstream(jobs) => point.upstream = Some((jobs[row].0, jobs[row].1)),
                _ => {}
            }
            at += width;
        }
    }
}

/// One combination.
pub(super) struct Point<'a> {
    pub(super) cells: Vec<Option<Cow<'a, str>>>,
    pub(super) input: Option<InputFile>,
    /// The upstream job and its replicate.
    pub(super) upstream: Option<(JobId, u32)>,
}

#[derive(Clone, Default)]
pub(super) struct Grid {
    pub(super) axes: Vec<Axis>,
    pub(super) only: Vec<String>,
}

type Scan<'a> = &'a mut dyn FnMut(&Search) -> Result<Vec<(String, InputFile)>>;

fn parse_filters(only: &[String]) -> Result<Vec<Expression>> {
    only.iter().map(|source| Expression::parse(source).map_err(|error| error.at("--only"))).collect()
}

impl Grid {
    pub(super) fn of(sources: &Sources, seed: u32, scan: Scan<'_>) -> Result<Self> {
        let mut grid = Self { axes: Vec::new(), only: sources.only.clone() };
        let params = sources
            .list
            .iter()
            .filter_map(|source| if let Source::Param(name, values) = source { Some((name, values)) } else { None });
        let mut sampled = sources.sample.map(|count| (count, params.collect::<Vec<_>>()));
        for source in &sources.list {
            grid.axes.push(match source {
                Source::Param(..) if sources.sample.is_some() => match sampled.take() {
                    Some((count, params)) => {
                        check_count(count.into())?;
                        let points = sample::points(&params, count, seed, &parse_filters(&sources.only)?)?;
                        Axis::new(
                            params.iter().map(|(name, _)| (*name).clone()).collect(),
                            Cells::Rows(Arc::new(points)),
                        )?
                    }
                    None => continue,
                },
                Source::Param(name, values) => Axis::new(vec![name.clone()], Cells::Values(values.clone()))?,
                Source::Table(table) => Axis::new(table.columns.clone(), Cells::Table(table.clone()))?,
                Source::Rows(columns, rows) => Axis::new(columns.clone(), Cells::Rows(rows.clone()))?,
                Source::Files(search) => Axis::new(
                    vec!["file".into()],
                    Cells::Files(Arc::new(scan(search).map_err(|error| error.at("--files"))?)),
                )?,
            });
        }
        if let Some((count, params)) = sampled {
            sample::points(&params, count, seed, &[])?;
        }
        if sources.sample.is_some() && !sources.zip.is_empty() {
            refuse!("--sample draws each parameter by itself, so it cannot go with --zip");
        }
        sources.zip.iter().try_for_each(|names| grid.zip(names).map_err(|error| error.at("--zip")))?;
        Ok(grid)
    }

    /// Joins the axes that have these columns into the first of them.
    fn zip(&mut self, names: &[String]) -> Result<()> {
        let find = |name: &String| {
            let at = self.axes.iter().position(|axis| axis.columns.contains(name));
            at.ok_or_else(|| words::unknown("parameter", name, self.columns()))
        };
        let mut places = names.iter().map(find).collect::<Result<Vec<_>>>()?;
        places.sort_unstable();
        places.dedup();
        let [first, _, ..] = places[..] else {
            refuse!("it needs at least two parameters that do not yet vary together")
        };
        for (removed, place) in places[1..].iter().enumerate() {
            let other = self.axes.remove(place - removed);
            let axis = &mut self.axes[first];
            if other.len != axis.len {
                let has = |axis: &Axis| format!("`{}` has {}", axis.columns.join(","), words::count(axis.len, "value"));
                refuse!("{} and {}, and zipped parameters need the same number", has(axis), has(&other));
            }
            axis.columns.extend(other.columns);
            axis.parts.extend(other.parts);
        }
        Ok(())
    }

    pub(super) fn crossed(mut self, other: &Self) -> Self {
        self.axes.extend(other.axes.iter().cloned());
        self.only.extend(other.only.iter().cloned());
        self
    }

    pub(super) fn columns(&self) -> Vec<&str> {
        self.axes.iter().flat_map(|axis| &axis.columns).map(String::as_str).collect()
    }

    /// Before any is dropped.
    pub(super) fn combinations(&self) -> u128 {
        self.axes.iter().fold(1, |count: u128, axis| count.saturating_mul(axis.len.into()))
    }

    pub(super) fn check(&self) -> Result<()> {
        let columns = self.columns();
        for (at, name) in columns.iter().enumerate() {
            if !is_identifier(name) {
                return Err(Error::input(format!("{name:?} is not a name for a parameter"))
                    .hint("use letters, digits and `_`, and start with a letter"));
            }
            if RESERVED.contains(name) {
                return Err(Error::input(format!(
                    "a parameter cannot be called `{name}`, which has a meaning of its own"
                ))
                .hint("rename it"));
            }
            if columns[..at].contains(name) {
                return Err(Error::input(format!("the parameter `{name}` is given twice"))
                    .hint("list all its values in one place"));
            }
        }
        if let Some(axis) = self.axes.iter().find(|axis| axis.len == 0) {
            refuse!("`{}` has no values", axis.columns.join(","));
        }
        check_count(self.combinations())
    }

    /// Visits the combinations that `only` lets through, the last axis varying fastest. In an experiment a filter may
    /// name parameters that only `others` have, and then drops nothing here.
    pub(super) fn each(&self, others: &[String], mut visit: impl FnMut(&Point<'_>) -> Result<()>) -> Result<()> {
        let columns = self.columns();
        let mut filters = parse_filters(&self.only)?;
        let is_known = |name: &&str| columns.contains(name) || others.iter().any(|other| other == name);
        if let Some(name) = filters
            .iter()
            .filter(|filter| !filter.has_fallback())
            .flat_map(Expression::names)
            .find(|name| !is_known(name))
        {
            return Err(words::unknown("parameter", name, columns).at("--only"));
        }
        filters.retain(|filter| filter.has_fallback() || filter.names().all(|name| columns.contains(&name)));
        let starts: Vec<_> =
            self.axes.iter().scan(0, |at, axis| Some(std::mem::replace(at, *at + axis.columns.len()))).collect();
        let mut point = Point { cells: vec![None; columns.len()], input: None, upstream: None };
        let (mut rows, mut changed) = (vec![0; self.axes.len()], 0);
        loop {
            (changed..rows.len()).for_each(|at| self.axes[at].fill(rows[at], &mut point, starts[at]));
            let is_unfit = |text: &Cow<'_, str>| text.len() > MAX_VALUE || text.contains('\0');
            if let Some(at) = point.cells.iter().position(|cell| cell.as_ref().is_some_and(is_unfit)) {
                refuse!(
                    "a value of `{}` has a NUL byte or more than {MAX_VALUE} bytes, and no program could be given it",
                    columns[at]
                );
            }
            let lookup = |name: &str| {
                Some(Value::typed(point.cells[columns.iter().position(|column| *column == name)?].as_ref()?))
            };
            let passes = all_hold(filters.iter(), &lookup);
            if passes.map_err(|error| error.at("--only"))? {
                visit(&point)?;
            }
            let Some(at) = (0..rows.len()).rfind(|&at| rows[at] as u64 + 1 < self.axes[at].len) else { return Ok(()) };
            rows[at] += 1;
            rows[at + 1..].fill(0);
            changed = at;
        }
    }
}
