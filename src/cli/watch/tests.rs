//! The picture and the keys, on a terminal in memory.

use std::sync::Arc;

use ratatui::{
    Terminal,
    backend::TestBackend,
    buffer::Buffer,
    crossterm::event::{KeyCode, KeyEvent, KeyModifiers},
    style::Color,
};

use super::{
    allocations::Allocation,
    cursor::{Cursor, Wish},
    draw::Picture,
    scene::{Failure, JobLine, Log, Note, Overview, Scene, SweepLine},
};
use crate::{
    cli::Exit,
    model::{Reason, State, state::Counts},
};

/// A million jobs and more of everything than fits, with `text` wherever a user or a job has a say.
fn crowded(text: &str) -> Scene {
    let mut counts = Counts::default();
    State::ALL.into_iter().for_each(|state| counts.add(state, if state == State::Done { 999_994 } else { 1 }));
    let sweep = |n: u32| SweepLine { name: text.into(), first: 1 + 1000 * n, counts, time_left: Some(5_400_000) };
    let pending = format!("5 pending (Resources) {text}");
    let allocation = |_| Allocation { id: "4711".into(), sweep: text.into(), text: pending.clone(), is_stuck: false };
    let failure = |job| Failure { job, reason: Reason::Memory, age: Some(3000), message: text.into() };
    let overview = Overview {
        jobs: (1..1_000_001).into(),
        running: [7].into_iter().collect(),
        failed: [3, 500_000].into_iter().collect(),
        counts,
        sweeps: (0..30).map(sweep).collect(),
        notes: vec![Note { text: text.into(), is_warning: true }; 9],
        allocations: (0..30).map(allocation).collect(),
        failures: [3, 500_000].map(failure).into(),
    };
    let lines = (0..100).map(|n| format!("line {n} {text}")).collect();
    Scene {
        overview: Arc::new(overview),
        lines: (1..70).map(|job| JobLine { job, label: text.into(), ..JobLine::default() }).collect(),
        log: Log { job: Some(7), about: text.into(), lines, verdict: Some(text.into()) },
    }
}

fn draw(scene: &Scene, cursor: &mut Cursor, (width, height): (u16, u16), is_coloured: bool) -> Buffer {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    let text = &scene.log.about;
    let picture = Picture { title: text, scene, alert: Some(format!("stale: {text}")), is_coloured };
    cursor.follow(scene);
    terminal.draw(|frame| picture.draw(frame, cursor)).unwrap().buffer.clone()
}

fn text(buffer: &Buffer) -> String {
    buffer.content.iter().map(|cell| cell.symbol()).collect()
}

fn press(cursor: &mut Cursor, scene: &Scene, keys: &str) -> Option<u32> {
    for key in keys.chars() {
        let code = [('\t', KeyCode::Tab), ('\n', KeyCode::Enter)].into_iter().find(|(c, _)| *c == key);
        assert_eq!(cursor.press(code.map_or(KeyCode::Char(key), |(_, code)| code).into(), scene), None);
    }
    cursor.job
}

#[test]
fn every_part_has_a_place_at_80_by_24_however_crowded() {
    let screen = text(&draw(&crowded("train"), &mut Cursor::default(), (80, 24), true));
    let parts = ["stale: ", "999994/1000000", "1h30m", "(Resources)", "Recent failures", "memory", "line 99", "q quit"];
    parts.iter().for_each(|part| assert!(screen.contains(part), "{part}\n{screen}"));
}

#[test]
fn no_control_character_is_drawn_at_any_size() {
    let scene = crowded("\x1b]0;x\x07\u{9b}2J\r\n\u{202e}宽宽e\u{301}");
    for size in [0, 1, 39, 40, 41, 80, 150, 300].into_iter().flat_map(|w| [0, 1, 9, 10, 11, 24, 90].map(|h| (w, h))) {
        for keys in ["", "\ng"] {
            let mut cursor = Cursor::default();
            press(&mut cursor, &scene, keys);
            assert!(
                !text(&draw(&scene, &mut cursor, size, true)).contains(|c: char| c.is_control() || c == '\u{202e}')
            );
        }
        draw(&Scene::default(), &mut Cursor::default(), size, true);
    }
}

#[test]
fn prose_is_broken_between_words() {
    assert_eq!(
        super::panels::wrap_words("run --sweep fit abcdefghijklmn", 12),
        ["run --sweep", "fit", "abcdefghijkl", "mn"]
    );
}

#[test]
fn colour_can_be_done_without() {
    let has_colour = |is_coloured| {
        let buffer = draw(&crowded("a"), &mut Cursor::default(), (80, 24), is_coloured);
        buffer.content.iter().any(|cell| (cell.fg, cell.bg) != (Color::Reset, Color::Reset))
    };
    assert!(has_colour(true) && !has_colour(false));
}

#[test]
fn keys_reach_any_job_and_stop_at_the_ends() {
    let (scene, mut cursor) = (crowded("a"), Cursor::default());
    cursor.follow(&scene);
    let steps = [("", 7), ("jjk", 8), ("f", 500_000), ("f", 3), ("F", 500_000), ("r", 7), ("\t", 1001), ("gk", 1)];
    for (keys, job) in steps.into_iter().chain([("Gj", 1_000_000), ("654321", 654_321), ("9", 9)]) {
        assert_eq!(press(&mut cursor, &scene, keys), Some(job), "{keys}");
    }
    assert_eq!(cursor.press(KeyCode::Char('q').into(), &scene), Some(Wish::Leave(Exit::Success)));
    let interrupt = KeyEvent::new(KeyCode::Char('c'), KeyModifiers::CONTROL);
    assert_eq!(cursor.press(interrupt, &scene), Some(Wish::Leave(Exit::Interrupted)));
    assert_eq!(press(&mut Cursor::default(), &Scene::default(), "jkfFrR\tG1\n"), None);
}

#[test]
fn the_enlarged_log_scrolls_to_its_start_and_back() {
    let (scene, mut cursor) = (crowded("a"), Cursor::default());
    for (keys, line) in [("\n", "line 99 "), ("g", "line 0 "), ("G", "line 99 ")] {
        press(&mut cursor, &scene, keys);
        assert!(text(&draw(&scene, &mut cursor, (80, 24), true)).contains(line), "{keys}");
    }
}
