//! `bundle`, and the checksums by which `check` verifies one.

use std::{
    collections::BTreeMap,
    fs,
    io::Read,
    path::{Component, Path, PathBuf},
};

use serde_json::json;
use sha2::{Digest, Sha256};

use super::{Exit, Globals, output, status};
use crate::{
    config::search,
    model::{Context, Error, Ranges, Result, State, error::refuse, units, words},
    query::{
        Rows,
        format::{self, Format},
        scripts,
        sheet::JobSheet,
    },
    registry::{FORMAT_VERSION, MANIFEST, Site, View},
    scheduler::runner::{Call, Runner},
};

/// Holds the manifest's own checksum, in the form of `sha256sum`.
const SEAL: &str = "manifest.sha256";

/// Write a portable, read-only copy of the registry
///
/// It holds the compacted registry, the scripts that the commands name, results.csv and manifest.json, and no saved
/// environment. `qsweep check DIR` verifies it, and `--registry DIR` reads it anywhere.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  qsweep bundle paper-bundle
  qsweep results --registry paper-bundle")]
pub(super) struct Bundle {
    /// A directory that is new or empty
    dir: PathBuf,
}

fn checksum(path: &Path) -> Result<String> {
    let mut file = fs::File::open(path).on("read", path)?;
    let mut hasher = Sha256::new();
    let mut buffer = vec![0; 1 << 16];
    while let count @ 1.. = file.read(&mut buffer).on("read", path)? {
        hasher.update(&buffer[..count]);
    }
    Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

/// Of every file but the manifest and its seal, by its path within the bundle.
fn checksums(dir: &Path) -> Result<BTreeMap<String, String>> {
    let mut all = BTreeMap::new();
    for entry in walkdir::WalkDir::new(dir) {
        let entry = entry.map_err(|error| Error::system(error.to_string()))?;
        let name = entry.path().strip_prefix(dir).unwrap_or(entry.path()).to_string_lossy().into_owned();
        if entry.path().is_file() && name != MANIFEST && name != SEAL {
            all.insert(name, checksum(entry.path())?);
        }
    }
    Ok(all)
}

fn seal(dir: &Path) -> Result<String> {
    Ok(format!("{}  {MANIFEST}\n", checksum(&dir.join(MANIFEST))?))
}

pub(super) fn is_one(dir: &Path) -> bool {
    dir.join(SEAL).exists() || Site::is_bundle(dir)
}

pub(super) fn verify(dir: &Path) -> Result<Vec<String>> {
    let manifest =
        fs::read(dir.join(MANIFEST)).ok().and_then(|bytes| serde_json::from_slice::<serde_json::Value>(&bytes).ok());
    let listed = manifest
        .and_then(|manifest| serde_json::from_value::<BTreeMap<String, String>>(manifest.get("files")?.clone()).ok());
    let Some(listed) = listed
        .filter(|_| seal(dir).is_ok_and(|seal| fs::read(dir.join(SEAL)).is_ok_and(|found| found == seal.as_bytes())))
    else {
        return Ok(vec![format!("{MANIFEST} does not match {SEAL}, or one of them is missing")]);
    };
    let found = checksums(dir)?;
    let wrong = listed.iter().filter_map(|(name, expected)| match found.get(name) {
        None => Some(format!("{name} is missing")),
        Some(actual) => (actual != expected).then(|| format!("{name} has changed: it fails its checksum")),
    });
    Ok(wrong
        .chain(
            found
                .keys()
                .filter(|name| !listed.contains_key(*name))
                .map(|name| format!("{name} is not in the manifest")),
        )
        .collect())
}

/// Copies each script as it is now, under its path from the directory of its sweep's jobs.
fn copy_scripts(view: &View, dir: &Path) -> Result<()> {
    let here = std::env::current_dir().unwrap_or_default();
    for sweep in view.book.sweeps.values() {
        scripts::warnings(view, sweep)?.iter().for_each(|line| tracing::warn!("{}: {line}", sweep.name));
        for path in scripts::paths(sweep) {
            let inside = path
                .strip_prefix(&here)
                .unwrap_or(path)
                .components()
                .filter(|part| matches!(part, Component::Normal(_)));
            let target = dir.join("scripts").join(inside.collect::<PathBuf>());
            match fs::create_dir_all(target.parent().unwrap_or(dir)).and_then(|()| fs::copy(path, &target)) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                    tracing::warn!("{} is gone, and is not in the bundle", path.display())
                }
                copied => drop(copied.on("copy", path)?),
            }
        }
    }
    Ok(())
}

fn manifest(view: &View, jobs: &Ranges, dir: &Path) -> Result<serde_json::Value> {
    let mut rows = Rows::new(view)?;
    let mut started = None::<u64>;
    let mut finished = None;
    for job in jobs.iter() {
        for attempt in rows.history.all(job)? {
            started = started.into_iter().chain(attempt.started).min();
            finished = finished.max(attempt.finished);
        }
    }
    let states = |jobs: &Ranges| {
        BTreeMap::from(State::ALL.map(|state| (state.name(), view.book.standings.counts(jobs).of(state))))
    };
    let sweeps = view.book.sweeps.values().map(|sweep| {
        let commands: Vec<_> = sweep.present_commands().iter().map(|(_, command)| command.to_string()).collect();
        json!({
            "name": sweep.name,
            "seed": sweep.seed,
            "commands": commands,
            "total": sweep.jobs.len(),
            "states": states(&sweep.jobs),
            "notes": sweep.notes,
        })
    });
    let noted = view.book.sweeps.values().filter(|sweep| !sweep.notes.is_empty());
    let git = Runner::here(10_000).run(&Call::new(["git", "rev-parse", "HEAD"]));
    Ok(json!({
        "passed": status::objection(view, jobs, None)?.is_none(),
        "total": jobs.len(),
        "counts": states(jobs),
        "started": started.map(units::timestamp),
        "finished": finished.map(units::timestamp),
        "notes": noted.map(|sweep| (&sweep.name, &sweep.notes)).collect::<BTreeMap<_, _>>(),
        "sweeps": sweeps.collect::<Vec<_>>(),
        "qsweep_version": env!("CARGO_PKG_VERSION"),
        "format_version": FORMAT_VERSION,
        "git_commit": git.ok().then(|| git.stdout.trim()),
        "files": checksums(dir)?,
    }))
}

fn write(view: &View, dir: &Path) -> Result<()> {
    let jobs = view.book.jobs();
    view.export(&Site { is_local: true, ..Site::new(dir)? })?;
    copy_scripts(view, dir)?;
    output::write_file(&dir.join("results.csv"), &mut |out| {
        format::write(&mut JobSheet::results(view, &jobs)?, Format::Csv, false, out)
    })?;
    output::write_text(&dir.join(MANIFEST), &format!("{:#}\n", manifest(view, &jobs, dir)?))?;
    output::write_text(&dir.join(SEAL), &seal(dir)?)
}

impl Bundle {
    pub(super) async fn run(self, globals: &Globals) -> Result<Exit> {
        let dir: PathBuf = std::path::absolute(&self.dir).on("find", &self.dir)?.components().collect();
        if dir.exists() && fs::read_dir(&dir).map_or(true, |mut entries| entries.next().is_some()) {
            refuse!("{} exists and is not an empty directory", self.dir.display());
        }
        if dir
            .extension()
            .is_some_and(|given| ["tar", "gz", "tgz", "zip", "xz", "bz2", "zst"].iter().any(|known| given == *known))
        {
            refuse!("{}: a bundle is a directory, which tar or zip can pack afterwards", self.dir.display());
        }
        let bundle = move |view: &View, _: Option<&Error>| {
            if search::is_within(&dir, &view.site.root) {
                refuse!("{} is inside the registry; name a directory elsewhere", dir.display());
            }
            let counts = view.book.standings.counts(&view.book.jobs());
            if counts.live() > 0 {
                return Err(Error::input(format!("{} still live", words::count(counts.live(), "job")))
                    .hint("`qsweep wait` or `qsweep kill` first"));
            }
            // It gets its name only once it is whole.
            let draft = output::draft_beside(&dir);
            let written = write(view, &draft).and_then(|()| fs::rename(&draft, &dir).on("create", &dir));
            written.inspect_err(|_| drop(fs::remove_dir_all(&draft))).map(|()| counts)
        };
        let counts = globals.read(bundle).await?;
        tracing::info!("wrote {}: {counts}", self.dir.display());
        Ok(Exit::Success)
    }
}
