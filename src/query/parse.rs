//! A job's result bytes as columns.

mod node;
mod reader;
#[cfg(test)]
mod tests;

use std::{borrow::Cow, collections::HashSet};

pub(crate) use node::Node;
pub(crate) use reader::Reader;

use crate::{config::text, model::Value};

const MAX_COLUMNS: usize = 10_000;
/// A long key is repeated in the name of every column under it, so names can far outgrow the result itself.
const MAX_NAME_BYTES: usize = 4 << 20;

/// An object gives its keys in order, nested ones joined by dots. Anything else is the single column `result`.
pub(crate) fn columns(bytes: &[u8]) -> Vec<(String, Value)> {
    let single = |value| vec![("result".to_owned(), value)];
    let Some(text) = as_text(bytes) else { return single(Value::Bytes(bytes.len())) };
    let text = text.trim();
    if text.is_empty() {
        return Vec::new();
    }
    let columns = match parse(text) {
        Some(Node::Object(members)) => flatten(members),
        Some(node) => Some(single(value(node))),
        None => None,
    };
    columns.unwrap_or_else(|| single(Value::Text(text.to_owned())))
}

/// The result as valid compact JSON with its nesting kept, or `None` if it is plain text or not text at all.
pub(crate) fn strict_json(bytes: &[u8]) -> Option<String> {
    parse(as_text(bytes)?.trim()).map(|node| node.to_json())
}

fn as_text(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let text = match text::marked(bytes) {
        Some(text) => text.ok()?,
        None => str::from_utf8(bytes).ok()?.into(),
    };
    (!text.contains('\0')).then_some(text)
}

fn parse(text: &str) -> Option<Node<'_>> {
    match text.strip_prefix("[1] ") {
        Some(vector) => r_vector(vector),
        None => whole(text),
    }
}

fn whole(text: &str) -> Option<Node<'_>> {
    let mut reader = Reader::new(text);
    reader.value().filter(|_| reader.peek().is_none())
}

/// What R's `print` writes after `[1]`: values between spaces, each further line starting with its own index.
fn r_vector(text: &str) -> Option<Node<'_>> {
    let mut items = Vec::new();
    for (number, mut line) in text.lines().enumerate() {
        if number > 0 {
            line = line.trim_start().strip_prefix(&format!("[{}]", items.len() + 1))?;
        }
        let mut reader = Reader::new(line);
        while reader.peek().is_some() {
            items.push(reader.value()?);
            // Without this the date 2024-11-30 would be three numbers.
            if line.as_bytes().get(reader.offset()).is_some_and(|&next| next != b' ') {
                return None;
            }
        }
    }
    if items.len() > 1 {
        return Some(Node::Array(items));
    }
    let item = items.pop()?;
    if let Node::Text(printed) = &item
        && printed.trim_start().starts_with(['{', '['])
        && let Some(node) = whole(printed)
    {
        return Some(node.into_owned());
    }
    Some(item)
}

fn flatten(members: Vec<(Cow<'_, str>, Node<'_>)>) -> Option<Vec<(String, Value)>> {
    let mut flat = Flat {
        columns: Vec::with_capacity(members.len()),
        unbox: all_boxed(&members),
        has_dotted_key: false,
        name_bytes: 0,
    };
    flat.add("", members)?;
    if flat.has_dotted_key {
        rename_clashes(&mut flat.columns);
    }
    Some(flat.columns)
}

/// `{"a": {"b": 1}, "a.b": 2}` has two values for one name. The later is `result.a.b`.
fn rename_clashes(columns: &mut [(String, Value)]) {
    let mut taken = HashSet::new();
    for (name, _) in columns {
        while !taken.insert(name.clone()) {
            name.insert_str(0, "result.");
        }
    }
}

/// R has no scalars, so jsonlite writes every leaf as an array. One bare leaf shows that the arrays are meant.
fn all_boxed(members: &[(Cow<'_, str>, Node<'_>)]) -> bool {
    members.iter().all(|(_, node)| match node {
        Node::Object(inner) => all_boxed(inner),
        leaf => matches!(leaf, Node::Array(_)),
    })
}

struct Flat {
    columns: Vec<(String, Value)>,
    unbox: bool,
    has_dotted_key: bool,
    name_bytes: usize,
}

impl Flat {
    fn add(&mut self, prefix: &str, members: Vec<(Cow<'_, str>, Node<'_>)>) -> Option<()> {
        for (key, node) in members {
            self.name_bytes += prefix.len() + key.len();
            self.has_dotted_key |= key.contains('.');
            if self.columns.len() == MAX_COLUMNS || self.name_bytes > MAX_NAME_BYTES {
                return None;
            }
            let leaf = match node {
                Node::Object(inner) if !inner.is_empty() => {
                    self.add(&[prefix, &key, "."].concat(), inner)?;
                    continue;
                }
                Node::Array(mut items) if self.unbox && matches!(&*items, [only] if only.is_scalar()) => items.pop()?,
                leaf => leaf,
            };
            self.columns.push(([prefix, &key].concat(), value(leaf)));
        }
        Some(())
    }
}

fn value(node: Node<'_>) -> Value {
    match node {
        Node::Null => Value::Null,
        Node::Bool(truth) => Value::Bool(truth),
        Node::Number(spelling) => Value::Number(spelling.into_owned()),
        Node::Text(text) => Value::Text(text.into_owned()),
        Node::Array(_) | Node::Object(_) => Value::Json(node.to_json()),
    }
}
