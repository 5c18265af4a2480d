//! A project on one of the schedulers, with a spy before each of the scheduler's commands.

use std::{
    env, fs,
    ops::Deref,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
    thread::sleep,
    time::Duration,
};

use serde_json::Value;

use crate::support::{Output, Project, eventually};

pub const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster");

/// The command of most sweeps. It notes `n` in `ran`, waits while `hold` or `hold-N` exists, fails if `fail-N` does,
/// and prints the square.
pub const SQUARE: &str = "-- sh square {{n}}";
const SQUARE_SCRIPT: &str = r#"echo "$1" >>ran
while [ -e hold ] || [ -e "hold-$1" ]; do sleep 0.3; done
if [ -e "fail-$1" ]; then echo "no square today" >&2; exit 7; fi
echo $(($1 * $1))
"#;

/// A command that fails on its first attempt only, and notes each attempt in `ran`.
pub const SECOND_TIME_LUCKY: &str = "--shell 'echo {{job.attempt}} >>ran; [ {{job.attempt}} = 2 ] && echo lucky'";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Scheduler {
    Local,
    Ssh,
    Slurm,
    Sge,
    Lsf,
    Openlava,
    Torque,
    Pbspro,
}
use Scheduler::*;

impl Scheduler {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn has_queue(self) -> bool {
        !matches!(self, Local | Ssh)
    }

    pub fn is_stand_in(self) -> bool {
        matches!(self, Lsf | Openlava | Torque | Pbspro)
    }

    /// The first submits and the second cancels.
    pub fn commands(self) -> &'static [&'static str] {
        match self {
            Local => &[],
            Ssh => &["ssh"],
            Slurm => &["sbatch", "scancel", "squeue", "sacct", "sacctmgr", "sinfo", "scontrol"],
            Sge => &["qsub", "qdel", "qstat", "qacct", "qconf"],
            Lsf | Openlava => &["bsub", "bkill", "bjobs", "bqueues", "bparams"],
            Torque | Pbspro => &["qsub", "qdel", "qstat", "qselect"],
        }
    }

    fn profile(self) -> String {
        match self {
            Slurm => include_str!("site.toml").into(),
            Ssh => format!("scheduler = 'ssh'\n{}hosts = {{ hosta = 2, hostb = 2 }}", ssh_section()),
            _ => format!("scheduler = '{}'", self.name()),
        }
    }
}

pub fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("{name} is not set; tests/cluster/run starts the servers and sets it"))
}

pub fn ssh_section() -> String {
    format!("[ssh]\ncommand = ['ssh', '-F', '{}']\n", variable("QSWEEP_TEST_SSH_CONFIG"))
}

/// A test's right to a real scheduler.
enum Turn {
    Shared { _guard: RwLockReadGuard<'static, ()> },
    Sole { _guard: RwLockWriteGuard<'static, ()> },
}

impl Turn {
    fn take(scheduler: Scheduler, is_sole: bool) -> Option<Self> {
        static LOCKS: [RwLock<()>; 2] = [RwLock::new(()), RwLock::new(())];
        let at = [Slurm, Sge].iter().position(|real| *real == scheduler)?;
        variable(["SLURM_CONF", "SGE_ROOT"][at]);
        Some(match is_sole {
            true => Self::Sole { _guard: LOCKS[at].write().unwrap_or_else(PoisonError::into_inner) },
            false => Self::Shared { _guard: LOCKS[at].read().unwrap_or_else(PoisonError::into_inner) },
        })
    }
}

pub struct Lab {
    project: Project,
    pub scheduler: Scheduler,
    /// After the project, whose jobs must be gone before the next test's turn.
    _turn: Option<Turn>,
}

impl Lab {
    pub fn on(scheduler: Scheduler) -> Self {
        Self::named("project", scheduler)
    }

    pub fn named(name: &str, scheduler: Scheduler) -> Self {
        Self::build(name, scheduler, Turn::take(scheduler, false))
    }

    /// With no other test on that scheduler.
    pub fn alone_on(scheduler: Scheduler) -> Self {
        Self::build("project", scheduler, Turn::take(scheduler, true))
    }

    fn build(name: &str, scheduler: Scheduler, turn: Option<Turn>) -> Self {
        let mut lab = Self { project: Project::named(name, ""), scheduler, _turn: turn };
        for dir in ["bin", "real", "faults", "scripts", "home/site/qsweep"] {
            fs::create_dir_all(lab.path(dir)).unwrap();
        }
        fs::write(lab.path("home/site/qsweep/config.toml"), scheduler.profile()).unwrap();
        lab.write("square", SQUARE_SCRIPT);
        let mut search: Vec<_> = env::split_paths(&variable("PATH")).collect();
        if scheduler.is_stand_in() {
            lab.ok(&format!("'{HERE}/../standin/install' {} ../standin", scheduler.name()));
            lab.control("grace", "2");
            search = vec![lab.path("standin/bin")];
        }
        for command in scheduler.commands() {
            let real = search.iter().map(|dir| dir.join(command)).find(|path| path.exists()).expect(command);
            symlink(real, lab.path("real").join(command)).unwrap();
            symlink(Path::new(HERE).join("spy"), lab.path("bin").join(command)).unwrap();
        }
        let spies = lab.path("bin");
        lab.project.put_on_path(&spies);
        lab
    }

    /// Beside the project's directory.
    fn path(&self, name: &str) -> PathBuf {
        self.temporary.path().join(name)
    }

    /// Writes the project's settings, which go over the site's profile.
    pub fn configured(self, settings: &str) -> Self {
        self.write("qsweep.toml", settings);
        self
    }

    pub fn without_profile(self) -> Self {
        fs::remove_file(self.path("home/site/qsweep/config.toml")).unwrap();
        self
    }

    /// Sets one of a stand-in's controls.
    pub fn control(&self, name: &str, value: &str) {
        fs::write(self.path("standin").join(name), value).unwrap();
    }

    /// Runs this bash text in place of a command; see `spy`.
    pub fn fault(&self, command: &str, text: &str) {
        fs::write(self.path("fault"), text).unwrap();
        fs::rename(self.path("fault"), self.path("faults").join(command)).unwrap();
    }

    pub fn mend(&self) {
        for fault in fs::read_dir(self.path("faults")).unwrap() {
            fs::remove_file(fault.unwrap().path()).unwrap();
        }
        let _ = fs::remove_file(self.path("standin/down"));
    }

    /// Puts the scheduler out of this project's reach. The real commands are sent to the port that `sshd` keeps closed.
    pub fn cut_off(&self) {
        let redirect = match self.scheduler {
            Slurm => {
                self.ok(
                    "sed 's/^SlurmctldPort=.*/SlurmctldPort=17023\\nMessageTimeout=2/' \"$SLURM_CONF\" >../closed.conf",
                );
                r#"SLURM_CONF=$dir/closed.conf real "$@""#
            }
            Sge => r#"SGE_QMASTER_PORT=17023 real "$@""#,
            Ssh => r#"real -p 17023 "$@""#,
            _ => return self.control("down", ""),
        };
        self.scheduler.commands().iter().for_each(|command| self.fault(command, redirect));
    }

    /// Submits a sweep of [`SQUARE`].
    #[track_caller]
    pub fn submit(&self, options: &str) -> Output {
        self.exits(0, &format!("qsweep submit {options} {SQUARE}"))
    }

    #[track_caller]
    pub fn assert_squares(&self, count: u32) {
        let rows: String = (1..=count).map(|n| format!("{n},{n},{}\n", n * n)).collect();
        assert_eq!(self.ok("qsweep results"), format!("job,n,result\n{rows}"));
    }

    /// Waits for a sweep of [`SQUARE`] over `1..count`, in which each job must run once and give the right result.
    #[track_caller]
    pub fn finishes_once_each(&self, count: u32) {
        self.ok("qsweep wait");
        self.assert_squares(count);
        assert_eq!(self.ran(), Vec::from_iter(1..=count));
    }

    /// One field of each job.
    #[track_caller]
    pub fn of_each_job(&self, field: &str) -> Value {
        self.column("qsweep jobs", field)
    }

    /// Each call of a scheduler command, as `client NAME ARGS` or `node NAME ARGS`.
    pub fn calls(&self) -> Vec<String> {
        fs::read_to_string(self.path("calls")).unwrap_or_default().lines().map(String::from).collect()
    }

    pub fn calls_of(&self, command: &str) -> Vec<String> {
        self.calls().into_iter().filter(|call| call.split(' ').nth(1) == Some(command)).collect()
    }

    fn scripts(&self) -> Vec<String> {
        let mut paths: Vec<_> = fs::read_dir(self.path("scripts")).unwrap().map(|file| file.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| fs::read_to_string(path).unwrap()).collect()
    }

    /// The scripts for jobs that were offered to the scheduler, oldest first.
    pub fn work_scripts(&self) -> Vec<String> {
        self.scripts().into_iter().filter(|script| script.contains(" work ")).collect()
    }

    /// The scheduler's own word on this project's unfinished allocations, as their ids.
    pub fn queue(&self) -> Vec<String> {
        self.listed(|job| !job.contains("<job_state>C<"))
    }

    /// Those of them that have yet to start. One that has been stopped can be listed for a moment longer.
    pub fn pending(&self) -> Vec<String> {
        let states =
            [" PENDING", "qw</state>", " PEND ", "<job_state>Q<", "<job_state>H<", "job_state = Q", "job_state = H"];
        self.listed(|job| states.iter().any(|state| job.contains(state)))
    }

    fn listed(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let (listing, separator) = match self.scheduler {
            Local | Ssh => return Vec::new(),
            Slurm => ("squeue -h -o '%F %T %j'", "\n"),
            Sge => ("qstat -xml", "<JB_job_number>"),
            Lsf | Openlava => ("bjobs -w || true", "\n"),
            Torque => ("qstat -x -t", "<Job_Id>"),
            Pbspro => ("qstat -f -w", "Job Id: "),
        };
        // A script is noted before it is sent, so the names are read after the listing.
        let listing = self.ok(&format!("../real/{listing}"));
        let token = regex::Regex::new(r"\.qs[0-9a-f]{12}n").unwrap();
        let scripts = self.scripts();
        let tokens: Vec<_> = scripts.iter().filter_map(|script| Some(token.find(script)?.as_str())).collect();
        let is_ours = |job: &str| match self.scheduler.is_stand_in() {
            true => token.is_match(job),
            false => tokens.iter().any(|token| job.contains(token)),
        };
        let is_live = |job: &&str| is_ours(job) && is_wanted(job);
        let id = |job: &str| {
            let word = job.split([' ', '<', '\n']).next().unwrap();
            word.split_once('[').map_or(word.into(), |(number, _)| format!("{number}[]"))
        };
        let mut ids: Vec<String> = listing.split(separator).filter(is_live).map(id).collect();
        ids.sort();
        ids.dedup();
        ids
    }

    /// Runs no client, and waits until nothing of the project is left in the queue or on the machine.
    #[track_caller]
    pub fn await_quiet(&self) {
        eventually("the last allocation ends", || {
            sleep(Duration::from_millis(500));
            self.processes().is_empty() && self.queue().is_empty()
        });
    }

    /// Cancels the project's allocations with the scheduler's own command.
    pub fn cancel_from_outside(&self) {
        let ids = self.queue();
        assert!(!ids.is_empty());
        // OpenLava's `bkill` reports a failure for an array, and kills it.
        self.run(&format!("../real/{} '{}'", self.scheduler.commands()[1], ids.join("' '")));
    }
}

impl Deref for Lab {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.mend();
        if std::thread::panicking() {
            let account = self.run("timeout 20 qsweep jobs; timeout 20 qsweep errors; tail -n 30 ../calls");
            eprintln!("--- the project at the end\n{}{}", account.stdout, account.stderr);
        }
    }
}
