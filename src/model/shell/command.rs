//! Lists of commands: enough of bash's grammar to find where `$( )` ends and which words are arithmetic.

use super::{
    lexer::{HOLE, Lexer, Step, is_separator, split_name},
    word::Place,
};

const COMPARISONS: [&str; 6] = ["-eq", "-ne", "-lt", "-le", "-gt", "-ge"];
/// Words after which a command can still start.
const PREFIXES: [&str; 14] =
    ["if", "then", "elif", "else", "while", "until", "do", "!", "{", "time", "-p", "coproc", "command", "builtin"];

/// What the next word is.
#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Command,
    Argument,
    FunctionName,
    CaseSubject,
    CaseIn,
    CasePattern,
    /// An argument of `let`.
    Expression,
    /// An argument of `unset`.
    Variable,
    /// An argument of `declare` or its kin, given the flags so far.
    Declaration {
        integer: bool,
        array: bool,
    },
    /// A word within `[[ ]]`.
    Condition,
}

#[derive(Default)]
struct Word {
    /// As in the source, with its quotes and holes.
    text: String,
    position: usize,
    /// Where its holes start in `Lexer::direct`.
    first_hole: usize,
}

impl Lexer {
    /// Reads to the end of the text or, if `enclosed`, through the `)` that closes a substitution.
    pub(super) fn commands(&mut self, enclosed: bool) -> Step {
        let start = self.position();
        let mut expect = Expect::Command;
        let mut previous = Word::default();
        let mut subshells = 0_usize;
        while let Some(c) = self.peek() {
            let is_regex = expect == Expect::Condition && previous.text == "=~";
            if c == ' ' || c == '\t' {
                self.copy();
            } else if self.eat("\\\n") {
                continue;
            } else if c == '#' {
                self.comment();
            } else if self.eat("\n") {
                self.heredoc_bodies()?;
                if !matches!(expect, Expect::CaseIn | Expect::CasePattern | Expect::Condition) {
                    expect = Expect::Command;
                }
            } else if !is_separator(c) || (is_regex && c == '(') {
                let word = self.next_word(match expect {
                    Expect::Command | Expect::Declaration { .. } => Place::Assignment,
                    _ if is_regex => Place::Regex,
                    _ => Place::Argument,
                })?;
                expect = self.after(&word, &previous, expect)?;
                previous = word;
            } else if self.eat("<(") || self.eat(">(") {
                self.substitution()?;
            } else if matches!(expect, Expect::Condition | Expect::CasePattern) {
                self.copy();
                if c == ')' && expect == Expect::CasePattern {
                    expect = Expect::Command;
                }
            } else if self.eat(";;") || self.eat(";&") {
                expect = Expect::CasePattern;
            } else if self.eat("((") {
                self.double_parentheses()?;
                expect = Expect::Command;
            } else if c == '<' || c == '>' || self.eat("&>") {
                self.redirection()?;
            } else {
                self.copy();
                match c {
                    ')' if enclosed && subshells == 0 => return Ok(()),
                    ')' => subshells = subshells.saturating_sub(1),
                    '(' => subshells += 1,
                    _ => {}
                }
                expect = Expect::Command;
            }
        }
        if enclosed { Err(self.unclosed(start, "(", ")")) } else { Ok(()) }
    }

    fn next_word(&mut self, place: Place) -> Result<Word, String> {
        let (position, first_hole) = (self.position(), self.direct.len());
        self.word(place)?;
        Ok(Word { text: self.since(position).to_owned(), position, first_hole })
    }

    /// A redirection and its target, which can stand anywhere in a command without changing what comes next.
    fn redirection(&mut self) -> Step {
        if !self.rest().starts_with("<<<") && self.eat("<<") {
            return self.heredoc_delimiter();
        }
        let _operator = ["<<<", ">>", ">&", ">|", "<&", "<>", "<", ">"].iter().any(|operator| self.eat(operator));
        self.copy_while(|c| c == ' ' || c == '\t');
        self.word(Place::Argument)
    }

    /// Marks the holes that `word` shows to be arithmetic, and says what follows it.
    fn after(&mut self, word: &Word, previous: &Word, expect: Expect) -> Result<Expect, String> {
        let text = word.text.as_str();
        Ok(match expect {
            Expect::Command => self.after_first(word),
            Expect::FunctionName => Expect::Command,
            Expect::CaseSubject => Expect::CaseIn,
            Expect::CaseIn => Expect::CasePattern,
            Expect::CasePattern if text == "esac" => Expect::Command,
            Expect::Condition if text == "]]" => Expect::Command,
            Expect::Condition => {
                if COMPARISONS.contains(&text) {
                    self.require_integers(previous.first_hole);
                } else if COMPARISONS.contains(&previous.text.as_str()) {
                    self.require_integers(word.first_hole);
                } else if previous.text == "-v" {
                    self.variable(word, text)?;
                }
                expect
            }
            Expect::Expression => {
                self.require_integers(word.first_hole);
                expect
            }
            Expect::Variable => self.variable(word, text).map(|()| expect)?,
            Expect::Declaration { integer, array } if text.starts_with('-') && !text.contains(HOLE) => {
                Expect::Declaration {
                    integer: integer || text.contains('i'),
                    array: array || text.contains(['a', 'A']),
                }
            }
            Expect::Declaration { integer, array } => self.declaration(word, integer, array).map(|()| expect)?,
            Expect::Argument | Expect::CasePattern => expect,
        })
    }

    fn after_first(&mut self, word: &Word) -> Expect {
        let (name, rest) = split_name(&word.text);
        match word.text.as_str() {
            "case" => Expect::CaseSubject,
            "function" => Expect::FunctionName,
            "[[" => Expect::Condition,
            "let" => Expect::Expression,
            "unset" => Expect::Variable,
            "declare" | "typeset" | "local" => Expect::Declaration { integer: false, array: false },
            text if PREFIXES.contains(&text) => Expect::Command,
            // The 2 of `2>file`.
            _ if rest.is_empty() && name.parse::<u8>().is_ok() => Expect::Command,
            _ if !name.is_empty() && rest.starts_with(['=', '+', '[']) && rest.contains('=') => {
                if self.integer_names.contains(name) {
                    self.require_integers(word.first_hole);
                }
                Expect::Command
            }
            _ => Expect::Argument,
        }
    }

    fn declaration(&mut self, word: &Word, integer: bool, array: bool) -> Step {
        let (target, value) = word.text.split_once('=').unwrap_or((&word.text, ""));
        let (name, _) = split_name(target.trim_start_matches(['"', '\'']));
        // An unquoted subscript was marked as it was read.
        if !split_name(target).1.starts_with('[') {
            self.variable(word, target)?;
        }
        if integer {
            self.integer_names.insert(name.to_owned());
        }
        if self.integer_names.contains(name) {
            self.require_integers(word.first_hole);
        } else if array && value.contains(HOLE) && !value.starts_with('(') {
            let message = "bash would read the value as an array's source code; write name=( {{value}} ) instead";
            return Err(self.error(word.position, message));
        }
        Ok(())
    }

    /// Checks a `target` that bash takes for a variable: a value such as `a[$(x)]` would be run there.
    fn variable(&mut self, word: &Word, target: &str) -> Step {
        let (name, subscript) = target.split_once('[').unwrap_or((target, ""));
        if name.contains(HOLE) {
            let message = "a value cannot name a variable here, as bash would evaluate it; use `export` or `printenv`";
            return Err(self.error(word.position, message));
        }
        if subscript.contains(HOLE) {
            self.require_integers(word.first_hole);
        }
        Ok(())
    }
}
