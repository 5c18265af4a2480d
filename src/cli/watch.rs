//! `watch`.
//!
//! One thread asks the scheduler and another reads the files, so a scheduler that hangs holds up neither the keys nor
//! the progress and the log.

mod allocations;
mod cursor;
mod draw;
mod feed;
mod log;
mod panels;
mod scene;
mod terminal;
#[cfg(test)]
mod tests;

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use ratatui::crossterm::event::Event;

use self::{
    cursor::{Cursor, Wish},
    draw::Picture,
    feed::Feed,
    terminal::Screen,
};
use super::{
    Exit, Globals,
    console::{self, Signals},
    select::SelectArgs,
};
use crate::model::{Context, Error, Result};

/// Show progress, allocations, failures and a job's log, live
///
/// It only looks: jobs that are waiting are sent by `wait`, or unattended.
#[derive(clap::Args)]
#[command(after_help = "Keys:
  Up, Down (k, j), PgUp, PgDn, Home, End (g, G)   choose a job, or scroll the enlarged log
  0-9     go to the job with that id
  f, F    the next or previous failed job
  r, R    the next or previous running job
  Tab     the next sweep
  Enter   enlarge the log, and back
  q       quit; the jobs go on

Examples:
  qsweep watch
  qsweep watch --sweep train
  qsweep watch --state failed")]
pub(super) struct Watch {
    #[command(flatten)]
    select: SelectArgs,
}

/// How often the screen is drawn when nothing happens, so that the age of a stale view keeps counting.
const TICK: Duration = Duration::from_secs(1);

async fn show(feed: &Feed, title: &str) -> Result<Exit> {
    // Signals are caught first, so that none can end the process with the terminal still raw.
    let mut signals = Signals::catch()?;
    let mut screen = Screen::open()?;
    let mut cursor = Cursor::default();
    let is_coloured = console::may_colour();
    loop {
        {
            let scene = feed.scene.borrow();
            cursor.follow(&scene);
            feed.look_at(cursor.job);
            let picture = Picture { title, scene: &scene, alert: feed.alert(), is_coloured };
            screen.draw(|frame| picture.draw(frame, &mut cursor))?;
        }
        let event = tokio::select! {
            event = screen.events.recv() => event.transpose().doing(|| "read the keyboard")?,
            () = feed.changed.notified() => None,
            () = tokio::time::sleep(TICK) => None,
            _ = signals.next() => return Ok(Exit::Interrupted),
        };
        // Keys that have piled up on a slow line are all taken before the next picture.
        let more = std::iter::from_fn(|| screen.events.try_recv().ok()?.ok());
        for event in event.into_iter().chain(more).collect::<Vec<_>>() {
            let Event::Key(key) = event else { continue };
            match cursor.press(key, &feed.scene.borrow()) {
                Some(Wish::Leave(exit)) => return Ok(exit),
                Some(Wish::Suspend) => screen.suspend()?,
                Some(Wish::Redraw) => screen.clear()?,
                None => {}
            }
        }
    }
}

impl Watch {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        if !io::stdout().is_terminal() || std::env::var_os("TERM").is_some_and(|term| term == "dumb") {
            let hint = "in a script or a pipe use `qsweep status` or `qsweep wait`; over SSH, `ssh -t`";
            return Err(Error::input("`watch` needs a terminal to draw on, and stdout is none").hint(hint));
        }
        let files = globals.existing().await?;
        let scheduler = globals.existing().await?;
        // A bad selection is refused before the screen is taken over.
        let (reader, first) = feed::start(&files, self.select.into()).await?;
        let feed = Feed::new(first);
        let title = globals.registry_path().display().to_string();
        tokio::select! {
            exit = show(&feed, &title) => exit,
            stopped = feed.read_files(&files, reader) => stopped,
            stopped = feed.ask_scheduler(&scheduler) => stopped,
        }
    }
}
