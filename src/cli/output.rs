//! The flags that say where a table goes and in what form.

use std::{
    fs,
    io::{self, BufWriter, IsTerminal, Write},
    path::{Path, PathBuf},
};

use clap::Args;

use crate::{
    model::{Context, Error, Result, error::refuse},
    query::{
        aggregate::Arrangement,
        format::{self, Format},
        sheet::Sheet,
    },
    registry::machine,
};

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Output")]
pub(super) struct OutputArgs {
    /// The form of the output [default: a table on a terminal, CSV in a pipe]
    #[arg(long)]
    pub(super) format: Option<Format>,
    /// Write to a file, in the form that its extension names
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Do not guard text that a spreadsheet would run as a formula
    #[arg(long, hide_short_help = true)]
    exact: bool,
}

type Fill<'a> = &'a mut dyn FnMut(&mut (dyn Write + Send)) -> Result<()>;

/// The name of something until it is whole.
pub(super) fn draft_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!(".qsweep-{:x}.part", machine::random()))
}

pub(super) fn write_text(path: &Path, text: &str) -> Result<()> {
    write_file(path, &mut |out| out.write_all(text.as_bytes()).on("write", path))
}

/// Replaces a file only once the new one is whole.
pub(super) fn write_file(path: &Path, fill: Fill<'_>) -> Result<()> {
    let is_special = fs::symlink_metadata(path).is_ok_and(|found| !found.is_file());
    let draft = if is_special { path.into() } else { draft_beside(path) };
    let mut write = || {
        let mut file = BufWriter::new(fs::File::create(&draft).on("write", path)?);
        fill(&mut file)?;
        file.flush().on("write", path)?;
        if is_special {
            Ok(())
        } else {
            file.get_ref().sync_all().and_then(|()| fs::rename(&draft, path)).on("write", path)
        }
    };
    write().inspect_err(|_| drop((!is_special).then(|| fs::remove_file(&draft))))
}

/// Refuses a path that no file can be made at, before any work is done for it.
pub(super) fn check_destination(path: &Path) -> Result<()> {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(".".as_ref());
    if path.is_dir() || !dir.is_dir() {
        refuse!(
            "-o {}: {}",
            path.display(),
            if path.is_dir() { "that is a directory" } else { "its directory does not exist" }
        );
    }
    Ok(())
}

impl OutputArgs {
    fn file(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| *path != Path::new("-"))
    }

    /// The format that was asked for, by name or by extension.
    pub(super) fn asked(&self) -> Option<Format> {
        self.format.or_else(|| Format::of_file(self.file()?))
    }

    pub(super) fn format(&self) -> Result<Format> {
        self.file().map(check_destination).transpose()?;
        match (self.asked(), self.file()) {
            (Some(Format::Parquet), None) if io::stdout().is_terminal() => {
                refuse!("Parquet is not for a terminal; give -o FILE.parquet")
            }
            (Some(format), _) => Ok(format),
            (None, Some(path)) if path.extension().is_some() => {
                let error = Error::input(format!("-o {}: its extension names no format", path.display()));
                Err(error.hint("use .csv, .tsv, .json, .jsonl, .parquet or .txt, or give --format"))
            }
            (None, None) if io::stdout().is_terminal() => Ok(Format::Table),
            _ => Ok(Format::Csv),
        }
    }

    pub(super) fn emit(&self, fill: Fill<'_>) -> Result<()> {
        if let Some(path) = self.file() {
            return check_destination(path).and_then(|()| write_file(path, fill));
        }
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout());
        fill(&mut out)?;
        out.flush().doing(|| "write the output")
    }

    pub(super) fn bytes(&self, bytes: &[u8]) -> Result<()> {
        self.emit(&mut |out| out.write_all(bytes).doing(|| "write the output"))
    }

    pub(super) fn table(&self, sheet: &mut dyn Sheet) -> Result<()> {
        let format = self.format()?;
        self.emit(&mut |out| format::write(sheet, format, self.exact, out))
    }
}

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Columns and rows")]
pub(super) struct ArrangeArgs {
    /// Show these: parameters, results, and facts such as job.elapsed; job.* is all of those
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    columns: Vec<String>,
    /// Sort by these; -A or A:desc for falling order
    #[arg(long, value_name = "A,B", value_delimiter = ',', allow_hyphen_values = true)]
    sort: Vec<String>,
    /// A row for each combination of these, with its count and the mean of each numeric result
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    group_by: Vec<String>,
    /// The statistics for each group: mean, sd, min, max, median, sum
    #[arg(long, value_name = "STAT", value_delimiter = ',')]
    agg: Vec<String>,
}

impl ArrangeArgs {
    pub(super) fn with_limit(self, limit: Option<u32>) -> Arrangement {
        let trimmed = |names: Vec<String>| names.iter().map(|name| name.trim().into()).collect();
        let Self { columns, sort, group_by, agg } = self;
        Arrangement {
            columns: trimmed(columns),
            sort: trimmed(sort),
            group_by: trimmed(group_by),
            statistics: trimmed(agg),
            limit,
        }
    }
}
