//! A sweep's command, and the arguments that it becomes for one job.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    Error, JobDef, JobId, Result, Value,
    error::refuse,
    expression::{Expression, Pattern},
    job::is_instance,
    shell, words,
};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Command {
    /// A program and its arguments, run without a shell.
    Args(Vec<String>),
    /// Text for bash, in which values stay data.
    Shell(String),
    /// The parameter `command` is itself the text for bash.
    Lines,
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Args(args) => {
                let shown = |arg: &String| if arg.contains(' ') { words::quote(arg) } else { arg.clone() };
                f.write_str(&args.iter().map(shown).collect::<Vec<_>>().join(" "))
            }
            Self::Shell(text) => f.write_str(text),
            Self::Lines => f.write_str("{{command}}"),
        }
    }
}

/// A command made ready to serve many jobs.
pub(crate) enum Launcher {
    Args(Vec<Pattern>),
    Shell(Pattern, shell::Script),
    Lines,
}

impl Command {
    pub(crate) fn compile(&self) -> Result<Launcher> {
        match self {
            Self::Args(args) if args.first().is_none_or(String::is_empty) => refuse!("the command is empty"),
            Self::Shell(text) if text.trim().is_empty() => refuse!("the command is empty"),
            Self::Args(args) => Ok(Launcher::Args(args.iter().map(|arg| Pattern::parse(arg)).collect::<Result<_>>()?)),
            Self::Shell(text) => {
                let pattern = Pattern::parse(text)?;
                let literals: Vec<_> = pattern.literals.iter().map(String::as_str).collect();
                let script = shell::compile(&literals).map_err(Error::input)?;
                Ok(Launcher::Shell(pattern, script))
            }
            Self::Lines => Ok(Launcher::Lines),
        }
    }

    /// The words that could name a file, in order.
    pub(crate) fn words(&self) -> Vec<&str> {
        match self {
            Self::Args(args) => args.iter().map(String::as_str).collect(),
            Self::Shell(text) => {
                text.split(|c: char| c.is_whitespace() || ";|&()<>'\"`".contains(c)).filter(|w| !w.is_empty()).collect()
            }
            Self::Lines => Vec::new(),
        }
    }
}

impl Launcher {
    pub(crate) fn patterns(&self) -> &[Pattern] {
        match self {
            Self::Args(patterns) => patterns,
            Self::Shell(pattern, _) => std::slice::from_ref(pattern),
            Self::Lines => &[],
        }
    }

    pub(crate) fn expressions(&self) -> impl Iterator<Item = &Expression> {
        self.patterns().iter().flat_map(|pattern| &pattern.holes)
    }

    pub(crate) fn uses(&self, name: &str) -> bool {
        self.expressions().any(|expression| expression.names().any(|other| other == name))
    }

    /// Whether some values could make it fail though every name is known.
    pub(crate) fn can_fail(&self) -> bool {
        matches!(self, Self::Shell(_, script) if script.integer.contains(&true))
            || self.expressions().any(|expression| !expression.is_bare())
    }

    pub(crate) fn argv(&self, scope: &Scope<'_>) -> Result<Vec<String>> {
        let lookup = |name: &str| scope.get(name);
        let bash = |text: &str| ["bash", "-c", text, "bash"].map(String::from).to_vec();
        match self {
            Self::Args(patterns) => patterns.iter().map(|pattern| pattern.render(&lookup)).collect(),
            Self::Lines => Ok(bash(scope.def.param(scope.names, "command").unwrap_or_default())),
            Self::Shell(pattern, script) => {
                Ok([bash(&script.text), script.arguments(pattern.values(&lookup)?)?].concat())
            }
        }
    }
}

impl shell::Script {
    /// The values as the script takes them.
    pub(crate) fn arguments(&self, values: Vec<String>) -> Result<Vec<String>> {
        let check = |(value, &integer): (String, &bool)| match value.parse::<i64>() {
            // Bash would read `010` as eight.
            Ok(number) if integer => Ok(number.to_string()),
            Err(_) if integer => refuse!("bash does arithmetic on the value {value:?}, so it must be an integer"),
            _ => Ok(value),
        };
        values.into_iter().zip(&self.integer).map(check).collect()
    }
}

/// Every `job.*` name that a command may use.
pub(crate) const JOB_NAMES: [&str; 6] = ["job.id", "job.seed", "job.rep", "job.attempt", "job.cpus", "job.dir"];

/// Paths that only the registry can spell.
pub(crate) trait Places {
    fn job_dir(&self, job: JobId) -> String;
    fn upstream_results(&self, batch: &str) -> String;
}

/// Stands in for paths while a command is checked or shown.
pub(crate) struct Nowhere;

impl Places for Nowhere {
    fn job_dir(&self, _: JobId) -> String {
        "{{job.dir}}".into()
    }

    fn upstream_results(&self, _: &str) -> String {
        "{{upstream.results}}".into()
    }
}

/// What the names in a command mean for one attempt.
pub(crate) struct Scope<'a> {
    pub(crate) job: JobId,
    pub(crate) def: &'a JobDef,
    pub(crate) names: &'a [String],
    pub(crate) attempt: u32,
    pub(crate) cpus: u32,
    pub(crate) places: &'a dyn Places,
}

impl<'a> Scope<'a> {
    /// For a job that is not about to run.
    pub(crate) fn at_rest(job: JobId, def: &'a JobDef, names: &'a [String]) -> Self {
        Self { job, def, names, attempt: 1, cpus: 1, places: &Nowhere }
    }

    pub(crate) fn get(&self, name: &str) -> Option<Value> {
        let def = self.def;
        Some(match name {
            "job.id" => Value::integer(self.job),
            "job.seed" => Value::integer(def.seed),
            "job.rep" => Value::integer(def.rep),
            "job.attempt" => Value::integer(self.attempt),
            "job.cpus" => Value::integer(self.cpus),
            "job.dir" => Value::Text(self.places.job_dir(self.job)),
            "upstream.dir" => Value::Text(self.places.job_dir(def.needs?)),
            "upstream.results" => {
                Value::Text(self.places.upstream_results(def.param(self.names, "batch").unwrap_or_default()))
            }
            "instance.seed" => Value::integer(def.instance.as_ref()?.seed),
            "instance.data" => Value::Text(def.instance.as_ref()?.data.clone()?),
            "instance.path" => match if is_instance(self.job) { Some(self.job) } else { def.needs } {
                Some(maker) => Value::Text(self.places.job_dir(maker) + "/instance"),
                None => return self.get("instance.data"),
            },
            _ => Value::typed(def.param(self.names, name)?),
        })
    }
}
