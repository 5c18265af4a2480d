//! Works out which scheduler `auto` means. Three schedulers have a `qsub` and two a `bsub`.
//!
//! `qsub` itself is never run: on TORQUE and PBS Pro even `qsub -help` submits a job.

use super::{
    Connection,
    runner::{Call, End, Reply},
};
use crate::{
    config::{Kind, Settings, search},
    model::{Error, Result},
};

/// A command that shows a family to be installed, how to ask its version, and a variable that points to it.
const FAMILIES: [(&str, [&str; 2], &str); 3] = [
    ("sbatch", ["sinfo", "--version"], "SLURM_CONF"),
    ("qsub", ["qstat", "--version"], "SGE_ROOT"),
    ("bsub", ["bsub", "-V"], "LSF_ENVDIR"),
];

pub(super) fn identify(reply: &Reply) -> Option<Kind> {
    let text = format!("{}\n{}", reply.stdout, reply.stderr).to_lowercase();
    let starts = |words: &[&str]| text.lines().any(|line| words.iter().any(|word| line.trim().starts_with(word)));
    Some(match () {
        () if starts(&["pbs_version"]) => Kind::Pbspro,
        () if starts(&["sge ", "uge ", "age ", "ge ", "ogs/ge", "ocs ", "gcs "]) || text.contains("sge_root") => {
            Kind::Sge
        }
        () if starts(&["version:"]) => Kind::Torque,
        () if text.contains("openlava") => Kind::Openlava,
        () if text.contains("lsf") => Kind::Lsf,
        () if starts(&["slurm"]) => Kind::Slurm,
        () => return None,
    })
}

pub(crate) fn detect(settings: &Settings) -> Result<Kind> {
    if settings.scheduler != Kind::Auto {
        return Ok(settings.scheduler);
    }
    let connection = Connection::of(Kind::Auto, settings);
    let runner = connection.runner();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let place_on_path = |program: &str| match settings.via.is_some() || settings.commands.contains_key(program) {
        true => Some(0),
        false => {
            std::env::split_paths(&path).position(|dir| search::executable(program, Some(dir.as_os_str())).is_some())
        }
    };
    // Of several, the one earliest on PATH, and then the one that the environment points to.
    let installed = FAMILIES
        .iter()
        .filter_map(|family| Some(((place_on_path(family.0)?, runner.env.get(family.2).is_none()), family)));
    let mut installed: Vec<_> = installed.collect();
    installed.sort_by_key(|(rank, _)| *rank);
    let mut problem = None;
    for (_, (program, version, _)) in installed {
        if *program == "sbatch" && settings.via.is_none() {
            return Ok(Kind::Slurm);
        }
        let reply = connection.run(&runner, Call::new(*version));
        match identify(&reply) {
            Some(kind) if reply.end != End::Exit(127) => return Ok(kind),
            _ => {
                problem =
                    problem.or(Some(format!("cannot tell which scheduler `{program}` belongs to: {}", reply.problem())))
            }
        }
    }
    problem.map_or(Ok(Kind::Local), |problem| {
        Err(Error::system(problem).hint("name it with --scheduler, or use `--scheduler local`"))
    })
}
