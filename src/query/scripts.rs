//! The versions of the scripts that commands name, and the results that came from an earlier one.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use crate::{
    model::{
        Command, JobId, Ranges, Result, State,
        job::{InputFile, is_instance},
        words,
    },
    registry::{
        History, View,
        sweep::{Script, Sweep},
    },
};

const MAX_SCRIPT: u64 = 64 << 20;

/// Data files and outputs are named in commands too, so only what looks like code counts.
fn is_script(path: &Path, metadata: &fs::Metadata) -> bool {
    use std::os::unix::fs::PermissionsExt;
    const CODE: [&str; 16] =
        ["py", "r", "rmd", "sh", "bash", "jl", "m", "pl", "rb", "js", "lua", "do", "sas", "awk", "jar", "ipynb"];
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    metadata.is_file()
        && metadata.len() <= MAX_SCRIPT
        && (CODE.contains(&extension.as_str()) || metadata.permissions().mode() & 0o111 != 0)
}

/// The version of a script that is on disk now. It is read only if it differs from `known` in size or time.
fn on_disk(path: &Path, known: Option<&Script>, since: u32) -> Option<Script> {
    let stamp = InputFile::of(&fs::metadata(path).ok().filter(|metadata| is_script(path, metadata))?);
    let checksum = known.filter(|known| known.stamp == stamp).map(|known| known.checksum);
    let checksum = checksum.or_else(|| fs::read(path).ok().map(|bytes| crc32fast::hash(&bytes)))?;
    Some(Script { path: path.to_str()?.into(), stamp, checksum, since })
}

/// Notes the versions of the scripts that jobs will run from the submission `since` on.
pub(crate) fn note(sweep: &mut Sweep, workdir: &Path, since: u32) {
    for (_, command) in sweep.present_commands() {
        let is_system = |word: &&str| ["/usr/", "/bin/", "/sbin/"].iter().any(|dir| word.starts_with(dir));
        for word in
            command.words().into_iter().filter(|word| word.len() < 4096 && !word.contains("{{") && !is_system(word))
        {
            let path: PathBuf = workdir.join(word).components().collect();
            let known = sweep.scripts.iter().rfind(|script| Path::new(&script.path) == path);
            let new =
                on_disk(&path, known, since).filter(|now| known.is_none_or(|known| known.checksum != now.checksum));
            sweep.scripts.extend(new);
        }
    }
}

pub(crate) fn paths(sweep: &Sweep) -> BTreeSet<&Path> {
    sweep.scripts.iter().map(|script| Path::new(&script.path)).collect()
}

/// The done ones among `jobs` that were sent when the script was other than it is now.
fn sent_before_change(view: &View, sweep: &Sweep, path: &Path, jobs: &Ranges) -> Ranges {
    let versions: Vec<_> = sweep.scripts.iter().filter(|script| Path::new(&script.path) == path).collect();
    let Some(now) = on_disk(path, versions.last().copied(), 0) else { return Ranges::default() };
    let was_other = |submission| {
        versions.iter().rfind(|script| script.since <= submission).is_some_and(|then| then.checksum != now.checksum)
    };
    view.book.standings.select(jobs, |standing| standing.state == State::Done && was_other(standing.submission))
}

/// Whether the command of a job's last attempt names the script.
fn ran(history: &mut History<'_>, sweep: &Sweep, job: JobId, path: &Path) -> bool {
    let attempt = history.last(job).ok().flatten();
    let words = attempt.and_then(|attempt| sweep.commands.get(attempt.command as usize)).map(Command::words);
    words.into_iter().flatten().any(|word| Path::new(word).file_name() == path.file_name())
}

/// A line for each script that has changed since some of the sweep's results were made.
pub(crate) fn warnings(view: &View, sweep: &Sweep) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for path in paths(sweep) {
        let mut jobs = sent_before_change(view, sweep, path, &sweep.jobs);
        if sweep.commands.len() > 1 && !jobs.is_empty() {
            let mut history = view.history()?;
            let owes_it = |job: &JobId| {
                let maker = sweep.needs(*job).filter(|&needed| is_instance(needed));
                [*job].into_iter().chain(maker).any(|job| ran(&mut history, sweep, job, path))
            };
            jobs = jobs.iter().filter(owes_it).collect();
        }
        if !jobs.is_empty() {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let advice = format!("`qsweep submit --rerun --sweep {}` runs them again", words::quote(&sweep.name));
            lines.push(format!("{name} has changed since {} finished; {advice}", words::count(jobs.len(), "job")));
        }
    }
    Ok(lines)
}

/// Those of an experiment's instances whose problem has had its command edited or its script changed since.
pub(crate) fn outdated_instances(view: &View, sweep: &Sweep, instances: &Ranges) -> Result<Ranges> {
    let made = view.book.standings.in_state(instances, State::Done);
    let mut history = view.history()?;
    let mut outdated = Ranges::default();
    for job in made.iter() {
        let used = history.last(job)?.map(|attempt| attempt.command);
        if sweep.variants.iter().all(|variant| Some(variant.command) != used) {
            outdated.insert(job);
        }
    }
    for path in paths(sweep) {
        let earlier = sent_before_change(view, sweep, path, &made);
        earlier.iter().filter(|&job| ran(&mut history, sweep, job, path)).for_each(|job| outdated.insert(job));
    }
    Ok(outdated)
}
