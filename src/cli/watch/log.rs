//! The end of the chosen job's output, read a piece at a time as it grows.

use super::scene::Log;
use crate::{
    model::{Attempt, JobId, Result, State},
    query::{Depth, Rows, failures, report::transcript},
    registry::output::Stream,
};

const KEPT_BYTES: usize = 1 << 16;
const KEPT_LINES: usize = 1000;

#[derive(Default)]
pub(super) struct Tail {
    /// Job, submission and attempt.
    of: (JobId, u32, u32),
    reached: u64,
    bytes: Vec<u8>,
}

impl Tail {
    fn text(&mut self, rows: &mut Rows<'_>, job: JobId, attempt: &Attempt) -> Result<String> {
        if attempt.output.is_none() {
            return rows.outputs.tail(job, attempt, KEPT_LINES);
        }
        // After a failure nothing is kept, since it is unknown how far the reading got.
        let of = (job, attempt.submission, attempt.number);
        let Self { reached, mut bytes, .. } = Some(std::mem::take(self)).filter(|old| old.of == of).unwrap_or_default();
        let reached = rows.outputs.read(job, attempt, reached, |stream, piece| {
            if stream != Stream::Result {
                bytes.extend_from_slice(piece);
                bytes.drain(..bytes.len().saturating_sub(KEPT_BYTES));
            }
            Ok(())
        })?;
        *self = Self { of, reached, bytes };
        Ok(String::from_utf8_lossy(&self.bytes).into_owned())
    }

    pub(super) fn log(&mut self, rows: &mut Rows<'_>, job: JobId) -> Result<Log> {
        let row = rows.get(job, Depth::Definition)?;
        let state = row.standing.state;
        let mut log = Log { job: Some(job), ..Log::default() };
        let mut about = vec![row.sweep.name.clone()];
        if let Some((source, attempt)) = failures::telling_attempt(rows, &row)? {
            log.lines = transcript::lines(&self.text(rows, source, &attempt)?, KEPT_LINES);
            about.extend(
                (attempt.number > 1 || state != State::Running && state.is_live())
                    .then(|| format!("attempt {}", attempt.number)),
            );
            about.extend((!attempt.host.is_empty()).then(|| format!("on {}", attempt.host)));
        }
        log.verdict = match state {
            State::Failed => Some(format!("failed: {}", failures::explain(rows, &row)?)),
            State::Running if log.lines.is_empty() => Some("no output yet".into()),
            State::Done if log.lines.is_empty() => Some("no output".into()),
            State::Running | State::Done => None,
            _ if row.standing.attempts == 0 && log.lines.is_empty() => Some(format!("{state}; it has not run")),
            _ => Some(state.to_string()),
        };
        Ok(Log { about: about.join(", "), ..log })
    }
}
