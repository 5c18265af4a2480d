//! Keeps the head and the tail of what a job prints, in bounded memory, and finds its last line.

use std::collections::VecDeque;

use crate::model::units;

/// Of a stream over its limit, this much of the end is kept.
const TAIL: u64 = 64 * 1024;
/// A longer last line is no result.
pub(super) const MAX_LINE: usize = 1 << 20;

pub(super) struct Capture {
    /// Bytes that may still pass straight through.
    head: u64,
    tail_size: usize,
    tail: VecDeque<u8>,
    dropped: u64,
}

impl Capture {
    pub(super) fn new(limit: u64) -> Self {
        let tail_size = TAIL.min(limit / 2);
        Self { head: limit - tail_size, tail_size: tail_size as usize, tail: VecDeque::new(), dropped: 0 }
    }

    /// Returns the part to write now.
    pub(super) fn feed<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let (now, later) = bytes.split_at(self.head.min(bytes.len() as u64) as usize);
        self.head -= now.len() as u64;
        let kept = &later[later.len().saturating_sub(self.tail_size)..];
        let pushed_out = (self.tail.len() + kept.len()).saturating_sub(self.tail_size);
        self.tail.drain(..pushed_out);
        self.tail.extend(kept);
        self.dropped += (pushed_out + later.len() - kept.len()) as u64;
        now
    }

    /// What has been held back, after a note on what is missing.
    pub(super) fn take_tail(&mut self) -> Vec<u8> {
        let note = match std::mem::take(&mut self.dropped) {
            0 => String::new(),
            dropped => format!("\n[qsweep: {} of output left out here; see `log_limit`]\n", units::size(dropped)),
        };
        note.bytes().chain(self.tail.drain(..)).collect()
    }
}

#[derive(Default)]
pub(super) struct LastLine {
    last: Vec<u8>,
    partial: Vec<u8>,
}

fn is_blank(line: &[u8]) -> bool {
    line.iter().all(u8::is_ascii_whitespace)
}

impl LastLine {
    fn extend(&mut self, bytes: &[u8]) {
        self.partial.extend(&bytes[..bytes.len().min(MAX_LINE + 1 - self.partial.len())]);
    }

    fn close(&mut self) {
        if !is_blank(&self.partial) {
            std::mem::swap(&mut self.last, &mut self.partial);
        }
        self.partial.clear();
    }

    pub(super) fn feed(&mut self, bytes: &[u8]) {
        let Some(first) = bytes.iter().position(|&byte| byte == b'\n') else { return self.extend(bytes) };
        self.extend(&bytes[..first]);
        self.close();
        let mut lines = bytes[first + 1..].rsplit(|&byte| byte == b'\n');
        let open = lines.next().unwrap_or_default();
        self.extend(lines.find(|line| !is_blank(line)).unwrap_or_default());
        self.close();
        self.extend(open);
    }

    /// `None` if it is too long.
    pub(super) fn finish(&mut self) -> Option<Vec<u8>> {
        self.close();
        let mut line = std::mem::take(&mut self.last);
        let fits = line.len() <= MAX_LINE;
        line.pop_if(|byte| *byte == b'\r');
        fits.then_some(line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn however_output_is_cut_up_the_same_head_tail_and_last_line_are_kept() {
        let mut rng = fastrand::Rng::with_seed(6);
        for _ in 0..5000 {
            let text: Vec<u8> = (0..rng.usize(..60)).map(|_| rng.choice(*b"ab \n\n").unwrap()).collect();
            let mut capture = Capture::new(20);
            let mut last = LastLine::default();
            let mut kept = Vec::new();
            for piece in text.chunks(rng.usize(1..25)) {
                kept.extend(capture.feed(piece));
                last.feed(piece);
            }
            kept.extend(capture.take_tail());
            if text.len() <= 20 {
                assert_eq!(kept, text);
            } else {
                assert!(kept.starts_with(&text[..10]) && kept.ends_with(&text[text.len() - 10..]));
                assert!(
                    String::from_utf8(kept)
                        .unwrap()
                        .contains(&format!(" {} bytes of output left out", text.len() - 20))
                );
            }
            let expected = text.rsplit(|&byte| byte == b'\n').find(|line| !is_blank(line)).unwrap_or_default();
            assert_eq!(last.finish().unwrap(), expected);
        }
    }
}
