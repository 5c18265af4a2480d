//! Text files as editors save them: any Unicode encoding and any line end.

use std::borrow::Cow;

/// How much of a file without a byte-order mark is examined for UTF-16.
const SAMPLE: usize = 4096;

/// Decodes a configuration file, sweep file, template or command list. Lines of the result end in `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = marked(bytes).or_else(|| unmarked_utf16(bytes)).unwrap_or_else(|| utf8(bytes))?;
    normalize(text).map(Cow::into_owned)
}

/// The text after a byte-order mark, or `None` if there is no mark.
pub(crate) fn marked(bytes: &[u8]) -> Option<Result<Cow<'_, str>, String>> {
    Some(match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        [0xFF, 0xFE, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, rest @ ..] => utf32(rest, u32::from_be_bytes),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => return None,
    })
}

/// The text of UTF-16 without a mark, which shows in the zero half of each ASCII character; otherwise `None`.
pub(crate) fn unmarked_utf16(bytes: &[u8]) -> Option<Result<Cow<'_, str>, String>> {
    let (pairs, _) = bytes.get(..SAMPLE).unwrap_or(bytes).as_chunks::<2>();
    let little = pairs.iter().filter(|pair| matches!(pair, [1..=127, 0])).count();
    let big = pairs.iter().filter(|pair| matches!(pair, [0, 1..=127])).count();
    let ascii = little.max(big);
    // A stray NUL, or the run of them that a crash leaves, is damage and not an encoding.
    if ascii < 2 || ascii * 10 < pairs.len() || pairs.contains(&[0, 0]) {
        return None;
    }
    Some(utf16(bytes, if little >= big { u16::from_le_bytes } else { u16::from_be_bytes }))
}

/// Makes every line end `\n` and drops a final Ctrl-Z and the marks that joining files leaves. Refuses NUL.
pub(crate) fn normalize(mut text: Cow<'_, str>) -> Result<Cow<'_, str>, String> {
    if let Some(offset) = text.find('\0') {
        let line = line_at(text.as_bytes(), offset);
        return Err(format!("line {line}: a NUL byte, so the file is binary or damaged; save it again as UTF-8 text"));
    }
    if text.contains('\r') {
        let mut unix = String::with_capacity(text.len());
        let mut pieces = text.split('\r');
        unix.extend(pieces.next());
        for piece in pieces {
            unix.push('\n');
            unix.push_str(piece.strip_prefix('\n').unwrap_or(piece));
        }
        text = unix.into();
    }
    if text.contains('\u{feff}') {
        text = text.split_inclusive('\n').map(|line| line.trim_start_matches('\u{feff}')).collect();
    }
    if let Some(rest) = text.trim_end_matches('\n').strip_suffix('\x1a') {
        text = rest.trim_end_matches('\x1a').to_owned().into();
    }
    Ok(text)
}

/// The number, from 1, of the line that holds byte `offset`, whatever the line ends.
pub(crate) fn line_at(bytes: &[u8], offset: usize) -> usize {
    let ends_line = |&(at, &byte): &(usize, &u8)| byte == b'\n' || (byte == b'\r' && bytes.get(at + 1) != Some(&b'\n'));
    1 + bytes.iter().take(offset).enumerate().filter(ends_line).count()
}

fn utf8(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    str::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
        format!("line {}: the text is not UTF-8; save the file as UTF-8", line_at(bytes, error.valid_up_to()))
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, String> {
    let (units, rest) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest, "UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Cow<'_, str>, String> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest, "UTF-32")
}

fn collect(chars: impl Iterator<Item = Option<char>>, rest: &[u8], name: &str) -> Result<Cow<'static, str>, String> {
    let mut text = String::new();
    for c in chars.chain(rest.first().map(|_| None)) {
        text.push(c.ok_or_else(|| {
            let line = line_at(text.as_bytes(), text.len());
            format!("line {line}: the {name} text is damaged or cut short; save the file again as UTF-8")
        })?);
    }
    Ok(text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encodings(text: &str) -> Vec<Vec<u8>> {
        let marked = format!("\u{feff}{text}");
        vec![
            text.into(),
            marked.clone().into(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            marked.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ]
    }

    #[test]
    fn every_unicode_encoding_and_line_end_gives_the_same_text() {
        let alphabet: Vec<char> = "ab =\"\n\téж一上😀".chars().collect();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut text = String::from("name = 1\n");
            text.extend((0..rng.usize(..40)).filter_map(|_| rng.choice(&alphabet)));
            for end in ["\n", "\r\n", "\r"] {
                for bytes in encodings(&text.replace('\n', end)) {
                    assert_eq!(decode(&bytes).as_ref(), Ok(&text), "{bytes:?}");
                }
            }
        }
    }

    #[test]
    fn a_final_ctrl_z_and_the_marks_of_joined_files_are_dropped() {
        assert_eq!(decode(b"a\r\n\x1a").unwrap(), "a\n");
        assert_eq!(decode("\u{feff}\u{feff}a\n\u{feff}b\n".as_bytes()).unwrap(), "a\nb\n");
        assert_eq!(decode(b"").unwrap(), "");
    }

    #[test]
    fn what_is_not_unicode_text_is_refused_with_its_line() {
        assert!(decode(b"a\r\nb\rcaf\xe9\n").unwrap_err().starts_with("line 3: the text is not UTF-8"));
        assert!(decode(b"a = 1\nb\0 = 2\n").unwrap_err().starts_with("line 2: a NUL byte"));
        assert!(decode(b"\xff\xfea\0\n\0b").unwrap_err().starts_with("line 2: the UTF-16 text is damaged"));
        assert!(decode(b"\xff\xfe\0\xd8a\0").unwrap_err().starts_with("line 1: the UTF-16 text is damaged"));
    }

    #[test]
    fn any_bytes_give_clean_text_or_a_line_number() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..20_000 {
            let alphabet = b"\0\0a\r\n\x1a\xff\xfe\xef\xbb\xbf\xd8";
            let bytes: Vec<u8> = (0..rng.usize(..12)).filter_map(|_| rng.choice(*alphabet)).collect();
            match decode(&bytes) {
                Ok(text) => assert!(!text.contains(['\r', '\0'])),
                Err(message) => assert!(message.starts_with("line ")),
            }
        }
    }
}
