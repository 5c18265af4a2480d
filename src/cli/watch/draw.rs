//! Shares the screen out among its parts.

use ratatui::{
    Frame,
    layout::{Constraint, Layout, Rect},
    style::{Color, Style},
    text::Line,
    widgets::{Block, Borders, Padding, Paragraph},
};

use super::{
    cursor::Cursor,
    panels::{self, dim, span},
    scene::{Scene, rank},
};

/// From this width on, the log has a column of its own.
const WIDE: u16 = 150;
const SMALLEST: (u16, u16) = (40, 10);

pub(super) struct Picture<'a> {
    pub(super) title: &'a str,
    pub(super) scene: &'a Scene,
    pub(super) alert: Option<String>,
    pub(super) is_coloured: bool,
}

/// Hands out `height` a line at a time to each part that wants more, so that none is starved by another.
fn share<const N: usize>(mut height: usize, wanted: [usize; N]) -> [usize; N] {
    let mut given = [0; N];
    while height > 0 && given != wanted {
        for (given, _) in given.iter_mut().zip(wanted).filter(|(given, wanted)| **given < *wanted).take(height) {
            *given += 1;
            height -= 1;
        }
    }
    given
}

fn rule(title: &str, detail: &str, width: usize) -> Line<'static> {
    let detail = if detail.is_empty() { " ".into() } else { format!(" · {detail} ") };
    vec![dim("── "), span(title, Style::new().bold()), dim(detail), dim("─".repeat(width))].into()
}

/// `3 of 12` if some are left out.
fn part_of(shown: usize, all: usize) -> String {
    if shown < all { format!("{shown} of {all}") } else { String::new() }
}

impl Picture<'_> {
    /// The last `height` lines of the log under a rule, or earlier ones if it has been scrolled.
    fn log(&self, cursor: &mut Cursor, width: usize, height: usize) -> Vec<Line<'static>> {
        let (log, room) = (&self.scene.log, height.saturating_sub(1));
        let Some(job) = log.job else { return Vec::new() };
        let mut lines = panels::log(log, width);
        cursor.scrolled = cursor.scrolled.min(lines.len().saturating_sub(room));
        lines.truncate(lines.len() - cursor.scrolled);
        let below = if cursor.scrolled > 0 { format!(", {} more below", cursor.scrolled) } else { String::new() };
        let heading = rule(&format!("Log of job {job}"), &format!("{}{below}", log.about), width);
        std::iter::once(heading).chain(lines.drain(lines.len().saturating_sub(room)..)).collect()
    }

    fn jobs(&self, cursor: &Cursor, width: usize, room: usize) -> Vec<Line<'static>> {
        let (all, lines) = (&self.scene.overview.jobs, &self.scene.lines);
        let at = lines.partition_point(|line| Some(line.job) < cursor.job);
        let first = at.saturating_sub(room / 2).min(lines.len().saturating_sub(room));
        let shown = lines.get(first..lines.len().min(first + room)).unwrap_or_default();
        let place = cursor.job.map(|job| format!("{} of {}", rank(all, job) + 1, all.len())).unwrap_or_default();
        std::iter::once(rule("Jobs", &place, width)).chain(panels::jobs(shown, cursor.job, width)).collect()
    }

    fn overview(&self, cursor: &mut Cursor, area: Rect, with_log: bool) -> Vec<Line<'static>> {
        let all = &*self.scene.overview;
        let width = usize::from(area.width);
        if all.jobs.is_empty() {
            return vec![Line::default(), dim("No job is selected yet. Those that come will show up here.").into()];
        }
        let notes = panels::notes(all, width);
        let allocations = panels::allocations(all, width);
        let failures = panels::failures(all, width);
        let headings =
            2 + [with_log, !allocations.is_empty(), !failures.is_empty()].map(usize::from).iter().sum::<usize>();
        let room = usize::from(area.height).saturating_sub(headings);
        // The jobs and the log keep half of the room, and whatever the others leave.
        let wanted = [all.sweeps.len(), allocations.len(), failures.len().min((room / 6).max(2)), notes.len()];
        let given @ [for_sweeps, for_allocations, for_failures, for_notes] = share(room * 5 / 9, wanted);
        let rest = room - given.iter().sum::<usize>();
        let for_jobs = if with_log { (rest * 2).div_ceil(5) } else { rest }.min(all.jobs.len() as usize);
        cursor.page = for_jobs as u16;

        let mut lines = panels::sweeps(all, for_sweeps, width);
        lines.extend(notes.into_iter().take(for_notes));
        for (title, panel, shown, count) in [
            ("Allocations", allocations, for_allocations, all.allocations.len()),
            ("Recent failures", failures, for_failures, all.failed.len() as usize),
        ] {
            if !panel.is_empty() {
                lines.push(rule(title, &part_of(shown, count), width));
                lines.extend(panel.into_iter().take(shown));
            }
        }
        lines.extend(self.jobs(cursor, width, for_jobs));
        if with_log {
            lines.extend(self.log(cursor, width, rest - for_jobs + 1));
        }
        lines
    }

    fn header(&self, width: usize) -> Vec<Line<'static>> {
        let counts = self.scene.overview.counts;
        let idle = if counts.live() == 0 && counts.total() > 0 { "; nothing is running or queued" } else { "" };
        let mut title =
            Line::from(vec![span("qsweep", Style::new().bold()), span(format!("  {counts}{idle}"), Style::new())]);
        let place = dim(format!("  {}", self.title));
        title.extend((title.width() + place.width() <= width).then_some(place));
        let alert = self.alert.iter().flat_map(|alert| panels::wrap_words(alert, width)).take(2);
        let alert = alert.map(|piece| span(piece, Style::from(Color::Yellow).reversed()).into());
        std::iter::once(title).chain(alert).collect()
    }

    fn keys(cursor: &Cursor) -> Line<'static> {
        let id = cursor.typed.map_or("id".into(), |id| format!("id {id}"));
        let keys = [
            ("q", "quit"),
            ("↑↓", if cursor.is_enlarged { "scroll" } else { "job" }),
            ("Enter", if cursor.is_enlarged { "back" } else { "log" }),
            ("f", "failed"),
            ("r", "running"),
            ("Tab", "sweep"),
            ("0-9", &id),
        ];
        keys.into_iter().flat_map(|(key, what)| [span(key, Style::new().bold()), dim(format!(" {what}  "))]).collect()
    }

    pub(super) fn draw(&self, frame: &mut Frame<'_>, cursor: &mut Cursor) {
        let area = frame.area();
        if area.width < SMALLEST.0 || area.height < SMALLEST.1 {
            let lines = [self.scene.overview.counts.to_string(), "The window is too small.".into(), "q quits".into()];
            return frame.render_widget(Paragraph::new(lines.map(Line::from).to_vec()), area);
        }
        let header = self.header(area.width.into());
        let heights = [Constraint::Length(header.len() as u16), Constraint::Fill(1), Constraint::Length(1)];
        let [top, body, bottom] = Layout::vertical(heights).areas(area);
        frame.render_widget(Paragraph::new(header), top);
        if cursor.is_enlarged {
            cursor.page = body.height.saturating_sub(1);
            frame.render_widget(Paragraph::new(self.log(cursor, body.width.into(), body.height.into())), body);
        } else if area.width >= WIDE {
            let [left, right] = Layout::horizontal([Constraint::Fill(1); 2]).spacing(1).areas(body);
            let edge = Block::new().borders(Borders::LEFT).border_style(Style::new().dim()).padding(Padding::left(1));
            let log = self.log(cursor, edge.inner(right).width.into(), right.height.into());
            frame.render_widget(Paragraph::new(self.overview(cursor, left, false)), left);
            frame.render_widget(Paragraph::new(log).block(edge), right);
        } else {
            frame.render_widget(Paragraph::new(self.overview(cursor, body, true)), body);
        }
        frame.render_widget(Self::keys(cursor), bottom);
        if !self.is_coloured {
            frame.buffer_mut().content.iter_mut().for_each(|cell| cell.fg = Color::Reset);
        }
    }
}
