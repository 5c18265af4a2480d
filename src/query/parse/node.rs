//! A JSON value that keeps the order of its keys and the spelling of its numbers, borrowing from the text.

use std::{borrow::Cow, collections::HashMap};

use crate::model::value::write_json_string;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Node<'a> {
    Null,
    Bool(bool),
    /// A valid JSON number, `NaN`, `Infinity` or `-Infinity`.
    Number(Cow<'a, str>),
    Text(Cow<'a, str>),
    Array(Vec<Node<'a>>),
    Object(Vec<(Cow<'a, str>, Node<'a>)>),
}

impl<'a> Node<'a> {
    pub(crate) fn is_scalar(&self) -> bool {
        !matches!(self, Node::Array(_) | Node::Object(_))
    }

    /// A string or number as it stands, and anything else as JSON.
    pub(crate) fn into_text(self) -> Cow<'a, str> {
        match self {
            Node::Number(text) | Node::Text(text) => text,
            other => other.to_json().into(),
        }
    }

    /// Valid compact JSON. It has no way to write a number that is not finite, so those become `null`.
    pub(super) fn to_json(&self) -> String {
        let mut json = String::new();
        self.write(&mut json);
        json
    }

    fn write(&self, json: &mut String) {
        match self {
            Node::Number(spelling) if spelling.ends_with(|c: char| c.is_ascii_digit()) => json.push_str(spelling),
            Node::Null | Node::Number(_) => json.push_str("null"),
            Node::Bool(truth) => json.push_str(if *truth { "true" } else { "false" }),
            Node::Text(text) => write_json_string(text, json),
            Node::Array(items) => {
                json.push('[');
                for (index, item) in items.iter().enumerate() {
                    json.push_str(if index == 0 { "" } else { "," });
                    item.write(json);
                }
                json.push(']');
            }
            Node::Object(members) => {
                json.push('{');
                for (index, (key, member)) in members.iter().enumerate() {
                    json.push_str(if index == 0 { "" } else { "," });
                    write_json_string(key, json);
                    json.push(':');
                    member.write(json);
                }
                json.push('}');
            }
        }
    }

    pub(super) fn into_owned(self) -> Node<'static> {
        let own = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        match self {
            Node::Null => Node::Null,
            Node::Bool(truth) => Node::Bool(truth),
            Node::Number(spelling) => Node::Number(own(spelling)),
            Node::Text(text) => Node::Text(own(text)),
            Node::Array(items) => Node::Array(items.into_iter().map(Node::into_owned).collect()),
            Node::Object(members) => {
                Node::Object(members.into_iter().map(|(key, node)| (own(key), node.into_owned())).collect())
            }
        }
    }
}

/// Leaves one entry for each key, at its first position and with its last value. Returns a key that was repeated.
pub(super) fn keep_last<K: AsRef<str>, V>(entries: &mut Vec<(K, V)>) -> Option<String> {
    // Most results have a handful of keys, all different: comparing them is cheaper than hashing them.
    let is_first = |(index, (key, _)): (usize, &(K, V))| {
        entries.iter().take(index).all(|(earlier, _)| earlier.as_ref() != key.as_ref())
    };
    if entries.len() <= 32 && entries.iter().enumerate().all(is_first) {
        return None;
    }
    let mut positions = HashMap::with_capacity(entries.len());
    let targets: Vec<usize> = entries
        .iter()
        .map(|(key, _)| {
            let next = positions.len();
            *positions.entry(key.as_ref()).or_insert(next)
        })
        .collect();
    if positions.len() == entries.len() {
        return None;
    }
    let mut repeated = None;
    for (entry, target) in std::mem::take(entries).into_iter().zip(targets) {
        match entries.get_mut(target) {
            Some(earlier) => repeated = Some(std::mem::replace(earlier, entry).0),
            None => entries.push(entry),
        }
    }
    repeated.map(|key| key.as_ref().to_owned())
}
