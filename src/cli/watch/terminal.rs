//! Takes the terminal over, and gives it back as it was.

use std::{io, mem::ManuallyDrop, thread::Builder};

use nix::sys::signal::{Signal, raise};
use ratatui::{
    Frame, Terminal,
    backend::CrosstermBackend,
    crossterm::{
        cursor,
        event::{self, Event},
        execute,
        terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen},
    },
};
use tokio::sync::mpsc::{self, UnboundedReceiver};

use crate::model::{Context, Result};

pub(super) struct Screen {
    /// Its own `drop` complains on stderr, which panics once the terminal has hung up.
    terminal: ManuallyDrop<Terminal<CrosstermBackend<io::BufWriter<io::Stdout>>>>,
    pub(super) events: UnboundedReceiver<io::Result<Event>>,
}

fn enter() -> Result<()> {
    terminal::enable_raw_mode()
        .and_then(|()| execute!(io::stdout(), EnterAlternateScreen, Clear(ClearType::All)))
        .doing(|| "set up the terminal")
}

fn leave() {
    let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
    let _ = terminal::disable_raw_mode();
}

impl Screen {
    pub(super) fn open() -> Result<Self> {
        let backend = CrosstermBackend::new(io::BufWriter::with_capacity(1 << 16, io::stdout()));
        let terminal = ManuallyDrop::new(Terminal::new(backend).doing(|| "measure the terminal")?);
        let (keyboard, events) = mpsc::unbounded_channel();
        let screen = Self { terminal, events };
        // A release build aborts on a panic, and then nothing is dropped.
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            leave();
            report(panic);
        }));
        enter()?;
        let listen = move || while keyboard.send(event::read()).is_ok() {};
        Builder::new().spawn(listen).doing(|| "start a thread")?;
        Ok(screen)
    }

    pub(super) fn draw(&mut self, draw: impl FnOnce(&mut Frame<'_>)) -> Result<()> {
        self.terminal.draw(draw).map(drop).doing(|| "draw on the terminal")
    }

    /// Has the next picture drawn whole. `Terminal::clear` would wait for a reply that the key thread takes.
    pub(super) fn clear(&mut self) -> Result<()> {
        self.draw(|_| ())?;
        execute!(io::stdout(), Clear(ClearType::All)).doing(|| "draw on the terminal")
    }

    /// Ctrl-Z, which a raw terminal passes on as a key.
    pub(super) fn suspend(&mut self) -> Result<()> {
        leave();
        let _ = raise(Signal::SIGTSTP);
        enter().and_then(|()| self.clear())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        leave();
    }
}
