//! Wording that messages share.

use std::collections::HashSet;

/// `1 job`, `2 jobs`.
pub(crate) fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The known word that `word` is probably a misspelling of.
pub(crate) fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let lower = word.to_lowercase();
    let scored = known.into_iter().map(|other| (strsim::damerau_levenshtein(&lower, &other.to_lowercase()), other));
    let close = |(distance, other): &(usize, &str)| {
        *distance <= (word.len() / 3).max(1) || (lower.len() > 2 && other.starts_with(&lower))
    };
    scored.filter(close).min_by_key(|(distance, _)| *distance).map(|(_, other)| other)
}

/// An error for a name that is not among `known`, with the nearest spelling or else the choices.
pub(crate) fn unknown<'a>(what: &str, word: &str, known: impl IntoIterator<Item = &'a str>) -> super::Error {
    let mut seen = HashSet::new();
    let known: Vec<_> = known.into_iter().filter(|word| seen.insert(*word)).collect();
    let error = super::Error::input(format!("unknown {what} `{}`", printable(word)));
    match nearest(word, known.iter().copied()) {
        Some(other) => error.hint(format!("did you mean `{other}`?")),
        None if known.is_empty() => error,
        None => error.hint(format!("the choices are {}", shorten(&known.join(", "), 600))),
    }
}

/// A hint, if the text has what a word processor or a web page puts in place of plain characters.
pub(crate) fn look_alike(text: &str) -> Option<String> {
    text.chars().find_map(|c| {
        let (what, plain) = match c {
            '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}' => ("an invisible character", "nothing"),
            '‘' | '’' | '“' | '”' => ("a curly quote", "a straight one"),
            '–' | '—' | '−' => ("a long dash", "-"),
            _ if c.is_whitespace() && !c.is_ascii() => ("a no-break or other special space", "a plain one"),
            _ => return None,
        };
        Some(format!("it has {what}, U+{:04X}; put {plain} in its place", u32::from(c)))
    })
}

/// Text from users and jobs with its control characters spelt out, so that it cannot drive a terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}

pub(crate) fn shorten(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some(_) => text.chars().take(limit.saturating_sub(1)).chain(['…']).collect(),
        None => text.into(),
    }
}

pub(crate) fn last_lines(text: &str, count: usize) -> String {
    let lines: Vec<_> = text.trim_end().lines().collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}

/// Without the sequences by which programs colour their output and move the cursor.
pub(crate) fn without_colours(text: &str) -> String {
    let mut pieces = text.split("\x1b[");
    let first = pieces.next().unwrap_or_default();
    let after_sequence =
        |piece| str::split_once(piece, |c: char| ('@'..='~').contains(&c)).map_or("", |(_, rest)| rest);
    std::iter::once(first).chain(pieces.map(after_sequence)).collect()
}

/// The line of a log's end that best says what went wrong. R, for one, ends with `Execution halted`.
pub(crate) fn telling_line(text: &str) -> String {
    let text = without_colours(text);
    let lines: Vec<_> = text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty()).collect();
    let telling = |line: &&str| ["error", "exception", "fatal"].iter().any(|word| line.to_lowercase().contains(word));
    let recent = lines.len().saturating_sub(6);
    let line = match lines[recent..].iter().rposition(telling).map(|at| &lines[recent + at..]) {
        Some([line, next, ..]) if line.ends_with(':') => format!("{line} {next}"),
        Some([line, ..]) => (*line).into(),
        _ => lines.last().copied().unwrap_or_default().into(),
    };
    shorten(&line, 300)
}

/// One word of a shell command, quoted only if it needs it.
pub(crate) fn quote(word: &str) -> String {
    let safe = |c: char| c.is_ascii_alphanumeric() || "_-+./:,@%".contains(c);
    if !word.is_empty() && word.chars().all(safe) { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

pub(crate) fn quote_all<S: AsRef<str>>(words: impl IntoIterator<Item = S>) -> String {
    words.into_iter().map(|word| quote(word.as_ref())).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_telling_line_is_the_error_and_not_what_follows_it() {
        assert_eq!(telling_line("Error in f() :\n  bad x\nCalls: f\nExecution halted\n"), "Error in f() : bad x");
        assert_eq!(telling_line("Traceback:\n  raise ValueError(1)\nValueError: 1\n"), "ValueError: 1");
        assert_eq!(telling_line("one\n\x1b[1;31mtwo\x1b[0m\n\n"), "two");
    }

    #[test]
    fn only_a_close_word_is_suggested() {
        assert_eq!(nearest("partiton", ["partition", "time"]), Some("partition"));
        assert_eq!(nearest("zebra", ["partition", "time"]), None);
    }
}
