//! The name of a sweep, and the names that its command may use.

use std::{collections::BTreeSet, path::Path};

use super::Definition;
use crate::{
    model::{
        Command, Error, Result, State,
        command::{JOB_NAMES, Launcher},
        error::refuse,
        words,
    },
    query::{Depth, Rows, chain, row::sample},
    registry::{
        Book, View,
        sweep::{Feed, Sweep},
    },
};

/// Names that Jinja or qsweep would read as something else.
pub(super) const RESERVED: [&str; 14] =
    ["job", "and", "or", "not", "if", "else", "in", "is", "true", "false", "none", "True", "False", "None"];

/// `train-3f2a1b`: the script or program, and a checksum that tells its command lines apart.
fn from_command(command: &Command, upstream: &str) -> String {
    let words = command.words();
    let is_script = |word: &&&str| {
        !word.starts_with('-')
            && !word.contains(['{', ' '])
            && word.rsplit_once('.').is_some_and(|(_, end)| end.len() <= 3 && end.starts_with(char::is_alphabetic))
    };
    let is_interpreter = |word: &&str| {
        ["python", "Rscript", "bash", "sh", "julia", "perl", "node", "ruby"].iter().any(|name| {
            word.rsplit('/')
                .next()
                .is_some_and(|program| program.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.') == *name)
        })
    };
    let main = words
        .first()
        .filter(|first| !is_interpreter(first))
        .or_else(|| words.iter().skip(1).take(3).find(is_script))
        .or(words.first());
    let stem = main.and_then(|word| Path::new(word).file_stem()?.to_str()).unwrap_or_default();
    let stem: String = stem.chars().take_while(|c| c.is_alphanumeric() || "-_".contains(*c)).take(24).collect();
    let text = match command {
        Command::Args(args) => args.join("\0"),
        other => format!("\0{other}"),
    };
    let checksum = crc32fast::hash(format!("{text}\0\0{upstream}").as_bytes());
    format!("{}-{:06x}", if stem.is_empty() { "sweep" } else { &stem }, checksum >> 8)
}

pub(super) fn sweep_name(book: &Book, definition: &Definition) -> Result<String> {
    let upstream = definition.upstream.as_ref().map_or("", |(name, _)| name);
    let name = match (&definition.name, &definition.command) {
        (Some(name), _) => name.clone(),
        (None, None | Some(Command::Lines)) => definition.fallback_name.clone(),
        (None, Some(command)) => {
            // A sweep that was named after its first command is found by its edited one too.
            let was_edited_to = |sweep: &&Sweep| {
                sweep.commands.first().is_some_and(|first| from_command(first, upstream) == sweep.name)
                    && sweep.present_commands().first().is_some_and(|(_, present)| present == command)
            };
            book.sweeps
                .values()
                .find(was_edited_to)
                .map_or_else(|| from_command(command, upstream), |sweep| sweep.name.clone())
        }
    };
    if name.trim().is_empty() || name.len() > 200 || name.contains(char::is_control) {
        refuse!("{name:?} is not a name for a sweep: it needs 1 to 200 characters and no control character");
    }
    Ok(name)
}

/// The names that come from upstream. `None` while the upstream jobs' results are not known.
fn from_upstream(view: &View, sweep: &Sweep) -> Result<Option<Vec<String>>> {
    let (Some(Feed::Each), Some(upstream)) = (sweep.feed(), chain::upstream(&view.book, sweep)) else {
        return Ok(Some(sweep.dependency.iter().map(|_| "upstream.results".into()).collect()));
    };
    let done = view.book.standings.in_state(&upstream.jobs, State::Done);
    let mut rows = Rows::new(view)?;
    let mut names = BTreeSet::from_iter(upstream.names.iter().cloned().chain(["upstream.dir".into()]));
    for job in sample(&done, 1024).iter() {
        for (key, _) in rows.get(job, Depth::Result)?.results() {
            names.extend([key.clone(), format!("result.{key}")]);
        }
    }
    Ok((!done.is_empty()).then(|| names.into_iter().collect()))
}

/// Refuses a name in a command that will have no value. `known` are the parameters and the `instance.*` names.
pub(super) fn check_command(view: &View, sweep: &Sweep, launcher: &Launcher, known: &[&str]) -> Result<()> {
    let used = launcher
        .expressions()
        .filter(|expression| !expression.has_fallback())
        .flat_map(|expression| expression.names());
    let mut unknown = used.filter(|name| !known.contains(name) && !JOB_NAMES.contains(name)).peekable();
    if unknown.peek().is_none() {
        return Ok(());
    }
    let inherited = from_upstream(view, sweep)?;
    let is_own = |name: &str| {
        ["job.", "instance.", "upstream."].iter().any(|prefix| name.starts_with(prefix)) && name != "upstream.dir"
    };
    let Some(name) =
        unknown.find(|name| inherited.as_ref().map_or(is_own(name), |names| !names.iter().any(|other| other == name)))
    else {
        return Ok(());
    };
    let error = words::unknown(
        "name",
        name,
        known.iter().copied().chain(inherited.iter().flatten().map(String::as_str)).chain(JOB_NAMES),
    );
    let error: Error = match name.split_once('.') {
        Some(("upstream", _)) => error.hint("{{upstream.results}} needs --after, and {{upstream.dir}} needs --each"),
        Some(("instance", _)) => {
            error.hint("a problem gives instance.seed; instance.path with a command or data; instance.data with data")
        }
        _ => error,
    };
    Err(error.at("the command"))
}

/// A warning if the command never uses a parameter, and has what another tool would take for it.
pub(super) fn stray_reference(launcher: &Launcher, parameters: &[&str]) -> Option<String> {
    let text = launcher
        .patterns()
        .iter()
        .flat_map(|pattern| &pattern.literals)
        .fold(String::new(), |all, piece| all + piece + " ");
    let has_word = |word: &String| {
        let ends_there =
            |(at, _): &(usize, &str)| !text[at + word.len()..].starts_with(|c: char| c.is_alphanumeric() || c == '_');
        text.match_indices(word).any(|found| word.ends_with('}') || ends_there(&found))
    };
    parameters.iter().filter(|name| !launcher.uses(name)).find_map(|name| {
        // The text may set a variable of that name itself.
        let is_its_own =
            [format!("{name}="), format!("for {name} "), "read ".into()].iter().any(|sets| text.contains(sets));
        let found = [format!("${{{name}}}"), format!("{{{name}}}"), format!("${name}")];
        let found = found.into_iter().find(has_word).filter(|form| !(is_its_own && form.starts_with('$')))?;
        Some(format!("the command has {found}, which is not the parameter `{name}`; that is written {{{{{name}}}}}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_shows_the_script_and_never_changes() {
        let name = |line: &str| from_command(&Command::Args(line.split(' ').map(String::from).collect()), "");
        assert_eq!(name("python3 -u src/train.py --lr {{lr}}"), "train-429517");
        assert!(name("./pi {{n}} out.csv").starts_with("pi-") && name("{{program}}").starts_with("sweep-"));
        assert_ne!(name("echo a"), name("echo b"));
    }
}
