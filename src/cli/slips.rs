//! Mistakes on the command line that the parser's own message would not put right.

use clap::error::{ContextKind, ErrorKind};

use crate::model::Error;

/// Other tools' words for a command.
const SYNONYMS: [(&str, &[&str]); 6] = [
    ("kill", &["cancel", "stop", "abort", "scancel", "qdel"]),
    ("jobs", &["list", "ls", "ps", "queue", "squeue", "qstat"]),
    ("rm", &["delete", "remove", "del"]),
    ("retry", &["resubmit", "restart", "resume"]),
    ("results", &["collect", "export"]),
    ("logs", &["output", "tail", "cat"]),
];

pub(super) fn recognise(error: &clap::Error) -> Option<Error> {
    let context = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let usage = context(ContextKind::Usage);
    let word = match error.kind() {
        ErrorKind::InvalidSubcommand => {
            let word = context(ContextKind::InvalidSubcommand);
            let (command, _) = SYNONYMS.iter().find(|(_, others)| others.contains(&word.as_str()))?;
            return Some(Error::input(format!("unknown command `{word}`")).hint(format!("did you mean `{command}`?")));
        }
        ErrorKind::UnknownArgument => context(ContextKind::InvalidArg),
        ErrorKind::ValueValidation if context(ContextKind::InvalidArg).contains("ID") => {
            context(ContextKind::InvalidValue)
        }
        _ => return None,
    };
    let line: Vec<_> = std::env::args_os().map(|arg| arg.to_string_lossy().into_owned()).collect();
    let parameter = line.windows(3).find(|three| ["-p", "--param"].contains(&&*three[0]) && three[2] == word);
    let continues = |given: &str| given.ends_with([',', '=']) || !given.contains('=') || word.contains(['=', ',']);
    let hint = match parameter {
        _ if word.starts_with('-') && usage.contains("qsweep test") => {
            "`test` runs a job that exists: `qsweep add …`, then `qsweep test ID`".into()
        }
        _ if word.starts_with('-') => return None,
        Some(three) if continues(&three[1]) => {
            "each -p takes one word, with no spaces: -p NAME=a,b or -p NAME=1..3".into()
        }
        _ if parameter.is_some() || usage.contains("PROGRAM") => {
            format!("the program and its arguments go after two dashes: -- {word} …")
        }
        _ => return None,
    };
    Some(Error::input(format!("unexpected argument `{word}`")).hint(hint))
}
