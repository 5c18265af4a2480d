//! The cursor that copies shell text to the script, and what it knows about the holes that it has passed.

use std::{collections::HashSet, mem};

use super::heredoc::Heredoc;

/// Stands for a hole in the source. No script can hold it.
pub(super) const HOLE: char = '\0';
pub(super) const VARIABLE: &str = "__qsweep_";
const MAX_DEPTH: usize = 100;

pub(super) type Step = Result<(), String>;

#[derive(Default)]
pub(super) struct Lexer {
    source: String,
    at: usize,
    /// Lines before `source`, when it is a piece of the whole text.
    lines_before: usize,
    depth: usize,
    pub(super) out: String,
    pub(super) integer: Vec<bool>,
    /// The holes passed so far, less those in finished command substitutions: in `$(( $(wc -l < HOLE) ))` it is the
    /// command's output that is evaluated, not the hole.
    pub(super) direct: Vec<usize>,
    /// Here-documents whose bodies start on the next line.
    pub(super) heredocs: Vec<Heredoc>,
    /// Variables declared with `-i`, which evaluate whatever is assigned to them.
    pub(super) integer_names: HashSet<String>,
    /// Whether a hole is the replacement in `${x/a/HOLE}`, where bash 5.2 would expand a value's `&`.
    pub(super) fills_replacement: bool,
}

impl Lexer {
    pub(super) fn new(source: String) -> Self {
        Lexer { source, ..Lexer::default() }
    }

    pub(super) fn position(&self) -> usize {
        self.at
    }

    pub(super) fn since(&self, position: usize) -> &str {
        self.source.get(position..self.at).unwrap_or_default()
    }

    pub(super) fn rest(&self) -> &str {
        self.source.get(self.at..).unwrap_or_default()
    }

    pub(super) fn peek(&self) -> Option<char> {
        self.rest().chars().next()
    }

    /// Passes a character without copying it.
    pub(super) fn skip(&mut self) -> Option<char> {
        self.peek().inspect(|c| self.at += c.len_utf8())
    }

    pub(super) fn copy(&mut self) {
        let next = self.skip();
        self.out.extend(next);
    }

    /// Copies `text` if it comes next.
    pub(super) fn eat(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text);
        if found {
            self.at += text.len();
            self.out.push_str(text);
        }
        found
    }

    pub(super) fn copy_while(&mut self, wanted: impl Fn(char) -> bool) {
        while self.peek().is_some_and(&wanted) {
            self.copy();
        }
    }

    /// Replaces the hole that comes next by its variable, between `before` and `after`.
    pub(super) fn hole(&mut self, before: &str, after: &str) {
        let index = self.integer.len();
        self.skip();
        self.out.push_str(&format!("{before}${{{VARIABLE}{index}}}{after}"));
        self.integer.push(false);
        self.direct.push(index);
    }

    /// Marks as arithmetic the holes passed since `direct` had the length `first`.
    pub(super) fn require_integers(&mut self, first: usize) {
        for &hole in self.direct.iter().skip(first) {
            if let Some(integer) = self.integer.get_mut(hole) {
                *integer = true;
            }
        }
    }

    /// Runs `lex` one level down. Every recursion passes through here, which bounds the stack.
    pub(super) fn nested(&mut self, lex: impl FnOnce(&mut Self) -> Step) -> Step {
        if self.depth == MAX_DEPTH {
            return Err(self.error(self.at, "the shell text is nested too deeply; move it to a script"));
        }
        self.depth += 1;
        lex(self)?;
        self.depth -= 1;
        Ok(())
    }

    /// Translates `piece`, which bash cuts out at `position` before it looks inside, and returns the translation.
    pub(super) fn piece(
        &mut self,
        piece: String,
        position: usize,
        lex: impl FnOnce(&mut Self) -> Step,
    ) -> Result<String, String> {
        let lines_before = self.line(position) - 1;
        let outer = (
            mem::replace(&mut self.source, piece),
            mem::take(&mut self.at),
            mem::replace(&mut self.lines_before, lines_before),
            mem::take(&mut self.heredocs),
        );
        let out = mem::take(&mut self.out);
        self.nested(lex)?;
        (self.source, self.at, self.lines_before, self.heredocs) = outer;
        Ok(mem::replace(&mut self.out, out))
    }

    fn line(&self, position: usize) -> usize {
        self.lines_before + 1 + self.source.bytes().take(position).filter(|&byte| byte == b'\n').count()
    }

    pub(super) fn error(&self, position: usize, message: &str) -> String {
        format!("line {}: {message}", self.line(position))
    }

    pub(super) fn unclosed(&self, position: usize, opening: &str, closing: &str) -> String {
        self.error(position, &format!("the {opening} here is never closed; add the missing {closing}"))
    }
}

pub(super) fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// Whether `c` ends an unquoted word.
pub(super) fn is_separator(c: char) -> bool {
    " \t\n;&|()<>".contains(c)
}

/// Splits `text` after the variable name that it starts with, if any.
pub(super) fn split_name(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c| !is_name_char(c)).unwrap_or(text.len()))
}
