//! `grep`.

use regex::bytes::{Regex, RegexBuilder};

use super::{Exit, Globals, output::OutputArgs, select::SelectArgs};
use crate::{
    model::{Error, Ranges, Result, Value},
    query::{Rows, Selection, sheet::Sheet},
    registry::{View, output::Stream},
};

/// Search the output of the jobs' last attempts
///
/// It exits with 1 if nothing matches.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep grep -i 'warning|nan'
  qsweep grep -l 'did not converge' --sweep fit")]
pub(super) struct Grep {
    /// A regular expression
    pattern: String,
    /// Ignore case
    #[arg(short, long)]
    ignore_case: bool,
    /// Take the pattern as plain text
    #[arg(short = 'F', long)]
    fixed_strings: bool,
    /// Print only the ids of the jobs that match, one on each line
    #[arg(short = 'l', long, conflicts_with = "format")]
    ids_only: bool,
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    output: OutputArgs,
}

struct Matches<'a> {
    rows: Rows<'a>,
    jobs: Ranges,
    pattern: &'a Regex,
    found: Ranges,
}

impl Sheet for Matches<'_> {
    fn columns(&self) -> Vec<String> {
        ["job", "stream", "line"].map(String::from).to_vec()
    }

    fn each(&mut self, visit: &mut dyn FnMut(&[Value]) -> Result<()>) -> Result<()> {
        for job in self.jobs.iter() {
            let Some(attempt) = self.rows.history.last(job)? else { continue };
            let mut look = |stream: usize, line: &mut Vec<u8>| {
                let text = line.trim_ascii_end();
                if !line.is_empty() && self.pattern.is_match(text) {
                    self.found.insert(job);
                    visit(&[
                        Value::integer(job),
                        Value::text(["stdout", "stderr"][stream]),
                        Value::text(String::from_utf8_lossy(text)),
                    ])?;
                }
                line.clear();
                Ok(())
            };
            let mut lines = [Vec::new(), Vec::new()];
            self.rows.outputs.read(job, &attempt, 0, |stream, bytes| {
                let Some(line) = lines.get_mut(stream as usize).filter(|_| stream != Stream::Result) else {
                    return Ok(());
                };
                bytes.split_inclusive(|&byte| byte == b'\n').try_for_each(|piece| {
                    line.extend(piece);
                    if piece.ends_with(b"\n") { look(stream as usize, line) } else { Ok(()) }
                })
            })?;
            lines.iter_mut().enumerate().try_for_each(|(stream, line)| look(stream, line))?;
        }
        Ok(())
    }
}

impl Grep {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let source = if self.fixed_strings { regex::escape(&self.pattern) } else { self.pattern };
        let pattern = RegexBuilder::new(&source).case_insensitive(self.ignore_case).build();
        let pattern =
            pattern.map_err(|error| Error::input(error.to_string()).hint("-F takes the pattern as plain text"))?;
        let selection = Selection::from(self.select);
        let search = move |view: &View, _: Option<&Error>| {
            let mut matches = Matches {
                rows: Rows::new(view)?,
                jobs: selection.resolve(view)?,
                pattern: &pattern,
                found: Ranges::default(),
            };
            if self.ids_only {
                matches.each(&mut |_| Ok(()))?;
                self.output.bytes(
                    matches.found.iter().fold(String::new(), |all, job| all + &job.to_string() + "\n").as_bytes(),
                )?;
            } else {
                self.output.table(&mut matches)?;
            }
            Ok(Exit::unless(matches.found.is_empty()))
        };
        globals.read(search).await
    }
}
