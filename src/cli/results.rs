//! `results` and `jobs`.

use super::{
    Exit, Globals,
    output::{ArrangeArgs, OutputArgs},
    select::SelectArgs,
};
use crate::{
    model::{Error, Ranges, Result, State, error::refuse, words},
    query::{
        Depth, Rows, Selection,
        aggregate::Arrangement,
        chain,
        format::Format,
        row::sample,
        sheet::{JobSheet, Layout},
    },
    registry::View,
};

/// Print the parameters and results of the done jobs, a row for each
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep results > results.csv
  qsweep results --where 'loss < 0.1' --sort loss --limit 10
  qsweep results --group-by lr,depth --agg mean,sd
  qsweep results --columns lr,loss,job.elapsed -o results.parquet
  qsweep results 17 --raw > model.bin")]
pub(super) struct Results {
    /// Print one job's result as the bytes that it wrote
    #[arg(long, conflicts_with_all = ["format", "columns", "sort", "group_by", "agg"])]
    raw: bool,
    /// Also print the last result of jobs that were done before a --rerun, and are not done again
    #[arg(long)]
    earlier: bool,
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    arrange: ArrangeArgs,
    #[command(flatten)]
    output: OutputArgs,
}

/// Print a row for each job: its state, attempts, times and memory
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep jobs --state running
  qsweep jobs --sort -peak_memory --limit 5
  qsweep jobs --state failed --group-by host,reason")]
pub(super) struct Jobs {
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    arrange: ArrangeArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub(super) fn print(view: &View, jobs: &Ranges, arrangement: &Arrangement, output: &OutputArgs) -> Result<()> {
    let sheet = JobSheet::results(view, jobs)?;
    if !sheet.without_result.is_empty() {
        let jobs = sheet.without_result.brief();
        tracing::warn!(
            "the last line of these jobs was too long to be their result: {jobs}; \
                a large result goes in the file $QSWEEP_RESULT"
        );
    }
    let sweeps = sheet.sweeps().len();
    if sweeps > 1 && arrangement.pools_sweeps() {
        tracing::warn!("the statistics are over {sweeps} sweeps together; give --sweep, or group by sweep too");
    }
    output.table(&mut *arrangement.apply(sheet)?)
}

/// The limit counts rows as they come out, after sorting and grouping.
fn split(select: SelectArgs, arrange: ArrangeArgs) -> (Selection, Arrangement) {
    let selection = Selection::from(select);
    (Selection { limit: None, ..selection.clone() }, arrange.with_limit(selection.limit))
}

/// Judged by a sample of the jobs that are not done.
fn earlier_note(view: &View, jobs: &Ranges) -> &'static str {
    let tried = view.book.standings.select(jobs, |standing| standing.state != State::Done && standing.attempts > 0);
    let Ok(mut history) = view.history() else { return "" };
    let was_done = |job| history.last_done(job).is_ok_and(|done| done.is_some());
    if sample(&tried, 1024).iter().any(was_done) { "; --earlier adds the results from before a rerun" } else { "" }
}

/// In `then`, rerun jobs stand as when they were last done. `--where` asks about that, and `--state` about now.
fn select_earlier(now: &View, then: &View, selection: &Selection) -> Result<Ranges> {
    let jobs = Selection { filters: Vec::new(), ..selection.clone() }.resolve(now)?;
    let jobs = Selection { filters: selection.filters.clone(), ..Selection::default() }.among(then, jobs)?;
    let done = |view: &View| view.book.standings.in_state(&jobs, State::Done);
    let earlier = done(then).minus(&done(now));
    if !earlier.is_empty() {
        tracing::info!("shown as before the rerun: {}", earlier.brief());
    }
    Ok(jobs)
}

fn raw(view: &View, jobs: &Ranges) -> Result<Vec<u8>> {
    let Some(job) = jobs.first().filter(|_| jobs.len() == 1) else {
        refuse!("--raw takes one job, and {} are selected", jobs.len())
    };
    match Rows::new(view)?.get(job, Depth::Result)? {
        row if row.standing.state == State::Done => Ok(row.raw),
        row => refuse!("job {job} has no result: it is {}{}", row.standing.state, earlier_note(view, jobs)),
    }
}

impl Results {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let (selection, arrangement) = split(self.select, self.arrange);
        let show = move |view: &View, _: Option<&Error>| {
            let earlier = self.earlier.then(|| view.at_last_results()).transpose()?;
            let (view, jobs) = match &earlier {
                Some(then) => (then, select_earlier(view, then, &selection)?),
                None => (view, selection.resolve(view)?),
            };
            if self.raw {
                return self.output.bytes(&raw(view, &jobs)?);
            }
            print(view, &jobs, &arrangement, &self.output)?;
            let counts = view.book.standings.counts(&jobs);
            if !counts.all_done() {
                tracing::info!("only done jobs have a row: {counts}{}", earlier_note(view, &jobs));
            }
            for (sweep, stale) in view
                .book
                .sweeps
                .values()
                .map(|sweep| (sweep, chain::stale(&view.book, sweep).intersect(&jobs)))
                .filter(|(_, stale)| !stale.is_empty())
            {
                tracing::warn!(
                    "{}: {}; `qsweep submit` brings it up to date",
                    sweep.name,
                    words::count(stale.len(), "stale result")
                );
            }
            Ok(())
        };
        globals.read(show).await.map(|()| Exit::Success)
    }
}

impl Jobs {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let (selection, arrangement) = split(self.select, self.arrange);
        let layout = match self.output.format()? {
            Format::Json | Format::Jsonl => Layout::Nested,
            Format::Table if arrangement.group_by.is_empty() => Layout::Brief,
            _ => Layout::Flat,
        };
        let show = move |view: &View, _: Option<&Error>| {
            self.output.table(&mut *arrangement.apply(JobSheet::jobs(view, &selection.resolve(view)?, layout)?)?)
        };
        globals.read(show).await.map(|()| Exit::Success)
    }
}
