//! The text of a table that may be in a Windows code page.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, WINDOWS_1252};

use super::quote;
use crate::config::text;

/// Icelandic's letters and the rarer ones are left out: their bytes are common letters in other code pages.
const WESTERN_LETTERS: &str = "àáâãäåæçèéêëìíîïñòóôõöøœùúûüßÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜ";

pub(super) fn decode<'a>(
    bytes: &'a [u8],
    label: Option<&str>,
    notes: &mut Vec<String>,
) -> Result<Cow<'a, str>, String> {
    let given = label.map(by_label).transpose()?;
    let text = match (text::marked(bytes), given) {
        (Some(text), _) => text?,
        (None, Some(encoding)) => strictly(bytes, encoding)?.into(),
        (None, None) => text::unmarked_utf16(bytes).unwrap_or_else(|| guess(bytes, notes))?,
    };
    text::normalize(text)
}

/// Takes the web's names for encodings, and Python's where they differ.
fn by_label(label: &str) -> Result<&'static Encoding, String> {
    let squeezed = label.to_ascii_lowercase().replace(['-', '_', ' '], "");
    let known = match squeezed.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "cp874" => "windows-874",
        "macroman" => "macintosh",
        "utf8sig" => "utf-8",
        "utf16" | "utf16le" => "utf-16le",
        "utf16be" => "utf-16be",
        other => other,
    };
    [label, known].iter().find_map(|name| Encoding::for_label_no_replacement(name.as_bytes())).ok_or_else(|| {
        format!("unknown --encoding {}; give a name such as utf-8, windows-1252, shift_jis or gbk", quote(label))
    })
}

fn strictly(bytes: &[u8], encoding: &'static Encoding) -> Result<String, String> {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut text = String::with_capacity(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0));
    if decoder.decode_to_string_without_replacement(bytes, &mut text, true).0 == DecoderResult::InputEmpty {
        return Ok(text);
    }
    let line = text::line_at(text.as_bytes(), text.len());
    Err(format!("line {line}: the text is not {}; check --encoding, or save the file as UTF-8", encoding.name()))
}

fn guess<'a>(bytes: &'a [u8], notes: &mut Vec<String>) -> Result<Cow<'a, str>, String> {
    let offset = match str::from_utf8(bytes) {
        Ok(text) => return Ok(text.into()),
        Err(error) => error.valid_up_to(),
    };
    let line = text::line_at(bytes, offset);
    let (text, _) = WINDOWS_1252.decode_without_bom_handling(bytes);
    if text.contains('\0') {
        // Left to be refused as a binary file, which is the more useful message.
        return Ok(text);
    }
    let partly_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let mut words = text.split(|c: char| c.is_ascii() && !c.is_ascii_alphabetic()).filter(|word| !word.is_ascii());
    if !partly_utf8
        && words.clone().all(is_western)
        && let Some(word) = words.next()
    {
        notes.push(format!(
            "line {line} is not UTF-8, so the file was read as Windows-1252; if {} is wrong, give --encoding",
            quote(word)
        ));
        return Ok(text);
    }
    Err(format!(
        "line {line}: the text is not UTF-8 and its encoding cannot be told; save the file as UTF-8, or give \
         --encoding (such as windows-1252, windows-1250, windows-1251, macintosh, shift_jis or gbk)"
    ))
}

/// Whether a word read as Windows-1252 looks like a Western language. Other code pages give long runs of accents,
/// or symbols where letters belong.
fn is_western(word: &str) -> bool {
    let is_letter = |c: char| c.is_ascii_alphabetic() || WESTERN_LETTERS.contains(c);
    let chars: Vec<char> = [' '].into_iter().chain(word.chars()).chain([' ']).collect();
    chars.windows(3).all(|window| {
        let &[before, c, after] = window else { return true };
        match c {
            _ if c.is_ascii() => true,
            _ if is_letter(c) => {
                let accents = [before, after].iter().filter(|&&c| WESTERN_LETTERS.contains(c)).count();
                accents == 0 || (accents == 1 && word.contains(|c: char| c.is_ascii_alphabetic()))
            }
            '’' | '–' | '—' | '·' | '×' | '\u{a0}' => true,
            'µ' | '¿' | '¡' | '„' => !is_letter(before) && after.is_ascii() || is_letter(after) && before == ' ',
            '³' => before == 'm' && after == ' ',
            '£' | '±' | '§' | '½' => before == ' ' && after == ' ',
            _ => "°€²ºª«»‘“”…•©®™".contains(c) && (before == ' ' || after == ' '),
        }
    })
}
