//! The resources that the layers ask for, before a job's parameters and the site's limits are applied.

use std::fmt::{Debug, Formatter};

use super::{
    Layer, Settings,
    keys::{self, Key, Shape},
    limits::Fit,
};
use crate::model::{
    Error, Resources, Result,
    attempt::Asked,
    error::refuse,
    expression::{Lookup, Pattern},
    shell, words,
};

#[derive(Clone)]
struct Entry {
    key: &'static Key,
    /// The name within `env` or `extra`.
    name: String,
    value: toml::Value,
    layer: usize,
    origin: String,
}

#[derive(Clone, Default)]
pub(crate) struct Request {
    entries: Vec<Entry>,
    layers: usize,
}

impl Debug for Request {
    fn fmt(&self, f: &mut Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.sources()).finish()
    }
}

/// What shapes a request besides its own values.
#[derive(Clone, Copy)]
pub(crate) struct Fitting<'a> {
    pub(crate) settings: &'a Settings,
    /// What a retry gets in place of what ran out.
    pub(crate) boost: Asked,
    /// The scheduler rounds a walltime up to this many milliseconds.
    pub(crate) time_step: u64,
}

impl Entry {
    fn texts(&self) -> Result<Vec<String>> {
        let scalar = |value: &toml::Value| match value {
            toml::Value::String(text) => Ok(text.clone()),
            toml::Value::Array(_) | toml::Value::Table(_) => refuse!("`{}` takes a single value", self.key.name),
            other => Ok(other.to_string()),
        };
        match &self.value {
            toml::Value::Array(items) if self.key.shape == Shape::List || self.key.name == "wrapper" => {
                items.iter().map(scalar).collect()
            }
            toml::Value::Array(items) if matches!(self.key.name, "nodelist" | "exclude") => {
                Ok(vec![items.iter().map(scalar).collect::<Result<Vec<_>>>()?.join(",")])
            }
            toml::Value::String(text) if self.key.name == "wrapper" => split_words(text),
            value if self.key.name == "extra" && !value.is_str() => Ok(Vec::new()),
            value => Ok(vec![scalar(value)?]),
        }
    }

    fn apply(&self, to: &mut Resources, lookup: Option<Lookup<'_>>) -> Result<()> {
        if self.key.name == "extra" && !self.value.is_str() {
            to.extra.insert(self.name.clone(), serde_json::to_value(&self.value).unwrap_or_default());
        }
        for text in self.texts()? {
            let pattern = Pattern::parse(&text)?;
            let text = match lookup {
                _ if pattern.holes.is_empty() => text,
                None => continue,
                Some(lookup) if matches!(self.key.name, "startup" | "shutdown") => shell_line(&pattern, lookup)?,
                Some(lookup) => pattern.render(lookup)?,
            };
            keys::apply(to, self.key, &self.name, &text)?;
        }
        Ok(())
    }
}

/// Splits as a shell would, keeping each `{{ }}` in one piece.
fn split_words(text: &str) -> Result<Vec<String>> {
    let mut quoted = String::new();
    for (at, piece) in text.split("{{").enumerate() {
        match piece.split_once("}}").filter(|_| at > 0) {
            Some((inside, rest)) => quoted += &format!("{{{{{}}}}}{rest}", inside.replace(' ', "\u{1}")),
            None => quoted += &format!("{}{piece}", if at > 0 { "{{" } else { "" }),
        }
    }
    let words = shlex::split(&quoted).filter(|_| !text.contains('\n'));
    let words = words.ok_or_else(|| Error::input(format!("{text:?} has a newline or a quote that is never closed")))?;
    Ok(words.iter().map(|word| word.replace('\u{1}', " ")).collect())
}

/// A shell line in which parameters stay data.
fn shell_line(pattern: &Pattern, lookup: Lookup<'_>) -> Result<String> {
    let script = shell::compile(&pattern.literals.iter().map(String::as_str).collect::<Vec<_>>());
    let script = script.map_err(Error::input)?;
    Ok(format!("set -- {}; {}", words::quote_all(script.arguments(pattern.values(lookup)?)?), script.text))
}

impl Request {
    /// Puts a layer's `[resources]` over the rest.
    pub(crate) fn add(&mut self, layer: &Layer, table: &toml::Table) -> Result<()> {
        self.layers += 1;
        let mut flat = Vec::new();
        super::flatten("", table, &mut |path, value| flat.push((path, value.clone())));
        for (path, value) in flat {
            let origin = layer.origin_of(&path);
            let (key, name) = match path.split_once('.') {
                Some((head @ ("env" | "extra"), name)) => (head, name),
                _ => (path.as_str(), ""),
            };
            let key = keys::find(key).map_err(|error| error.at(&origin))?;
            if key.shape == Shape::Table && name.is_empty() {
                refuse!("{origin}: `{0}` is a table, as in {0} = {{ NAME = \"value\" }}", key.name);
            }
            let entry = Entry { key, name: name.into(), value, layer: self.layers, origin };
            entry.apply(&mut Resources::default(), None).map_err(|error| error.at(&entry.origin))?;
            let same = |other: &Entry| other.key.resource == key.resource && other.name == entry.name;
            if let Some(other) = self.entries.iter().find(|other| same(other) && other.layer == entry.layer) {
                let problem = format!("`{}` and `{}` both set the {}", other.key.name, key.name, key.resource);
                return Err(Error::input(problem).hint("give one of them").at(&entry.origin));
            }
            self.entries.retain(|other| !same(other));
            self.entries.push(entry);
        }
        Ok(())
    }

    /// Only these resources.
    pub(crate) fn keep(&mut self, resources: &[&str]) {
        self.entries.retain(|entry| resources.contains(&entry.key.resource));
    }

    /// Without the values that use parameters.
    pub(crate) fn without_parameters(&self) -> Self {
        let is_fixed = |entry: &&Entry| entry.texts().unwrap_or_default().iter().all(|text| !text.contains("{{"));
        Self { entries: self.entries.iter().filter(is_fixed).cloned().collect(), layers: self.layers }
    }

    /// The parameters that values use.
    pub(crate) fn parameters(&self) -> Vec<String> {
        let texts = self.entries.iter().flat_map(|entry| entry.texts().unwrap_or_default());
        let holes = texts.filter_map(|text| Pattern::parse(&text).ok()).flat_map(|pattern| pattern.holes);
        holes.flat_map(|hole| hole.names().map(String::from).collect::<Vec<_>>()).collect()
    }

    /// Which layer set a resource, counting up, and where.
    pub(crate) fn source(&self, resource: &str) -> Option<(usize, &str)> {
        let entry = self.entries.iter().find(|entry| entry.key.resource == resource)?;
        Some((entry.layer, &entry.origin))
    }

    /// Whether the highest layer sets a resource.
    pub(crate) fn is_set_on_top(&self, resource: &str) -> bool {
        self.source(resource).is_some_and(|(layer, _)| layer == self.layers)
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = (String, toml::Value, String)> {
        self.entries.iter().map(|entry| {
            let key = format!("resources.{}.{}", entry.key.name, entry.name);
            (key.trim_end_matches('.').into(), entry.value.clone(), entry.origin.clone())
        })
    }

    /// The values that use no parameter, unchecked against the site.
    pub(crate) fn fixed(&self) -> Result<Resources> {
        self.read(None)
    }

    fn read(&self, lookup: Option<Lookup<'_>>) -> Result<Resources> {
        let mut resources = Resources::default();
        for entry in &self.entries {
            entry.apply(&mut resources, lookup).map_err(|error| error.at(&entry.origin))?;
        }
        Ok(resources)
    }

    /// The resources of one job, checked against the site's profile.
    pub(crate) fn resolve(&self, lookup: Lookup<'_>, fitting: Fitting<'_>) -> Result<Resources> {
        Fit { request: self, fitting, resources: self.read(Some(lookup))? }.run()
    }
}
