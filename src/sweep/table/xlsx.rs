//! Excel workbooks.

use std::{collections::HashMap, io::Cursor};

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx, XlsxError};

use super::{
    NO_ROWS, Table,
    grid::Grid,
    layout::{self, Source},
    quote,
};

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

const MAX_COLUMNS: u32 = 16_384;

pub(super) fn read(bytes: &[u8], wanted: Option<&str>) -> Result<Table, String> {
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut notes = Vec::new();
    let sheet = choose(&mut book, wanted, &mut notes)?;
    cells(&mut book, &sheet, &mut notes)
        .and_then(|grid| layout::table(grid, Source::Sheet, notes))
        .map_err(|error| format!("sheet {}: {error}", quote(&sheet)))
}

fn damaged(error: XlsxError) -> String {
    format!("this cannot be read as an xlsx workbook ({error}); save it again as xlsx or CSV")
}

/// The sheet asked for by name or number, or else the only visible one with a table in it.
fn choose(book: &mut Workbook<'_>, wanted: Option<&str>, notes: &mut Vec<String>) -> Result<String, String> {
    let list = |names: &[String]| names.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ");
    if let Some(wanted) = wanted {
        let names = book.sheet_names();
        let by_name = names.iter().find(|name| name.trim().to_lowercase() == wanted.trim().to_lowercase());
        let found = by_name.or_else(|| names.get(wanted.parse::<usize>().ok()?.checked_sub(1)?));
        return found
            .cloned()
            .ok_or_else(|| format!("no sheet {}; give --sheet one of {}", quote(wanted), list(&names)));
    }
    let (mut filled, mut tables) = (Vec::new(), Vec::new());
    for sheet in book.sheets_metadata().to_vec() {
        if sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet {
            match content(book, &sheet.name).map_err(damaged)? {
                Content::Nothing => continue,
                Content::Remarks => {}
                Content::Table => tables.push(sheet.name.clone()),
            }
            filled.push(sheet.name);
        }
    }
    match (filled.as_slice(), tables.as_slice()) {
        ([], _) => Err(NO_ROWS.to_owned()),
        ([only], _) => Ok(only.clone()),
        (_, [only]) => {
            notes.push(format!("of the sheets {}, {} was read; give --sheet for another", list(&filled), quote(only)));
            Ok(only.clone())
        }
        _ => Err(format!("several sheets hold data ({}); choose one with --sheet", list(&filled))),
    }
}

enum Content {
    Nothing,
    /// Only text, in a single row or column.
    Remarks,
    Table,
}

fn content(book: &mut Workbook<'_>, sheet: &str) -> Result<Content, XlsxError> {
    let mut reader = book.worksheet_cells_reader(sheet)?;
    let (mut first, mut is_wide) = (None, false);
    while let Some(cell) = reader.next_cell()? {
        if *cell.get_value() != DataRef::Empty {
            let (row, column) = cell.get_position();
            let (top, left) = *first.get_or_insert((row, column));
            is_wide |= column != left;
            if row != top && (is_wide || !matches!(cell.get_value(), DataRef::String(_) | DataRef::SharedString(_))) {
                return Ok(Content::Table);
            }
        }
    }
    Ok(if first.is_some() { Content::Remarks } else { Content::Nothing })
}

/// Reads cell by cell, as calamine's ranges would allocate the whole rectangle up to one stray cell.
fn cells(book: &mut Workbook<'_>, sheet: &str, notes: &mut Vec<String>) -> Result<Grid, String> {
    let merges = book.merge_cells_by_sheet_name(sheet).map_err(damaged)?;
    let downward = merges.iter().filter(|merge| merge.start.1 == merge.end.1);
    let mut rows = Rows { merges: downward.map(|merge| (merge.start, merge.end.0)).collect(), ..Rows::default() };
    let mut reader = book.worksheet_cells_reader(sheet).map_err(damaged)?;
    let (mut has_blanks, mut rounded) = (false, None);
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(damaged)? {
        let position = cell.get_position();
        let text = match cell.get_value() {
            DataRef::Empty => String::new(),
            DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.trim().to_owned(),
            DataRef::SharedString(text) => text.trim().to_owned(),
            DataRef::Bool(truth) => String::from(if *truth { "TRUE" } else { "FALSE" }),
            DataRef::Int(whole) => whole.to_string(),
            DataRef::Float(value) => {
                rounded = rounded.or((1e15..1e21).contains(&value.abs()).then_some(position));
                let format = reader.styles().get(style).and_then(|style| style.number_format.as_ref());
                number(*value, format.map_or("", |format| &format.format_code))
            }
            DataRef::DateTime(moment) => date(moment),
            DataRef::Error(error) => {
                return Err(format!("cell {} holds the error {error}; correct it", name(position)));
            }
        };
        has_blanks |= text.is_empty();
        rows.set(position, text)?;
    }
    drop(reader);
    if has_blanks && let Some(position) = uncomputed_formula(book, sheet).map_err(damaged)? {
        let cell = name(position);
        return Err(format!(
            "the formula in cell {cell} has no saved value; open the file in a spreadsheet and save it"
        ));
    }
    notes.extend(rounded.map(|position| {
        format!("cell {} is a number of over 15 digits, which spreadsheets round; store it as text", name(position))
    }));
    rows.finish()?;
    Ok(rows.grid)
}

/// Libraries write formulas without computing them, which would read as empty cells.
fn uncomputed_formula(book: &mut Workbook<'_>, sheet: &str) -> Result<Option<(u32, u32)>, XlsxError> {
    let mut reader = book.worksheet_cells_reader(sheet)?;
    while let Some(cell) = reader.next_cell_with_formula()? {
        if cell.formula.is_some() && cell.value == DataRef::Empty {
            return Ok(Some(cell.pos));
        }
    }
    Ok(None)
}

#[derive(Default)]
struct Rows {
    grid: Grid,
    number: u32,
    cells: Vec<String>,
    /// The top cell and last row of each merge down a column. Only the top cell stores the value.
    merges: HashMap<(u32, u32), u32>,
    /// The column, last row and value of the merges that reach the current row.
    open: Vec<(usize, u32, String)>,
}

impl Rows {
    fn set(&mut self, (row, column): (u32, u32), text: String) -> Result<(), String> {
        if row < self.number || column >= MAX_COLUMNS {
            return Err(format!("cell {} is out of place; save the workbook again", name((row, column))));
        }
        if row > self.number {
            self.finish()?;
            self.number = row;
        }
        if let Some(last) = self.merges.remove(&(row, column)) {
            self.open.push((column as usize, last, text.clone()));
        }
        self.put(column as usize, text);
        Ok(())
    }

    fn put(&mut self, column: usize, text: String) {
        if !text.is_empty() {
            self.cells.resize(self.cells.len().max(column + 1), String::new());
            if let Some(cell) = self.cells.get_mut(column) {
                *cell = text;
            }
        }
    }

    fn finish(&mut self) -> Result<(), String> {
        self.open.retain(|&(_, last, _)| last >= self.number);
        if !self.cells.is_empty() {
            for (column, _, text) in self.open.clone() {
                self.put(column, text);
            }
        }
        self.cells.drain(..).for_each(|cell| self.grid.push(&cell));
        self.grid.end_row(self.number as usize + 1, false)
    }
}

/// A position as a spreadsheet names it, such as `B7`.
fn name((row, column): (u32, u32)) -> String {
    let mut name = (u64::from(row) + 1).to_string();
    let mut rest = u64::from(column) + 1;
    while rest > 0 {
        name.insert(0, char::from(b'A' + ((rest - 1) % 26) as u8));
        rest = (rest - 1) / 26;
    }
    name
}

fn number(mut value: f64, format: &str) -> String {
    if value.fract() != 0.0 {
        // Filling a series leaves 0.30000000000000004, which the spreadsheet shows and exports as 0.3.
        let round = |digits: usize| format!("{value:.digits$e}").parse::<f64>().ok();
        value = round(14).filter(|&shown| Some(shown) == round(11)).unwrap_or(value);
    } else if format.bytes().all(|byte| byte == b'0') && (0.0..1e21).contains(&value) {
        // A format such as 000 is how a spreadsheet keeps leading zeros.
        return format!("{value:0width$}", width = format.len().min(64));
    }
    if value == 0.0 || (1e-9..1e21).contains(&value.abs()) { value.to_string() } else { format!("{value:e}") }
}

fn date(moment: &ExcelDateTime) -> String {
    let clock = |millis: u64| {
        let seconds = millis / 1000;
        let fraction = if millis.is_multiple_of(1000) { String::new() } else { format!(".{:03}", millis % 1000) };
        format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
    };
    let days = moment.as_f64();
    if moment.is_duration() || days < 1.0 {
        return format!("{}{}", if days < 0.0 { "-" } else { "" }, clock((days.abs() * 86_400_000.0).round() as u64));
    }
    let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
    match ((u64::from(hour) * 60 + u64::from(minute)) * 60 + u64::from(second)) * 1000 + u64::from(milli) {
        0 => format!("{year:04}-{month:02}-{day:02}"),
        millis => format!("{year:04}-{month:02}-{day:02}T{}", clock(millis)),
    }
}
