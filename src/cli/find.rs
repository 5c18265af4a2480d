//! `status --find`: the registries under a directory. It only reads them.

use std::path::Path;

use super::{Exit, output::OutputArgs, status};
use crate::{
    model::{Millis, Result, State, Value, error::refuse, value::json_object},
    query::sheet::Grid,
    registry::{Registry, Site, sweep::Sweep},
};

pub(super) fn notes(sweep: &Sweep) -> String {
    sweep.notes.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(" ")
}

fn describe(path: &Path, newer_than: Option<Millis>, as_json: bool) -> Result<(&'static str, Vec<Value>)> {
    let view = Registry::at(Site::new(path)?).view()?;
    let jobs = view.book.jobs();
    let noted = view.book.sweeps.values().filter(|sweep| !sweep.notes.is_empty());
    let counts = view.book.standings.counts(&jobs);
    let health = match status::objection(&view, &jobs, newer_than)? {
        None => "passed",
        Some(_) if counts.broken() > 0 => "failed",
        Some(_) if counts.live() > 0 => "running",
        Some(_) if jobs.is_empty() => "empty",
        Some(_) if counts.all_done() => "stale",
        Some(_) => "unfinished",
    };
    let notes = match as_json {
        true => Value::Json(json_object(noted.map(|sweep| (&sweep.name, status::notes_json(sweep))))),
        false => {
            Value::Text(noted.map(|sweep| format!("{}: {}", sweep.name, notes(sweep))).collect::<Vec<_>>().join("; "))
        }
    };
    let numbers =
        [view.book.sweeps.len() as u32, counts.total(), counts.of(State::Done), counts.broken(), counts.live()];
    Ok((health, numbers.map(Value::integer).into_iter().chain([notes]).collect()))
}

pub(super) fn run(dir: &Path, output: &OutputArgs, check: bool, newer_than: Option<Millis>) -> Result<Exit> {
    if !dir.is_dir() {
        refuse!("--find: {} is not a directory", dir.display());
    }
    let mut grid = Grid::new(["registry", "health", "sweeps", "total", "done", "failed", "live", "notes"]);
    let mut walk = walkdir::WalkDir::new(dir).sort_by_file_name().into_iter();
    let mut all_passed = true;
    while let Some(entry) = walk.next() {
        let Some(entry) = entry.ok().filter(|entry| entry.file_type().is_dir()) else { continue };
        if Site::is_registry(entry.path()) {
            let (health, rest) =
                describe(entry.path(), newer_than, output.format()?.is_json()).unwrap_or_else(|error| {
                    tracing::warn!("{}", error.message());
                    ("damaged", vec![Value::Null; 6])
                });
            all_passed &= health == "passed";
            grid.rows.push(
                [Value::text(entry.path().to_string_lossy()), Value::text(health)].into_iter().chain(rest).collect(),
            );
            walk.skip_current_dir();
        } else if entry.file_name() == ".git" {
            walk.skip_current_dir();
        }
    }
    output.table(&mut grid)?;
    Ok(Exit::unless(check && (!all_passed || grid.rows.is_empty())))
}
