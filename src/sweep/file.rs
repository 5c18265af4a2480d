//! Sweep files. They are walked with their spans, so that numbers keep their spelling and errors name their line.

use std::path::{Path, PathBuf};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{Definition, Part, Source, Sources, files::Search, table::Options, values::Values};
use crate::{
    config::{self, Config, Layer, parse_toml, search, text::line_at},
    model::{Command, Error, Result, error::refuse, words},
    registry::sweep::Feed,
};

const SOURCE_KEYS: &str =
    "params table encoding delimiter decimal sheet files match recursive zip only sample command shell";
const SWEEP_KEYS: &str = "name seed reps commands problem algorithm after each batch allow_failed stage";

type Node<'a> = Spanned<DeValue<'a>>;

fn is_among(key: &str, keys: &str) -> bool {
    keys.split(' ').any(|known| known == key)
}

struct File<'a> {
    path: &'a Path,
    text: &'a str,
}

impl File<'_> {
    fn line(&self, node: &Node<'_>) -> usize {
        line_at(self.text.as_bytes(), node.span().start)
    }

    fn blame(&self, node: &Node<'_>, error: Error) -> Error {
        error.at(format!("{}:{}", self.path.display(), self.line(node)))
    }

    fn expected(&self, node: &Node<'_>, what: &str) -> Error {
        self.blame(node, Error::input(format!("expected {what}, found {}", node.get_ref().type_str())))
    }

    /// A string's text, or any other single value as it was typed.
    fn scalar(&self, node: &Node<'_>) -> Result<String> {
        let typed = self.text.get(node.span()).unwrap_or_default();
        match node.get_ref() {
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Integer(_) | DeValue::Float(_) => Ok(typed.replace('_', "")),
            DeValue::Array(_) | DeValue::Table(_) => Err(self.expected(node, "a string or a number")),
            _ => Ok(typed.into()),
        }
    }

    /// One value counts as a list of one.
    fn list(&self, node: &Node<'_>) -> Result<Vec<String>> {
        node.get_ref()
            .as_array()
            .map_or_else(|| Ok(vec![self.scalar(node)?]), |items| items.iter().map(|item| self.scalar(item)).collect())
    }

    fn table<'n>(&self, node: &'n Node<'n>) -> Result<&'n DeTable<'n>> {
        node.get_ref().as_table().ok_or_else(|| self.expected(node, "a table"))
    }

    fn get<T>(&self, table: &DeTable<'_>, key: &str, read: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        table
            .get(key)
            .map(|node| read(&self.scalar(node)?).map_err(|error| self.blame(node, error.at(key))))
            .transpose()
    }

    fn string(&self, table: &DeTable<'_>, key: &str) -> Result<Option<String>> {
        self.get(table, key, |text| Ok(text.into()))
    }

    fn number(&self, table: &DeTable<'_>, key: &str, least: u32) -> Result<Option<u32>> {
        let wrong = |text: &str| Error::input(format!("`{text}` is not a whole number from {least} to 2147483647"));
        self.get(table, key, |text| {
            text.parse().ok().filter(|number| (least..1 << 31).contains(number)).ok_or_else(|| wrong(text))
        })
    }

    fn switch(&self, table: &DeTable<'_>, key: &str) -> Result<bool> {
        Ok(self
            .get(table, key, |text| text.parse().map_err(|_| Error::input("expected true or false")))?
            .unwrap_or(false))
    }

    /// A file that the sweep file names is looked for beside it, and then in the current directory.
    fn beside(&self, name: &str) -> PathBuf {
        Some(self.path.with_file_name("").join(name)).filter(|path| name != "-" && path.exists()).unwrap_or(name.into())
    }

    fn sources(&self, table: &DeTable<'_>) -> Result<Sources> {
        let options = Options {
            encoding: self.string(table, "encoding")?,
            delimiter: self.get(table, "delimiter", super::parse_character)?,
            decimal: self.get(table, "decimal", super::parse_character)?,
            sheet: self.string(table, "sheet")?,
        };
        let mut sources = Sources { sample: self.number(table, "sample", 1)?, ..Sources::default() };
        for (key, node) in table {
            match &**key.get_ref() {
                "params" => {
                    for (name, values) in self.table(node)? {
                        let read = match values.get_ref() {
                            DeValue::String(text) => Values::parse(text).map_err(|error| self.blame(values, error))?,
                            _ => Values::literal(self.list(values)?),
                        };
                        sources.list.push(Source::Param(name.get_ref().to_string(), read));
                    }
                }
                "table" => {
                    for name in self.list(node)? {
                        sources.list.push(
                            Source::table(&self.beside(&name), &options).map_err(|error| self.blame(node, error))?,
                        );
                    }
                }
                "files" => {
                    let matching = self.string(table, "match")?;
                    let recursive = self.switch(table, "recursive")?;
                    sources.list.push(Source::Files(Search { patterns: self.list(node)?, matching, recursive }));
                }
                "commands" => sources.list.push(
                    Source::commands(&self.beside(&self.scalar(node)?)).map_err(|error| self.blame(node, error))?,
                ),
                "only" => sources.only = self.list(node)?,
                "zip" => {
                    let groups =
                        node.get_ref().as_array().filter(|items| items.iter().any(|item| item.get_ref().is_array()));
                    let groups = groups.map_or(vec![node], |items| items.iter().collect());
                    let names = |group| Ok(super::parse_zip(&self.list(group)?.join(",")));
                    sources.zip = groups.into_iter().map(names).collect::<Result<_>>()?;
                }
                _ => {}
            }
        }
        Ok(sources)
    }

    fn command(&self, table: &DeTable<'_>) -> Result<Option<Command>> {
        let mut given = ["command", "shell", "commands"].into_iter().filter_map(|key| Some((key, table.get(key)?)));
        match (given.next(), given.next()) {
            (Some((first, _)), Some((second, node))) => {
                Err(self.blame(node, Error::input(format!("give `{first}` or `{second}`, not both"))))
            }
            (Some(("command", node)), _) if !node.get_ref().is_array() => Err(self
                .expected(node, "a list")
                .hint("write command = [\"./program\", \"{{x}}\"], or shell = \"./program {{x}}\"")),
            (Some(("command", node)), _) => Ok(Some(Command::Args(self.list(node)?))),
            (Some(("shell", node)), _) => Ok(Some(Command::Shell(self.scalar(node)?))),
            (found, _) => Ok(found.map(|_| Command::Lines)),
        }
    }

    fn parts(&self, table: &DeTable<'_>, kind: &str, more_keys: &str) -> Result<Vec<Part>> {
        let Some(node) = table.get(kind) else { return Ok(Vec::new()) };
        let mut parts = Vec::new();
        let keys = format!("{SOURCE_KEYS}{more_keys}");
        for (name, node) in self.table(node)? {
            let table = self.table(node)?;
            if let Some((key, node)) = table.iter().find(|(key, _)| !is_among(key.get_ref(), &keys)) {
                return Err(self.blame(node, words::unknown("key", key.get_ref(), keys.split(' '))));
            }
            let seed = self.number(table, "seed", 0)?;
            let data = self.string(table, "data")?;
            parts.push(Part {
                name: name.get_ref().to_string(),
                command: self.command(table)?,
                sources: self.sources(table)?,
                seed,
                data,
            });
        }
        Ok(parts)
    }

    fn leaves<'n>(prefix: &str, key: &str, node: &'n Node<'n>, found: &mut Vec<(String, &'n Node<'n>)>) {
        let path = format!("{prefix}{}", toml::Value::from(key));
        match node.get_ref().as_table() {
            Some(table) => {
                table.iter().for_each(|(key, node)| Self::leaves(&format!("{path}."), key.get_ref(), node, found))
            }
            None => found.push((path, node)),
        }
    }

    /// The keys that are settings, each on the line where it stood.
    fn settings(&self, table: &DeTable<'_>) -> Result<Layer> {
        let mut found = Vec::new();
        let mut text = String::new();
        let own = format!("{SOURCE_KEYS} {SWEEP_KEYS}");
        for (key, node) in table.iter().filter(|(key, _)| !is_among(key.get_ref(), &own)) {
            let alone = Layer::personal("file", format!("{} = 0", toml::Value::from(&**key.get_ref())));
            let is_unknown = alone.parse().is_err_and(|error| error.message().contains("unknown key"));
            if is_unknown
                && config::resource_shape(key.get_ref()).is_err()
                && words::nearest(key.get_ref(), own.split(' ')).is_some()
            {
                return Err(self.blame(node, words::unknown("key", key.get_ref(), own.split(' '))));
            }
            Self::leaves("", key.get_ref(), node, &mut found);
        }
        found.sort_by_key(|(_, node)| node.span().start);
        for (path, node) in found {
            text += &"\n".repeat(self.line(node).saturating_sub(text.split('\n').count()));
            text += &format!("{path} = {}\n", self.text.get(node.span()).unwrap_or_default());
        }
        let layer = Layer::personal(&self.path.to_string_lossy(), text);
        Config::new(vec![layer.clone()]).map(|_| layer.clone()).or_else(|error| {
            // What is wrong only together with other layers is found when they meet.
            if error.message().starts_with(&*self.path.to_string_lossy()) { Err(error) } else { Ok(layer) }
        })
    }

    fn definition(&self, table: &DeTable<'_>, mut layers: Vec<Layer>) -> Result<Definition> {
        let upstream = (self.string(table, "after")?, self.string(table, "each")?, self.number(table, "batch", 1)?);
        let upstream = match upstream {
            (None, None, None) => None,
            (Some(name), None, batch) => Some((name, batch.map_or(Feed::After, Feed::Batch))),
            (None, Some(name), None) => Some((name, Feed::Each)),
            _ => refuse!("{}: give `after` or `each`, not both, and `batch` only with `after`", self.path.display()),
        };
        layers.push(self.settings(table)?);
        Ok(Definition {
            name: self.string(table, "name")?,
            fallback_name: super::name_of_file(self.path),
            seed: self.number(table, "seed", 0)?,
            reps: self.number(table, "reps", 1)?,
            command: self.command(table)?,
            sources: self.sources(table)?,
            problems: self.parts(table, "problem", " seed data")?,
            algorithms: self.parts(table, "algorithm", "")?,
            upstream,
            allow_failed: self.switch(table, "allow_failed")?,
            rescan: false,
            layers,
        })
    }

    /// Each stage after the one that it waits for, and otherwise in the file's order.
    fn stages(&self, top: &DeTable<'_>, stages: &Node<'_>) -> Result<Vec<Definition>> {
        let is_a_sweeps = |key: &str| key != "stage" && (is_among(key, SOURCE_KEYS) || is_among(key, SWEEP_KEYS));
        if let Some((key, node)) = top.iter().find(|(key, _)| is_a_sweeps(key.get_ref())) {
            return Err(self.blame(
                node,
                Error::input(format!("in a file with stages, `{}` belongs in a [stage.NAME]", key.get_ref())),
            ));
        }
        let shared = self.settings(top)?;
        let mut pending = Vec::new();
        let mut ordered = Vec::new();
        for (name, node) in self.table(stages)? {
            if let Some(inner) = self.table(node)?.get("stage") {
                return Err(self.blame(inner, Error::input("a stage cannot have stages")));
            }
            let stage = self.definition(self.table(node)?, vec![shared.clone()])?;
            pending.push(Definition { name: stage.name.clone().or(Some(name.get_ref().to_string())), ..stage });
        }
        while !pending.is_empty() {
            let waits = |stage: &Definition| {
                stage
                    .upstream
                    .as_ref()
                    .is_some_and(|(name, _)| pending.iter().any(|other| other.name.as_ref() == Some(name)))
            };
            let Some(next) = pending.iter().position(|stage| !waits(stage)) else {
                let names: Vec<_> = pending.iter().filter_map(|stage| stage.name.as_deref()).collect();
                refuse!("{}: the stages {} wait for each other in a cycle", self.path.display(), names.join(", "));
            };
            ordered.push(pending.remove(next));
        }
        if ordered.is_empty() { Err(self.expected(stages, "at least one [stage.NAME]")) } else { Ok(ordered) }
    }
}

/// The sweep that a file defines, or its stages.
pub(crate) fn load(path: &Path) -> Result<Vec<Definition>> {
    let text = search::read_text(path)?;
    parse_toml::<toml::Table>(&path.to_string_lossy(), &text)?;
    let file = File { path, text: &text };
    let top = DeTable::parse(&text).map_err(|error| Error::input(error.message()))?.into_inner();
    match top.get("stage") {
        Some(stages) => file.stages(&top, stages),
        None => Ok(vec![file.definition(&top, Vec::new())?]),
    }
}
