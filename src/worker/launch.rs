//! What a job sees: its arguments, its variables and its directories.

use std::{
    collections::{HashMap, hash_map::Entry},
    ffi::{CStr, CString, OsStr},
    fs,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::ffi::OsStrExt,
    },
    path::{Path, PathBuf},
};

use nix::{errno::Errno, unistd::Pid};

use super::process;
use crate::{
    config::search,
    model::{
        Command, Context, Error, Reason, Resources, Result,
        command::{Launcher, Scope},
        job::{InputFile, is_instance},
    },
    registry::{Disk, Environment},
    scheduler::{
        direct::WORKER_MARK,
        environment::{ODD_NAMES, is_shell_name},
    },
};

const GPU_LISTS: [&str; 4] =
    ["CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL"];

/// A job that is ready to start.
pub(crate) struct Invocation {
    pub(crate) argv: Vec<String>,
    pub(crate) variables: Vec<(&'static str, String)>,
    /// Where it must leave something, if its command has `instance.path` to write.
    pub(super) instance_dir: Option<PathBuf>,
}

/// Checks the job's input and makes its directories. The reason goes with an error.
pub(crate) fn prepare(
    launcher: &Launcher,
    scope: &Scope<'_>,
    resources: &Resources,
    result: &Path,
) -> Result<Invocation, (Reason, Error)> {
    if let Some((expected, file)) = scope.def.input.zip(scope.def.param(scope.names, "file")) {
        let hint = "`--rescan` takes the file as it is now";
        let changed = |what: String| (Reason::Input, Error::input(format!("the input file {file} {what}")).hint(hint));
        let found = fs::metadata(file).map_err(|error| changed(format!("is gone: {error}")))?;
        if !expected.matches(&InputFile::of(&found)) {
            return Err(changed("has changed since the job was defined".into()));
        }
    }
    let setup = |error| (Reason::Setup, error);
    let own = PathBuf::from(scope.places.job_dir(scope.job));
    if is_instance(scope.job) {
        // What an earlier attempt half made must not pass for the instance.
        let _ = fs::remove_dir_all(&own);
    }
    if launcher.uses("job.dir") || is_instance(scope.job) {
        fs::create_dir_all(&own).on("create", &own).map_err(setup)?;
    }
    if let Some(upstream) =
        scope.def.needs.filter(|_| launcher.uses("upstream.dir")).map(|job| scope.places.job_dir(job))
    {
        fs::create_dir_all(&upstream).on("create", upstream.as_ref()).map_err(setup)?;
    }
    let variables = vec![
        ("QSWEEP_JOB_ID", scope.job.to_string()),
        ("QSWEEP_SEED", scope.def.seed.to_string()),
        ("QSWEEP_PARAMS", scope.def.json(scope.names)),
        ("QSWEEP_RESULT", result.to_string_lossy().into()),
    ];
    let instance_dir = (is_instance(scope.job) && launcher.uses("instance.path")).then_some(own);
    Ok(Invocation {
        argv: [resources.wrapper.clone(), launcher.argv(scope).map_err(setup)?].concat(),
        variables,
        instance_dir,
    })
}

/// The file of a program that is started in `dir`, or why it cannot be run.
pub(crate) fn locate(program: &str, path: Option<&OsStr>, dir: &Path) -> Result<PathBuf> {
    let here = dir.join(program);
    let named = if program.contains('/') { here.to_string_lossy() } else { program.into() };
    search::executable(&named, path).ok_or_else(|| {
        let why = match (program.contains('/'), here.exists()) {
            (true, true) => "it is not an executable file (try chmod +x)".into(),
            (false, true) => format!("command not found on PATH (write ./{program} for the file here)"),
            (_, false) if program.contains(' ') => "command not found (a line for a shell goes after --shell)".into(),
            (true, false) => "no such file".into(),
            (false, false) => "command not found".into(),
        };
        Error::input(format!("cannot run {program}: {why}"))
    })
}

/// Each slot's share of the GPUs that the allocation was given.
fn gpu_share(env: &Environment, gpus: u32, slots: u32, slot: usize) -> Vec<(&'static str, String)> {
    let (gpus, all) = (gpus as usize, gpus as usize * slots as usize);
    let listed = |name| Some((name, env.get(name)?.to_string_lossy().split(',').map(String::from).collect::<Vec<_>>()));
    let mut lists: Vec<_> = GPU_LISTS.into_iter().filter_map(listed).collect();
    if lists.is_empty() && slots > 1 {
        lists.push((GPU_LISTS[0], (0..all).map(|number| number.to_string()).collect()));
    }
    let share = |devices: &Vec<String>| {
        (slot * gpus..(slot + 1) * gpus).map(|at| devices[at % devices.len()].clone()).collect::<Vec<_>>()
    };
    lists
        .iter()
        .filter(|(_, devices)| gpus > 0 && devices.len() > gpus)
        .map(|(name, devices)| (*name, share(devices).join(",")))
        .collect()
}

/// Starts jobs, doing once what is the same for all of them.
pub(super) struct Starter {
    env: Environment,
    encoded: Vec<CString>,
    slots: u32,
    launchers: HashMap<u32, Launcher>,
    /// The last program looked up, and its file.
    program: (String, CString),
    null: fs::File,
}

fn c_string(parts: &[&[u8]]) -> Result<CString> {
    CString::new(parts.concat()).map_err(|_| Error::input("a value holds a NUL byte, which no program can be given"))
}

impl Starter {
    pub(super) fn new(slots: u32, mark: &str) -> Result<Self> {
        let mut env = Environment::current();
        if let Some(path) = env.0.remove(OsStr::new(ODD_NAMES)) {
            env.0.extend(
                Environment::load(&Disk::real(), path.as_ref())?.0.into_iter().filter(|(name, _)| !is_shell_name(name)),
            );
        }
        env.set(WORKER_MARK, mark);
        let encoded = env
            .0
            .iter()
            .map(|(name, value)| c_string(&[name.as_bytes(), b"=", value.as_bytes()]))
            .collect::<Result<_>>()?;
        let null = fs::File::open("/dev/null").doing(|| "open /dev/null")?;
        Ok(Self { env, encoded, slots, launchers: HashMap::new(), program: Default::default(), null })
    }

    pub(super) fn launcher(&mut self, command: Option<&(u32, Command)>) -> Result<&Launcher> {
        let (number, command) = command.ok_or_else(|| Error::system("the plan has no command for this job"))?;
        Ok(match self.launchers.entry(*number) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(command.compile()?),
        })
    }

    pub(super) fn start(
        &mut self,
        mut job: Invocation,
        gpus: u32,
        slot: usize,
        output: [BorrowedFd<'_>; 2],
    ) -> Result<Pid> {
        let name = job.argv.first().cloned().unwrap_or_default();
        if name != self.program.0 || name.is_empty() {
            self.program =
                (name.clone(), c_string(&[locate(&name, self.env.get("PATH"), "".as_ref())?.as_os_str().as_bytes()])?);
        }
        if gpus > 0 {
            job.variables.extend(gpu_share(&self.env, gpus, self.slots, slot));
        }
        let own = job.variables.iter().map(|(name, value)| c_string(&[name.as_bytes(), b"=", value.as_bytes()]));
        let own = own.collect::<Result<Vec<_>>>()?;
        let args = job.argv.iter().map(|arg| c_string(&[arg.as_bytes()])).collect::<Result<Vec<_>>>()?;
        let is_replaced = |pair: &&CString| {
            job.variables.iter().any(|(name, _)| {
                pair.as_bytes().strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"="))
            })
        };
        let env: Vec<&CStr> =
            self.encoded.iter().filter(|pair| !is_replaced(pair)).chain(&own).map(CString::as_c_str).collect();
        let mut argv: Vec<_> = args.iter().map(CString::as_c_str).collect();
        let stdio = [self.null.as_fd(), output[0], output[1]];
        let started = match process::spawn(&self.program.1, &argv, &env, stdio) {
            // As a shell does, take a file without `#!` for a shell script.
            Err(Errno::ENOEXEC) => {
                argv.splice(..1, [c"sh", &self.program.1]);
                process::spawn(c"/bin/sh", &argv, &env, stdio)
            }
            started => started,
        };
        started.map_err(|error| {
            let still_there = locate(&name, self.env.get("PATH"), "".as_ref()).map(drop);
            self.program.0.clear();
            still_there.err().unwrap_or_else(|| match error {
                Errno::ENOENT => Error::input(format!(
                    "cannot run {name}: the interpreter on its #! line is missing, or the file has Windows line ends"
                )),
                error => Error::input(format!("cannot run {name}: {}", error.desc())),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_slot_gets_its_own_gpus() {
        let mut env = Environment::default();
        assert_eq!(gpu_share(&env, 1, 2, 1), [("CUDA_VISIBLE_DEVICES", "1".to_owned())]);
        env.set("CUDA_VISIBLE_DEVICES", "2,3,6,7");
        assert_eq!(gpu_share(&env, 2, 2, 1), [("CUDA_VISIBLE_DEVICES", "6,7".to_owned())]);
        assert_eq!(gpu_share(&env, 4, 1, 0), []);
    }
}
