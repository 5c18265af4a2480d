//! CSV and its kin: finding the delimiter, and splitting rows at it.
//!
//! The `csv` crate is not used, as it takes `a, "b,c"` for three cells and an unclosed quote for one long cell.

use std::{borrow::Cow, cmp::Reverse};

use super::{
    Options, Table, decimal,
    grid::Grid,
    layout::{self, Source, is_number},
};

/// In order of preference: commas also occur within names and numbers, while tabs and semicolons seldom do.
const DELIMITERS: [char; 5] = ['\t', ';', ',', '|', ' '];
const SAMPLE_ROWS: usize = 200;

pub(super) fn read(text: &str, is_tsv: bool, options: &Options, notes: Vec<String>) -> Result<Table, String> {
    let (declared, text) = declared_delimiter(text);
    let delimiter = options.delimiter.or(declared).unwrap_or_else(|| detect(text, is_tsv, options.decimal));
    if matches!(delimiter, '"' | '\n' | '\r') {
        return Err(format!("{delimiter:?} cannot separate cells; give another --delimiter"));
    }
    let mut grid = Grid::default();
    split(text, delimiter, usize::MAX, &mut grid)?;
    let mut table = layout::table(grid, Source::Text(delimiter), notes)?;
    decimal::convert(&mut table, delimiter, options.decimal)?;
    Ok(table)
}

/// Excel's first line `sep=;`, and the text after it. The line end stays, to keep the line numbers.
fn declared_delimiter(text: &str) -> (Option<char>, &str) {
    let (line, rest) = text.split_at(text.find('\n').unwrap_or(text.len()));
    let unquoted = line.replace('"', "").to_ascii_lowercase();
    let mut after = unquoted.strip_prefix("sep=").unwrap_or_default().chars();
    match after.next() {
        Some(delimiter) if after.all(|c| c == delimiter || c == ' ') => (Some(delimiter), rest),
        _ => (None, text),
    }
}

/// The delimiter under which the first rows agree best with their header.
fn detect(text: &str, is_tsv: bool, decimal: Option<char>) -> char {
    let fallback = match decimal {
        _ if is_tsv => '\t',
        Some(',') => ';',
        _ => ',',
    };
    let score = |delimiter| {
        let mut grid = Grid::default();
        // A fault ends the sample. It is reported if this delimiter is chosen and the whole text is split.
        let faults = usize::from(split(text, delimiter, SAMPLE_ROWS, &mut grid).is_err());
        let position = layout::header_position(&grid, Source::Text(delimiter));
        let (header, rows) = grid.rows.get(position..)?.split_first()?;
        let extra = usize::from(layout::has_row_names(&grid, header, rows));
        let width = header.len() + extra;
        let span = grid.span(header) + extra;
        let misfits = faults + rows.iter().filter(|row| !layout::fits(&grid, row, span, width)).count();
        let is_numeric = |row| grid.cells(row).all(|cell| cell.is_empty() || is_number(cell));
        let plausible = match delimiter {
            // Spaces and bars are common in a single column of text, so they need better evidence.
            ' ' => misfits == 0 && (header.quoted || rows.iter().all(is_numeric)),
            '|' => position == 0,
            _ => position == 0 || !is_tsv || delimiter == '\t',
        };
        // Rounded, so that a ragged row or two does not hand the file to another delimiter.
        (plausible && width > 1).then_some((4 * misfits / rows.len().max(1), Reverse(span.min(2)), header.line))
    };
    let scored = DELIMITERS.into_iter().filter_map(|delimiter| Some((score(delimiter)?, delimiter)));
    scored.min_by_key(|&(score, delimiter)| (delimiter == ' ', score)).map_or(fallback, |(_, delimiter)| delimiter)
}

/// Adds up to `limit` rows to `grid`. Spaces around a cell are dropped, and those within its quotes are kept.
fn split(mut text: &str, delimiter: char, limit: usize, grid: &mut Grid) -> Result<(), String> {
    let is_padding = |c: char| c.is_whitespace() && c != '\n' && (c != delimiter || c == ' ');
    let is_end = |c: char| c == delimiter || c == '\n';
    let mut line = 1;
    while !text.is_empty() && grid.rows.len() < limit {
        let (first_line, mut first_quoted) = (line, None);
        loop {
            text = text.trim_start_matches(is_padding);
            let quoted = text.strip_prefix('"').and_then(unquote).and_then(|(cell, rest)| {
                let rest = rest.trim_start_matches(|c| is_padding(c) && c != delimiter);
                (rest.is_empty() || rest.starts_with(is_end)).then_some((cell, rest))
            });
            first_quoted.get_or_insert(quoted.is_some());
            if let Some((cell, rest)) = quoted {
                line += cell.bytes().filter(|&byte| byte == b'\n').count();
                grid.push(&cell);
                text = rest;
            } else if text.starts_with('"') && delimiter != '\t' {
                // Tab-separated files are often written with no quoting at all, so there it is part of the cell.
                return Err(format!(
                    "line {line}: a cell starts with a quote but does not end with one; close it, and write a quote \
                     within it as \"\""
                ));
            } else {
                let (cell, rest) = text.split_at(text.find(is_end).unwrap_or(text.len()));
                grid.push(cell.trim_end());
                text = rest;
            }
            let mut chars = text.chars();
            let end = chars.next();
            text = chars.as_str();
            if end != Some(delimiter) {
                break;
            }
        }
        line += 1;
        grid.end_row(first_line, first_quoted == Some(true))?;
    }
    Ok(())
}

/// Given the text after an opening quote, the cell and the text after its closing quote.
fn unquote(text: &str) -> Option<(Cow<'_, str>, &str)> {
    let (start, mut rest) = text.split_once('"')?;
    let mut cell = Cow::Borrowed(start);
    while let Some(after) = rest.strip_prefix('"') {
        let (piece, after) = after.split_once('"')?;
        cell.to_mut().extend(["\"", piece]);
        rest = after;
    }
    Some((cell, rest))
}
