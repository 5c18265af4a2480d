//! Layers of configuration, the site profile, and the resources that they add up to.

mod keys;
mod layer;
mod limits;
mod request;
pub(crate) mod search;
pub(crate) mod settings;
pub(crate) mod shared;
pub(crate) mod text;

pub(crate) use keys::{RESOURCE_KEYS, Shape, resource_shape};
pub(crate) use layer::{Layer, parse_toml};
pub(crate) use request::{Fitting, Request};
pub(crate) use settings::{Kind, Settings};

use crate::model::{Error, Result};

/// All layers folded together.
#[derive(Debug, Clone)]
pub(crate) struct Config {
    pub(crate) settings: Settings,
    pub(crate) request: Request,
    /// Lowest first, without the built-in one.
    pub(crate) layers: Vec<Layer>,
}

fn merge(base: &mut toml::Table, over: toml::Table) {
    for (key, value) in over {
        match (base.get_mut(&key), value) {
            (Some(toml::Value::Table(below)), toml::Value::Table(above)) => merge(below, above),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

fn flatten(prefix: &str, table: &toml::Table, visit: &mut dyn FnMut(String, &toml::Value)) {
    for (key, value) in table {
        match value {
            toml::Value::Table(inner) => flatten(&format!("{prefix}{key}."), inner, visit),
            _ => visit(format!("{prefix}{key}"), value),
        }
    }
}

impl Config {
    /// Checks each layer by itself, so that an error names its file and line.
    pub(crate) fn new(layers: Vec<Layer>) -> Result<Self> {
        let mut merged = toml::Table::new();
        let mut request = Request::default();
        for layer in [Layer::built_in()].iter().chain(&layers) {
            let (settings, table) = layer.parse()?;
            request.add(layer, &settings.resources)?;
            Request::default().add(layer, &settings.unattended_resources)?;
            // They are two answers to one question, so the higher layer's replaces both.
            if settings.workers.is_some() || settings.chunk.is_some() {
                merged.retain(|key, _| key != "workers" && key != "chunk");
            }
            merge(&mut merged, table);
        }
        let settings: Settings = merged.try_into().map_err(|error| Error::input(error.to_string()))?;
        settings.check()?;
        Ok(Self { settings, request, layers })
    }

    /// Every value in force, as key, value and source.
    pub(crate) fn sources(&self) -> Result<Vec<(String, toml::Value, String)>> {
        let mut rows: Vec<(String, toml::Value, String)> = Vec::new();
        for layer in [Layer::built_in()].iter().chain(&self.layers) {
            let mut table = layer.parse()?.1;
            table.remove("resources");
            flatten("", &table, &mut |key, value| {
                rows.retain(|row| row.0 != key);
                let source = layer.origin_of(&key);
                rows.push((key, value.clone(), source));
            });
        }
        rows.extend(self.request.sources());
        Ok(rows)
    }
}

#[cfg(test)]
mod tests;
