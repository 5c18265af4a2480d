//! The keys of `[resources]` and how each value is read.

use std::ops::RangeInclusive;

use crate::model::{
    Error, Millis, Resources, Result,
    error::refuse,
    expression,
    resources::Memory,
    units::{self, MIB},
    words,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    One,
    /// The flag may be repeated.
    List,
    /// `NAME=VALUE`, merged by name across layers.
    Table,
    Switch,
}

pub(crate) struct Key {
    pub(crate) name: &'static str,
    /// Spellings of one resource share this.
    pub(crate) resource: &'static str,
    pub(crate) shape: Shape,
    pub(crate) placeholder: &'static str,
    pub(crate) help: &'static str,
}

macro_rules! keys {
    ($($name:literal $resource:literal $shape:ident $placeholder:literal $help:literal;)*) => {
        pub(crate) const RESOURCE_KEYS: &[Key] = &[$(Key {
            name: $name, resource: $resource, shape: Shape::$shape, placeholder: $placeholder, help: $help,
        }),*];
    };
}

keys! {
    "time" "time" One "TIME" "An allocation's walltime: 90m, 1h30m, 2d, HH:MM:SS";
    "walltime" "time" One "SECONDS" "The walltime in seconds";
    "minutes" "time" One "N" "The walltime in minutes";
    "hours" "time" One "N" "The walltime in hours";
    "days" "time" One "N" "The walltime in days";
    "timeout" "timeout" One "TIME" "A limit for each job";
    "cpus" "cpus" One "N" "CPUs for each job, or for each of its tasks";
    "ncpus" "cpus" One "N" "The same as --cpus";
    "gpus" "gpus" One "N" "GPUs for each job";
    "ntasks" "ntasks" One "N" "Tasks for each job, which starts them with srun or mpirun";
    "nodes" "nodes" One "N" "Nodes for each job";
    "mem" "mem" One "SIZE" "Memory for each job: 500M, 4G";
    "mem_per_cpu" "mem" One "SIZE" "Memory for each CPU";
    "memory" "mem" One "MB" "Memory for each CPU, in MB if it has no unit";
    "qos" "qos" One "NAME" "Quality of service; by default the smallest in the profile that fits the time";
    "partition" "partition" One "NAME" "Partition or queue";
    "queue" "partition" One "NAME" "The same as --partition";
    "account" "account" One "NAME" "Account or project to charge";
    "constraint" "constraint" One "TEXT" "Features that the nodes must have";
    "nodelist" "nodelist" One "NODES" "Nodes to run on";
    "exclude" "exclude" One "NODES" "Nodes to avoid";
    "comment" "comment" One "TEXT" "A comment for the scheduler's records";
    "mail_type" "mail_type" List "EVENTS" "When the scheduler sends mail: BEGIN,END,FAIL,ALL";
    "mail_user" "mail_user" One "ADDRESS" "Where it sends mail";
    "deadline" "deadline" One "DATE" "When the allocations must have ended: YYYY-MM-DD[ HH:MM]";
    "nice" "nice" One "N" "Lower the priority: -10000 to 10000";
    "modules" "modules" List "NAMES" "Modules to load";
    "r_version" "r_version" One "VERSION" "Short for the module R/VERSION";
    "startup" "startup" List "SHELL" "A shell line to run in each allocation before its jobs";
    "shutdown" "shutdown" List "SHELL" "A shell line to run in each allocation after its jobs";
    "env" "env" Table "NAME=VALUE" "A variable for the jobs";
    "wrapper" "wrapper" One "COMMAND" "A prefix for each job, such as 'apptainer exec x.sif'";
    "omp_threads" "omp_threads" One "N" "OMP_NUM_THREADS; by default the CPUs";
    "blas_threads" "blas_threads" One "N" "Threads for OpenBLAS, MKL and BLIS; by default the CPUs";
    "warn_signal" "warn_signal" One "SIGNAL" "Send this to a job shortly before its time ends, such as USR1";
    "warn_before" "warn_before" One "TIME" "How long before; by default a tenth of the time, at most 5m";
    "asis" "asis" List "DIRECTIVE" "A raw directive for the job script";
    "details" "details" Switch "BOOL" "Log the scheduler's view of each allocation";
    "extra" "extra" Table "NAME=VALUE" "A free value for a custom template";
}

/// Reads `omp.threads` and `mem-per-cpu` too.
pub(super) fn find(name: &str) -> Result<&'static Key> {
    let plain = name.replace(['.', '-'], "_");
    let found = RESOURCE_KEYS.iter().find(|key| key.name == plain);
    found.ok_or_else(|| words::unknown("resource", name, RESOURCE_KEYS.iter().map(|key| key.name)))
}

pub(crate) fn resource_shape(name: &str) -> Result<Shape> {
    find(name).map(|key| key.shape)
}

fn whole(text: &str, range: RangeInclusive<i32>) -> Result<i32> {
    let number = text.trim().parse::<f64>().ok().filter(|number| number.fract() == 0.0).map(|number| number as i32);
    let wrong = || Error::input(format!("`{text}` is not a whole number from {} to {}", range.start(), range.end()));
    number.filter(|number| range.contains(number)).ok_or_else(wrong)
}

fn positive(text: &str) -> Result<Option<u32>> {
    whole(text, 1..=1_000_000).map(|number| Some(number as u32))
}

fn time(text: &str, unit: &str) -> Result<Option<Millis>> {
    if !unit.is_empty() && !text.parse::<f64>().is_ok_and(|number| number >= 0.0) {
        return Err(Error::input(format!("`{text}` is not a number of {unit}")).hint("`time` takes units, as in 1h30m"));
    }
    match units::parse_duration(&format!("{text}{unit}"))? {
        0 => refuse!("the time must be more than zero"),
        millis => Ok(Some(millis)),
    }
}

fn mebibytes(text: &str) -> Result<u64> {
    match units::parse_size(text)?.div_ceil(MIB) {
        0 => refuse!("the memory must be more than zero"),
        amount => Ok(amount),
    }
}

/// A value that goes into a directive, where no quoting works on every scheduler.
fn word(text: &str, also: &str) -> Result<Option<String>> {
    match text.chars().find(|&c| !c.is_alphanumeric() && !"_-+.,:@/[]*".contains(c) && !also.contains(c)) {
        Some(c) => refuse!("{text:?} may not contain {c:?}"),
        None => Ok(Some(text.to_owned()).filter(|text| !text.is_empty())),
    }
}

fn deadline(text: &str) -> Result<Option<String>> {
    match text.trim().parse::<jiff::civil::DateTime>() {
        Ok(moment) if text.trim().get(4..5) == Some("-") => Ok(Some(moment.strftime("%Y-%m-%dT%H:%M:%S").to_string())),
        _ => refuse!("`{text}` is not a date of the form YYYY-MM-DD or YYYY-MM-DD HH:MM"),
    }
}

fn signal(text: &str) -> Result<Option<String>> {
    const USABLE: [&str; 8] = ["USR1", "USR2", "TERM", "INT", "HUP", "QUIT", "URG", "XCPU"];
    match text.to_uppercase().trim_start_matches("SIG") {
        "" | "NONE" => Ok(None),
        name if USABLE.contains(&name) => Ok(Some(format!("SIG{name}"))),
        _ => Err(words::unknown("signal", text, USABLE)),
    }
}

/// Reads one value, or one item of a list, into `to`. `name` is the name within `env` or `extra`.
pub(super) fn apply(to: &mut Resources, key: &Key, name: &str, text: &str) -> Result<()> {
    let is_shell = matches!(key.name, "startup" | "shutdown");
    if let Some(c) = text.chars().find(|&c| c.is_control() && c != '\t' && !(is_shell && c == '\n')) {
        refuse!("the value {text:?} contains {}", if c == '\n' { "a newline" } else { "a control character" });
    }
    let items = || text.split([',', ' ']).filter(|item| !item.is_empty());
    match key.name {
        "time" => to.time = time(text, "")?,
        "walltime" => to.time = time(text, "seconds")?,
        "minutes" | "hours" | "days" => to.time = time(text, key.name)?,
        "timeout" => to.timeout = time(text, "")?,
        "warn_before" => to.warn_before = time(text, "")?,
        "warn_signal" => to.warn_signal = signal(text)?,
        "cpus" | "ncpus" => to.cpus = positive(text)?,
        "gpus" => to.gpus = whole(text, 0..=1_000_000)? as u32,
        "ntasks" => to.ntasks = positive(text)?,
        "nodes" => to.nodes = positive(text)?,
        "omp_threads" => to.omp_threads = positive(text)?,
        "blas_threads" => to.blas_threads = positive(text)?,
        "nice" => to.nice = Some(whole(text, -10_000..=10_000)?),
        "mem" => to.memory = Some(Memory::PerJob(mebibytes(text)?)),
        "memory" if text.parse::<f64>().is_ok() => to.memory = Some(Memory::PerCpu(mebibytes(&format!("{text}M"))?)),
        "memory" | "mem_per_cpu" => to.memory = Some(Memory::PerCpu(mebibytes(text)?)),
        "qos" => to.qos = word(text, "")?,
        "partition" | "queue" => to.partition = word(text, "")?,
        "account" => to.account = word(text, "")?,
        "constraint" => to.constraint = word(text, " &|()!=<>")?,
        "nodelist" => to.nodelist = word(text, "")?,
        "exclude" => to.exclude = word(text, "")?,
        "mail_user" => to.mail_user = word(text, "")?,
        "comment" => to.comment = Some(text.to_owned()).filter(|text| !text.is_empty()),
        "deadline" => to.deadline = deadline(text)?,
        "mail_type" => {
            const EVENTS: [&str; 5] = ["BEGIN", "END", "FAIL", "ALL", "NONE"];
            for event in items().map(str::to_uppercase).filter(|event| event != "NONE") {
                if !EVENTS.contains(&event.as_str()) {
                    return Err(words::unknown("mail type", &event, EVENTS));
                }
                to.mail_type.push(event);
            }
        }
        "modules" => to.modules.extend(items().map(String::from)),
        "r_version" => to.modules.extend(word(text, "")?.map(|version| format!("R/{version}"))),
        "startup" => to.startup.push(text.into()),
        "shutdown" => to.shutdown.push(text.into()),
        "asis" => to.asis.push(text.into()),
        "wrapper" => to.wrapper.push(text.into()),
        "details" => to.details = text.to_lowercase().parse().map_err(|_| Error::input("expected true or false"))?,
        "env" if !name.is_ascii() || !expression::is_identifier(name) => {
            refuse!("{name:?} is not a name for a variable")
        }
        "env" => drop(to.env.insert(name.into(), text.into())),
        _ => drop(to.extra.insert(name.into(), text.into())),
    }
    Ok(())
}
