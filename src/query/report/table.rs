//! A row for each job, or for as many as fit.

use serde::Serialize;

use super::{ESCAPED, NAME, clip, scatter};
use crate::{
    model::{Ranges, Result, State, Value},
    query::{Depth, Row, Rows},
};

const MAX_ROWS: u32 = 3000;
const MAX_BYTES: usize = 3_000_000;
/// For parameters, and as many again for results.
const MAX_COLUMNS: usize = 30;
const CELL: usize = 80;
/// The tags around a row or a cell, at most.
const MARKUP: usize = 24;

#[derive(Serialize)]
struct Column {
    title: String,
    kind: &'static str,
    is_numeric: bool,
}

#[derive(Serialize)]
struct Line {
    state: &'static str,
    cells: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Table {
    columns: Vec<Column>,
    lines: Vec<Line>,
    has_more_columns: bool,
}

/// Columns of one kind, in the order in which they were met, and each job's cells.
#[derive(Default)]
struct Part {
    names: Vec<String>,
    cells: Vec<Vec<String>>,
    is_cut: bool,
}

impl Part {
    fn add<'a>(&mut self, values: impl Iterator<Item = (&'a str, impl AsRef<str>)>) {
        let mut cells = Vec::new();
        for (name, value) in values {
            let at = self.names.iter().position(|known| known == name).unwrap_or(self.names.len());
            if at == MAX_COLUMNS {
                self.is_cut = true;
                continue;
            }
            self.names.extend((at == self.names.len()).then(|| name.into()));
            cells.resize(cells.len().max(at + 1), String::new());
            cells[at] = clip(value.as_ref(), CELL);
        }
        self.cells.push(cells);
    }

    fn cell(&self, line: usize, column: usize) -> &str {
        self.cells.get(line).and_then(|cells| cells.get(column)).map_or("", String::as_str)
    }
}

/// Time and memory are plain numbers in one unit, so that they sort.
fn facts(row: &Row<'_>) -> [(&'static str, String); 6] {
    let text = |name| Value::from(row.field(name)).plain().into_owned();
    let number = |name, unit: f64, digits: usize| {
        row.field(name).and_then(|value| Some(format!("{:.digits$}", value.as_f64()? / unit))).unwrap_or_default()
    };
    [
        ("seconds", number("elapsed", 1.0, 2)),
        ("peak MiB", number("peak_memory", 1_048_576.0, 1)),
        ("attempts", text("attempts")),
        ("allocation", text("allocation")),
        ("host", text("host")),
        ("message", text("message")),
    ]
}

fn bytes(line: &Line) -> usize {
    let escaped = |byte: u8| if b"<>&\"'/".contains(&byte) { ESCAPED } else { 1 };
    MARKUP + line.cells.iter().map(|cell| MARKUP + cell.bytes().map(escaped).sum::<usize>()).sum::<usize>()
}

/// Failed jobs get up to a third of a sample, since they are rare and the ones looked for.
fn choose(rows: &Rows<'_>, jobs: &Ranges, most: u32) -> Ranges {
    let failed = rows.view.book.standings.in_state(jobs, State::Failed);
    let others = jobs.minus(&failed);
    let failed = scatter(&failed, (most / 3).max(most.saturating_sub(others.len())));
    failed.union(&scatter(&others, most - failed.len()))
}

fn read(rows: &mut Rows<'_>, jobs: &Ranges, with_sweep: bool) -> Result<Table> {
    let [mut lead, mut params, mut results, mut rest] = <[Part; 4]>::default();
    let mut lines = Vec::new();
    for job in jobs.iter() {
        let row = rows.get(job, Depth::Result)?;
        let state = row.standing.state;
        let standing = row.standing.reason.map_or(state.to_string(), |reason| format!("{state}: {reason}"));
        let sweep = with_sweep.then(|| ("sweep", row.sweep.name.clone()));
        lead.add([("job", job.to_string()), ("state", standing)].into_iter().chain(sweep));
        let rep = row.sweep.replicated.then(|| row.def.rep.to_string());
        params.add(row.def.named(&row.sweep.names).chain(rep.as_deref().map(|rep| ("rep", rep))));
        results.add(row.results().iter().map(|(name, value)| (name.as_str(), value.plain())));
        rest.add(facts(&row).into_iter());
        lines.push(Line { state: state.name(), cells: Vec::new() });
    }
    let mut columns = Vec::new();
    let has_more_columns = params.is_cut || results.is_cut;
    for (kind, part) in [("job", lead), ("parameter", params), ("result", results), ("job", rest)] {
        for (column, name) in part.names.iter().enumerate() {
            let mut filled =
                (0..lines.len()).map(|line| part.cell(line, column)).filter(|cell| !cell.is_empty()).peekable();
            if kind == "job" && filled.peek().is_none() {
                continue;
            }
            let is_numeric = filled.all(|cell| cell.parse::<f64>().is_ok());
            columns.push(Column { title: clip(name, NAME), kind, is_numeric });
            lines.iter_mut().enumerate().for_each(|(at, line)| line.cells.push(part.cell(at, column).into()));
        }
    }
    Ok(Table { columns, lines, has_more_columns })
}

pub(super) fn of(rows: &mut Rows<'_>, jobs: &Ranges, with_sweep: bool) -> Result<Table> {
    let mut chosen = choose(rows, jobs, MAX_ROWS);
    loop {
        let table = read(rows, &chosen, with_sweep)?;
        let size: usize = table.lines.iter().map(bytes).sum();
        if size <= MAX_BYTES {
            return Ok(table);
        }
        chosen = choose(rows, &chosen, (0.95 * f64::from(chosen.len()) * MAX_BYTES as f64 / size as f64) as u32);
    }
}
