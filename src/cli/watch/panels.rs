//! The lines of each part of the screen.

use ratatui::{
    style::{Color, Style},
    text::{Line, Span},
};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::scene::{JobLine, Log, Overview};
use crate::model::{JobId, Millis, State, state::Counts, units, words};

const NAME_WIDTH: usize = 20;

/// All text reaches the screen through here or [`wrap`], so that no control character does.
pub(super) fn span(text: impl AsRef<str>, style: impl Into<Style>) -> Span<'static> {
    Span::styled(words::printable(text.as_ref()), style)
}

fn plain(text: impl AsRef<str>) -> Span<'static> {
    span(text, Style::new())
}

pub(super) fn dim(text: impl AsRef<str>) -> Span<'static> {
    span(text, Style::new().dim())
}

/// Breaks text into pieces of at most `width` cells.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut pieces = Vec::new();
    let mut piece = String::new();
    let mut used = 0;
    for c in words::printable(text).chars() {
        let cells = c.width().unwrap_or(0);
        if used + cells > width && used > 0 {
            pieces.push(std::mem::take(&mut piece));
            used = 0;
        }
        piece.push(c);
        used += cells;
    }
    pieces.push(piece);
    pieces
}

/// Like [`wrap`], for prose: it breaks between words where it can.
pub(super) fn wrap_words(text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in text.split_whitespace().flat_map(|word| wrap(word, width)) {
        match lines.last_mut().filter(|line| line.width() + 1 + word.width() <= width) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(word),
        }
    }
    lines
}

/// Padded or cut to exactly `width` cells.
fn fit(text: &str, width: usize) -> String {
    let mut text = words::printable(text);
    if text.width() > width {
        text = wrap(&text, width.saturating_sub(1)).into_iter().take(1).chain(["…".into()]).collect();
    }
    let padding = " ".repeat(width.saturating_sub(text.width()));
    text + &padding
}

/// Ends a line with as much of `text` as fits.
fn ending(mut spans: Vec<Span<'static>>, text: &str, style: impl Into<Style>, width: usize) -> Line<'static> {
    let used: usize = spans.iter().map(Span::width).sum();
    spans.push(span(fit(text, width.saturating_sub(used)), style));
    spans.into()
}

fn widest<'a>(texts: impl Iterator<Item = &'a String>) -> usize {
    texts.map(|text| words::printable(text).width()).max().unwrap_or(0).min(NAME_WIDTH)
}

fn colour(state: State) -> Color {
    match state {
        State::Done => Color::Green,
        State::Failed => Color::Red,
        State::Cancelled => Color::Magenta,
        State::Running => Color::Cyan,
        State::Queued | State::Waiting => Color::Yellow,
        State::Defined => Color::Reset,
    }
}

/// Whole seconds, so that a column does not flicker.
fn seconds(millis: Millis) -> String {
    if millis < 10_000 { format!("{}s", millis.div_ceil(1000)) } else { units::rough_duration(millis) }
}

/// Each state has its own character, for terminals without colour, and one job in a million still gets a cell.
fn bar(counts: Counts, width: usize) -> Vec<Span<'static>> {
    let parts = [
        (counts.of(State::Done), "█", Style::from(colour(State::Done))),
        (counts.of(State::Failed), "x", colour(State::Failed).into()),
        (counts.of(State::Cancelled), "-", colour(State::Cancelled).into()),
        (counts.of(State::Running), "▒", colour(State::Running).into()),
        (counts.of(State::Queued) + counts.of(State::Waiting) + counts.of(State::Defined), "·", Style::new().dim()),
    ];
    let share = |count: u32| (u64::from(count) * width as u64 / u64::from(counts.total().max(1))) as usize;
    let mut cells = parts.map(|(count, ..)| share(count).max(usize::from(count > 0)));
    let total: usize = cells.iter().sum();
    if let Some(largest) = cells.iter_mut().max() {
        *largest = (*largest + width).saturating_sub(total);
    }
    parts.into_iter().zip(cells).map(|((_, mark, style), cells)| span(mark.repeat(cells), style)).collect()
}

/// A heading, then a line for each of the first `shown` sweeps. Only the states that some job has get a column.
pub(super) fn sweeps(all: &Overview, shown: usize, width: usize) -> Vec<Line<'static>> {
    let digits = |count: u32| count.to_string().len();
    let columns: Vec<_> = [State::Failed, State::Cancelled, State::Running, State::Queued, State::Waiting]
        .into_iter()
        .filter(|&state| all.counts.of(state) > 0)
        .map(|state| (state, state.name().len().max(digits(all.counts.of(state))) + 1))
        .collect();
    let done_width = (digits(all.counts.of(State::Done)) + digits(all.counts.total()) + 2).max(5);
    let eta_width = if all.counts.live() > 0 { 7 } else { 0 };
    let free = width.saturating_sub(done_width + eta_width + columns.iter().map(|(_, width)| width).sum::<usize>() + 1);
    let name_width = widest(all.sweeps.iter().take(shown).map(|sweep| &sweep.name)).min(free * 2 / 3).max(5);
    let bar_width = Some(free.saturating_sub(name_width)).filter(|&width| width >= 5).unwrap_or(0);
    let title =
        if shown < all.sweeps.len() { format!("{shown} of {} sweeps", all.sweeps.len()) } else { "sweep".into() };
    let mut heading = format!("{} {:>done_width$}", fit(&title, name_width + bar_width), "done");
    heading.extend(columns.iter().map(|(state, width)| format!("{state:>width$}")));
    heading += &format!("{:>eta_width$.eta_width$}", "ETA");
    let lines = all.sweeps.iter().take(shown).map(|sweep| {
        let mut spans = vec![span(fit(&sweep.name, name_width) + " ", Style::new().bold())];
        spans.extend(bar(sweep.counts, bar_width).into_iter().filter(|_| bar_width > 0));
        spans.push(plain(format!(
            "{:>done_width$}",
            format!("{}/{}", sweep.counts.of(State::Done), sweep.counts.total())
        )));
        spans.extend(columns.iter().map(|&(state, width)| match sweep.counts.of(state) {
            0 => dim(format!("{:>width$}", 0)),
            count => span(format!("{count:>width$}"), colour(state)),
        }));
        let unknown = if sweep.counts.live() > 0 { "?" } else { "" };
        spans.push(plain(format!("{:>eta_width$}", sweep.time_left.map_or(unknown.into(), seconds))));
        Line::from(spans)
    });
    std::iter::once(dim(heading).into()).chain(lines).collect()
}

pub(super) fn notes(all: &Overview, width: usize) -> Vec<Line<'static>> {
    let style = |is_warning| if is_warning { Color::Yellow.into() } else { Style::new().dim() };
    let pieces = all.notes.iter().flat_map(|note| {
        wrap_words(&note.text, width).into_iter().take(2).map(|piece| span(piece, style(note.is_warning)).into())
    });
    pieces.collect()
}

pub(super) fn allocations(all: &Overview, width: usize) -> Vec<Line<'static>> {
    let id_width = widest(all.allocations.iter().map(|allocation| &allocation.id));
    let name_width = widest(all.allocations.iter().map(|allocation| &allocation.sweep)).min(width / 6);
    let lines = all.allocations.iter().map(|allocation| {
        let lead = format!("  {}  {}  ", fit(&allocation.id, id_width), fit(&allocation.sweep, name_width));
        ending(vec![plain(lead)], &allocation.text, if allocation.is_stuck { Color::Red } else { Color::Reset }, width)
    });
    lines.collect()
}

pub(super) fn failures(all: &Overview, width: usize) -> Vec<Line<'static>> {
    let id_width = all.failures.iter().map(|failure| failure.job.to_string().len()).max().unwrap_or(0);
    let reason_width = all.failures.iter().map(|failure| failure.reason.name().len()).max().unwrap_or(0);
    let lines = all.failures.iter().map(|failure| {
        let age = failure.age.map(|age| seconds(age) + " ago").unwrap_or_default();
        let lead = vec![
            plain(format!("  {:>id_width$} ", failure.job)),
            span(format!("{:reason_width$}", failure.reason), Color::Red),
            dim(format!("{age:>11}  ")),
        ];
        ending(lead, &failure.message, Style::new(), width)
    });
    lines.collect()
}

pub(super) fn jobs(lines: &[JobLine], chosen: Option<JobId>, width: usize) -> Vec<Line<'static>> {
    let id_width = lines.last().map_or(0, |line| line.job.to_string().len());
    let lines = lines.iter().map(|line| {
        let is_chosen = Some(line.job) == chosen;
        let state = match line.reason {
            Some(reason) if line.state == State::Failed => format!("failed: {reason}"),
            _ => line.state.to_string(),
        };
        let lead = vec![
            plain(format!("{} {:>id_width$} ", if is_chosen { '>' } else { ' ' }, line.job)),
            span(format!("{state:17}"), if is_chosen { Color::Reset } else { colour(line.state) }),
            plain(format!("{:>6}  ", line.elapsed.map(units::rough_duration).unwrap_or_default())),
        ];
        ending(lead, &line.label, Style::new(), width).style(if is_chosen {
            Style::new().reversed()
        } else {
            Style::new()
        })
    });
    lines.collect()
}

pub(super) fn log(log: &Log, width: usize) -> Vec<Line<'static>> {
    let lines = log.lines.iter().flat_map(|line| wrap(line, width)).map(|piece| plain(piece).into());
    let verdict = log.verdict.iter().map(|text| ending(Vec::new(), &format!("[{text}]"), Style::new().dim(), width));
    lines.chain(verdict).collect()
}
