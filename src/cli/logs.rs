//! `logs`.

use super::{Exit, Globals, console, select::one_id};
use crate::{
    config::Config,
    dispatch::Engine,
    model::{Attempt, JobId, Result, State, error::refuse, words},
    query::{Depth, Row, Rows, failures},
    registry::{View, output::Stream},
};

/// Print what a job wrote to stdout and stderr
///
/// Of a stream longer than `log_limit` (16 MiB), the head and the last 64 KiB are kept.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep logs 17
  qsweep logs 17 -f
  qsweep logs 17 --attempt 1 --stderr")]
pub(super) struct Logs {
    /// The job
    #[arg(value_parser = one_id)]
    id: JobId,
    /// Keep printing until the job has ended
    #[arg(short, long, conflicts_with_all = ["attempt", "allocation"])]
    follow: bool,
    /// Of this attempt [default: the last]
    #[arg(long, value_name = "N")]
    attempt: Option<u32>,
    /// Only stdout
    #[arg(long, group = "stream")]
    stdout: bool,
    /// Only stderr
    #[arg(long, group = "stream")]
    stderr: bool,
    /// What the job script and the scheduler wrote for its allocation
    #[arg(long, group = "stream")]
    allocation: bool,
}

/// How much of an allocation's log is shown unasked.
pub(super) fn allocation_lines(view: &View, row: &Row<'_>) -> usize {
    let layers = view.book.orders.get(&row.standing.order).map(|order| order.layers.clone());
    Config::new(layers.unwrap_or_default()).map_or(0, |config| config.settings.log_lines)
}

impl Logs {
    fn chosen(&self, rows: &mut Rows<'_>, row: &Row<'_>) -> Result<Option<(JobId, Attempt)>> {
        let Some(number) = self.attempt else { return failures::telling_attempt(rows, row) };
        match rows.history.all(self.id)?.into_iter().rfind(|attempt| attempt.number == number) {
            Some(attempt) => Ok(Some((self.id, attempt))),
            None => refuse!("job {} has had {}", self.id, words::count(row.standing.attempts, "attempt")),
        }
    }

    fn copy(&self, rows: &mut Rows<'_>, job: JobId, attempt: &Attempt, skip: u64) -> Result<u64> {
        let is_wanted =
            |stream| (stream == Stream::Stdout && !self.stderr) || (stream == Stream::Stderr && !self.stdout);
        rows.outputs.read(
            job,
            attempt,
            skip,
            |stream, bytes| if is_wanted(stream) { console::print(bytes) } else { Ok(()) },
        )
    }

    fn once(&self, view: &View) -> Result<()> {
        let mut rows = Rows::new(view)?;
        let row = rows.get(self.id, Depth::Definition)?;
        let Some((job, attempt)) = self.chosen(&mut rows, &row)? else {
            tracing::info!("job {} has no output: it is {} and has not run", self.id, row.standing.state);
            return Ok(());
        };
        let of_allocation =
            attempt.element.map(|element| rows.outputs.allocation_log(element)).transpose()?.unwrap_or_default();
        let end = words::last_lines(&of_allocation, allocation_lines(view, &row));
        if self.allocation {
            return console::print(of_allocation);
        }
        if attempt.output.is_none() {
            tracing::info!("job {} never started: {}", self.id, attempt.message);
            return console::print(if end.is_empty() { end } else { end + "\n" });
        }
        self.copy(&mut rows, job, &attempt, 0)?;
        if !end.is_empty() && !self.stdout && !self.stderr {
            tracing::info!("--- the end of its allocation's log; --allocation prints it whole ---\n{end}");
        }
        Ok(())
    }

    /// Goes on through retries.
    fn follow(&self, engine: &mut Engine) -> Result<()> {
        let mut reached: Option<((u32, u32), u64)> = None;
        loop {
            let (view, _) = engine.observe()?;
            let is_live = engine.registry.read(view, |view| {
                let mut rows = Rows::new(view)?;
                let standing = rows.get(self.id, Depth::Definition)?.standing;
                let mut attempts = rows.history.all(self.id)?;
                let key = |attempt: &Attempt| (attempt.submission, attempt.number);
                if reached.is_none() {
                    // Of a job that waits for its next attempt, the last one is old news.
                    let is_between = matches!(standing.state, State::Waiting | State::Queued);
                    reached = Some(
                        attempts.last().map_or(((0, 0), 0), |last| (key(last), if is_between { 1 << 60 } else { 0 })),
                    );
                }
                attempts.retain(|attempt| reached.is_none_or(|(last, _)| key(attempt) >= last));
                for attempt in &attempts {
                    let skip = reached.filter(|(last, _)| *last == key(attempt)).map_or(0, |(_, skip)| skip);
                    reached = Some((key(attempt), self.copy(&mut rows, self.id, attempt, skip)?));
                }
                Ok(standing.is_active())
            })?;
            if !is_live {
                return Ok(());
            }
            engine.registry.site.disk.pause(engine.pause().clamp(100, 1000));
        }
    }

    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        if !self.follow {
            return globals.read(move |view, _| self.once(view)).await.map(|()| Exit::Success);
        }
        let registry = globals.existing().await?;
        let mut signals = console::Signals::catch()?;
        tokio::select! {
            followed = registry.call(move |engine| self.follow(engine)) => followed.map(|()| Exit::Success),
            _ = signals.next() => Ok(Exit::Interrupted),
        }
    }
}
