//! The flags that define a sweep.

use std::path::PathBuf;

use clap::{ArgMatches, Args, value_parser};

use crate::{
    config::Layer,
    model::{Command, Result, error::refuse, job::SEED_LIMIT},
    registry::sweep::Feed,
    sweep::{self, Definition, Source, file, files::Search, table::Options},
};

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "The sweep")]
pub(super) struct DefinitionArgs {
    /// A parameter: a=x,y  n=1..10  x=0..1:0.25  or, with --sample, uniform(a,b) loguniform(a,b) int(a,b)
    #[arg(short, long, value_name = "NAME=VALUES")]
    param: Vec<String>,
    /// A job for each row of a CSV, TSV, xlsx, JSON, JSON Lines or INI file; - is stdin
    #[arg(long, value_name = "FILE")]
    table: Vec<PathBuf>,
    /// A job for each file, as the parameter `file`
    #[arg(long, value_name = "GLOB|DIR", num_args = 1..)]
    files: Vec<String>,
    /// Only files whose name matches
    #[arg(long = "match", value_name = "REGEX", requires = "files", hide_short_help = true)]
    matching: Option<String>,
    /// Look for files in subdirectories too
    #[arg(long, requires = "files", hide_short_help = true)]
    recursive: bool,
    /// Look for the files again, and take changed ones as they are now
    #[arg(long, hide_short_help = true)]
    rescan: bool,
    /// Let these parameters vary together, not crossed
    #[arg(long, value_name = "A,B")]
    zip: Vec<String>,
    /// Keep only the combinations for which this holds
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    only: Vec<String>,
    /// Draw N random points from the parameters; a larger N keeps the earlier ones
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    sample: Option<u32>,
    /// Run each combination N times
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    reps: Option<u32>,
    /// The sweep's name [default: made from the command]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// A job's seed is this plus its number in the sweep [default: random]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..i64::from(SEED_LIMIT)))]
    seed: Option<u32>,
    /// Wait for that sweep; {{upstream.results}} is the path of its results as JSON Lines
    #[arg(long, value_name = "SWEEP")]
    after: Option<String>,
    /// With --after: a job for each N upstream rows
    #[arg(long, value_name = "N", requires = "after", value_parser = value_parser!(u32).range(1..))]
    #[arg(conflicts_with = "each", hide_short_help = true)]
    batch: Option<u32>,
    /// A job for each job of that sweep, with its parameters and results as parameters
    #[arg(long, value_name = "SWEEP", conflicts_with = "after")]
    each: Option<String>,
    /// Go on with the upstream results that there are, even if some jobs failed
    #[arg(long, hide_short_help = true)]
    allow_failed: bool,
    /// The table's encoding, such as windows-1251
    #[arg(long, value_name = "NAME", requires = "table", hide_short_help = true)]
    encoding: Option<String>,
    /// The table's separator: a character, or `tab`
    #[arg(long, value_name = "CHAR", requires = "table", hide_short_help = true)]
    delimiter: Option<String>,
    /// The table's decimal mark
    #[arg(long, value_name = "CHAR", requires = "table", hide_short_help = true)]
    decimal: Option<String>,
    /// The sheet of a workbook
    #[arg(long, value_name = "NAME", requires = "table", hide_short_help = true)]
    sheet: Option<String>,
    /// A sweep file, in TOML
    #[arg(long, value_name = "FILE", group = "what")]
    file: Option<PathBuf>,
    /// A job for each line of shell commands; - is stdin
    #[arg(long, value_name = "FILE", group = "what")]
    commands: Option<PathBuf>,
    /// The command as text for bash
    #[arg(long, value_name = "TEXT", group = "what", allow_hyphen_values = true)]
    shell: Option<String>,
    /// The program and its arguments, run without a shell; {{NAME}} is a parameter's value
    #[arg(last = true, value_name = "PROGRAM", group = "what")]
    program: Vec<String>,
}

pub(super) fn command(shell: Option<String>, program: Vec<String>) -> Option<Command> {
    shell.map(Command::Shell).or((!program.is_empty()).then_some(Command::Args(program)))
}

impl DefinitionArgs {
    /// In the order of the command line.
    fn sources(&self, matches: &ArgMatches) -> Result<Vec<Source>> {
        let character = |text: &Option<String>, flag: &str| {
            text.as_deref().map(sweep::parse_character).transpose().map_err(|error| error.at(flag))
        };
        let delimiter = character(&self.delimiter, "--delimiter")?;
        let decimal = character(&self.decimal, "--decimal")?;
        let options = Options { encoding: self.encoding.clone(), delimiter, decimal, sheet: self.sheet.clone() };
        let places = |id: &str| matches.indices_of(id).into_iter().flatten();
        let search =
            Search { patterns: self.files.clone(), matching: self.matching.clone(), recursive: self.recursive };
        let params = self.param.iter().map(|text| Source::param(text).map_err(|error| error.at(format!("-p {text}"))));
        let mut all: Vec<_> = places("param").zip(params).collect();
        all.extend(places("table").zip(self.table.iter().map(|path| Source::table(path, &options))));
        all.extend(places("files").take(1).map(|at| (at, Ok(Source::Files(search.clone())))));
        all.extend(places("commands").zip(self.commands.iter().map(|path| Source::commands(path))));
        all.sort_by_key(|(at, _)| *at);
        all.into_iter().map(|(_, source)| source).collect()
    }

    /// For a command that must define something.
    pub(super) fn required(&self, matches: &ArgMatches, flags: &Layer) -> Result<Vec<Definition>> {
        let definitions = self.definitions(matches, flags)?;
        if definitions.is_empty() { Err(sweep::no_command()) } else { Ok(definitions) }
    }

    /// None if no flag defines anything. `flags` is the layer of the other flags.
    pub(super) fn definitions(&self, matches: &ArgMatches, flags: &Layer) -> Result<Vec<Definition>> {
        let sources = self.sources(matches)?;
        let command = command(self.shell.clone(), self.program.clone());
        let upstream = self
            .after
            .clone()
            .map(|name| (name, self.batch.map_or(Feed::After, Feed::Batch)))
            .or(self.each.clone().map(|name| (name, Feed::Each)));
        let shapes_a_sweep = !sources.is_empty()
            || !self.zip.is_empty()
            || !self.only.is_empty()
            || upstream.is_some()
            || self.name.is_some();
        let shapes_a_sweep = shapes_a_sweep || self.sample.or(self.reps).or(self.seed).is_some();
        let mut definitions = match (&self.file, &self.commands) {
            (Some(path), _) => file::load(path)?,
            (_, Some(path)) => vec![Definition {
                command: Some(Command::Lines),
                fallback_name: sweep::name_of_file(path),
                ..Definition::default()
            }],
            _ if command.is_some() => vec![Definition { command, ..Definition::default() }],
            _ if shapes_a_sweep || self.rescan || self.allow_failed => return Err(sweep::no_command()),
            _ => Vec::new(),
        };
        if definitions.len() > 1 && shapes_a_sweep {
            refuse!("the sweep file has several stages, so flags that shape one sweep belong in its [stage.NAME]");
        }
        for definition in &mut definitions {
            for source in &sources {
                let is_same = |other: &&mut Source| match (&**other, source) {
                    (Source::Param(a, _), Source::Param(b, _)) => a == b,
                    _ => false,
                };
                match definition.sources.list.iter_mut().find(is_same).filter(|_| self.file.is_some()) {
                    Some(of_the_file) => *of_the_file = source.clone(),
                    None => definition.sources.list.push(source.clone()),
                }
            }
            definition.sources.zip.extend(self.zip.iter().map(|names| sweep::parse_zip(names)));
            definition.sources.only.extend(self.only.clone());
            definition.sources.sample = self.sample.or(definition.sources.sample);
            definition.name = self.name.clone().or(definition.name.take());
            definition.seed = self.seed.or(definition.seed);
            definition.reps = self.reps.or(definition.reps);
            definition.upstream = upstream.clone().or(definition.upstream.take());
            definition.allow_failed = self.allow_failed || definition.allow_failed;
            definition.rescan = self.rescan;
            definition.layers.push(flags.clone());
        }
        if self.allow_failed && definitions.iter().all(|definition| definition.upstream.is_none()) {
            refuse!("--allow-failed is about the upstream sweep, and needs --after or --each");
        }
        Ok(definitions)
    }
}
