//! JSON and JSON Lines, read as leniently as a job's result is.

use std::borrow::Cow;

use super::{Table, grid::Records, quote};
use crate::query::parse::{Node, Reader};

type Members<'a> = Vec<(Cow<'a, str>, Node<'a>)>;

/// Whether the text starts as JSON does, and not as an INI section or a column named `[mm]`.
pub(super) fn recognizes(text: &str) -> bool {
    let mut reader = Reader::new(text);
    if reader.eat(b'[') {
        matches!(reader.peek(), Some(b'{' | b'[' | b']'))
    } else {
        reader.eat(b'{') && matches!(reader.peek(), Some(b'"' | b'\'' | b'}'))
    }
}

pub(super) fn read(text: &str, is_lines: bool, mut notes: Vec<String>) -> Result<Table, String> {
    let mut rows = Rows { text, reader: Reader::new(text), counted: 0, line: 1, records: Records::default() };
    let mut is_first = true;
    while rows.reader.peek().is_some() {
        // An array is read a row at a time, so that a million rows are never all held as nodes.
        if rows.reader.eat(b'[') {
            while !rows.reader.eat(b']') {
                let members = rows.object()?;
                rows.add(members)?;
                if !rows.reader.eat(b',') && rows.reader.peek() != Some(b']') {
                    return Err(rows.invalid());
                }
            }
        } else {
            let members = rows.object()?;
            if is_first && !is_lines && rows.reader.peek().is_none() {
                unpack(members, &mut notes)?.into_iter().try_for_each(|row| rows.add(row))?;
            } else {
                rows.add(members)?;
            }
            rows.reader.eat(b',');
        }
        is_first = false;
    }
    Table::with_names(&rows.records.names, rows.records.grid, notes)
}

struct Rows<'a> {
    text: &'a str,
    reader: Reader<'a>,
    /// The offset that `line` is the line of.
    counted: usize,
    line: usize,
    records: Records,
}

impl<'a> Rows<'a> {
    fn count_lines(&mut self) -> usize {
        let passed = self.text.get(self.counted..self.reader.offset()).unwrap_or_default();
        self.line += passed.bytes().filter(|&byte| byte == b'\n').count();
        self.counted += passed.len();
        self.line
    }

    fn invalid(&mut self) -> String {
        let line = self.count_lines();
        match self.text.get(self.counted..).and_then(|rest| rest.lines().next()) {
            None => format!("line {line}: the JSON ends too early; add the missing quote or bracket"),
            Some(rest) => {
                let place = if rest.is_empty() { "the end of the line".to_owned() } else { quote(rest) };
                format!("line {line}: invalid JSON before {place}; check the quotes, commas and brackets")
            }
        }
    }

    fn object(&mut self) -> Result<Members<'a>, String> {
        self.reader.peek();
        let line = self.count_lines();
        match (self.reader.value(), self.reader.repeated.take()) {
            (None, _) => Err(self.invalid()),
            (_, Some(key)) => Err(format!("line {line}: this object has the key {} twice; remove one", quote(&key))),
            (Some(Node::Object(members)), _) => Ok(members),
            _ => Err(format!("line {line}: a row must be an object that names its values, such as {{\"lr\": 0.1}}")),
        }
    }

    fn add(&mut self, members: Members<'a>) -> Result<(), String> {
        let cell = |node: Node<'a>| if node == Node::Null { Cow::Borrowed("") } else { node.into_text() };
        let cells: Vec<_> = members.into_iter().map(|(key, node)| (key, cell(node))).collect();
        self.records.add(self.line, &cells)
    }
}

/// The rows of a file that is a single object: itself, unless it has one of the shapes in which tables are saved.
fn unpack<'a>(mut members: Members<'a>, notes: &mut Vec<String>) -> Result<Vec<Members<'a>>, String> {
    let is_object = |node: &Node<'_>| matches!(node, Node::Object(_));
    if let [(_, Node::Array(items))] = members.as_mut_slice()
        && items.iter().all(is_object)
    {
        let rows = items.drain(..).filter_map(|item| if let Node::Object(row) = item { Some(row) } else { None });
        return Ok(rows.collect());
    }
    let has = |name| members.iter().any(|(key, node)| key == name && !node.is_scalar());
    if has("data") && (has("columns") || has("schema")) {
        return Err("this layout of a data frame is not read; save it with orient=\"records\"".to_owned());
    }
    let lengths: Option<Vec<usize>> = members.iter().map(|(_, node)| column_length(node, members.first())).collect();
    let Some(lengths @ [length, ..]) = lengths.as_deref() else {
        notes.push("the file is a single object, so it gives one row; for several, write an array of them".to_owned());
        return Ok(vec![members]);
    };
    if lengths.iter().any(|other| other != length) {
        return Err(
            "the lists differ in length, so they are not columns; write an array with an object for each row, \
                    or cross the lists with -p"
                .to_owned(),
        );
    }
    if members.len() > 1 && !members.iter().all(|(_, node)| is_object(node)) {
        notes.push("the lists were read as columns, side by side; to cross them, use -p".to_owned());
    }
    let mut rows = vec![Vec::new(); *length];
    for (name, column) in members {
        let cells = match column {
            Node::Object(cells) => cells.into_iter().map(|(_, cell)| cell).collect(),
            Node::Array(cells) => cells,
            _ => Vec::new(),
        };
        rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push((name.clone(), cell)));
    }
    Ok(rows)
}

/// The length of a list, or of a column as pandas writes it: an object with the same row numbers as the `first`.
fn column_length(node: &Node<'_>, first: Option<&(Cow<'_, str>, Node<'_>)>) -> Option<usize> {
    match (node, first) {
        (Node::Array(cells), _) => Some(cells.len()),
        (Node::Object(cells), Some((_, Node::Object(model)))) => {
            let aligned =
                cells.iter().zip(model).all(|((key, _), (same, _))| key == same && key.parse::<u64>().is_ok());
            aligned.then_some(cells.len())
        }
        _ => None,
    }
}
