//! `init`.

use std::path::Path;

use super::{Exit, Globals, console, output};
use crate::{
    api::Flags,
    config::{Config, Kind, Layer, Settings, search::PROJECT_FILE},
    model::{Error, Result, units, words},
    scheduler::{self, Connection, detect, survey::Survey},
};

const ON_QOS: &str =
    "Automatic QoS choice uses only the levels that the profile lists without `auto = false`, since some cost more.";

/// Ask the scheduler about this site, and write a commented ./qsweep.toml
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep init && qsweep doctor
  qsweep init --print > /etc/xdg/qsweep/config.toml")]
pub(super) struct Init {
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// Print the profile and write no file
    #[arg(long)]
    print: bool,
    /// The scheduler [default: auto]
    #[arg(long, value_name = "NAME", value_parser = Kind::NAMES)]
    scheduler: Option<String>,
    /// Ask it over SSH, on this host
    #[arg(long, value_name = "HOST")]
    via: Option<String>,
    /// The cluster of a Slurm that has several
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
}

fn line(key: &str, value: Option<impl Into<toml::Value>>) -> String {
    value.map(|value| format!("{key} = {}\n", value.into())).unwrap_or_default()
}

fn heading(section: &str, name: &str) -> String {
    let is_bare = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    format!("\n[{section}.{}]\n", if is_bare { name.into() } else { toml::Value::from(name).to_string() })
}

fn profile(kind: Kind, settings: &Settings, survey: &Survey) -> String {
    let time = |key: &str, time: Option<u64>| line(key, time.map(units::exact_duration));
    let mut text = String::from(
        "# Settings for qsweep, from what the scheduler reports. `qsweep config` shows all that are in force.\n\n",
    );
    text += &[
        line("scheduler", Some(kind.name())),
        line("via", settings.via.clone()),
        line("cluster", settings.cluster.clone()),
    ]
    .concat();
    if survey.max_array.or(survey.max_queued).is_some() {
        text += &[
            "\n# The site's limits on an array and on the queue.\n".into(),
            line("max_array", survey.max_array),
            line("max_queued", survey.max_queued.filter(|&most| most > 0)),
        ]
        .concat();
    }
    if !kind.is_direct() {
        text += "\n# How long a file written on a node can take to show here. Setting it also says \
            that the nodes see the registry.\n# fs_latency = \"120s\"\n";
    }
    text += "\n# What a job gets unless you ask for something else.\n[resources]\n# time = \"1h\"\n# mem = \"2G\"\n";
    text += &line(
        "partition",
        survey.partitions.iter().find(|partition| partition.is_default).map(|partition| partition.name.clone()),
    );
    let longest = survey
        .partitions
        .iter()
        .map(|partition| partition.max_time)
        .collect::<Option<Vec<_>>>()
        .and_then(|all| all.into_iter().max());
    if longest.is_some() {
        text += &format!("\n# No partition allows more.\n[limits]\n{}", time("max_time", longest));
    }
    if !survey.partitions.is_empty() {
        text += "\n# Requests over a partition's limits are refused before they are \
            submitted. CPUs, GPUs and memory are per node.";
    }
    for partition in &survey.partitions {
        let memory = line("max_mem", partition.max_mem_mib.filter(|&amount| amount > 1).map(units::size_flag));
        text += &[
            heading("partition", &partition.name),
            time("max_time", partition.max_time),
            line("max_cpus", partition.max_cpus),
            line("max_gpus", partition.max_gpus),
            memory,
        ]
        .concat();
    }
    if !survey.levels.is_empty() {
        text += &format!(
            "\n# {ON_QOS}\n# Remove that line from the ones that a time alone may \
                choose. Any of them can be asked for with --qos."
        );
    }
    for level in &survey.levels {
        let note = if level.is_default { "# Your default.\n" } else { "" };
        text += &[
            heading("qos", &level.name),
            note.into(),
            time("max_time", level.max_time),
            line("max_queued", level.max_queued.filter(|&most| most > 0)),
            "auto = false\n".into(),
        ]
        .concat();
    }
    if !survey.own.is_empty() {
        text += &format!("\n# What this site calls things.\n[{kind}]\n");
        text.extend(survey.own.iter().map(|(key, value)| line(key, Some(value.clone()))));
    }
    text
}

impl Init {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        if Path::new(PROJECT_FILE).exists() && !self.force && !self.print {
            return Err(Error::input(format!("{PROJECT_FILE} exists"))
                .hint("--force replaces it, and --print shows what it would hold"));
        }
        let mut flags = Flags::default();
        let given = [("scheduler", &self.scheduler), ("via", &self.via), ("cluster", &self.cluster)];
        given
            .into_iter()
            .filter_map(|(key, text)| Some((key, text.as_ref()?)))
            .for_each(|(key, text)| flags.set(key, text));
        let settings = globals.caller(&flags)?.config(&[])?.settings;
        let ask = move || {
            let kind = detect::detect(&settings)?;
            let cluster = scheduler::connect(Connection::of(kind, &settings));
            cluster.list(&[]).map_err(|error| {
                error
                    .at(format!("{kind} does not answer"))
                    .hint("try again later; on a machine of your own, `--scheduler local`")
            })?;
            let survey = cluster.survey();
            Ok((kind, profile(kind, &settings, &survey), survey))
        };
        let (kind, text, survey) = super::aside(ask).await?;
        Config::new(vec![Layer::file("the new profile", text.clone()), Layer::file("", "scheduler = 'local'".into())])?;
        if self.print {
            console::print(text)?;
        } else {
            output::write_text(PROJECT_FILE.as_ref(), &text)?;
            let found = format!(
                "{} and {}",
                words::count(survey.partitions.len(), "partition"),
                words::count(survey.levels.len(), "QoS level")
            );
            tracing::info!(
                "wrote {PROJECT_FILE} for {kind}{}; `qsweep doctor` tries it",
                if kind.is_direct() { String::new() } else { format!(", with {found}") }
            );
        }
        if !survey.levels.is_empty() {
            tracing::info!("{ON_QOS} All are marked so; unmark the ones that you want.");
        }
        Ok(Exit::Success)
    }
}
