"""Where the logs of a TORQUE or PBS Pro job belong."""

from __future__ import annotations

import os

from core.cluster import Cluster
from core.model import Job, Task
from core.site import HOST
from pbs import common


def streams(job: Job) -> tuple[str, str]:
    """The streams, "o" or "e", that take stdout and stderr."""
    joined = {"oe": ("o", "o"), "eo": ("e", "e")}
    return joined.get(job.options.get("j", "n"), ("o", "e"))


def destination(cluster: Cluster, job: Job, task: Task | None, stream: str) -> str:
    given = job.options.get(stream, "").removeprefix(f"{HOST}:")
    path = os.path.join(job.submit_dir, given)
    default = f"{job.name}.{stream}{job.id}"
    if cluster.kind == "torque":
        path = os.path.join(path, default) if os.path.isdir(path) else path
        path = path.replace("$PBS_JOBID", common.job_id(job, task))
        path = path.replace("$PBS_JOBNAME", common.job_name(cluster, job, task))
        if job.array and task:
            path = f"{path}-{task.index}".replace("$PBS_ARRAYID", str(task.index))
        return path
    if not given:
        path += default + ".^array_index^" * job.array
    elif os.path.isdir(path):
        suffix = "OU" if stream == "o" else "ER"
        path = os.path.join(path, f"{common.job_id(job, task)}.{suffix}")
    if job.array and task:
        path = path.replace("^array_index^", str(task.index))
    return path


def live_path(cluster: Cluster, job: Job, task: Task, stream: str) -> str | None:
    """Where -k has a stream written while the job runs."""
    keep = job.options.get("k", "n")
    if stream not in keep:
        return None
    if "d" in keep:
        path = destination(cluster, job, task, stream)
    else:
        name = f"{common.job_name(cluster, job, task)}.{stream}{job.id}"
        path = os.path.join(job.home, name)
    return path if os.path.isdir(os.path.dirname(path)) else None


def deliver(cluster: Cluster, job: Job, task: Task, stream: str) -> None:
    path = destination(cluster, job, task, stream)
    if live_path(cluster, job, task, stream) or path.startswith("/dev/null"):
        return
    if cluster.kind == "torque" and " " in path:
        task.log_lost = True
        return
    try:
        output = cluster.spool(job, task, stream).read_bytes()
        with open(path, "wb", opener=lambda p, f: os.open(p, f, 0o600)) as log:
            log.write(output)
    except OSError:
        task.log_lost = True
