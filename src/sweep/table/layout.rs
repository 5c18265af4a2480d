//! Finds the table among the rows of a sheet or a delimited file: its header, its columns and its values.

use std::collections::HashSet;

use super::{
    NO_ROWS, Table,
    grid::{Grid, Row},
    quote,
};

const MAX_TITLE_ROWS: usize = 50;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    /// Text with this delimiter, whose rows must each be as long as the header.
    Text(char),
    /// A sheet, which does not store the empty cells at the end of a row.
    Sheet,
}

impl Source {
    fn place(self, row: &Row) -> String {
        format!("{} {}", if self == Source::Sheet { "row" } else { "line" }, row.line)
    }
}

pub(super) fn table(mut grid: Grid, source: Source, mut notes: Vec<String>) -> Result<Table, String> {
    let position = header_position(&grid, source);
    let header = *grid.rows.get(position).ok_or(NO_ROWS)?;
    let place = source.place(&header);
    if position > 0 {
        notes.push(format!("the column names were taken from {place}, and the text above it was skipped"));
    }
    let mut rows = std::mem::take(&mut grid.rows);
    rows.drain(..=position);
    let mut names: Vec<String> = grid.cells(&header).map(|name| name.trim().to_owned()).collect();
    if let Some(number) = value_among_names(&grid, &header) {
        let number = quote(number);
        return Err(format!("{place}: {number} is a number, not a column name; add a header that names every column"));
    }
    skip_non_data(&grid, &header, &mut rows, source, &mut notes);

    let mut span = grid.span(&header);
    if has_row_names(&grid, &header, &rows) {
        names.insert(0, String::new());
        span += 1;
    }
    if let Source::Text(delimiter) = source
        && let Some(row) = rows.iter().find(|row| !fits(&grid, row, span, names.len()))
    {
        return Err(ragged(row, &header, delimiter));
    }
    if source == Source::Sheet {
        names.resize(rows.iter().map(Row::len).fold(names.len(), usize::max), String::new());
    }
    grid.rows = rows;

    let (mut kept, mut sources) = (Vec::new(), Vec::new());
    for (column, name) in names.into_iter().enumerate() {
        // "Unnamed: 0" is what pandas calls its index column once it has read it back.
        if !name.is_empty() && !name.starts_with("Unnamed: ") {
            kept.push(name);
            sources.push(column);
        } else if let Some(row) = grid.rows.iter().find(|row| !grid.cell(row, column).is_empty())
            && !(kept.is_empty() && is_index(&grid, column, &mut notes))
        {
            return Err(format!(
                "{}: column {} holds {} but has no name in the header ({place}); name the column or remove it",
                source.place(row),
                column + 1,
                quote(grid.cell(row, column)),
            ));
        }
    }
    notes.extend(doubtful_rows(&grid, source));
    Table::new(&kept, sources, grid, notes)
}

/// Units under the header and totals at the end could also be values, so they stay and are pointed out.
fn doubtful_rows(grid: &Grid, source: Source) -> Vec<String> {
    let [first, second, ..] = grid.rows.as_slice() else { return Vec::new() };
    let under_numbers = || grid.cells(first).zip(grid.cells(second)).filter(|(_, below)| is_number(below));
    let is_unit = |cell: &str| cell == "-" || (cell.starts_with(['[', '(']) && !cell.contains(char::is_numeric));
    let is_units = !grid.cells(first).any(is_number)
        && (under_numbers().any(|(cell, _)| is_unit(cell))
            || under_numbers().filter(|(cell, _)| !cell.is_empty()).count() > 1);
    let totals = grid.rows.last().filter(|last| {
        let label = grid.cells(last).find(|cell| !cell.is_empty()).unwrap_or_default().to_lowercase();
        matches!(label.trim_end_matches(':'), "total" | "totals" | "grand total") && grid.cells(last).any(is_number)
    });
    let note = |row, kind| format!("{} looks like {kind} but is read as values; remove it if so", source.place(row));
    is_units.then(|| note(first, "units")).into_iter().chain(totals.map(|row| note(row, "totals"))).collect()
}

/// The first row that is not a title or a comment above the table.
pub(super) fn header_position(grid: &Grid, source: Source) -> usize {
    let filled = |row: &Row| grid.cells(row).filter(|cell| !cell.is_empty()).count();
    let has_titles_above = |&position: &usize| {
        let Some((titles, [header, first, ..])) = grid.rows.split_at_checked(position) else { return false };
        let mut columns = grid.cells(header).zip(grid.cells(first));
        let above_numbers = columns.any(|(name, value)| !name.is_empty() && !is_number(name) && is_number(value));
        // An empty line says nothing in a file that has one after every row.
        let set_apart = titles.last().is_some_and(|title| header.line - title.line > first.line - header.line);
        let is_title = |title: &Row| {
            if grid.span(title) < grid.span(header) && filled(title) < filled(header) {
                filled(title) == 1 || is_comment(grid, title) || set_apart || above_numbers
            } else {
                above_numbers && (is_comment(grid, title) || (set_apart && filled(title) == 1))
            }
        };
        // A row that is out of shape with the next is more of the title, or a fault.
        let leads_rows = grid.span(first) <= grid.span(header) + usize::from(header.quoted)
            && (source == Source::Sheet || first.len() >= grid.span(header));
        leads_rows
            && value_among_names(grid, header).is_none()
            && !grid.cells(header).any(|cell| cell == "NA")
            && !is_comment(grid, header)
            && titles.iter().all(is_title)
    };
    (1..=MAX_TITLE_ROWS).find(has_titles_above).unwrap_or(0)
}

pub(super) fn is_number(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit()) && cell.replacen(',', ".", 1).parse::<f64>().is_ok()
}

/// A number that shows `row` to hold values. Years are allowed beside other names.
fn value_among_names<'a>(grid: &'a Grid, row: &Row) -> Option<&'a str> {
    let has_words = grid.cells(row).any(|cell| !cell.is_empty() && !is_number(cell));
    grid.cells(row).find(|cell| is_number(cell) && !(has_words && matches!(cell.parse(), Ok(1900..2200_u16))))
}

fn is_comment(grid: &Grid, row: &Row) -> bool {
    !row.quoted && grid.cell(row, 0).starts_with('#')
}

/// Drops comments, and the repeats of the header that joining files leaves. `#ff0000,1` fits the table and stays.
fn skip_non_data(grid: &Grid, header: &Row, rows: &mut Vec<Row>, source: Source, notes: &mut Vec<String>) {
    let span = grid.span(header);
    let count = rows.len();
    let mut first = None;
    rows.retain(|row| {
        let is_remark = is_comment(grid, row) && source != Source::Sheet && !fits(grid, row, span, header.len());
        let skip = is_remark || (span > 1 && grid.cells(row).eq(grid.cells(header)));
        if skip {
            first.get_or_insert(*row);
        }
        !skip
    });
    if let Some(first) = first {
        let (place, count) = (source.place(&first), count - rows.len());
        notes.push(format!("skipped comments and repeats of the header: {count}, from {place}"));
    }
}

/// Whether the row reaches the last named column and has no value beyond the header.
pub(super) fn fits(grid: &Grid, row: &Row, span: usize, width: usize) -> bool {
    row.len() >= span && (row.len() <= width || grid.span(row) <= width)
}

/// R's `write.table` starts each row with a quoted name and gives that column no cell in the header.
pub(super) fn has_row_names(grid: &Grid, header: &Row, rows: &[Row]) -> bool {
    header.quoted
        && rows.iter().all(|row| row.quoted && row.len() == header.len() + 1)
        && rows.iter().any(|row| grid.span(row) == row.len())
}

/// Whether an unnamed first column only labels the rows, as R's and pandas' do.
fn is_index(grid: &Grid, column: usize, notes: &mut Vec<String>) -> bool {
    let cells = || grid.rows.iter().map(|row| grid.cell(row, column));
    if [0_usize, 1].into_iter().any(|first| cells().zip(first..).all(|(cell, number)| cell.parse() == Ok(number))) {
        return true;
    }
    let mut seen = HashSet::new();
    let labels = cells().all(|cell| cell.parse::<u64>().is_ok())
        || cells().all(|cell| !cell.is_empty() && !is_number(cell) && seen.insert(cell));
    if labels {
        notes.push("the first column has no name and was skipped as row labels; name it to use it".to_owned());
    }
    labels
}

fn ragged(row: &Row, header: &Row, delimiter: char) -> String {
    let advice = match delimiter {
        _ if row.len() < header.len() => "add the missing cells, which may be empty",
        ',' if header.len() == 1 => "put quotes around a value with a comma, or give --decimal , for decimal commas",
        _ => "put quotes around a value that holds the delimiter, or give the right --delimiter",
    };
    let cells = if row.len() == 1 { "1 cell".to_owned() } else { format!("{} cells", row.len()) };
    format!(
        "line {}: {cells} where the header (line {}) has {}, split at {delimiter:?}; {advice}",
        row.line,
        header.line,
        header.len()
    )
}
