//! `show`.

use super::{Exit, Globals, console, output::OutputArgs, select::one_id};
use crate::{
    model::{
        Attempt, Command, Error, JobId, Outcome, Ranges, Result, State, Value, command::Scope, units,
        value::json_object, words,
    },
    query::{
        Depth, Row, Rows, chain, failures,
        format::{self, Format},
        row::FIELDS,
        sheet::Grid,
    },
    registry::View,
};

/// Show all about one job and its attempts
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep show 17
  qsweep show 17 --format json")]
pub(super) struct Show {
    /// The job
    #[arg(value_parser = one_id)]
    id: JobId,
    #[command(flatten)]
    output: OutputArgs,
}

const ATTEMPT_FIELDS: [&str; 14] = [
    "attempt",
    "outcome",
    "exit_code",
    "allocation",
    "host",
    "started",
    "finished",
    "elapsed",
    "cpu_time",
    "peak_memory",
    "time",
    "mem",
    "message",
    "command",
];

/// The command as it ran, or will. Shell text keeps its `{{ }}`, since values never become part of it.
fn command_line(row: &Row<'_>, command: Option<u32>, attempt: u32) -> String {
    let present = row.sweep.variants.get(usize::from(row.def.variant)).map(|variant| variant.command);
    let Some(command) = command.or(present).and_then(|number| row.sweep.commands.get(number as usize)) else {
        return String::new();
    };
    let scope = Scope { attempt, places: row, ..Scope::at_rest(row.job, &row.def, &row.sweep.names) };
    match (command, command.compile().and_then(|launcher| launcher.argv(&scope))) {
        (Command::Args(_), Ok(argv)) => words::quote_all(argv),
        (Command::Lines, _) => row.def.param(&row.sweep.names, "command").unwrap_or_default().into(),
        _ => command.to_string(),
    }
}

fn attempt_row(row: &Row<'_>, attempt: &Attempt) -> Vec<Value> {
    let text = |text: String| Some(Value::Text(text)).filter(|value| !value.plain().is_empty());
    let usage = attempt.usage;
    let cells = [
        Some(Value::integer(attempt.number)),
        Some(Value::text(attempt.outcome.name())),
        attempt.exit_code.map(Value::integer),
        text(attempt.allocation.clone()),
        text(attempt.host.clone()),
        attempt.started.map(|at| Value::Text(units::timestamp(at))),
        attempt.finished.map(|at| Value::Text(units::timestamp(at))),
        usage.map(|usage| Value::float(usage.seconds())),
        usage.map(|usage| Value::float(usage.cpu_seconds())),
        usage.map(|usage| Value::integer(usage.peak_bytes())),
        attempt.asked.time.map(|time| Value::float(time as f64 / 1000.0)),
        attempt.asked.memory_bytes().map(Value::integer),
        text(attempt.summary()),
        attempt.started.and_then(|_| text(command_line(row, Some(attempt.command), attempt.number))),
    ];
    cells.map(Value::from).to_vec()
}

fn describe_attempt(row: &Row<'_>, attempt: &Attempt, with_command: bool) -> String {
    let usage = attempt.usage.map(|usage| {
        let elapsed = units::rough_duration(usage.elapsed_micros / 1000);
        let cpu = units::rough_duration(usage.cpu_micros / 1000);
        format!("took {elapsed}, CPU {cpu}, peak {}", units::size(usage.peak_bytes()))
    });
    let limits = [("time", attempt.asked.time), ("timeout", attempt.asked.timeout)];
    let limits = limits.into_iter().filter_map(|(name, time)| Some(format!("{name} {}", units::exact_duration(time?))));
    let asked: Vec<_> =
        limits.chain(attempt.asked.memory_mib.map(|amount| format!("mem {}", units::size_flag(amount)))).collect();
    let place = attempt
        .started
        .map(|at| format!("started {} on {} in allocation {}", units::timestamp(at), attempt.host, attempt.allocation));
    let lines = [
        Some(attempt.summary()).filter(|summary| !summary.is_empty()),
        place,
        usage,
        Some(format!("given {}", asked.join(", "))).filter(|_| !asked.is_empty()),
        with_command.then(|| format!("ran {}", command_line(row, Some(attempt.command), attempt.number))),
    ];
    lines
        .into_iter()
        .flatten()
        .fold(format!("\nattempt {}: {}\n", attempt.number, attempt.outcome.name()), |all, line| {
            all + "  " + &line + "\n"
        })
}

fn describe(rows: &mut Rows<'_>, row: &Row<'_>, attempts: &[Attempt]) -> Result<String> {
    let book = &rows.view.book;
    let blocked = chain::blocked(book, &Ranges::one(row.job)).pop().map(|blocked| blocked.why);
    let pending = book
        .batches_of(row.standing.submission)
        .find_map(|(_, batch)| batch.pending.clone())
        .filter(|_| row.standing.state == State::Queued);
    let state = match row.standing.reason {
        Some(reason) => format!("failed ({reason}): {}", failures::explain(rows, row)?),
        None if chain::stale(book, row.sweep).intersect(&Ranges::one(row.job)).is_empty() => {
            blocked.or(pending).map_or(row.standing.state.to_string(), |why| format!("{} ({why})", row.standing.state))
        }
        None => "done, and stale".into(),
    };
    let results =
        row.results().iter().map(|(name, value)| format!("{name}={}", value.plain())).collect::<Vec<_>>().join(" ");
    let ran =
        attempts.last().filter(|last| last.started.is_some() && matches!(last.outcome, Outcome::Done | Outcome::Open));
    let dir = rows.view.site.job_dir(row.job);
    let facts = [
        ("job", row.job.to_string()),
        ("sweep", row.sweep.name.clone()),
        ("state", state),
        ("params", row.label()),
        ("seed", row.def.seed.to_string()),
        ("tags", row.tags().join(", ")),
        (
            "command",
            command_line(row, ran.map(|attempt| attempt.command), row.standing.attempts + u32::from(ran.is_none())),
        ),
        ("dir", if dir.exists() { dir.display().to_string() } else { String::new() }),
        ("result", words::shorten(&results, 2000)),
    ];
    let lines = facts.iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| format!("{name:9}{value}"));
    let mut text = lines.collect::<Vec<_>>().join("\n") + "\n";
    text.extend(attempts.iter().map(|attempt| {
        describe_attempt(row, attempt, row.sweep.commands.len() > row.sweep.variants.len() && attempt.started.is_some())
    }));
    if let Some((job, attempt)) = failures::telling_attempt(rows, row)?.filter(|_| row.standing.state == State::Failed)
    {
        let lines = if attempt.output.is_some() { 10 } else { super::logs::allocation_lines(rows.view, row) };
        let tail = rows.outputs.tail(job, &attempt, lines)?;
        text +=
            &if tail.is_empty() { tail } else { format!("\nthe end of its log:\n  {}\n", tail.replace('\n', "\n  ")) };
    }
    Ok(console::tame(&text) + "\n")
}

impl Show {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let show = move |view: &View, _: Option<&Error>| {
            let mut rows = Rows::new(view)?;
            let row = rows.get(self.id, Depth::Result)?;
            let attempts = rows.history.all(self.id)?;
            let mut grid = Grid {
                rows: attempts.iter().map(|attempt| attempt_row(&row, attempt)).collect(),
                ..Grid::new(ATTEMPT_FIELDS)
            };
            match self.output.asked() {
                None | Some(Format::Table) => self.output.bytes(describe(&mut rows, &row, &attempts)?.as_bytes()),
                Some(Format::Json | Format::Jsonl) => {
                    let mut history = Vec::new();
                    format::write(&mut grid, Format::Json, true, &mut history)?;
                    let more = [
                        ("command", Value::Text(command_line(&row, None, row.standing.attempts.max(1)))),
                        ("result", Value::Json(json_object(row.results().iter().map(|(name, value)| (name, value))))),
                        ("history", Value::Json(String::from_utf8_lossy(&history).replace('\n', ""))),
                    ];
                    let fields = FIELDS.into_iter().map(|name| (name, row.field(name).into())).chain(more);
                    self.output.bytes((json_object::<_, Value>(fields) + "\n").as_bytes())
                }
                Some(_) => self.output.table(&mut grid),
            }
        };
        globals.read(show).await.map(|()| Exit::Success)
    }
}
