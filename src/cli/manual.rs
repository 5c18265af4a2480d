//! The hidden command `manual`: the man pages and `docs/commands.md`, both made from the help.

use std::{collections::BTreeMap, path::PathBuf};

use clap::{Arg, Command, CommandFactory};

use super::{Cli, Exit, console};
use crate::model::{Context, Result};

/// Print the reference of the commands as Markdown
#[derive(clap::Args)]
pub(super) struct Manual {
    /// Write man pages into this directory instead
    #[arg(long, value_name = "DIR")]
    man: Option<PathBuf>,
}

fn table(args: &[&Arg]) -> String {
    let row = |arg: &&Arg| {
        let value = arg
            .get_value_names()
            .filter(|_| arg.get_action().takes_values() && !arg.is_require_equals_set())
            .map(|names| names.join(" "))
            .unwrap_or_default();
        let flags = arg
            .get_short()
            .map(|short| format!("-{short},"))
            .into_iter()
            .chain(arg.get_long().map(|long| format!("--{long}")));
        let name = flags.chain(arg.is_last_set().then(|| "--".into())).chain([value]).collect::<Vec<_>>().join(" ");
        let choices: Vec<_> = arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
        let choices = if choices.is_empty() || !arg.get_action().takes_values() {
            String::new()
        } else {
            format!(". One of: {}", choices.join(", "))
        };
        let help = format!("{}{choices}", arg.get_help().map(ToString::to_string).unwrap_or_default());
        format!(
            "| `{}` | {} |\n",
            name.trim().replace('|', "\\|"),
            help.replace('|', "\\|").replace('<', "&lt;").replace('*', "\\*")
        )
    };
    format!("| | |\n|---|---|\n{}\n", args.iter().map(row).collect::<String>())
}

/// Flags that several commands share are listed once, at the end.
fn markdown(root: &Command) -> String {
    let mut text = String::from("# Commands\n\n<!-- Made from the help by `qsweep manual > docs/commands.md`. -->\n\n");
    let mut shared = BTreeMap::new();
    for command in root.get_subcommands().filter(|command| !command.is_hide_set() && command.get_name() != "help") {
        let about = command.get_long_about().or(command.get_about()).map(ToString::to_string).unwrap_or_default();
        text += &format!(
            "## qsweep {}\n\n{}\n\n",
            command.get_name(),
            about.replacen("\n\n", ".\n\n", 1) + if about.ends_with('.') { "" } else { "." }
        );
        let args = || command.get_arguments().filter(|arg| arg.get_id() != "help");
        let own: Vec<_> = args().filter(|arg| arg.get_help_heading().is_none()).collect();
        text += &if own.is_empty() { String::new() } else { table(&own) };
        let mut links = Vec::new();
        for heading in args().filter_map(Arg::get_help_heading) {
            shared.entry(heading).or_insert_with(|| {
                table(&args().filter(|arg| arg.get_help_heading() == Some(heading)).collect::<Vec<_>>())
            });
            let link = format!("[{}](#{})", heading.to_lowercase(), heading.to_lowercase().replace(' ', "-"));
            links.extend((!links.contains(&link) && heading != "Global options").then_some(link));
        }
        text += &if links.is_empty() {
            String::new()
        } else {
            format!("It also takes the flags under {}.\n\n", links.join(", "))
        };
        let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        for paragraph in examples.split("\n\n") {
            let (language, lines) = if paragraph.starts_with("Example") { ("sh", 1) } else { ("", 0) };
            text += &format!(
                "```{language}\n{}\n```\n\n",
                paragraph.lines().skip(lines).map(str::trim).collect::<Vec<_>>().join("\n")
            );
        }
    }
    shared
        .into_iter()
        .fold(text, |text, (heading, table)| format!("{text}## {heading}\n\n{table}"))
        .trim_end()
        .to_owned()
        + "\n"
}

impl Manual {
    pub(super) fn run(self) -> Result<Exit> {
        let mut root = Cli::command().disable_help_subcommand(true);
        root.build();
        match &self.man {
            Some(dir) => {
                std::fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(root, dir)).on("write in", dir)
            }
            None => console::print(markdown(&root)),
        }
        .map(|()| Exit::Success)
    }
}
