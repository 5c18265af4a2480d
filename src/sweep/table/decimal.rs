//! Decimal commas. `64,128` can be a list and `1.234` a thousand, so the rest of the file has to settle it.

use super::{Table, quote};
use crate::model::value::is_digits;

/// Thousands separators that no locale uses as a decimal mark.
const SPACERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    /// `1,5`, `1,5e-3` or `1.234,5`.
    Comma,
    /// `1.5`.
    Point,
    /// `1.234`, a whole number where the comma is the decimal mark.
    Grouped,
    /// `1,2,3`, beside which `1,2` is a list too.
    List,
}

/// The first cell of some shape: its row and column.
type Example = Option<(usize, usize)>;

pub(super) fn convert(table: &mut Table, delimiter: char, given: Option<char>) -> Result<(), String> {
    match given {
        None | Some(',') => {}
        Some('.') => return Ok(()),
        Some(other) => return Err(format!("--decimal must be . or , and not {other:?}")),
    }
    let mut comma: Example = None;
    let mut point: Example = None;
    let mut grouped: Example = None;
    let mut converted = vec![false; table.sources.last().map_or(0, |last| last + 1)];
    for (column, &source) in table.sources.iter().enumerate() {
        let [commas, points, groups, lists] = examples(table, column);
        if let (None, Some(converts)) = (lists, converted.get_mut(source)) {
            *converts = true;
            comma = comma.or(commas);
        }
        (point, grouped) = (point.or(points), grouped.or(groups));
    }
    if given.is_none() && !is_implied(table, delimiter, comma, point, grouped)? {
        return Ok(());
    }
    // `128 256` with a plain space may be a list, but only a spreadsheet writes a no-break space there.
    let is_local = |cell: &str| {
        matches!(shape(cell), Some(Shape::Comma | Shape::Grouped))
            || (!cell.is_ascii() && is_grouped(cell.trim_start_matches('-')))
    };
    table.grid.rewrite(|source, cell, out| {
        if converted.get(source) == Some(&true) && is_local(cell) {
            let kept = cell.chars().filter(|c| *c != '.' && !SPACERS.contains(c));
            out.extend(kept.map(|c| if c == ',' { '.' } else { c }));
        } else {
            out.push_str(cell);
        }
    });
    Ok(())
}

/// Whether the file itself shows that its commas are decimal marks.
fn is_implied(
    table: &mut Table,
    delimiter: char,
    comma: Example,
    point: Example,
    grouped: Example,
) -> Result<bool, String> {
    const CHOICE: &str =
        "give --decimal , if the comma is the decimal mark, or --decimal . to keep every cell as typed";
    let show = |(row, column): (usize, usize)| {
        format!("line {}: {}", table.grid.rows.get(row).map_or(0, |row| row.line), quote(table.cell(row, column)))
    };
    let note = match (delimiter, comma.map(show), grouped.or(point).map(show)) {
        (';', Some(_), None) => return Ok(true),
        (';', Some(comma), Some(dot)) => return Err(format!("{dot} is ambiguous beside {comma}; {CHOICE}")),
        (';', None, Some(dot)) if point.is_none() => format!("{dot} is kept as typed; for thousands, give --decimal ,"),
        // A comma-separated file has had to quote the cell, which is how a list is written.
        (',', Some(comma), None) => format!("{comma} is kept as typed; for a decimal comma, give --decimal ,"),
        (_, Some(comma), _) if delimiter != ',' && point.is_none() => {
            return Err(format!("{comma} could be a number or a list; {CHOICE}"));
        }
        _ => return Ok(false),
    };
    table.notes.push(note);
    Ok(false)
}

/// An example of each [`Shape`] in the column, in the order of their declaration.
fn examples(table: &Table, column: usize) -> [Example; 4] {
    let mut found = [None; 4];
    for row in 0..table.len() {
        if let Some(example) = shape(table.cell(row, column)).and_then(|shape| found.get_mut(shape as usize)) {
            example.get_or_insert((row, column));
        }
    }
    found
}

fn shape(cell: &str) -> Option<Shape> {
    let unsigned = cell.strip_prefix(['-', '+']).unwrap_or(cell);
    if !unsigned.bytes().next()?.is_ascii_digit() {
        return None;
    }
    match unsigned.split_once(',') {
        Some((whole, rest)) if (is_digits(whole) || is_grouped(whole)) && is_fraction(rest) => Some(Shape::Comma),
        Some(_) => unsigned.split(',').all(is_digits).then_some(Shape::List),
        None => match unsigned.split_once('.')? {
            // Four groups are more often a network address than billions.
            _ if is_grouped(unsigned) && unsigned.matches('.').count() < 3 => Some(Shape::Grouped),
            (whole, rest) => (is_digits(whole) && is_fraction(rest)).then_some(Shape::Point),
        },
    }
}

/// What follows a decimal mark: digits, and perhaps an exponent or a percent sign.
fn is_fraction(text: &str) -> bool {
    match text.split_once(['e', 'E']) {
        Some((digits, power)) => is_digits(digits) && is_digits(power.strip_prefix(['-', '+']).unwrap_or(power)),
        None => is_digits(text.strip_suffix('%').unwrap_or(text)),
    }
}

/// Whether `text` is digits in groups of three.
fn is_grouped(text: &str) -> bool {
    let mut groups = text.split(|c| c == '.' || SPACERS.contains(&c));
    groups.next().is_some_and(|first| first.len() <= 3 && is_digits(first) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3 && is_digits(group))
}
