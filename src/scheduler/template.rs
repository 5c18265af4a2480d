//! Finds the template for a job script: one of the user's or the site's, else a built-in one.

use std::path::Path;

use crate::{
    config::{Kind, Settings, search},
    model::{Error, Result, words},
};

macro_rules! included {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../templates/", $name, ".j2")))),*] };
}

pub(super) const TEMPLATES: &[(&str, &str)] =
    included!("slurm", "sge", "lsf", "openlava", "torque", "pbspro", "plain", "body", "setup", "bsub", "pbs");

/// The templates that others include, each before those that it includes itself.
const PARTS: [&str; 4] = ["bsub", "pbs", "body", "setup"];

pub(crate) fn built_in(kind: Kind) -> &'static str {
    let find = |name: &str| TEMPLATES.iter().find(|(known, _)| *known == name).map(|(_, text)| *text);
    find(kind.name()).or_else(|| find("plain")).unwrap_or_default()
}

/// The template of that name, or of the scheduler of that name, from the search path or else built in.
pub(crate) fn named(name: &str) -> Result<(String, String)> {
    if let Some(path) = search::template(name)? {
        return Ok((path.display().to_string(), search::read_text(&path)?));
    }
    let file =
        if Kind::NAMES.contains(&name) && TEMPLATES.iter().all(|(known, _)| *known != name) { "plain" } else { name };
    let found =
        TEMPLATES.iter().find(|(known, _)| *known == file).map(|(_, text)| (format!("{file}.j2"), (*text).into()));
    found.ok_or_else(|| words::unknown("template", name, TEMPLATES.iter().map(|(name, _)| *name)))
}

/// Where the template in force comes from, and its text.
pub(crate) fn find(kind: Kind, settings: &Settings) -> Result<(String, String)> {
    let (origin, mut text) = match settings.template.as_deref() {
        Some(path) if path.contains(['/', '.']) || Path::new(path).is_file() => {
            (path.into(), search::read_text(path.as_ref())?)
        }
        name => named(name.unwrap_or(kind.name()))?,
    };
    // An order keeps one text, so parts that have been replaced are put in now.
    if PARTS.iter().try_fold(false, |found, part| Ok::<_, Error>(found || search::template(part)?.is_some()))? {
        for part in PARTS {
            let replacement = named(part)?.1;
            for quote in ['"', '\''] {
                let include = format!("{{% include {quote}{part}.j2{quote} %}}");
                text = text.replace(&format!("{include}\n"), &include).replace(&include, &replacement);
            }
        }
    }
    Ok((origin, text))
}
