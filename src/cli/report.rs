//! `report`.

use std::path::{Path, PathBuf};

use super::{Exit, Globals, console, output, select::SelectArgs};
use crate::{
    model::{Error, Result, units, words},
    query::{Selection, report},
    registry::View,
};

/// Write one HTML page with progress, failures, a timeline, plots and a table
///
/// The page needs no network and stays under 10 MB: of a large sweep it shows samples, and says so.
/// It holds the commands, parameters, results and the ends of failed jobs' logs, and not the environment.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep report -o report.html
  qsweep report --sweep train --where 'lr < 0.1' -o train.html
  ssh cluster 'cd project && qsweep report -o -' > report.html")]
pub(super) struct Report {
    /// The file to write; - is stdout
    #[arg(short, long, value_name = "FILE.html")]
    output: PathBuf,
    #[command(flatten)]
    select: SelectArgs,
}

impl Report {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let path = self.output;
        let selection = Selection::from(self.select);
        if path.extension().is_some_and(|given| !["html", "htm"].iter().any(|known| given.eq_ignore_ascii_case(known)))
        {
            let error = Error::input(format!("-o {}: a report is an HTML page", path.display()));
            return Err(error.hint("name a .html file; `qsweep results` and `qsweep jobs` write tables"));
        }
        let is_stdout = path == Path::new("-");
        if !is_stdout {
            output::check_destination(&path)?;
        }
        let render = move |view: &View, stale: Option<&Error>| {
            let jobs = selection.resolve(view)?;
            Ok((report::render(view, &jobs, stale)?, jobs.len()))
        };
        let (page, jobs) = globals.read(render).await?;
        if is_stdout {
            return console::print(page).map(|()| Exit::Success);
        }
        output::write_text(&path, &page)?;
        tracing::info!("wrote {}: {}, {}", path.display(), words::count(jobs, "job"), units::size(page.len() as u64));
        Ok(Exit::Success)
    }
}
