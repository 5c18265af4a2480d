//! Failed jobs, grouped by what went wrong.

use std::{cmp::Reverse, collections::HashMap};

use super::{Depth, Row, Rows, chain};
use crate::model::{Attempt, JobId, Ranges, Reason, Result, State, job::is_instance};

pub(crate) struct Group {
    pub(crate) reason: Reason,
    /// That of the first job.
    pub(crate) message: String,
    pub(crate) jobs: Ranges,
}

/// The attempt whose output explains a job: its own last, or that of the instance which it could not get.
pub(crate) fn telling_attempt(rows: &mut Rows<'_>, row: &Row<'_>) -> Result<Option<(JobId, Attempt)>> {
    let job = row
        .def
        .needs
        .filter(|&needed| is_instance(needed) && row.standing.reason == Some(Reason::Upstream))
        .unwrap_or(row.job);
    Ok(rows.history.last(job)?.map(|attempt| (job, attempt)))
}

/// One line on why a job failed.
pub(crate) fn explain(rows: &mut Rows<'_>, row: &Row<'_>) -> Result<String> {
    let summary = telling_attempt(rows, row)?.map(|(_, attempt)| attempt.summary()).unwrap_or_default();
    Ok(match (row.standing.reason, row.def.needs) {
        (Some(Reason::Upstream), Some(needed)) if is_instance(needed) => {
            format!("its instance could not be made: {summary}")
        }
        (Some(Reason::Upstream), Some(needed)) => format!("its upstream job {needed} has no result"),
        (Some(Reason::Upstream), None) => match chain::upstream(&rows.view.book, row.sweep) {
            Some(upstream) => format!("jobs of the sweep {} have failed or been cancelled", upstream.name),
            None => "its upstream sweep has been removed".into(),
        },
        _ => summary,
    })
}

/// Messages that differ only in their numbers are one group, unless those are exit codes.
fn likeness(message: &str) -> String {
    let (code, rest) =
        if message.starts_with("exit code") { message.split_once(':').unwrap_or((message, "")) } else { ("", message) };
    let words = rest.split(|c: char| c.is_ascii_digit() || c == '.').filter(|word| !word.is_empty());
    std::iter::once(code).chain(words).collect::<Vec<_>>().join("#")
}

/// The largest group first.
pub(crate) fn groups(rows: &mut Rows<'_>, jobs: &Ranges) -> Result<Vec<Group>> {
    let mut groups = Vec::<Group>::new();
    let mut index = HashMap::new();
    for job in rows.view.book.standings.in_state(jobs, State::Failed).iter() {
        let row = rows.get(job, Depth::Definition)?;
        let reason = row.standing.reason.unwrap_or(Reason::Lost);
        let message = explain(rows, &row)?;
        let at = *index.entry((reason, likeness(&message))).or_insert(groups.len());
        if at == groups.len() {
            groups.push(Group { reason, message, jobs: Ranges::default() });
        }
        groups[at].jobs.insert(job);
    }
    groups.sort_by_key(|group| Reverse(group.jobs.len()));
    Ok(groups)
}
