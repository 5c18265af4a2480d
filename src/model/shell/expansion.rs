//! What starts with `$` or a backtick, and arithmetic.

use std::mem;

use super::{
    lexer::{HOLE, Lexer, Step, is_name_char},
    word::Quoting,
};

impl Lexer {
    pub(super) fn dollar(&mut self, quoting: Quoting) -> Step {
        if self.eat("$((") {
            self.double_parentheses()
        } else if self.eat("$(") {
            self.substitution()
        } else if self.eat("$[") {
            self.arithmetic('[', ']')
        } else if self.eat("${") {
            self.parameter(quoting)
        } else {
            if !self.eat("$$") {
                self.skip();
                // A dollar sign before a value is only a dollar sign.
                let before_hole = self.rest().strip_prefix('\\').unwrap_or(self.rest()).starts_with(HOLE);
                self.out.push_str(if before_hole { "\\$" } else { "$" });
            }
            Ok(())
        }
    }

    /// The rest of `$( )`, `<( )` or `>( )`.
    pub(super) fn substitution(&mut self) -> Step {
        let direct = self.direct.len();
        let waiting = mem::take(&mut self.heredocs);
        self.nested(|lexer| lexer.commands(true))?;
        self.heredocs.splice(..0, waiting);
        self.direct.truncate(direct);
        Ok(())
    }

    /// Bash takes a level of backslashes off the text between backticks before it reads that as commands.
    pub(super) fn backticks(&mut self, quoting: Quoting) -> Step {
        let start = self.position();
        self.skip();
        let mut inner = String::new();
        loop {
            match (self.skip(), self.peek()) {
                (None, _) => return Err(self.unclosed(start, "`", "backtick")),
                (Some('`'), _) => break,
                (Some('\\'), Some('$' | '`' | '\\')) => inner.extend(self.skip()),
                (Some('\\'), Some('"')) if quoting == Quoting::Double => inner.extend(self.skip()),
                (Some(c), _) => inner.push(c),
            }
        }
        let text = if inner.contains(HOLE) {
            let direct = self.direct.len();
            let inner = self.piece(inner, start, |lexer| lexer.commands(false))?;
            self.direct.truncate(direct);
            format!("`{}`", inner.replace('\\', "\\\\").replace('`', "\\`"))
        } else {
            self.since(start).to_owned()
        };
        self.out.push_str(&text);
        Ok(())
    }

    /// The rest of `(( ))` or `$(( ))`.
    pub(super) fn double_parentheses(&mut self) -> Step {
        let start = self.position();
        self.arithmetic('(', ')')?;
        if self.eat(")") {
            return Ok(());
        }
        Err(self.error(start, "(( starts arithmetic but no )) ends it; for a subshell, write ( ( with a space"))
    }

    pub(super) fn subscript(&mut self) -> Step {
        if self.eat("[") { self.arithmetic('[', ']') } else { Ok(()) }
    }

    /// An expression, up to and including the `close` that matches an `open` already read.
    fn arithmetic(&mut self, open: char, close: char) -> Step {
        let (start, first) = (self.position(), self.direct.len());
        let mut depth = 1;
        while depth > 0 {
            let Some(c) = self.peek() else { return Err(self.unclosed(start, &open.to_string(), &close.to_string())) };
            depth += i32::from(c == open) - i32::from(c == close);
            match c {
                // The space keeps `x-HOLE` with a negative value from reading as `x--`.
                HOLE if self.since(start).ends_with(['-', '+']) => self.hole(" ", ""),
                // Old versions of bash do not remove quotes here, and an integer needs none.
                HOLE => self.hole("", ""),
                _ => self.part(Quoting::None)?,
            }
        }
        self.require_integers(first);
        Ok(())
    }

    /// The rest of `${ }`.
    fn parameter(&mut self, quoting: Quoting) -> Step {
        let start = self.position();
        let _prefix = self.eat("#") || self.eat("!");
        match self.peek() {
            Some('@' | '*' | '#' | '?' | '-' | '$' | '!') if self.position() == start => self.copy(),
            _ => self.copy_while(is_name_char),
        }
        self.subscript()?;
        if self.peek() == Some(HOLE) {
            return Err(self.error(start, "a value cannot be part of a variable's name in ${ }; use `case` to choose"));
        }
        if self.rest().strip_prefix(':').unwrap_or(self.rest()).starts_with(['-', '=', '?', '+']) {
            self.operand(quoting, &['}'])?;
        } else if self.eat(":") {
            return self.arithmetic('{', '}');
        } else if self.eat("//") || self.eat("/") {
            self.operand(Quoting::None, &['/', '}'])?;
            self.replacement(quoting)?;
        } else {
            // Quotes around the whole expansion do not make a pattern literal.
            self.operand(Quoting::None, &['}'])?;
        }
        if self.eat("}") { Ok(()) } else { Err(self.unclosed(start, "${", "}")) }
    }

    fn operand(&mut self, quoting: Quoting, ends: &[char]) -> Step {
        // In "${x:-'a}b'}" the single quotes are ordinary characters, and yet they hide the brace.
        let mut hidden = false;
        while let Some(c) = self.peek().filter(|c| hidden || !ends.contains(c)) {
            hidden ^= c == '\'' && quoting != Quoting::None;
            if c == '"' && !hidden { self.double_quoted()? } else { self.part(quoting)? }
        }
        Ok(())
    }

    fn replacement(&mut self, quoting: Quoting) -> Step {
        while let Some(c) = self.peek().filter(|&c| c != '}') {
            self.fills_replacement |= c == HOLE;
            if c == HOLE && quoting != Quoting::None {
                // Bash 4.2 would put quotes written here into the result.
                self.hole("", "");
            } else {
                self.part(Quoting::None)?;
            }
        }
        Ok(())
    }
}
