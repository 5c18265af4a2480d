//! Which job is chosen, and what the keys do.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::scene::{Scene, rank};
use crate::{
    cli::Exit,
    model::{JobId, Ranges},
};

/// What a key asks of the terminal.
#[derive(Debug, PartialEq)]
pub(super) enum Wish {
    Leave(Exit),
    Suspend,
    Redraw,
}

#[derive(Default)]
pub(super) struct Cursor {
    pub(super) job: Option<JobId>,
    /// Until the user chooses, the cursor goes where something is happening.
    has_chosen: bool,
    /// The digits of an id so far.
    pub(super) typed: Option<JobId>,
    pub(super) is_enlarged: bool,
    /// Lines of the enlarged log that are below the screen.
    pub(super) scrolled: usize,
    /// The height of the list or the log as last drawn.
    pub(super) page: u16,
}

/// The member with that rank, or the last.
fn nth(jobs: &Ranges, rank: u32) -> Option<JobId> {
    jobs.head(rank.saturating_add(1)).last()
}

impl Cursor {
    /// Keeps the cursor on a job that exists.
    pub(super) fn follow(&mut self, scene: &Scene) {
        let all = &scene.overview;
        if !self.has_chosen && self.job.is_none_or(|job| !all.running.contains(job)) {
            let latest_failure = all.failures.first().map(|failure| failure.job);
            self.job = all.running.last().or(latest_failure).or(self.job).or(all.sweeps.first().map(|s| s.first));
        }
        self.job = nth(&all.jobs, rank(&all.jobs, self.job.unwrap_or(0)));
    }

    fn choose(&mut self, job: Option<JobId>) {
        self.job = job.or(self.job);
        self.has_chosen = true;
        self.scrolled = 0;
    }

    fn step(&mut self, jobs: &Ranges, by: i32) {
        if self.is_enlarged {
            self.scrolled = self.scrolled.saturating_add_signed(-(by as isize));
        } else {
            self.choose(nth(jobs, rank(jobs, self.job.unwrap_or(0)).saturating_add_signed(by)));
        }
    }

    /// To the next or previous of `jobs`, around the end.
    fn jump(&mut self, jobs: &Ranges, is_forward: bool) {
        let (here, count) = (self.job.unwrap_or(0), jobs.len().max(1));
        let to = if is_forward { rank(jobs, here.saturating_add(1)) } else { rank(jobs, here) + count - 1 };
        if !jobs.is_empty() {
            self.choose(nth(jobs, to % count));
        }
    }

    pub(super) fn press(&mut self, key: KeyEvent, scene: &Scene) -> Option<Wish> {
        let all = &scene.overview;
        let typed = self.typed.take();
        let page = i32::from(self.page.max(1));
        if key.modifiers.contains(KeyModifiers::CONTROL) {
            return match key.code {
                KeyCode::Char('c' | '\\' | '4') => Some(Wish::Leave(Exit::Interrupted)),
                KeyCode::Char('z') => Some(Wish::Suspend),
                KeyCode::Char('l') => Some(Wish::Redraw),
                _ => None,
            };
        }
        match key.code {
            KeyCode::Char('q') => return Some(Wish::Leave(Exit::Success)),
            KeyCode::Esc => self.is_enlarged = false,
            KeyCode::Enter => {
                self.is_enlarged = !self.is_enlarged;
                self.choose(None);
            }
            KeyCode::Up | KeyCode::Char('k') => self.step(&all.jobs, -1),
            KeyCode::Down | KeyCode::Char('j') => self.step(&all.jobs, 1),
            KeyCode::PageUp => self.step(&all.jobs, -page),
            KeyCode::PageDown | KeyCode::Char(' ') => self.step(&all.jobs, page),
            KeyCode::Home | KeyCode::Char('g') => self.step(&all.jobs, -i32::MAX),
            KeyCode::End | KeyCode::Char('G') => self.step(&all.jobs, i32::MAX),
            KeyCode::Char(key @ ('f' | 'F')) => self.jump(&all.failed, key == 'f'),
            KeyCode::Char(key @ ('r' | 'R')) => self.jump(&all.running, key == 'r'),
            KeyCode::Tab | KeyCode::BackTab => {
                self.jump(&all.sweeps.iter().map(|sweep| sweep.first).collect(), key.code == KeyCode::Tab);
            }
            KeyCode::Char(digit @ '0'..='9') => {
                let digit = digit.to_digit(10)?;
                // A number beyond the last job starts a new one.
                let longer = typed.map(|id| id.saturating_mul(10).saturating_add(digit));
                let id = longer.filter(|id| Some(*id) <= all.jobs.last()).unwrap_or(digit);
                self.choose(nth(&all.jobs, rank(&all.jobs, id)));
                self.typed = Some(id);
            }
            _ => {}
        }
        None
    }
}
