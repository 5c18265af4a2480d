//! Words, and the quotes within them.

use super::lexer::{HOLE, Lexer, Step, is_name_char, is_separator, split_name};

/// What surrounds the text being read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quoting {
    None,
    Double,
    Heredoc,
}

/// Where a word stands, as far as that changes how bash reads it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Argument,
    /// Before a command or after `declare`, where `a[i]=x` assigns.
    Assignment,
    /// Within `a=( )`, where `[i]=x` assigns.
    Element,
    /// After `=~`, where `|` and parentheses belong to the word.
    Regex,
}

impl Lexer {
    pub(super) fn word(&mut self, place: Place) -> Step {
        let start = self.position();
        let (name, after) = split_name(self.rest());
        let assigns = place == if name.is_empty() { Place::Element } else { Place::Assignment };
        if assigns && is_assigned_subscript(after) {
            self.copy_while(is_name_char);
            self.subscript()?;
        }
        let mut groups = 0;
        while let Some(c) = self.peek() {
            let so_far = self.since(start);
            // A `!(` that starts a command negates a subshell; elsewhere it is a pattern like `@(a|b)`.
            let is_pattern = so_far.ends_with(['?', '*', '+', '@', '!']) && (so_far, place) != ("!", Place::Assignment);
            match c {
                '(' if groups > 0 || is_pattern || place == Place::Regex => groups += 1,
                '(' if so_far.ends_with('=') => {
                    self.nested(Self::elements)?;
                    continue;
                }
                ')' if groups > 0 => groups -= 1,
                '|' if place == Place::Regex => {}
                '{' if is_range_with_hole(self.rest()) => {
                    let message = "bash expands {a..b} before it knows any value; write $(seq 1 {{n}}) instead";
                    return Err(self.error(self.position(), message));
                }
                _ if groups == 0 && is_separator(c) => break,
                _ => {}
            }
            self.part(Quoting::None)?;
        }
        Ok(())
    }

    /// The `( )` of an array assignment.
    fn elements(&mut self) -> Step {
        let start = self.position();
        self.copy();
        while !self.eat(")") {
            match self.peek() {
                None => return Err(self.unclosed(start, "(", ")")),
                Some('#') => self.comment(),
                Some(c) if is_separator(c) => {
                    if self.eat("<(") || self.eat(">(") {
                        self.substitution()?
                    } else {
                        self.copy()
                    }
                }
                Some(_) if self.eat("\\\n") => {}
                Some(_) => self.word(Place::Element)?,
            }
        }
        Ok(())
    }

    pub(super) fn comment(&mut self) {
        while let Some(c) = self.peek().filter(|&c| c != '\n') {
            if c == HOLE { self.hole("", "") } else { self.copy() }
        }
    }

    /// Reads one character, or the whole escape, quotation or expansion that it starts.
    pub(super) fn part(&mut self, quoting: Quoting) -> Step {
        let unquoted = quoting == Quoting::None;
        match self.peek() {
            Some(HOLE) if unquoted => self.hole("\"", "\""),
            Some(HOLE) => self.hole("", ""),
            Some('\\') => self.backslash(!unquoted),
            Some('$') if unquoted && self.eat("$'") => self.single_quoted(true)?,
            Some('$') => self.nested(|lexer| lexer.dollar(quoting))?,
            Some('`') => self.backticks(quoting)?,
            Some('\'') if unquoted && self.eat("'") => self.single_quoted(false)?,
            Some('"') if unquoted => self.double_quoted()?,
            _ => self.copy(),
        }
        Ok(())
    }

    /// Before a hole a backslash does what it would before an ordinary character: within quotes it stays, and
    /// outside them it goes.
    fn backslash(&mut self, quoted: bool) {
        self.skip();
        if self.peek() != Some(HOLE) {
            self.out.push('\\');
            self.copy();
        } else if quoted {
            self.out.push_str("\\\\");
        }
    }

    /// The rest of `'…'`, or of `$'…'` if it has `escapes`.
    fn single_quoted(&mut self, escapes: bool) -> Step {
        let start = self.position();
        while !self.eat("'") {
            match self.peek() {
                None => return Err(self.unclosed(start, "'", "quote")),
                Some(HOLE) => self.hole("'\"", if escapes { "\"$'" } else { "\"'" }),
                Some('\\') if escapes => self.backslash(true),
                Some(_) => self.copy(),
            }
        }
        Ok(())
    }

    pub(super) fn double_quoted(&mut self) -> Step {
        let start = self.position();
        self.copy();
        while !self.eat("\"") {
            if self.peek().is_none() {
                return Err(self.unclosed(start, "\"", "quote"));
            }
            self.part(Quoting::Double)?;
        }
        Ok(())
    }
}

/// Whether `text` starts with `[…]=` or `[…]+=`.
fn is_assigned_subscript(text: &str) -> bool {
    let Some(inside) = text.strip_prefix('[') else { return false };
    let mut depth = 1;
    let closes = |c| {
        depth += i32::from(c == '[') - i32::from(c == ']');
        depth == 0
    };
    inside.split_once(closes).is_some_and(|(_, after)| after.starts_with('=') || after.starts_with("+="))
}

/// Whether `text` starts with something like `{1..HOLE}`.
fn is_range_with_hole(text: &str) -> bool {
    let inside = text.strip_prefix('{').unwrap_or(text);
    let end = inside.find(|c: char| !(c.is_ascii_alphanumeric() || c == HOLE || "+-.\"'".contains(c)));
    let (range, after) = inside.split_at(end.unwrap_or(inside.len()));
    after.starts_with('}') && range.contains("..") && range.contains(HOLE)
}
