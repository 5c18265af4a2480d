//! What a scheduler's dialect must provide. A dialect does no I/O of its own.

use serde::{Deserialize, Serialize};

use super::{
    Request, custom, direct, lsf, openlava, pbspro,
    runner::{Call, Reply},
    sge, slurm,
    survey::Survey,
    torque,
};
use crate::{
    config::{Fitting, Kind, Settings},
    model::{Millis, Outcome, Ranges, Resources, Token},
};

pub(crate) type Caveat = (fn(&Resources) -> bool, &'static str);

/// The fixed facts about a scheduler.
pub(crate) struct Traits {
    /// Resources that it has no way to ask for.
    pub(crate) lacks: &'static [&'static str],
    /// Requests that it takes otherwise than they are meant, each with the warning that follows its name.
    pub(crate) caveats: &'static [Caveat],
    /// Walltimes are rounded up to this.
    pub(crate) time_step: Millis,
    pub(crate) max_array: u32,
    /// Shell text for the array index, the allocation's id in an array and alone, and the number of requeues.
    pub(crate) index: &'static str,
    pub(crate) element_id: &'static str,
    pub(crate) job_id: &'static str,
    pub(crate) restarts: &'static str,
    /// A shell command that prints its view of the running allocation.
    pub(crate) describe: &'static str,
    /// Jobs start with the environment of the submit command.
    pub(crate) passes_environment: bool,
    pub(crate) has_dependencies: bool,
    /// A job that depends on a finished one is accepted and then dropped.
    pub(crate) drops_dependants: bool,
    /// An array counts as one job against its submit limit.
    pub(crate) counts_arrays_once: bool,
    /// Deleting single elements can break an array's throttle.
    pub(crate) has_fragile_throttle: bool,
    /// A new array's elements reach the listing over some time.
    pub(crate) lists_gradually: bool,
    /// An allocation that is cancelled while queued leaves no trace.
    pub(crate) forgets_cancelled: bool,
    /// It sends this signal at the walltime and for no other cause.
    pub(crate) limit_signal: Option<nix::sys::signal::Signal>,
    /// A quoted directive can hold a path with spaces.
    pub(crate) quotes_paths: bool,
    /// Words in an allocation's log that tell how it ended, the most telling first.
    pub(crate) log_causes: &'static [(&'static str, Outcome)],
}

pub(super) const PLAIN: Traits = Traits {
    lacks: &[],
    caveats: &[],
    time_step: 1000,
    max_array: 1000,
    index: "1",
    element_id: "",
    job_id: "$$",
    restarts: "0",
    describe: "",
    passes_environment: false,
    has_dependencies: true,
    drops_dependants: false,
    counts_arrays_once: false,
    has_fragile_throttle: false,
    lists_gradually: false,
    forgets_cancelled: false,
    limit_signal: None,
    quotes_paths: false,
    log_causes: &[],
};

pub(crate) fn traits(kind: Kind) -> &'static Traits {
    match kind {
        Kind::Slurm => &slurm::TRAITS,
        Kind::Sge => &sge::TRAITS,
        Kind::Lsf => &lsf::TRAITS,
        Kind::Openlava => &openlava::TRAITS,
        Kind::Torque => &torque::TRAITS,
        Kind::Pbspro => &pbspro::TRAITS,
        Kind::Custom => &custom::TRAITS,
        Kind::Auto | Kind::Local | Kind::Bash | Kind::Ssh => &direct::TRAITS,
    }
}

/// For a first attempt on that scheduler.
pub(crate) fn fitting(kind: Kind, settings: &Settings) -> Fitting<'_> {
    Fitting { settings, boost: Default::default(), time_step: traits(kind).time_step }
}

pub(crate) fn cause_in_log(kind: Kind, log: &str) -> Option<Outcome> {
    // What stands before a requeue is about an earlier start.
    let log = log
        .rsplit_once("DUE TO JOB REQUEUE")
        .map(|(_, since)| since)
        .filter(|since| since.contains("error:"))
        .unwrap_or(log);
    traits(kind).log_causes.iter().find(|(words, _)| log.contains(words)).map(|(_, outcome)| *outcome)
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Submitted {
    Accepted {
        id: String,
        /// The cluster that took it, where the reply names one.
        place: Option<String>,
        /// A warning that nothing can run it.
        doubt: Option<String>,
    },
    /// The user's share of the queue is full, or would be: later, or fewer.
    Limit(String),
    ArrayTooLarge(String),
    /// Not taken, and worth trying again.
    Busy(String),
    /// Not taken, and never will be.
    Refused(String),
    /// It cannot be submitted from this host.
    Unavailable(String),
    /// It may have been taken.
    Unclear(String),
}

impl Submitted {
    pub(crate) fn accepted(id: impl Into<String>) -> Self {
        Self::Accepted { id: id.into(), place: None, doubt: None }
    }
}

pub(super) type Refusal = (&'static str, fn(String) -> Submitted);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Status {
    /// With the scheduler's reason. Unknown states count as this.
    Queued(String),
    /// Queued, and can never start.
    Stuck(String),
    Running,
    /// With the cause, if the scheduler gives one.
    Ended(Option<Outcome>),
}

/// A job, or some elements of an array, as the scheduler lists them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    /// Of the job or the whole array.
    pub(crate) id: String,
    /// `None` where the listing has no names.
    pub(crate) name: Option<String>,
    /// `None` for a plain job or a whole array.
    pub(crate) indices: Option<Ranges>,
    pub(crate) status: Status,
}

impl Listed {
    pub(crate) fn new(id: &str, name: &str, indices: Option<Ranges>, status: Status) -> Self {
        Self { id: id.into(), name: Some(name.into()), indices, status }
    }

    pub(crate) fn token(&self) -> Option<Token> {
        Token::find(self.name.as_deref()?)
    }

    pub(crate) fn is_live(&self) -> bool {
        !matches!(self.status, Status::Ended(_))
    }
}

/// What to cancel.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Target {
    pub(crate) id: String,
    pub(crate) indices: Option<Ranges>,
}

impl Target {
    /// A word for the whole job, or one for each run of elements.
    pub(super) fn words(&self, elements: impl Fn(Ranges) -> String) -> Vec<String> {
        self.indices
            .as_ref()
            .map_or(vec![self.id.clone()], |indices| indices.runs().map(|run| elements(run.into())).collect())
    }
}

/// Runs a command for a dialect.
pub(super) type Ask<'a> = &'a dyn Fn(Call) -> Reply;

/// An error is the reason why the reply is no good listing.
pub(super) type Listing = Result<Vec<Listed>, String>;

pub(super) trait Dialect {
    fn submit(&self, request: &Request<'_>) -> Call;
    /// `None` unless exactly one id stands on a line of the known form.
    fn accepted(&self, reply: &Reply) -> Option<Submitted>;
    /// Words of the replies that do not mean "never".
    fn refusals(&self) -> &'static [Refusal];
    /// All of the user's unfinished jobs.
    fn list(&self, ask: Ask<'_>) -> Listing;
    fn cancel(&self, targets: &[Target], only_queued: bool) -> Vec<Call>;
    /// How the jobs with these ids ended, or `None` if no record is kept. It may stop once `enough` holds.
    fn explain(&self, ask: Ask<'_>, ids: &[String], enough: &dyn Fn(&[Listed]) -> bool) -> Option<Vec<Listed>>;
    fn survey(&self, ask: Ask<'_>) -> Survey;
}

pub(super) fn dialect(kind: Kind, settings: &Settings, user: &str, place: Option<&str>) -> Box<dyn Dialect> {
    let user = user.to_owned();
    match kind {
        Kind::Sge => Box::new(sge::Sge { user, settings: settings.sge.clone() }),
        Kind::Lsf => Box::new(lsf::Lsf { script_on_stdin: settings.lsf.script_on_stdin }),
        Kind::Openlava => Box::new(openlava::OpenLava),
        Kind::Torque => Box::new(torque::Torque { user }),
        Kind::Pbspro => Box::new(pbspro::PbsPro { user }),
        Kind::Custom => Box::new(custom::Custom(settings.custom.clone())),
        _ => Box::new(slurm::Slurm { user, cluster: place.map(String::from) }),
    }
}

/// The one value that `read` finds among the lines of a reply.
pub(super) fn sole<'a, T: PartialEq>(text: &'a str, read: impl Fn(&'a str) -> Option<T>) -> Option<T> {
    let mut found = text.lines().filter_map(|line| read(line.trim()));
    let first = found.next()?;
    found.all(|other| other == first).then_some(first)
}

/// Reads a listing with a job on each line. Notices pass, but not a line that looks like a job and cannot be read.
pub(super) fn rows(reply: &Reply, is_listing: bool, read: impl Fn(&str) -> Option<Listed>) -> Listing {
    let mut listed = Vec::new();
    for line in reply.stdout.lines().map(str::trim) {
        match read(line) {
            Some(job) => listed.push(job),
            None if Token::find(line).is_some() => {
                return Err(format!("cannot read {}'s line {line:?}", reply.program));
            }
            None => {}
        }
    }
    let is_good = is_listing || (reply.ok() && !listed.is_empty()) || reply.is_silent();
    if is_good { Ok(listed) } else { Err(reply.problem()) }
}

/// Reads a listing that has been split into records. Finding none in a reply that names a job of qsweep's is a failure.
pub(super) fn records(reply: &Reply, records: Option<Vec<&str>>, read: impl Fn(&str) -> Option<Listed>) -> Listing {
    let records = records.filter(|records| !records.is_empty() || Token::find(&reply.stdout).is_none());
    records.and_then(|records| records.into_iter().map(read).collect()).ok_or_else(|| reply.problem())
}

/// The text of each `<tag>` element. Not a strict parser, as other users' jobs can make a listing invalid XML.
fn elements<'a>(xml: &'a str, tag: &str) -> Vec<&'a str> {
    let (open, close) = (format!("<{tag}"), format!("</{tag}>"));
    let opened = xml.match_indices(&open).map(|(at, _)| &xml[at + open.len()..]);
    let content = |rest: &'a str| Some(rest.split_once('>')?.1.split_once(&close)?.0);
    opened.filter(|rest| rest.starts_with(['>', ' '])).filter_map(content).collect()
}

/// Like [`elements`], but `None` unless each one that opens also closes, and the other way round.
pub(super) fn whole_elements<'a>(xml: &'a str, tag: &str) -> Option<Vec<&'a str>> {
    let found = elements(xml, tag);
    let opened = xml.matches(&format!("<{tag}>")).count() + xml.matches(&format!("<{tag} ")).count();
    (found.len() == opened && opened == xml.matches(&format!("</{tag}>")).count()).then_some(found)
}

pub(super) fn element<'a>(xml: &'a str, tag: &str) -> Option<&'a str> {
    elements(xml, tag).first().copied()
}
