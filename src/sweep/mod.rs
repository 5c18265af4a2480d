//! From grids, tables, files and experiments to jobs.

mod block;
mod define;
mod edit;
mod enrol;
mod existing;
pub(crate) mod file;
pub(crate) mod files;
mod grid;
mod names;
mod sample;
pub(crate) mod table;
pub(crate) mod values;

use std::{path::Path, sync::Arc};

pub(crate) use define::{Defined, define, extend};
pub(crate) use edit::edit;

use crate::{
    config::{Layer, search},
    model::{Command, Error, Result, error::refuse, words},
    registry::sweep::Feed,
};

/// The most jobs in one sweep, and the most combinations that `--only` may be asked about.
pub(crate) const MAX_JOBS: u32 = 10_000_000;

/// A sweep as a user describes it.
#[derive(Clone, Default)]
pub(crate) struct Definition {
    pub(crate) name: Option<String>,
    /// The name to use, if there is no one command to take it from.
    pub(crate) fallback_name: String,
    pub(crate) seed: Option<u32>,
    pub(crate) reps: Option<u32>,
    pub(crate) command: Option<Command>,
    pub(crate) sources: Sources,
    pub(crate) problems: Vec<Part>,
    pub(crate) algorithms: Vec<Part>,
    /// The upstream sweep's name.
    pub(crate) upstream: Option<(String, Feed)>,
    pub(crate) allow_failed: bool,
    pub(crate) rescan: bool,
    pub(crate) layers: Vec<Layer>,
}

/// A problem or an algorithm of an experiment.
#[derive(Clone, Default)]
pub(crate) struct Part {
    pub(crate) name: String,
    pub(crate) command: Option<Command>,
    pub(crate) sources: Sources,
    pub(crate) seed: Option<u32>,
    pub(crate) data: Option<String>,
}

#[derive(Clone, Default)]
pub(crate) struct Sources {
    /// Crossed, the last varying fastest.
    pub(crate) list: Vec<Source>,
    pub(crate) zip: Vec<Vec<String>>,
    pub(crate) only: Vec<String>,
    pub(crate) sample: Option<u32>,
}

#[derive(Clone)]
pub(crate) enum Source {
    Param(String, values::Values),
    Table(Arc<table::Table>),
    /// Column names and rows.
    Rows(Vec<String>, Arc<Vec<Vec<String>>>),
    Files(files::Search),
}

impl Source {
    /// Reads `NAME=VALUES`.
    pub(crate) fn param(text: &str) -> Result<Self> {
        let Some((name, values)) = text.split_once('=') else {
            return Err(Error::input(format!("`{text}` has no `=`")).hint("write -p NAME=A,B or -p NAME=1..10"));
        };
        let parsed = values::Values::parse(values)?;
        if let Some(doubt) = values::doubt(values).filter(|_| parsed.len().is_some()) {
            tracing::warn!("-p {}: {doubt}", words::shorten(text, 60));
        }
        Ok(Self::Param(name.trim().into(), parsed))
    }

    pub(crate) fn table(path: &Path, options: &table::Options) -> Result<Self> {
        let bytes = search::read_bytes(path)?;
        let extension = path.extension().map(|e| e.to_string_lossy().to_lowercase());
        let origin = if path == Path::new("-") { "stdin".into() } else { path.display().to_string() };
        let table =
            table::read(&bytes, extension.as_deref(), options).map_err(|error| Error::input(error).at(&origin))?;
        table.notes.iter().for_each(|note| tracing::warn!("{origin}: {note}"));
        Ok(Self::Table(Arc::new(table)))
    }

    /// A shell command on each line that is neither empty nor a comment.
    pub(crate) fn commands(path: &Path) -> Result<Self> {
        let text = search::read_text(path)?;
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let rows: Vec<_> = lines.map(|line| vec![line.to_owned()]).collect();
        if rows.is_empty() {
            refuse!("{} holds no command", path.display());
        }
        Ok(Self::Rows(vec!["command".into()], Arc::new(rows)))
    }
}

pub(crate) fn no_command() -> Error {
    Error::input("there is no command to run").hint(
        "end the line with `-- PROGRAM ARGS…`, or give --shell, --file or \
            --commands; --sweep selects a sweep that exists",
    )
}

/// Reads `a,b`, the parameters that vary together.
pub(crate) fn parse_zip(names: &str) -> Vec<String> {
    names.split(',').map(|name| name.trim().into()).collect()
}

/// Reads the value of `--delimiter` or `--decimal`.
pub(crate) fn parse_character(text: &str) -> Result<char> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        _ => text.parse().map_err(|_| Error::input(format!("{text:?} is not one character, nor `tab`"))),
    }
}

/// A file's name without its extension, as a sweep's name.
pub(crate) fn name_of_file(path: &Path) -> String {
    path.file_stem().and_then(|stem| stem.to_str()).filter(|stem| *stem != "-").unwrap_or("stdin").into()
}
