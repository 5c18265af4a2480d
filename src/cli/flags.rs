//! The flags for resources and settings, made from the tables that the configuration is checked against.

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

use crate::{
    api::Flags,
    config::{Kind, RESOURCE_KEYS, Shape},
    model::{Error, Result},
};

const RESOURCES: &str = "Resources";
const SENDING: &str = "How jobs are sent";

const SETTINGS: [(&str, &str, &str); 14] = [
    ("scheduler", "NAME", "Where jobs run [default: auto]"),
    ("retries", "N", "Try a failed job up to N more times, with twice what it ran out of [default: 0]"),
    ("workers", "N", "Ask for N allocations, which take jobs while one is likely to fit"),
    ("slots", "N", "Run N jobs at once in each allocation"),
    ("chunk", "N", "Give each allocation N fixed jobs; 1 is a plain array"),
    ("max_running", "N", "Let at most N allocations of the sweep run at once"),
    ("max_queued", "N", "Keep your jobs in the queue, of any kind, to N [default: 5000]"),
    ("max_array", "N", "Put at most N elements in one array [default: 1000]"),
    ("workdir", "DIR", "Where jobs start [default: here]"),
    ("template", "FILE", "A Jinja template for the job script"),
    ("cluster", "NAME", "The cluster of a Slurm that has several"),
    ("via", "HOST", "Run the scheduler's commands there, over SSH"),
    ("fs_latency", "TIME", "How long a file can take to show on another host"),
    ("log_limit", "SIZE", "How much of each job's stdout and of its stderr is kept [default: 16M]"),
];

/// As given, and not yet checked.
#[derive(Clone, Default)]
pub(super) struct FlagArgs {
    settings: Vec<(&'static str, String)>,
    resources: Vec<(&'static str, String)>,
    pairs: Vec<String>,
}

impl FlagArgs {
    pub(super) fn flags(&self) -> Result<Flags> {
        let mut flags = Flags::default();
        self.settings.iter().for_each(|(key, text)| flags.set(key, text));
        self.resources.iter().try_for_each(|(key, text)| flags.resource(key, text))?;
        for pair in &self.pairs {
            let (key, text) =
                pair.split_once('=').ok_or_else(|| Error::input(format!("-r takes KEY=VALUE, not `{pair}`")))?;
            flags.resource(key.trim(), text).map_err(|error| error.at("-r"))?;
        }
        Ok(flags)
    }
}

fn flag(key: &'static str, placeholder: &'static str, help: &'static str) -> Arg {
    let arg = Arg::new(key).long(key.replace('_', "-")).value_name(placeholder).help(help).allow_negative_numbers(true);
    match key {
        "omp_threads" | "blas_threads" => arg.aliases([key.into(), key.replace('_', ".")]),
        _ if key.contains('_') => arg.alias(key),
        _ => arg,
    }
}

impl Args for FlagArgs {
    fn augment_args(command: Command) -> Command {
        let resources = RESOURCE_KEYS.iter().map(|key| {
            let arg = flag(key.name, key.placeholder, key.help).help_heading(RESOURCES);
            let is_common = ["time", "timeout", "cpus", "gpus", "mem", "qos", "partition", "account", "modules"]
                .contains(&key.name);
            match key.shape {
                Shape::One => arg,
                Shape::List | Shape::Table => arg.action(ArgAction::Append).allow_hyphen_values(key.name == "asis"),
                Shape::Switch => arg.num_args(0..=1).require_equals(true).default_missing_value("true"),
            }
            .hide_short_help(!is_common)
        });
        let settings = SETTINGS.into_iter().enumerate().map(|(at, (key, placeholder, help))| {
            let arg = flag(key, placeholder, help).help_heading(SENDING).hide_short_help(at > 5);
            if key == "scheduler" { arg.value_parser(Kind::NAMES) } else { arg }
        });
        let switch = |name: &'static str, other: &'static str, help| {
            Arg::new(name).long(name).action(ArgAction::SetTrue).overrides_with(other).help(help).help_heading(SENDING)
        };
        let pair = Arg::new("resource").short('r').long("resource").value_name("KEY=VALUE").action(ArgAction::Append);
        command
            .args(resources)
            .arg(pair.help("Any resource by its key; --help lists them all").help_heading(RESOURCES))
            .args(settings)
            .arg(
                switch(
                    "unattended",
                    "no-unattended",
                    "Queue a tiny allocation that sends retries and held jobs [default]",
                )
                .hide_short_help(true),
            )
            .arg(switch("no-unattended", "unattended", "Leave retries and held jobs to `wait` or `advance`"))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for FlagArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |key: &'static str| {
            matches.get_many::<String>(key).into_iter().flatten().map(move |text| (key, text.clone()))
        };
        let switches =
            [("unattended", true), ("no-unattended", false)].into_iter().filter(|(name, _)| matches.get_flag(name));
        Ok(Self {
            settings: SETTINGS
                .iter()
                .flat_map(|(key, ..)| given(key))
                .chain(switches.map(|(_, is_on)| ("unattended", is_on.to_string())))
                .collect(),
            resources: RESOURCE_KEYS.iter().flat_map(|key| given(key.name)).collect(),
            pairs: given("resource").map(|(_, pair)| pair).collect(),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}
