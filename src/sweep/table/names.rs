//! Column names as identifiers that a template can use.

use std::{collections::HashMap, sync::LazyLock};

use regex::Regex;

use super::quote;
use crate::sweep::names::RESERVED;

static WORD: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"\p{XID_Continue}+").ok());

pub(super) fn identifiers(names: &[String], notes: &mut Vec<String>) -> Result<Vec<String>, String> {
    let mut columns = Vec::new();
    let mut renamed = Vec::new();
    let mut taken = HashMap::new();
    for name in names.iter().map(|name| name.trim()) {
        let column = identifier(name)
            .ok_or_else(|| format!("the column name {} has no letter or digit; rename the column", quote(name)))?;
        if let Some(other) = taken.insert(column.clone(), name) {
            let spellings =
                if other == name { String::new() } else { format!(" ({} and {})", quote(other), quote(name)) };
            return Err(format!("two columns are named {column}{spellings}; rename one of them"));
        }
        if column != name {
            renamed.push(format!("{} is {column}", quote(name)));
        }
        columns.push(column);
    }
    if !renamed.is_empty() {
        notes.push(format!("column names were changed for use in {{{{ }}}}: {}", renamed.join(", ")));
    }
    Ok(columns)
}

fn identifier(name: &str) -> Option<String> {
    let words: Vec<_> = WORD.as_ref()?.find_iter(name).map(|word| word.as_str()).collect();
    let joined = words.join("_");
    Some(match joined.chars().next()? {
        _ if RESERVED.contains(&joined.as_str()) => joined + "_",
        first if first.is_alphabetic() || first == '_' => joined,
        _ => format!("_{joined}"),
    })
}
