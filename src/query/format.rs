//! Writes a table in each of the output formats.

use std::{io::Write, path::Path};

use unicode_width::UnicodeWidthStr;

use super::sheet::Sheet;
use crate::model::{Context, Result, Value, units, value::json_object, words};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    Tsv,
    Json,
    Jsonl,
    Parquet,
}

const MAX_CELL: usize = 200;

impl Format {
    pub(crate) fn of_file(path: &Path) -> Option<Self> {
        Some(match path.extension()?.to_str()?.to_lowercase().as_str() {
            "txt" => Self::Table,
            "csv" => Self::Csv,
            "tsv" | "tab" => Self::Tsv,
            "json" => Self::Json,
            "jsonl" | "ndjson" => Self::Jsonl,
            "parquet" | "pq" => Self::Parquet,
            _ => return None,
        })
    }

    pub(crate) fn is_json(self) -> bool {
        matches!(self, Self::Json | Self::Jsonl)
    }
}

/// Whether a spreadsheet would run the text. Signed numbers and options such as `-O2` do nothing there.
fn is_formula(text: &str) -> bool {
    let is_option = |rest: &str| {
        let name = rest.trim_start_matches('-');
        !name.starts_with(|c: char| c.is_ascii_digit())
            && name.chars().all(|c| c.is_alphanumeric() || "_-.=,:/ ".contains(c))
    };
    match text.trim_start_matches(' ').split_at_checked(1) {
        Some(("=" | "@" | "\t" | "\r", _)) => true,
        Some(("+", rest)) => !rest.is_empty() && text.trim().parse::<f64>().is_err(),
        Some(("-", rest)) => text.trim().parse::<f64>().is_err() && !is_option(rest),
        _ => false,
    }
}

/// Returns how many cells it guarded.
fn delimited(line: &mut String, cells: &[Value], separator: char, exact: bool) -> usize {
    let mut guarded = 0;
    for (at, cell) in cells.iter().enumerate() {
        line.extend((at > 0).then_some(separator));
        let text = cell.plain();
        let guard = if !exact && matches!(cell, Value::Text(_)) && is_formula(&text) { "'" } else { "" };
        guarded += guard.len();
        // A lone empty cell is quoted, or readers would skip its line.
        if text.contains([separator, '"', '\n', '\r']) || (text.is_empty() && cells.len() == 1) {
            *line += &format!("\"{guard}{}\"", text.replace('"', "\"\""));
        } else {
            line.extend([guard, &text]);
        }
    }
    line.push('\n');
    guarded
}

/// Six digits are enough to read; the other formats keep them all.
fn shown(title: &str, value: &Value) -> String {
    let is = |field: &str| title.strip_prefix("job.").unwrap_or(title) == field;
    let is_statistic = ["_mean", "_sd", "_sum", "_median"].iter().any(|suffix| title.ends_with(suffix));
    match value.as_f64().filter(|number| number.is_finite()) {
        Some(bytes) if is("peak_memory") && bytes >= 1024.0 => units::size(bytes as u64),
        Some(seconds) if (is("elapsed") || is("cpu_time")) && seconds >= 0.0 => format!("{seconds:.3}"),
        Some(number) if is_statistic && number.fract() != 0.0 => {
            Value::float(format!("{number:.5e}").parse().unwrap_or(number)).plain().into()
        }
        _ => words::printable(&words::shorten(&value.plain(), MAX_CELL)),
    }
}

/// Reads the rows twice, for the widths and to print, so that it holds none.
fn aligned(sheet: &mut dyn Sheet, out: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
    let titles = sheet.columns();
    let header: Vec<_> = titles.iter().map(|title| words::printable(title)).collect();
    let mut layout: Vec<_> = header.iter().map(|title| (title.width(), None)).collect();
    sheet.each(&mut |row| {
        for (((width, is_numeric), title), value) in
            layout.iter_mut().zip(&titles).zip(row).filter(|(_, value)| **value != Value::Null)
        {
            *width = shown(title, value).width().max(*width);
            *is_numeric = Some(is_numeric.unwrap_or(true) && matches!(value, Value::Number(_)));
        }
        Ok(())
    })?;
    let mut print = |cells: Vec<String>| {
        let pad = |(text, &(width, is_numeric)): (&String, &(usize, Option<bool>))| {
            let gap = " ".repeat(width.saturating_sub(text.width()));
            if is_numeric == Some(true) { gap + text } else { format!("{text}{gap}") }
        };
        out(&format!("{}\n", cells.iter().zip(&layout).map(pad).collect::<Vec<_>>().join("  ").trim_end()))
    };
    print(header)?;
    sheet.each(&mut |row| print(titles.iter().zip(row).map(|(title, value)| shown(title, value)).collect()))
}

/// With `exact`, CSV and TSV cells are not guarded against spreadsheets.
pub(crate) fn write(sheet: &mut dyn Sheet, format: Format, exact: bool, to: &mut (dyn Write + Send)) -> Result<()> {
    if format == Format::Parquet {
        return super::parquet::write(sheet, to);
    }
    let titles = sheet.columns();
    let mut out = |text: &str| to.write_all(text.as_bytes()).doing(|| "write the table");
    match format {
        Format::Json => {
            let mut lead = "[\n";
            sheet.each(&mut |row| {
                out(&(std::mem::replace(&mut lead, ",\n").to_owned() + &json_object(titles.iter().zip(row))))
            })?;
            out(if lead == "[\n" { "[]\n" } else { "\n]\n" })
        }
        Format::Jsonl => sheet.each(&mut |row| out(&(json_object(titles.iter().zip(row)) + "\n"))),
        Format::Csv | Format::Tsv => {
            let (mut line, mut guarded) = (String::new(), 0);
            let mut print = |row: &[Value]| {
                line.clear();
                guarded += delimited(&mut line, row, if format == Format::Csv { ',' } else { '\t' }, exact);
                out(&line)
            };
            print(&titles.iter().map(Value::text).collect::<Vec<_>>())?;
            sheet.each(&mut print)?;
            if guarded > 0 {
                let cells = words::count(guarded, "cell");
                tracing::warn!("a ' was put before {cells} that a spreadsheet would run; --exact leaves it out");
            }
            Ok(())
        }
        _ => aligned(sheet, &mut out),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::sheet::Grid, *};

    fn written(cells: &[&str], format: Format, exact: bool) -> String {
        let mut grid =
            Grid { columns: vec!["x".into()], rows: cells.iter().map(|cell| vec![Value::typed(cell)]).collect() };
        let mut out = Vec::new();
        write(&mut grid, format, exact, &mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn formulas_are_guarded_and_numbers_and_options_are_not() {
        for text in ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", "-f(A1)", " =x", "\tx"] {
            assert_eq!(written(&[text], Format::Csv, false), format!("x\n'{text}\n"));
            assert_eq!(written(&[text], Format::Csv, true), format!("x\n{text}\n"));
        }
        for text in ["-O2", "--lr=0.1", "-1", "-.5", "+3", "-1e-3", "a=b", "-", "é"] {
            assert_eq!(written(&[text], Format::Csv, false), format!("x\n{text}\n"));
        }
    }

    #[test]
    fn cells_are_quoted_and_control_characters_never_reach_a_table() {
        assert_eq!(written(&["a,\"b\"\n", ""], Format::Csv, false), "x\n\"a,\"\"b\"\"\n\"\n\"\"\n");
        assert_eq!(written(&["\x1b[2J\n"], Format::Table, false), "x\n\\u{1b}[2J\\n\n");
        assert_eq!(written(&[], Format::Json, false), "[]\n");
    }
}
