//! What a user should know after the fact: a request that was far off, or a script that has changed.

use std::{fs, path::Path};

use super::{Rows, row::sample};
use crate::{
    model::{
        Command, Ranges, Reason, Result, State,
        job::InputFile,
        units::{self, GIB, MIB},
        words,
    },
    registry::{
        Book, View,
        sweep::{Script, Sweep},
    },
};

const GLANCE: u32 = 64;
const SAMPLE: u32 = 4096;
const MAX_SCRIPT: u64 = 64 << 20;
const HOUR: u64 = 3_600_000;

/// The most that a sweep's done jobs asked for and used.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Peaks {
    pub(crate) asked_bytes: Option<u64>,
    pub(crate) used_bytes: u64,
    pub(crate) asked_millis: Option<u64>,
    pub(crate) used_millis: u64,
}

impl Peaks {
    fn of(rows: &mut Rows<'_>, jobs: &Ranges) -> Self {
        let mut peaks = Self::default();
        for attempt in jobs.iter().filter_map(|job| rows.history.last(job).ok().flatten()) {
            let usage = attempt.usage.unwrap_or_default();
            peaks.asked_bytes = peaks.asked_bytes.max(attempt.asked.memory_bytes());
            peaks.asked_millis = peaks.asked_millis.max(attempt.asked.time);
            peaks.used_bytes = peaks.used_bytes.max(usage.peak_bytes());
            peaks.used_millis = peaks.used_millis.max(usage.elapsed_micros / 1000);
        }
        peaks
    }

    fn advice(&self) -> [Option<String>; 2] {
        let memory = (self.used_bytes + self.used_bytes / 4).div_ceil(MIB).max(256).next_power_of_two();
        let steps = [10, 30, 60, 120, 240, 480, 720, 1440].map(|minutes| minutes * 60_000);
        let time = steps
            .into_iter()
            .find(|&step| step >= 2 * self.used_millis)
            .unwrap_or((2 * self.used_millis).next_multiple_of(24 * HOUR));
        [
            self.asked_bytes.filter(|&asked| asked > GIB && asked >= 4 * memory * MIB).map(|asked| {
                format!(
                    "asked for {}, peak was {}; try --mem {}",
                    units::size(asked),
                    units::size(self.used_bytes),
                    units::size_flag(memory)
                )
            }),
            self.asked_millis.filter(|&asked| asked > HOUR && asked >= 4 * time).map(|asked| {
                let (asked, used) = (units::exact_duration(asked), units::rough_duration(self.used_millis));
                format!("asked for {asked}, the longest job took {used}; try --time {}", units::exact_duration(time))
            }),
        ]
    }
}

/// Only for a sweep that has ended, and not about a resource that some job ran out of.
pub(crate) fn on_requests(rows: &mut Rows<'_>, sweep: &Sweep) -> Vec<String> {
    let groups = rows.view.book.standings.groups(&sweep.jobs);
    if groups.iter().any(|(standing, _)| standing.state.is_live()) {
        return Vec::new();
    }
    let done =
        groups.iter().filter(|(standing, _)| standing.state == State::Done).map(|(_, jobs)| jobs).sum::<Ranges>();
    // A glance costs far less, and most sweeps ask for too little to be advised.
    let glance = Peaks::of(rows, &sample(&done, GLANCE));
    if glance.asked_bytes <= Some(GIB) && glance.asked_millis <= Some(HOUR) {
        return Vec::new();
    }
    let peaks = Peaks::of(rows, &sample(&done, SAMPLE));
    let basis = if done.len() > SAMPLE { format!(" (judged by {SAMPLE} of its jobs)") } else { String::new() };
    let ran_out = |reason| groups.iter().any(|(standing, _)| standing.reason == Some(reason));
    let advice =
        peaks.advice().into_iter().zip([Reason::Memory, Reason::Timeout]).filter(|(_, reason)| !ran_out(*reason));
    advice.filter_map(|(text, _)| Some(text? + &basis)).collect()
}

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
pub(crate) fn note_scripts(sweep: &mut Sweep, workdir: &Path, since: u32) {
    for (_, command) in sweep.present_commands() {
        let is_system = |word: &&str| ["/usr/", "/bin/", "/sbin/"].iter().any(|dir| word.starts_with(dir));
        for word in
            command.words().into_iter().filter(|word| word.len() < 4096 && !word.contains("{{") && !is_system(word))
        {
            let path: std::path::PathBuf = workdir.join(word).components().collect();
            let known = sweep.scripts.iter().rfind(|script| Path::new(&script.path) == path);
            let new =
                on_disk(&path, known, since).filter(|now| known.is_none_or(|known| known.checksum != now.checksum));
            sweep.scripts.extend(new);
        }
    }
}

/// Each script that has changed since some of these jobs were done, with those jobs.
fn changed_scripts<'a>(book: &Book, sweep: &'a Sweep, jobs: &Ranges) -> Vec<(&'a Path, Ranges)> {
    let paths: std::collections::BTreeSet<_> = sweep.scripts.iter().map(|script| Path::new(&script.path)).collect();
    let outdated = |path: &'a Path| {
        let versions: Vec<_> = sweep.scripts.iter().filter(|script| Path::new(&script.path) == path).collect();
        let now = on_disk(path, versions.last().copied(), 0)?;
        let ran_other = |submission| {
            versions.iter().rfind(|script| script.since <= submission).is_some_and(|ran| ran.checksum != now.checksum)
        };
        let jobs =
            book.standings.select(jobs, |standing| standing.state == State::Done && ran_other(standing.submission));
        (!jobs.is_empty()).then_some((path, jobs))
    };
    paths.into_iter().filter_map(outdated).collect()
}

/// A line for each script that has changed since some of the sweep's results were made.
pub(crate) fn on_scripts(book: &Book, sweep: &Sweep) -> Vec<String> {
    let line = |(path, jobs): (&Path, Ranges)| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let advice = format!("`qsweep submit --rerun --sweep {}` runs them again", words::quote(&sweep.name));
        format!("{name} has changed since {} finished; {advice}", words::count(jobs.len(), "job"))
    };
    changed_scripts(book, sweep, &sweep.jobs).into_iter().map(line).collect()
}

/// Those of an experiment's instances whose problem has had its command edited or its script changed since.
pub(crate) fn outdated_instances(view: &View, sweep: &Sweep, instances: &Ranges) -> Result<Ranges> {
    let made = view.book.standings.in_state(instances, State::Done);
    let (changed, mut history, mut outdated) =
        (changed_scripts(&view.book, sweep, &made), view.history()?, Ranges::default());
    for job in made.iter() {
        let used = history.last(job)?.map(|attempt| attempt.command);
        let present = sweep.variants.iter().find(|variant| Some(variant.command) == used);
        let names = |path: &Path| {
            let words = present.and_then(|variant| sweep.command_of(variant)).map(Command::words);
            words.into_iter().flatten().any(|word| Path::new(word).file_name() == path.file_name())
        };
        if present.is_none() || changed.iter().any(|(path, jobs)| jobs.contains(job) && names(path)) {
            outdated.insert(job);
        }
    }
    Ok(outdated)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_request_that_was_far_off_gets_advice() {
        let peaks = Peaks {
            asked_bytes: Some(16 * GIB),
            used_bytes: 1229 * MIB,
            asked_millis: Some(24 * HOUR),
            used_millis: 600_000,
        };
        let expected = [
            "asked for 16 GiB, peak was 1.2 GiB; try --mem 2G",
            "asked for 1d, the longest job took 10m; try --time 30m",
        ];
        assert_eq!(peaks.advice().map(Option::unwrap), expected);
        assert_eq!(Peaks { used_bytes: 9 * GIB, used_millis: 10 * HOUR, ..peaks }.advice(), [None, None]);
    }
}
