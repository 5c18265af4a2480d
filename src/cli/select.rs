//! The flags that choose jobs.

use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
};

use crate::{
    model::{JobId, Ranges, Reason, State, job::INSTANCE_BASE},
    query::Selection,
    registry::Site,
};

fn ids(text: &str) -> Result<Ranges, &'static str> {
    if Site::is_registry(text.as_ref()) {
        return Err("that is a registry or a bundle; write --registry before it");
    }
    Ranges::parse(text).ok_or(
        "expected a job's id or a range such as 10-20; a sweep is selected with --sweep, and a command goes after `--`",
    )
}

pub(super) fn one_id(text: &str) -> Result<JobId, &'static str> {
    text.parse().ok().filter(|id| *id < INSTANCE_BASE).ok_or("expected a job's id")
}

fn among<T: Copy + Send + Sync + 'static, const N: usize>(
    all: [T; N],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(all.map(name))
        .try_map(move |text| all.into_iter().find(|value| name(*value) == text).ok_or("unknown"))
}

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Which jobs")]
pub(super) struct SelectArgs {
    /// Ids and ranges, such as 3 10-20 [default: all]
    #[arg(value_name = "ID", value_parser = ids)]
    ids: Vec<Ranges>,
    /// Jobs of this sweep
    #[arg(long, value_name = "NAME")]
    sweep: Vec<String>,
    /// Jobs in these states
    #[arg(long, value_delimiter = ',', value_parser = among(State::ALL, State::name))]
    state: Vec<State>,
    /// Jobs that failed for these reasons
    #[arg(long, value_delimiter = ',', value_parser = among(Reason::ALL, Reason::name))]
    reason: Vec<Reason>,
    /// Jobs with this tag
    #[arg(long, value_name = "TAG", value_delimiter = ',')]
    tag: Vec<String>,
    /// Jobs for which this holds, such as 'lr < 0.1 and job.elapsed > 60'
    #[arg(long = "where", value_name = "EXPR", allow_hyphen_values = true)]
    filter: Vec<String>,
    /// Only the first N
    #[arg(long, value_name = "N")]
    limit: Option<u32>,
}

impl From<SelectArgs> for Selection {
    fn from(SelectArgs { ids, sweep, state, reason, tag, filter, limit }: SelectArgs) -> Self {
        Self { ids, sweeps: sweep, states: state, reasons: reason, tags: tag, filters: filter, limit }
    }
}
