//! Here-documents.

use std::{mem, ops::Range};

use super::{
    lexer::{HOLE, Lexer, Step, is_separator},
    word::Quoting,
};

pub(super) struct Heredoc {
    delimiter: String,
    quoted: bool,
    strips_tabs: bool,
    /// Where the delimiter stands in the script, to be replaced if the body turns out to hold a hole.
    written: Range<usize>,
}

impl Lexer {
    /// What follows `<<`.
    pub(super) fn heredoc_delimiter(&mut self) -> Step {
        let strips_tabs = self.eat("-");
        self.copy_while(|c| c == ' ' || c == '\t');
        let (start, written) = (self.position(), self.out.len());
        let (mut delimiter, mut quote) = (String::new(), None);
        while let Some(c) = self.peek().filter(|&c| quote.is_some() || !is_separator(c)) {
            if self.rest().starts_with("\\\n") {
                break;
            }
            self.copy();
            match (c, quote) {
                ('\'' | '"', None) => quote = Some(c),
                _ if quote == Some(c) => quote = None,
                ('\\', None) => {
                    delimiter.extend(self.peek());
                    self.copy();
                }
                _ => delimiter.push(c),
            }
        }
        if delimiter.contains(HOLE) {
            return Err(self.error(start, "a value cannot be the delimiter after <<; to feed it to stdin, write <<<"));
        }
        if self.position() == start || delimiter.contains('\n') {
            return Err(self.error(start, "<< needs a delimiter on the same line, such as EOF"));
        }
        let quoted = self.since(start).contains(['\'', '"', '\\']);
        self.heredocs.push(Heredoc { delimiter, quoted, strips_tabs, written: written..self.out.len() });
        Ok(())
    }

    /// The bodies of the here-documents opened on the line that has just ended.
    pub(super) fn heredoc_bodies(&mut self) -> Step {
        let mut replaced = Vec::new();
        for heredoc in mem::take(&mut self.heredocs) {
            let start = self.position();
            let (mut body, mut last_line) = self.cut_body(&heredoc);
            if body.contains(HOLE) {
                if heredoc.quoted {
                    // Nothing expands under a quoted delimiter, so it gives way to a bare one over an escaped body.
                    body = body.replace('\\', "\\\\").replace('$', "\\$").replace('`', "\\`");
                    let mut bare = String::from("QSWEEP_END");
                    while body.contains(&bare) {
                        bare.push('_');
                    }
                    last_line = last_line.replacen(&heredoc.delimiter, &bare, 1);
                    replaced.push((heredoc.written, bare));
                }
                body = self.piece(body, start, Self::expanded_body)?;
            }
            self.out.extend([body, last_line]);
        }
        for (range, bare) in replaced.into_iter().rev() {
            self.out.replace_range(range, &bare);
        }
        Ok(())
    }

    fn expanded_body(&mut self) -> Step {
        while self.peek().is_some() {
            self.part(Quoting::Heredoc)?;
        }
        Ok(())
    }

    /// Passes the body and the line that ends it, and returns both. As in bash, the end of the text ends it too.
    fn cut_body(&mut self, heredoc: &Heredoc) -> (String, String) {
        let (mut body, mut continued) = (String::new(), false);
        while self.peek().is_some() {
            let start = self.position();
            while self.skip().is_some_and(|c| c != '\n') {}
            let line = self.since(start);
            let text = line.trim_end_matches('\n');
            let text = if heredoc.strips_tabs { text.trim_start_matches('\t') } else { text };
            if text == heredoc.delimiter && !continued {
                return (body, line.to_owned());
            }
            continued = !heredoc.quoted && text.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1;
            body.push_str(line);
        }
        (body, String::new())
    }
}
