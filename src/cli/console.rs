//! The terminal: messages on stderr, the progress bar beneath them, and Ctrl-C.

use std::{
    fmt,
    io::{self, IsTerminal, Write},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressStyle};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    registry::LookupSpan,
};

use crate::model::{Context, Result, words};

/// `timeout` and some terminals deliver one signal twice.
const ECHO: Duration = Duration::from_millis(300);

static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

pub(super) fn may_colour() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_some_and(|term| term != "dumb")
}

/// Text that may come from jobs, made safe for a terminal line by line.
pub(super) fn tame(text: &str) -> String {
    text.lines().map(|line| words::printable(&line.replace('\t', "    "))).collect::<Vec<_>>().join("\n")
}

pub(super) fn text_of(event: &Event<'_>) -> String {
    let mut text = String::new();
    event.record(&mut |_: &tracing::field::Field, value: &dyn fmt::Debug| text += &format!("{value:?}"));
    text
}

struct Plain {
    is_coloured: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Plain {
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        match (*event.metadata().level(), self.is_coloured) {
            (Level::ERROR, true) => write!(writer, "\x1b[1;31merror:\x1b[0m "),
            (Level::ERROR, false) => write!(writer, "error: "),
            (Level::WARN, true) => write!(writer, "\x1b[1;33mwarning:\x1b[0m "),
            (Level::WARN, false) => write!(writer, "warning: "),
            (Level::INFO, _) => Ok(()),
            _ => write!(writer, "+ "),
        }?;
        writeln!(writer, "{}", tame(&text_of(event)))
    }
}

/// Stderr, which may have been closed by a hang-up.
struct Messages;

impl Write for Messages {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let print = || drop(io::stderr().write_all(bytes));
        BAR.lock().ok().and_then(|bar| bar.clone()).map_or_else(print, |bar| bar.suspend(print));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn install(verbose: u8, quiet: bool) {
    let level = if verbose > 0 {
        Level::DEBUG
    } else if quiet {
        Level::ERROR
    } else {
        Level::INFO
    };
    let format = Plain { is_coloured: io::stderr().is_terminal() && may_colour() };
    let _ = tracing_subscriber::fmt().with_max_level(level).with_writer(|| Messages).event_format(format).try_init();
}

pub(super) fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut out = io::stdout();
    out.write_all(text.as_ref()).and_then(|()| out.flush()).doing(|| "write the output")
}

/// A progress bar, shown only on a terminal, and gone when dropped.
pub(super) struct Bar(pub(super) ProgressBar);

impl Bar {
    pub(super) fn new(length: u32) -> Self {
        let is_shown = io::stderr().is_terminal() && tracing::enabled!(Level::INFO);
        let bar = if is_shown { ProgressBar::new(length.into()) } else { ProgressBar::hidden() };
        if let Ok(style) = ProgressStyle::with_template("[{bar:24}] {pos}/{len} {wide_msg}") {
            bar.set_style(style.progress_chars("=> "));
        }
        BAR.lock().into_iter().for_each(|mut slot| *slot = Some(bar.clone()));
        Self(bar)
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
        BAR.lock().into_iter().for_each(|mut slot| *slot = None);
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Interruption {
    /// Ctrl-C, or SIGTERM.
    Stop,
    HangUp,
}

/// While this exists, signals do not end the process but wait here to be asked for.
pub(super) struct Signals {
    interrupt: Signal,
    terminate: Signal,
    hang_up: Option<Signal>,
    pub(super) seen: Option<Interruption>,
    first_at: Option<Instant>,
}

impl Signals {
    pub(super) fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).doing(|| "catch signals");
        // Under `nohup` a hang-up is meant to change nothing.
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored =
            status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
        let hang_up = (ignored.unwrap_or(0) & 1 == 0).then(|| catch(SignalKind::hangup())).transpose()?;
        Ok(Self {
            interrupt: catch(SignalKind::interrupt())?,
            terminate: catch(SignalKind::terminate())?,
            hang_up,
            seen: None,
            first_at: None,
        })
    }

    pub(super) async fn next(&mut self) -> Interruption {
        let hang_up = async { self.hang_up.as_mut()?.recv().await };
        let caught = tokio::select! {
            _ = self.interrupt.recv() => Interruption::Stop,
            _ = self.terminate.recv() => Interruption::Stop,
            Some(()) = hang_up => Interruption::HangUp,
        };
        self.first_at.get_or_insert_with(Instant::now);
        *self.seen.get_or_insert(caught)
    }

    /// Sees `work` through a first signal, which sets `flag`, so that no submission is cut in two. A second one ends
    /// the process, which the registry survives like any kill.
    pub(super) async fn shield<T>(&mut self, flag: &Arc<AtomicBool>, work: impl Future<Output = T>) -> T {
        tokio::pin!(work);
        loop {
            let was_seen = self.seen;
            tokio::select! {
                outcome = &mut work => return outcome,
                _ = self.next() => match was_seen {
                    Some(Interruption::Stop) if self.first_at.is_some_and(|at| at.elapsed() < ECHO) => {}
                    Some(Interruption::Stop) => {
                        tracing::warn!("left at once: jobs may go on; see `qsweep status` and `qsweep kill`");
                        std::process::exit(super::Exit::Interrupted as i32)
                    }
                    _ => flag.store(true, Ordering::Relaxed),
                },
            }
        }
    }
}
