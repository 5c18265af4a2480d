//! Turns `--shell` text with holes into a bash script in which the values stay data.
//!
//! A value never enters the script. It is passed as an argument, and its hole becomes a reference to a variable,
//! quoted to fit whatever surrounds it. So misjudging a quote could split a value but never run it. Arithmetic is the
//! exception: there bash evaluates what a variable holds, and the hole is marked as needing an integer.

mod command;
mod expansion;
mod heredoc;
mod lexer;
#[cfg(test)]
mod tests;
mod word;

use lexer::{HOLE, Lexer, VARIABLE};

/// To be run as `bash -c TEXT bash VALUE…`, with a value for each hole.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Script {
    pub(crate) text: String,
    /// For each hole, whether bash evaluates it as arithmetic. Only an integer is safe there.
    pub(crate) integer: Vec<bool>,
}

/// Compiles the text that has a hole between each of `literals` and the next.
pub(crate) fn compile(literals: &[&str]) -> Result<Script, String> {
    if literals.iter().any(|literal| literal.contains(HOLE)) {
        return Err("the shell text holds a NUL byte, which bash cannot be given; remove it".to_owned());
    }
    let source = literals.join(&HOLE.to_string());
    if literals.len() < 2 {
        return Ok(Script { text: source, integer: Vec::new() });
    }
    // An exported function runs in another shell, where only exported variables exist.
    let mut text = String::from(if source.contains("export -f") { "export " } else { "" });
    let mut lexer = Lexer::new(source);
    lexer.commands(false)?;
    let assignments: Vec<_> = (1..literals.len()).map(|n| format!("{VARIABLE}{}=\"${{{n}}}\"", n - 1)).collect();
    text.push_str(&assignments.join(" "));
    // No line break is added, so that bash's line numbers are the user's.
    text.push_str("; set --; ");
    if lexer.fills_replacement {
        text.push_str("shopt -u patsub_replacement 2>/dev/null || :; ");
    }
    text.push_str(&lexer.out);
    Ok(Script { text, integer: lexer.integer })
}
