//! The files of a project, and jobs that a test steers through them.

use std::{collections::BTreeSet, fs, path::PathBuf};

use super::{Project, eventually};

const GATED: &str = r#"
echo $$ > "pid-$1"; echo $PPID > "worker-$1"; echo "$1" >> ran
until [ -e open ] || [ -e "open-$1" ]; do [ -e gated ] || exit 1; sleep 0.05; done
echo "$1"
"#;

const FLAKY: &str = r#"
echo "$1" >> ran
if [ -e "broken-$1" ]; then echo "no luck today" >&2; exit 3; fi
echo $(( $1 * 10 ))
"#;

impl Project {
    /// On `local`, with two programs that append their argument to the file `ran`:
    ///
    /// - `./gated N` leaves its pid in `pid-N` and its worker's in `worker-N`, waits for a file `open` or `open-N`,
    ///   and prints N.
    /// - `./flaky N` prints ten times N, or exits with 3 while there is a file `broken-N`.
    pub fn with_programs() -> Self {
        let project = Self::local();
        project.script("gated", GATED);
        project.script("flaky", FLAKY);
        project
    }

    /// Writes an executable bash script.
    pub fn script(&self, name: &str, text: &str) {
        // A file that this process has had open for writing can be "busy" in a child that another thread has forked.
        let mut shell =
            self.command(r#"mkdir -p "$(dirname "$0")"; printf '#!/bin/bash\n%s\n' "$1" > "$0"; chmod +x "$0""#);
        assert!(shell.args([name, text]).status().unwrap().success());
    }

    pub fn has(&self, name: &str) -> bool {
        self.dir.join(name).exists()
    }

    pub fn touch(&self, name: &str) {
        self.write(name, "");
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.dir.join(name)).unwrap();
    }

    /// The numbers in the file `ran`, sorted.
    pub fn ran(&self) -> Vec<u32> {
        let mut numbers: Vec<_> = self.read("ran").lines().map(|line| line.parse().unwrap()).collect();
        numbers.sort_unstable();
        numbers
    }

    /// Waits until the file `ran` has that many lines.
    #[track_caller]
    pub fn await_starts(&self, count: usize) {
        eventually(&format!("{count} jobs start"), || self.read("ran").lines().count() >= count);
    }

    /// The pid in a file, once it is there.
    #[track_caller]
    pub fn pid(&self, name: &str) -> u32 {
        eventually(&format!("{name} is written"), || self.read(name).ends_with('\n'));
        self.read(name).trim().parse().unwrap()
    }

    /// The files under a directory, by their paths from the project.
    pub fn files(&self, dir: &str) -> Vec<String> {
        let entries = walkdir::WalkDir::new(self.dir.join(dir)).sort_by_file_name().into_iter().flatten();
        let files = entries.filter(|entry| entry.file_type().is_file());
        files.map(|file| file.path().strip_prefix(&self.dir).unwrap().display().to_string()).collect()
    }

    /// Every file and directory with the size of each file, but for the registry's index, which is a cache.
    pub fn snapshot(&self) -> BTreeSet<(PathBuf, Option<u64>)> {
        let entries = walkdir::WalkDir::new(&self.dir).into_iter().flatten();
        let size =
            |entry: &walkdir::DirEntry| entry.metadata().ok().filter(|found| found.is_file()).map(|file| file.len());
        entries.filter(|entry| entry.file_name() != "index").map(|entry| (entry.path().into(), size(&entry))).collect()
    }
}
