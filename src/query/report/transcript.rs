//! A job's output as a terminal would have left it.

use crate::model::words;

/// The last `most` lines, which may still hold control characters. A progress bar redraws its line after each carriage
/// return, so only the last drawing counts.
pub(crate) fn lines(text: &str, most: usize) -> Vec<String> {
    let text = words::without_colours(text);
    let last_drawing = |line: &str| line.rsplit('\r').find(|part| !part.is_empty()).unwrap_or("").replace('\t', "    ");
    let mut lines: Vec<_> = text.trim_end().lines().rev().take(most).map(last_drawing).collect();
    lines.reverse();
    lines
}

#[cfg(test)]
mod tests {
    #[test]
    fn colours_go_and_a_progress_bar_keeps_its_last_drawing() {
        assert_eq!(super::lines("old\n\x1b[1;31mred\x1b[0m\r\n 10%\r 90%\r\n\n", 2), ["red", " 90%"]);
    }
}
