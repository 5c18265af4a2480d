//! Rows of text cells in one buffer, at a cost of four bytes a cell.

use std::collections::HashMap;

/// Rows are padded up to their last value, so a small sparse file could otherwise fill the memory.
const MAX_CELLS: usize = 200_000_000;

#[derive(Debug, Clone, Copy)]
pub(super) struct Row {
    first: u32,
    end: u32,
    /// The line of the file, or row of the sheet, where it starts.
    pub(super) line: u32,
    /// Whether its first cell was written in quotes.
    pub(super) quoted: bool,
}

impl Row {
    pub(super) fn len(&self) -> usize {
        (self.end - self.first) as usize
    }
}

#[derive(Debug, Default)]
pub(super) struct Grid {
    text: String,
    /// Where each cell ends in `text`.
    ends: Vec<u32>,
    /// The first cell of the row being added.
    open: usize,
    pub(super) rows: Vec<Row>,
}

impl Grid {
    pub(super) fn push(&mut self, cell: &str) {
        self.text.push_str(cell);
        self.ends.push(narrow(self.text.len()));
    }

    /// Makes a row of the cells pushed since the last one, unless they are all empty.
    pub(super) fn end_row(&mut self, line: usize, quoted: bool) -> Result<(), String> {
        if self.ends.len() > MAX_CELLS || self.text.len() >= u32::MAX as usize {
            return Err("the table is too large (over 4 GiB or 200 million cells); split it".to_owned());
        }
        if self.start(self.open) == self.text.len() {
            self.ends.truncate(self.open);
        } else {
            self.rows.push(Row { first: narrow(self.open), end: narrow(self.ends.len()), line: narrow(line), quoted });
            self.open = self.ends.len();
        }
        Ok(())
    }

    fn start(&self, index: usize) -> usize {
        index.checked_sub(1).and_then(|before| self.ends.get(before)).map_or(0, |&end| end as usize)
    }

    /// The cell's text, which is empty past the end of the row.
    pub(super) fn cell(&self, row: &Row, column: usize) -> &str {
        if column >= row.len() {
            return "";
        }
        let index = row.first as usize + column;
        self.text.get(self.start(index)..self.start(index + 1)).unwrap_or_default()
    }

    pub(super) fn cells(&self, row: &Row) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator {
        (0..row.len()).map(move |column| self.cell(row, column))
    }

    /// How many cells the row has, not counting empty ones at its end.
    pub(super) fn span(&self, row: &Row) -> usize {
        self.cells(row).rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    /// Replaces the text of every cell by what `write` appends, given its column and text. It must be no longer.
    pub(super) fn rewrite(&mut self, write: impl Fn(usize, &str, &mut String)) {
        let old = std::mem::take(&mut self.text);
        self.text.reserve(old.len());
        let (mut rows, mut start) = (self.rows.iter().peekable(), 0);
        for (index, end) in (0..).zip(&mut self.ends) {
            while rows.next_if(|row| row.end <= index).is_some() {}
            if let Some(column) = rows.peek().and_then(|row| index.checked_sub(row.first)) {
                write(column as usize, old.get(start..*end as usize).unwrap_or_default(), &mut self.text);
            }
            start = *end as usize;
            *end = narrow(self.text.len());
        }
    }
}

fn narrow(count: usize) -> u32 {
    u32::try_from(count).unwrap_or(u32::MAX)
}

/// Builds a grid from rows that name their cells, with a column for each name in order of first appearance.
#[derive(Default)]
pub(super) struct Records {
    pub(super) names: Vec<String>,
    pub(super) grid: Grid,
    columns: HashMap<String, usize>,
}

impl Records {
    /// Adds a row. Of two cells with one name, the later counts.
    pub(super) fn add<K: AsRef<str>, V: AsRef<str>>(&mut self, line: usize, cells: &[(K, V)]) -> Result<(), String> {
        let mut row = Vec::with_capacity(cells.len());
        for (position, (name, value)) in cells.iter().enumerate() {
            let column = self.column(name.as_ref(), position);
            row.resize(row.len().max(column + 1), "");
            if let Some(cell) = row.get_mut(column) {
                *cell = value.as_ref();
            }
        }
        row.into_iter().for_each(|cell| self.grid.push(cell));
        self.grid.end_row(line, false)
    }

    fn column(&mut self, name: &str, likely: usize) -> usize {
        // Most files give the names in the same order in every row, which saves hashing them.
        if self.names.get(likely).is_some_and(|known| known == name) {
            return likely;
        }
        if let Some(&column) = self.columns.get(name) {
            return column;
        }
        self.columns.insert(name.to_owned(), self.names.len());
        self.names.push(name.to_owned());
        self.names.len() - 1
    }
}
