//! A directory in which a test types commands as a user would.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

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
        let (dir, home) = (temporary.path().join(name), temporary.path().join("home"));
        [&dir, &home].iter().for_each(|dir| fs::create_dir(dir).unwrap());
        let binaries = Path::new(env!("CARGO_BIN_EXE_qsweep")).parent().unwrap();
        let env = [
            ("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap())),
            ("HOME", home.display().to_string()),
            ("XDG_CONFIG_HOME", home.join(".config").display().to_string()),
            ("XDG_CONFIG_DIRS", home.join("site").display().to_string()),
            ("QSWEEP_REGISTRY", String::new()),
        ];
        let project = Self { dir, env: env.map(|(name, value)| (name.into(), value)).to_vec(), temporary };
        if !config.is_empty() {
            project.write("qsweep.toml", config);
        }
        project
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
        let mut command = Command::new("bash");
        command.args(["-o", "pipefail", "-c", line]).current_dir(&self.dir).env("PWD", &self.dir);
        command.envs(self.env.iter().cloned()).stdin(Stdio::null());
        command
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
        serde_json::from_str(&self.ok(&format!("{line} --format json"))).unwrap()
    }

    /// How many jobs `status` counts in a state.
    #[track_caller]
    pub fn count(&self, state: &str) -> u64 {
        self.json("qsweep status")["states"][state].as_u64().unwrap()
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> Output {
        let mut shell = self.command("exec timeout \"$0\" bash -o pipefail -c \"$1\"");
        let output = shell.arg(PATIENCE.as_secs().to_string()).arg(line).output().unwrap();
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        let (stdout, stderr) = (text(output.stdout), text(output.stderr));
        assert!(!stderr.contains("panicked at src/"), "{line}\n{stderr}");
        Output { code: output.status.code().unwrap_or(-1), stdout, stderr }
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
