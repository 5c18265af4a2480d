//! One layer of configuration and where it came from.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Settings, text::line_at};
use crate::model::{Error, Result, words};

/// Kept as text, so that a registry can hold it across versions.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layer {
    /// A file's path; empty for flags.
    origin: String,
    text: String,
    /// From a sweep file or flags: it belongs to the sweep, not to the place where the sweep runs.
    pub(crate) personal: bool,
}

/// Names the line of a mistake, and the nearest spelling of an unknown key.
pub(crate) fn parse_toml<T: DeserializeOwned>(origin: &str, text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let line = error.span().map(|span| line_at(text.as_bytes(), span.start));
        let hint = line.and_then(|line| words::look_alike(text.lines().nth(line - 1)?));
        explain(error.message()).or_hint(hint).at(line.map_or(origin.into(), |line| format!("{origin}:{line}")))
    })
}

fn explain(message: &str) -> Error {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match (message.split(' ').take(2).collect::<Vec<_>>().as_slice(), quoted.next()) {
        (["unknown", "field"], Some(key)) if super::resource_shape(key).is_ok() => {
            Error::input(format!("unknown key `{key}`")).hint("it is a resource, so it belongs under [resources]")
        }
        (["unknown", "field"], Some(key)) => words::unknown("key", key, quoted),
        (["unknown", "variant"], Some(value)) => words::unknown("value", value, quoted),
        _ => {
            Error::input(message.trim().replace("nonzero u32", "whole number above 0").replace("u32", "a whole number"))
        }
    }
}

impl Layer {
    pub(super) fn built_in() -> Self {
        Self::file("built in", include_str!("../../config/default.toml").into())
    }

    pub(crate) fn file(origin: &str, text: String) -> Self {
        Self { origin: origin.into(), text, personal: false }
    }

    /// The settings in a sweep file, or with an empty origin those given as flags.
    pub(crate) fn personal(origin: &str, text: String) -> Self {
        Self { origin: origin.into(), text, personal: true }
    }

    pub(crate) fn flags(table: &toml::Table) -> Self {
        Self::personal("", table.to_string())
    }

    pub(crate) fn origin(&self) -> &str {
        &self.origin
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.text.trim().is_empty()
    }

    pub(crate) fn parse(&self) -> Result<(Settings, toml::Table)> {
        let table: toml::Table = parse_toml(&self.origin, &self.text)?;
        if self.origin.is_empty() {
            for (key, value) in &table {
                let alone = toml::Table::from_iter([(key.clone(), value.clone())]).try_into::<Settings>();
                alone.map_err(|error| explain(error.message()).at(self.origin_of(key)))?;
            }
        }
        Ok((parse_toml(&self.origin, &self.text)?, table))
    }

    /// The flag, or the file and line, that set a key.
    pub(super) fn origin_of(&self, key: &str) -> String {
        if self.origin.is_empty() {
            return format!("--{}", key.split('.').next().unwrap_or(key).replace('_', "-"));
        }
        let (section, last) = key.rsplit_once('.').unwrap_or(("", key));
        let from = self.text.lines().position(|line| line.trim() == format!("[{section}]")).unwrap_or(0);
        let sets = |line: &str| {
            line.split_once('=').is_some_and(|(left, _)| {
                left.rsplit('.').next().is_some_and(|key| key.trim().trim_matches('"') == last)
            })
        };
        match self.text.lines().skip(from).position(sets) {
            Some(line) if self.origin != "built in" => format!("{}:{}", self.origin, from + line + 1),
            _ => self.origin.clone(),
        }
    }
}
