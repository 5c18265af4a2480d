//! Which of the submitter's variables reach a job, and which reach the scheduler's commands.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use crate::{
    config::Kind,
    model::{Resources, expression::is_identifier},
    registry::{Environment, work::Shape},
};

/// Names the saved environment, if that has variables whose names a shell cannot set.
pub(crate) const ODD_NAMES: &str = "QSWEEP_ODD_NAMES";

/// A name that ends in `*` stands for all that start so.
fn is_among(name: &str, list: &str) -> bool {
    list.split_whitespace().any(|known| known.strip_suffix('*').map_or(name == known, |start| name.starts_with(start)))
}

const OF_A_QSWEEP_JOB: &str = "QSWEEP_JOB_ID QSWEEP_SEED QSWEEP_PARAMS QSWEEP_RESULT QSWEEP_WORKER QSWEEP_ODD_NAMES";
const OF_A_SHELL: &str = "_ SHLVL PWD OLDPWD SHELLOPTS BASHOPTS UID EUID PPID BASH_VERSINFO SECONDS";
/// They describe the caller's own allocation, and would mislead the new one.
const OF_AN_ALLOCATION: &str = "SLURM_JOB* SLURM_MEM_* SLURM_CPUS_* SLURM_ARRAY_* SLURM_NNODES SLURM_NODE* \
    SLURM_NTASKS* SLURM_NPROCS SLURM_TASK* SLURM_STEP* SLURM_GPUS* SLURM_TRES_* SLURM_RESTART_COUNT SLURM_PROCID \
    SLURM_LOCALID SLURM_GTIDS SLURM_SUBMIT_* SLURM_SRUN_* SLURM_LAUNCH_* SLURM_EXPORT_ENV SLURM_PTY_* SLURMD_* \
    SGE_TASK_* SGE_O_* SGE_JOB_* SGE_STD* SGE_HGR_* PBS_JOB* PBS_ARRAY* PBS_O_* PBS_NODE* PBS_NUM_* PBS_NP \
    PBS_GPUFILE PBS_ENVIRONMENT LSB_JOB* LSB_HOSTS LSB_MCPU_HOSTS LSB_DJOB_*";
const JOB_IDS: &str = "SLURM_JOB_ID PBS_JOBID LSB_JOBID SGE_TASK_ID";
/// A scheduler sets these, though outside a job a user may too.
const SET_ON_A_NODE: &str = "TMPDIR TMP CUDA_VISIBLE_DEVICES ROCR_VISIBLE_DEVICES HIP_VISIBLE_DEVICES \
    GPU_DEVICE_ORDINAL ZE_AFFINITY_MASK JOB_ID JOB_NAME JOB_SCRIPT NSLOTS NHOSTS NQUEUES PE PE_HOSTFILE QUEUE \
    RESTARTED NCPUS SLURM_CPU_BIND* SLURM_DISTRIBUTION SRUN_CPUS_PER_TASK HOSTNAME HOST";
/// They say which cluster is meant, and who asks.
const LOCATORS: &str = "SLURM_CONF* SLURM_CLUSTERS SLURM_JWT SGE_ROOT SGE_CELL SGE_QMASTER_PORT \
    SGE_EXECD_PORT LSF_* PBS_SERVER PBS_DEFAULT PBS_CONF_FILE SSH_AUTH_SOCK KRB5CCNAME";

/// What is saved of the submitter's environment.
pub(crate) fn to_save(mut env: Environment, kind: Kind) -> Environment {
    let is_in_a_job = JOB_IDS.split(' ').any(|name| env.get(name).is_some());
    // Local jobs stay inside the caller's allocation, so what describes it still holds.
    let stays = kind.runs_here();
    env.retain(|name| {
        let leaks = is_among(name, OF_AN_ALLOCATION) || (is_in_a_job && is_among(name, SET_ON_A_NODE));
        !is_among(name, OF_A_QSWEEP_JOB) && !is_among(name, OF_A_SHELL) && (stays || !leaks)
    });
    env
}

/// This process's environment, without what would filter a listing, and with the submitter's cluster if it names none.
pub(super) fn for_queries(saved: &Environment) -> Environment {
    let mut env = saved.clone();
    env.retain(|name| is_among(name, LOCATORS) || name == "PATH");
    env.0.extend(Environment::current().0);
    env.retain(|name| !is_among(name, "SQUEUE_* SACCT_* SCANCEL_* SINFO_* LSB_BJOBS_FORMAT"));
    env
}

/// The submitter's environment. `SBATCH_*` variables beat the script, so those that contradict the request go.
pub(super) fn for_submitting(saved: &Environment, resources: &Resources, shape: &Shape) -> Environment {
    let mut current = Environment::current();
    current.retain(|name| is_among(name, LOCATORS));
    let mut env = saved.clone();
    env.0.extend(current.0);
    let asked = [
        (
            true,
            "SBATCH_JOB_NAME SBATCH_ARRAY_INX SBATCH_OUTPUT SBATCH_ERROR SBATCH_OPEN_MODE SBATCH_EXPORT SBATCH_WAIT",
        ),
        (resources.time.is_some(), "SBATCH_TIMELIMIT"),
        (resources.memory.is_some(), "SBATCH_MEM_PER_*"),
        (resources.gpus > 0, "SBATCH_GRES SBATCH_GPUS*"),
        (resources.partition.is_some(), "SBATCH_PARTITION"),
        (resources.qos.is_some(), "SBATCH_QOS"),
        (resources.account.is_some(), "SBATCH_ACCOUNT"),
        (resources.constraint.is_some(), "SBATCH_CONSTRAINT"),
        (shape.place.is_some(), "SBATCH_CLUSTERS"),
    ];
    env.retain(|name| !asked.iter().any(|(is_set, names)| *is_set && is_among(name, names)));
    env
}

pub(crate) fn is_shell_name(name: &OsStr) -> bool {
    name.to_str().is_some_and(|name| name.is_ascii() && is_identifier(name))
}

/// Bash text that puts the submitter's variables under those that the scheduler has set in `node`.
pub(crate) fn restore(saved: &Environment, path: &str, node: &Environment, was_passed: bool) -> Vec<u8> {
    let mut script = Vec::new();
    for (name, value) in &saved.0 {
        let text = name.to_string_lossy();
        let is_the_nodes =
            was_passed || [OF_AN_ALLOCATION, SET_ON_A_NODE, "SSH_*"].iter().any(|list| is_among(&text, list));
        if node.0.get(name).is_some_and(|present| is_the_nodes || present == value) {
            continue;
        }
        let quoted = |bytes: &[u8]| {
            [b"'", &bytes.split(|&b| b == b'\'').collect::<Vec<_>>().join(&b"'\\''"[..])[..], b"'"].concat()
        };
        let function =
            text.strip_prefix("BASH_FUNC_").and_then(|rest| rest.strip_suffix("%%").or(rest.strip_suffix("()")));
        script.extend(match function.filter(|name| is_identifier(name) && value.as_bytes().starts_with(b"() {")) {
            Some(name) => {
                let definition = quoted(&[name.as_bytes(), b" ", value.as_bytes()].concat());
                [b"eval ", &definition[..], format!(" && export -f {name}\n").as_bytes()].concat()
            }
            None if is_shell_name(name) => {
                [b"export ", name.as_bytes(), b"=", &quoted(value.as_bytes()), b"\n"].concat()
            }
            None => [b"export ", ODD_NAMES.as_bytes(), b"=", &quoted(path.as_bytes()), b"\n"].concat(),
        });
    }
    script
}
