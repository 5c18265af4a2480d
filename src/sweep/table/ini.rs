//! INI files as Python's `configparser` reads them, a section to a row.

use std::collections::HashSet;

use super::{Table, grid::Records, quote};

const SECTION: &str = "section";

struct Section<'a> {
    name: &'a str,
    line: usize,
    entries: Vec<(&'a str, String)>,
}

/// Whether the text starts with a section and then a key.
pub(super) fn recognizes(text: &str) -> bool {
    let mut lines = text.lines().map(str::trim).filter(|line| !is_ignored(line));
    lines.next().and_then(section_name).is_some()
        && lines.find(|line| section_name(line).is_none()).is_some_and(|line| line.contains(['=', ':']))
}

pub(super) fn read(text: &str, mut notes: Vec<String>) -> Result<Table, String> {
    let sections = sections(text, &mut notes)?;
    let defaults = sections.iter().find(|section| section.name == "DEFAULT").map_or(&[][..], |found| &found.entries);
    let mut records = Records::default();
    for section in sections.iter().filter(|section| section.name != "DEFAULT") {
        let entries = defaults.iter().chain(&section.entries).map(|(key, value)| (*key, unquote(value)));
        let cells: Vec<_> = [(SECTION, section.name)].into_iter().chain(entries).collect();
        records.add(section.line, &cells)?;
    }
    Table::with_names(&records.names, records.grid, notes)
}

fn sections<'a>(text: &'a str, notes: &mut Vec<String>) -> Result<Vec<Section<'a>>, String> {
    let mut sections = Vec::<Section<'a>>::new();
    let mut names = HashSet::new();
    let mut keys = HashSet::new();
    let (mut key_indent, mut remark, mut swallowed) = (0, None, None);
    for (line, raw) in (1..).zip(text.lines()) {
        let content = raw.trim();
        let indent = raw.len() - raw.trim_start().len();
        if is_ignored(content) {
            continue;
        }
        if let Some(name) = section_name(content) {
            if !names.insert(name) {
                return Err(format!("line {line}: a second section {}; rename one of them", quote(name)));
            }
            sections.push(Section { name, line, entries: Vec::new() });
            keys.clear();
            continue;
        }
        let Some(section) = sections.last_mut() else {
            return Err(format!("line {line}: this is outside any section; put [DEFAULT] or a row's [name] above it"));
        };
        if let Some((_, value)) = section.entries.last_mut().filter(|_| indent > key_indent) {
            value.extend([if value.is_empty() { "" } else { "\n" }, content]);
            swallowed = swallowed.or(content.contains('=').then_some(line));
            continue;
        }
        let Some((key, value)) = content.split_once(['=', ':']).filter(|(key, _)| !key.is_empty()) else {
            return Err(format!("line {line}: {} is not a setting; write key = value or [section]", quote(content)));
        };
        let (key, value) = (key.trim(), value.trim());
        if key == SECTION {
            return Err(format!("line {line}: `{SECTION}` is the column of section names; rename this key"));
        }
        if !keys.insert(key) {
            return Err(format!("line {line}: the key {} is already set in this section; remove one", quote(key)));
        }
        remark = remark.or((unquote(value) == value && (value.contains(" #") || value.contains(" ;"))).then_some(line));
        section.entries.push((key, value.to_owned()));
        key_indent = indent;
    }
    notes.extend(remark.map(|line| format!("line {line}: # or ; is part of the value; a comment needs its own line")));
    notes.extend(swallowed.map(|line| format!("line {line} is indented, so it continues the value above it")));
    Ok(sections)
}

fn is_ignored(line: &str) -> bool {
    line.is_empty() || line.starts_with(['#', ';'])
}

fn section_name(line: &str) -> Option<&str> {
    let (name, after) = line.strip_prefix('[')?.split_once(']')?;
    (is_ignored(after.trim()) && !name.trim().is_empty()).then(|| name.trim())
}

fn unquote(value: &str) -> &str {
    let within = |mark| value.strip_prefix(mark)?.strip_suffix(mark).filter(|inner| !inner.contains(mark));
    within('"').or_else(|| within('\'')).unwrap_or(value)
}
