//! `status`.

use std::path::PathBuf;

use super::{Exit, Globals, find, output::OutputArgs, select::SelectArgs};
use crate::{
    model::{Error, Millis, Ranges, Result, State, Value, state::Counts, units, value::json_object, words},
    query::{
        Rows, Selection, chain,
        format::Format,
        sheet::Grid,
        status::{self, SweepStatus},
    },
    registry::{View, sweep::Sweep},
};

/// Count the jobs of each sweep by state, with the time left
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep status
  qsweep status --sweep nightly --check --newer-than 1d && ./publish.sh
  qsweep status --find ~/projects")]
pub(super) struct Status {
    /// Exit with 1 unless every selected job is done and none is stale
    #[arg(long)]
    check: bool,
    /// With --check: and finished no longer ago than this
    #[arg(long, value_name = "TIME", requires = "check", value_parser = units::parse_duration)]
    newer_than: Option<Millis>,
    /// List the registries under a directory, with their health and notes
    #[arg(long, value_name = "DIR")]
    find: Option<PathBuf>,
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub(super) fn states_json(counts: Counts) -> Value {
    Value::Json(json_object(State::ALL.map(|state| (state.name(), Value::integer(counts.of(state))))))
}

pub(super) fn notes_json(sweep: &Sweep) -> Value {
    Value::Json(json_object(sweep.notes.iter().map(|(key, value)| (key, Value::text(value)))))
}

fn sweep_json(status: &SweepStatus<'_>) -> String {
    json_object([
        ("name", Value::text(&status.sweep.name)),
        ("total", Value::integer(status.counts.total())),
        ("states", states_json(status.counts)),
        ("eta", status.time_left.map(|left| Value::float(left as f64 / 1000.0)).into()),
        ("stale", Value::integer(status.stale)),
        ("notes", notes_json(status.sweep)),
        ("warnings", Value::Json(serde_json::Value::from(status.warnings.clone()).to_string())),
    ])
}

fn grid(sweeps: &[SweepStatus<'_>], total: Counts, is_for_people: bool) -> Grid {
    let states = State::ALL
        .into_iter()
        .filter(|&state| !is_for_people || total.of(state) > 0 || matches!(state, State::Done | State::Failed));
    let has_eta = !is_for_people || total.live() > 0;
    let mut grid = Grid::new(
        ["sweep", "total"].into_iter().chain(states.clone().map(State::name)).chain(has_eta.then_some("eta")),
    );
    let rows = sweeps.iter().map(|status| (status.sweep.name.as_str(), status.counts, status.time_left));
    for (name, counts, left) in rows.chain((is_for_people && sweeps.len() > 1).then_some(("all", total, None))) {
        let eta = |left: Millis| {
            if is_for_people {
                Value::Text(units::rough_duration(left.next_multiple_of(1000)))
            } else {
                Value::integer(left.div_ceil(1000))
            }
        };
        let numbers =
            [counts.total()].into_iter().chain(states.clone().map(|state| counts.of(state))).map(Value::integer);
        grid.rows.push(
            [Value::text(name)].into_iter().chain(numbers).chain(has_eta.then(|| left.map(eta).into())).collect(),
        );
    }
    grid
}

/// What else there is to say about these sweeps, and about those of `jobs` that are waiting.
pub(super) fn advise(view: &View, sweeps: &[SweepStatus<'_>], jobs: &Ranges) {
    for status in sweeps {
        status.warnings.iter().for_each(|line| tracing::warn!("{}: {line}", status.sweep.name));
        status.all_remarks().for_each(|line| tracing::info!("{}: {line}", status.sweep.name));
    }
    if status::needs_a_client(&view.book, jobs) {
        tracing::warn!("{}", status::NEEDS_A_CLIENT);
    }
}

/// Why `--check` does not hold.
pub(super) fn objection(view: &View, jobs: &Ranges, newer_than: Option<Millis>) -> Result<Option<String>> {
    let book = &view.book;
    let counts = view.book.standings.counts(jobs);
    if jobs.is_empty() || !counts.all_done() {
        return Ok(Some(counts.to_string()));
    }
    let is_stale = |sweep: &&Sweep| {
        let is_behind = chain::is_behind(book, sweep) && !sweep.jobs.intersect(jobs).is_empty();
        is_behind || !chain::stale(book, sweep).intersect(jobs).is_empty()
    };
    if let Some(sweep) = book.sweeps.values().find(is_stale) {
        return Ok(Some(format!("the results of {} are stale", sweep.name)));
    }
    let (Some(limit), mut rows) = (newer_than, Rows::new(view)?) else { return Ok(None) };
    for job in jobs.iter() {
        let age = view.now.saturating_sub(rows.history.last(job)?.and_then(|attempt| attempt.finished).unwrap_or(0));
        if age > limit {
            return Ok(Some(format!("job {job} finished {} ago", units::rough_duration(age))));
        }
    }
    Ok(None)
}

impl Status {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let format = self.output.format()?;
        let selection = Selection::from(self.select.clone());
        if let Some(dir) = &self.find {
            return find::run(dir, &self.output, self.check, self.newer_than);
        }
        let show = move |view: &View, stale: Option<&Error>| {
            let jobs = selection.resolve(view)?;
            let sweeps = status::sweeps(view, &jobs)?;
            let total = view.book.standings.counts(&jobs);
            let objection = if self.check { objection(view, &jobs, self.newer_than)? } else { None };
            let each: Vec<_> = sweeps.iter().filter(|_| format.is_json()).map(sweep_json).collect();
            let whole = [
                ("total", Value::integer(total.total())),
                ("states", states_json(total)),
                ("sweeps", Value::Json(format!("[{}]", each.join(",")))),
                ("stale", Value::Bool(stale.is_some())),
            ];
            let printed = match format {
                Format::Json => self.output.bytes((json_object(whole) + "\n").as_bytes()),
                Format::Jsonl => {
                    self.output.bytes(each.iter().fold(String::new(), |all, line| all + line + "\n").as_bytes())
                }
                _ => self.output.table(&mut grid(&sweeps, total, format == Format::Table)),
            };
            advise(view, &sweeps, &jobs);
            for status in sweeps.iter().filter(|status| !format.is_json() && !status.sweep.notes.is_empty()) {
                tracing::info!("{}: notes: {}", status.sweep.name, find::notes(status.sweep));
            }
            if total.of(State::Failed) > 0 && format == Format::Table {
                tracing::info!("{} failed: `qsweep errors` says why", words::count(total.of(State::Failed), "job"));
            }
            match objection {
                Some(why) => {
                    tracing::error!("the check does not hold: {why}");
                    Ok(Exit::Failure)
                }
                None => printed.map(|()| Exit::Success),
            }
        };
        globals.read(show).await
    }
}
