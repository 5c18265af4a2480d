//! `errors`.

use super::{Exit, Globals, logs, output::OutputArgs, select::SelectArgs};
use crate::{
    model::{Error, Result, Value},
    query::{Depth, Rows, Selection, failures, format::Format, sheet::Grid},
    registry::View,
};

/// List the failures, grouped by their message
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep errors
  qsweep errors --sweep train --format json")]
pub(super) struct Errors {
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    output: OutputArgs,
}

impl Errors {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let format = self.output.format()?;
        let selection = Selection::from(self.select);
        let show = move |view: &View, _: Option<&Error>| {
            let mut rows = Rows::new(view)?;
            let mut grid = Grid::new(["count", "reason", "jobs", "message"]);
            let groups = failures::groups(&mut rows, &selection.resolve(view)?)?;
            for group in &groups {
                let jobs = match format {
                    Format::Table => Value::Text(group.jobs.brief()),
                    Format::Json | Format::Jsonl => {
                        Value::Json(serde_json::Value::from_iter(group.jobs.iter()).to_string())
                    }
                    _ => Value::Text(group.jobs.to_string()),
                };
                grid.rows.push(vec![
                    Value::integer(group.jobs.len()),
                    Value::text(group.reason.name()),
                    jobs,
                    Value::text(&group.message),
                ]);
            }
            if groups.is_empty() && format == Format::Table {
                tracing::info!("no job has failed");
                return Ok(());
            }
            self.output.table(&mut grid)?;
            // A job that never started has no log of its own to look in.
            for job in groups.iter().take(3).filter_map(|group| group.jobs.first()) {
                let row = rows.get(job, Depth::Attempt)?;
                let attempt = row.attempt.as_ref().filter(|attempt| attempt.output.is_none());
                let tail = attempt
                    .map(|attempt| rows.outputs.tail(job, attempt, logs::allocation_lines(view, &row)))
                    .transpose()?;
                tail.iter()
                    .filter(|tail| !tail.is_empty())
                    .for_each(|tail| tracing::info!("--- the end of the allocation's log for job {job} ---\n{tail}"));
            }
            Ok(())
        };
        globals.read(show).await.map(|()| Exit::Success)
    }
}
