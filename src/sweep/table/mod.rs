//! Tables of parameters as people save them. `docs/tables.md` describes what is read.
//!
//! Each format fills a [`Grid`] with text. Sheets and delimited files then have their header found by `layout`.

mod decimal;
mod delimited;
mod encoding;
mod grid;
mod ini;
mod json;
mod layout;
mod names;
#[cfg(test)]
mod tests;
mod xlsx;

use grid::Grid;

const NO_ROWS: &str = "the table has no rows; it needs column names and at least one row of values";

/// What the user has said about a table, for when its content does not.
#[derive(Debug, Default, Clone)]
pub(crate) struct Options {
    pub(crate) encoding: Option<String>,
    pub(crate) delimiter: Option<char>,
    pub(crate) decimal: Option<char>,
    pub(crate) sheet: Option<String>,
}

/// At least one row of text cells under names that are distinct identifiers.
#[derive(Debug)]
pub(crate) struct Table {
    pub(crate) columns: Vec<String>,
    /// Guesses and changes made in reading, for the user to see.
    pub(crate) notes: Vec<String>,
    grid: Grid,
    /// For each column, its position in the rows of `grid`.
    sources: Vec<usize>,
}

impl Table {
    /// The table whose columns are the first cells of each row, as many as there are `names`.
    fn with_names(names: &[String], grid: Grid, notes: Vec<String>) -> Result<Table, String> {
        Table::new(names, (0..names.len()).collect(), grid, notes)
    }

    fn new(names: &[String], sources: Vec<usize>, grid: Grid, mut notes: Vec<String>) -> Result<Table, String> {
        if grid.rows.is_empty() || names.is_empty() {
            return Err(NO_ROWS.to_owned());
        }
        Ok(Table { columns: names::identifiers(names, &mut notes)?, notes, grid, sources })
    }

    pub(crate) fn len(&self) -> usize {
        self.grid.rows.len()
    }

    /// The cell's text, which is empty outside the table.
    pub(crate) fn cell(&self, row: usize, column: usize) -> &str {
        self.grid.rows.get(row).zip(self.sources.get(column)).map_or("", |(row, &source)| self.grid.cell(row, source))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Delimited,
    Json,
    Ini,
    Xlsx,
}

/// Reads a table in any format. The content decides which, and `extension` where the content could be either.
pub(crate) fn read(bytes: &[u8], extension: Option<&str>, options: &Options) -> Result<Table, String> {
    let extension = extension.unwrap_or_default().trim_start_matches('.').to_ascii_lowercase();
    if let Some((kind, advice)) = unreadable(bytes) {
        return Err(format!("this is {kind}; {advice}"));
    }
    if bytes.starts_with(b"PK\x03\x04") {
        check(options, Format::Xlsx)?;
        return xlsx::read(bytes, options.sheet.as_deref());
    }
    let mut notes = Vec::new();
    let text = encoding::decode(bytes, options.encoding.as_deref(), &mut notes)?;
    let text = unfenced(&text);
    let format = match extension.as_str() {
        _ if options.delimiter.is_some() => Format::Delimited,
        "json" | "jsonl" | "ndjson" => Format::Json,
        "ini" => Format::Ini,
        _ if json::recognizes(text) => Format::Json,
        _ if ini::recognizes(text) => Format::Ini,
        _ => Format::Delimited,
    };
    check(options, format)?;
    match format {
        Format::Json => json::read(text, matches!(extension.as_str(), "jsonl" | "ndjson"), notes),
        Format::Ini => ini::read(text, notes),
        _ => delimited::read(text, matches!(extension.as_str(), "tsv" | "tab"), options, notes),
    }
}

/// The text within a Markdown code fence that was pasted along with it. Line numbers are kept.
fn unfenced(text: &str) -> &str {
    let inner = text.strip_prefix("```").and_then(|rest| rest.trim_end().strip_suffix("```"));
    inner.map_or(text, |inner| inner.trim_start_matches(|c| c != '\n'))
}

/// Formats that would otherwise be reported as damaged text.
fn unreadable(bytes: &[u8]) -> Option<(&'static str, &'static str)> {
    Some(match bytes {
        [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            ("an old .xls workbook, or one with a password", "save it as plain xlsx or CSV")
        }
        [0x1F, 0x8B, ..] => ("a gzip file", "unpack it, or pipe it from zcat to --table -"),
        [b'P', b'A', b'R', b'1', .., b'P', b'A', b'R', b'1'] => ("a Parquet file", "save the table as CSV"),
        _ => return None,
    })
}

/// An option that can have no effect shows that the file is not what the user takes it for.
fn check(options: &Options, format: Format) -> Result<(), String> {
    let misplaced = [
        ("--sheet", options.sheet.is_some() && format != Format::Xlsx),
        ("--encoding", options.encoding.is_some() && format == Format::Xlsx),
        ("--delimiter", options.delimiter.is_some() && format != Format::Delimited),
        ("--decimal", options.decimal.is_some() && format != Format::Delimited),
    ];
    let name = match format {
        Format::Delimited => "delimited text",
        Format::Json => "JSON",
        Format::Ini => "INI",
        Format::Xlsx => "an xlsx workbook",
    };
    match misplaced.iter().find(|(_, misplaced)| *misplaced) {
        Some((flag, _)) => Err(format!("{flag} does not apply to this table, which is {name}; leave it out")),
        None => Ok(()),
    }
}

/// The user's text as a message shows it: quoted, short, and free of control characters.
fn quote(text: &str) -> String {
    let start: String = text.chars().take(40).collect();
    format!("{start:?}{}", if start.len() < text.len() { "…" } else { "" })
}
