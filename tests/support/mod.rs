//! A directory in which a test types commands as a user would.

mod files;
mod process;
mod terminal;

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

pub use process::{Client, is_alive, signal};

/// Far more than anything should take, so that only a hang meets it.
const PATIENCE: Duration = Duration::from_secs(300);

pub struct Project {
    pub dir: PathBuf,
    /// Variables for every command.
    pub env: Vec<(String, String)>,
    pub temporary: tempfile::TempDir,
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Stderr must mention each of `words`.
    #[track_caller]
    pub fn says(self, words: &[&str]) -> Self {
        mentions(&self.stderr, words);
        self
    }
}

#[track_caller]
pub fn mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in:\n{text}");
    }
}

impl Project {
    /// With `config` as its `qsweep.toml`, and no site or user configuration.
    pub fn with(config: &str) -> Self {
        Self::named("project", config)
    }

    pub fn local() -> Self {
        Self::with("scheduler = 'local'")
    }

    pub fn named(name: &str, config: &str) -> Self {
        let temporary = tempfile::Builder::new().prefix("qsweep-test-").tempdir().unwrap();
        let dir = temporary.path().join(name);
        let home = temporary.path().join("home");
        [&dir, &home].iter().for_each(|dir| fs::create_dir(dir).unwrap());
        let binaries = Path::new(env!("CARGO_BIN_EXE_qsweep")).parent().unwrap();
        let env = [
            ("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap())),
            ("HOME", home.display().to_string()),
            ("XDG_CONFIG_HOME", home.join(".config").display().to_string()),
            ("XDG_CACHE_HOME", home.join(".cache").display().to_string()),
            ("XDG_CONFIG_DIRS", home.join("site").display().to_string()),
            ("QSWEEP_REGISTRY", String::new()),
        ];
        let project = Self { dir, env: env.map(|(name, value)| (name.into(), value)).to_vec(), temporary };
        if !config.is_empty() {
            project.write("qsweep.toml", config);
        }
        project
    }

    /// Its programs come before all others.
    pub fn put_on_path(&mut self, dir: &Path) {
        let (_, path) = self.env.iter_mut().find(|(name, _)| name == "PATH").unwrap();
        *path = format!("{}:{path}", dir.display());
    }

    pub fn undo_with(&self, line: &str) -> Undo<'_> {
        Undo(self, line.into())
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.dir.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    /// Empty if there is no such file.
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.dir.join(name)).unwrap_or_default()
    }

    /// Bash, about to run `line` here.
    pub fn command(&self, line: &str) -> Command {
        self.prepare(Command::new("bash"), line)
    }

    /// Like [`Self::command`], and stopped if it hangs.
    fn patient(&self, line: &str) -> Command {
        let mut command = Command::new("timeout");
        command.arg(PATIENCE.as_secs().to_string()).arg("bash");
        self.prepare(command, line)
    }

    fn prepare(&self, mut bash: Command, line: &str) -> Command {
        bash.args(["-o", "pipefail", "-c", line]).current_dir(&self.dir).env("PWD", &self.dir);
        bash.envs(self.env.iter().cloned()).stdin(Stdio::null());
        bash
    }

    /// Runs a line of bash, which must exit with `code`.
    #[track_caller]
    pub fn exits(&self, code: i32, line: &str) -> Output {
        let output = self.run(line);
        assert_eq!(output.code, code, "{line}\n--- stdout\n{}\n--- stderr\n{}", output.stdout, output.stderr);
        output
    }

    /// Runs a line of bash that must succeed, and returns its stdout.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.exits(0, line).stdout
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> serde_json::Value {
        // The flag goes to the line's last qsweep command, ahead of any program.
        let last = line.rfind("qsweep ").unwrap_or(0);
        let (before, program) = line.split_at(line[last..].find(" -- ").map_or(line.len(), |at| last + at));
        serde_json::from_str(&self.ok(&format!("{before} --format json{program}"))).unwrap()
    }

    /// How many jobs `status` counts in a state.
    #[track_caller]
    pub fn count(&self, state: &str) -> u64 {
        self.json("qsweep status")["states"][state].as_u64().unwrap()
    }

    /// One field of each row that a line prints, as a JSON array.
    #[track_caller]
    pub fn column(&self, line: &str, name: &str) -> serde_json::Value {
        self.json(line).as_array().unwrap().iter().map(|row| row[name].clone()).collect()
    }

    /// One field of each of a job's attempts.
    #[track_caller]
    pub fn history(&self, job: u32, field: &str) -> serde_json::Value {
        let shown = self.json(&format!("qsweep show {job}"));
        shown["history"].as_array().unwrap().iter().map(|attempt| attempt[field].clone()).collect()
    }

    /// The state of each job, or its reason if it has failed, between spaces.
    #[track_caller]
    pub fn states(&self) -> String {
        let jobs = self.json("qsweep jobs");
        let jobs = jobs.as_array().unwrap().iter();
        let field = |job: &serde_json::Value| if job["state"] == "failed" { "reason" } else { "state" };
        jobs.map(|job| job[field(job)].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    }

    /// Runs a line that must exit with 2, mention each of `words`, print no data and change no file.
    #[track_caller]
    pub fn refuses(&self, line: &str, words: &[&str]) {
        let before = self.snapshot();
        assert_eq!(self.exits(2, line).says(words).stdout, "", "{line}");
        let after = self.snapshot();
        assert!(after == before, "{line} changed {:?}", &after ^ &before);
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> Output {
        let output = self.patient(line).output().unwrap();
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        let (stdout, stderr) = (text(output.stdout), text(output.stderr));
        assert!(!stderr.contains("panicked at src/"), "{line}\n{stderr}");
        Output { code: output.status.code().unwrap_or(-1), stdout, stderr }
    }
}

/// Runs a line of bash when dropped, so that a failed test leaves the machine as it found it.
pub struct Undo<'a>(&'a Project, String);

impl Drop for Undo<'_> {
    fn drop(&mut self) {
        self.0.run(&self.1);
    }
}

/// A test that fails leaves no job behind.
impl Drop for Project {
    fn drop(&mut self) {
        if self.dir.join(".qsweep").exists() {
            let _ = self.command("timeout 60 qsweep kill").output();
        }
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep((began.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_secs(1)));
    }
}
