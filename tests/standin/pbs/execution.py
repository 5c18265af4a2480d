"""What a TORQUE or PBS Pro job sees, and how it is stopped."""

from __future__ import annotations

import shutil
import time
from contextlib import suppress
from pathlib import Path
from signal import SIGKILL, SIGTERM

from core import site
from core.cluster import Cluster
from core.model import Job, Task
from core.process import Launch
from pbs import common, logs, resources


def launch(cluster: Cluster, job: Job, task: Task) -> Launch:
    nodefile = cluster.spool(job, task, "nodes")
    nodefile.write_text(
        f"{site.HOST}\n" * (job.cpus if cluster.kind == "torque" else 1)
    )
    shell = job.options.get("S", "/bin/bash")
    env = {"HOME": job.home, "USER": site.USER, "LOGNAME": site.USER, "SHELL": shell}
    env |= job.env | {
        "PATH": f"{cluster.dir}/bin:{job.env.get('PATH', '/usr/local/bin:/usr/bin:/bin')}",
        "PBS_ENVIRONMENT": "PBS_BATCH",
        "PBS_JOBID": common.job_id(job, task),
        "PBS_JOBNAME": common.job_name(cluster, job, task),
        "PBS_NODEFILE": str(nodefile),
        "PBS_QUEUE": job.queue,
    }
    data_limit = None
    if cluster.kind == "torque":
        env.update(PBS_NP=str(job.cpus), PBS_NUM_PPN=str(job.cpus), PBS_NUM_NODES="1")
        env["PBS_VERSION"] = f"TORQUE-{common.TORQUE_VERSION}"
        env["PBS_WALLTIME"] = str(job.walltime)
        if job.array:
            env["PBS_ARRAYID"] = str(task.index)
        if "mem" in job.resources:
            data_limit = resources.size(job.resources["mem"])
    else:
        scratch = cluster.spool(job, task, "tmp")
        scratch.mkdir()
        env.update(NCPUS=str(job.cpus), OMP_NUM_THREADS=str(job.cpus))
        env.update(TMPDIR=str(scratch), PBS_JOBDIR=job.home)
        if job.array:
            env.update(PBS_ARRAY_INDEX=str(task.index), PBS_ARRAY_ID=common.job_id(job))
    stdout, stderr = (_sink(cluster, job, task, s) for s in logs.streams(job))
    for path in {stdout, stderr}:
        with suppress(OSError):
            path.write_bytes(b"")
    return Launch(env, job.cwd, stdout, stderr, shell, data_limit)


def _sink(cluster: Cluster, job: Job, task: Task, stream: str) -> Path:
    live = logs.live_path(cluster, job, task, stream)
    return Path(live) if live else cluster.spool(job, task, stream)


def stop_signals(cluster: Cluster, job: Job, task: Task) -> list[tuple[float, int]]:
    if task.cause == "walltime":
        used = (
            f"walltime {time.time() - task.started:.0f} exceeded limit {job.walltime}"
        )
        stderr = _sink(cluster, job, task, logs.streams(job)[1])
        with suppress(OSError), open(stderr, "a") as log:
            log.write(f"=>> PBS: job killed: {used}\n")
    return [(0, SIGTERM), (0.1 if cluster.kind == "torque" else cluster.grace, SIGKILL)]


def finish(cluster: Cluster, job: Job, task: Task) -> None:
    for stream in set(logs.streams(job)):
        logs.deliver(cluster, job, task, stream)
    shutil.rmtree(cluster.spool(job, task, "tmp"), ignore_errors=True)
