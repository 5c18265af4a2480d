//! `config` and `template`.

use super::{Exit, Globals, console, flags::FlagArgs, output::OutputArgs};
use crate::{
    model::{Result, Value},
    query::sheet::Grid,
    scheduler::{detect, template},
};

/// Show the settings in force here, and where each comes from
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep config
  qsweep config --config site.toml --time 2h --format json")]
pub(super) struct Config {
    #[command(flatten)]
    flags: FlagArgs,
    #[command(flatten)]
    output: OutputArgs,
}

/// Print a job script template, as a start for your own
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep template slurm > my.j2
  qsweep submit --template my.j2 --dry-run -- ./program")]
pub(super) struct Template {
    /// A scheduler, or a part that templates include: body, setup, bsub, pbs [default: the one in force]
    name: Option<String>,
}

fn cell(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => Value::Text(text),
        toml::Value::Boolean(flag) => Value::Bool(flag),
        toml::Value::Array(_) | toml::Value::Table(_) => Value::Json(serde_json::to_string(&value).unwrap_or_default()),
        other => Value::typed(&other.to_string()),
    }
}

impl Config {
    pub(super) fn run(self, globals: &Globals) -> Result<Exit> {
        let sources = globals.caller(&self.flags.flags()?)?.config(&[])?.sources()?;
        let rows =
            sources.into_iter().map(|(key, value, source)| vec![Value::Text(key), cell(value), Value::Text(source)]);
        self.output
            .table(&mut Grid { rows: rows.collect(), ..Grid::new(["key", "value", "source"]) })
            .map(|()| Exit::Success)
    }
}

impl Template {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let settings = globals.caller(&Default::default())?.config(&[])?.settings;
        let find = move || match self.name {
            Some(name) => template::named(name.trim_end_matches(".j2")),
            None => template::find(detect::detect(&settings)?, &settings),
        };
        console::print(super::aside(find).await?.1).map(|()| Exit::Success)
    }
}
