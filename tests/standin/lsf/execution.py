"""What an LSF or OpenLava job sees, how it is stopped and where its log goes."""

from __future__ import annotations

import os
from signal import SIGCONT, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR2

from core import site
from core.cluster import Cluster
from core.model import Job, Task
from core.process import Launch
from lsf import common, report


def launch(cluster: Cluster, job: Job, task: Task) -> Launch:
    cwd = job.cwd if os.path.isdir(job.cwd) else "/tmp"
    name = job.options.get("J", job.name)
    env = job.env | {
        "PATH": f"{cluster.dir}/bin:{job.env.get('PATH', '/usr/bin:/bin')}",
        "PWD": cwd,
        "LSB_JOBID": str(job.id),
        "LSB_JOBINDEX": str(task.index or 0),
        "LSB_JOBNAME": common.task_name(job, task) if cluster.kind == "lsf" else name,
        "LSB_QUEUE": job.queue,
        "LSB_DJOB_NUMPROC": str(job.cpus),
        "LSB_MAX_NUM_PROCESSORS": str(job.cpus),
        "LSB_HOSTS": " ".join([site.HOST] * job.cpus),
        "LSB_MCPU_HOSTS": f"{site.HOST} {job.cpus} ",
        "LSB_SUB_HOST": site.HOST,
        "LS_SUBCWD": job.submit_dir,
    }
    if job.array:
        env["LSB_JOBINDEX_END"] = str(job.tasks[-1].index)
    stderr = "err" if job.options.keys() & {"e", "eo"} else "out"
    spool = (cluster.spool(job, task, stream) for stream in ("out", stderr))
    return Launch(env, cwd, next(spool), next(spool))


def stop_signals(cluster: Cluster, job: Job, task: Task) -> list[tuple[float, int]]:
    grace = cluster.grace
    if task.cause == "killed" and cluster.kind == "lsf" and job.cpus > 1:
        return [(0, SIGKILL)]
    kill: list[tuple[float, int]]
    kill = [(0, SIGCONT), (0, SIGINT), (grace, SIGTERM), (2 * grace, SIGKILL)]
    if task.cause == "killed":
        return kill
    if cluster.kind == "openlava":
        kill.insert(0, (0, SIGQUIT))
    reprieve = 10 * cluster.minute
    return [(0, SIGUSR2), *((reprieve + delay, number) for delay, number in kill)]


def finish(cluster: Cluster, job: Job, task: Task) -> None:
    if cluster.kind == "openlava" and (task.cause, task.code) == ("walltime", -SIGKILL):
        # OpenLava calls a job that outlived its warning, and was then killed, a success.
        task.code = 0
    header = "" if "N" in job.options else report.log_header(cluster, job, task)
    _deliver(cluster, job, task, "out", header)
    _deliver(cluster, job, task, "err", "")


def _deliver(cluster: Cluster, job: Job, task: Task, stream: str, header: str) -> None:
    overwriting = job.options.get(f"{stream[0]}o")
    path = overwriting or job.options.get(stream[0])
    if not path:
        return
    path = path.replace("%J", str(job.id)).replace("%I", str(task.index or 0))
    path = os.path.join(job.cwd, path)
    if os.path.isdir(path):
        path = os.path.join(path, f"{job.id}.{stream}")
    output = cluster.spool(job, task, stream).read_bytes()
    try:
        with open(path, "wb" if overwriting else "ab") as log:
            log.write(os.fsencode(header) + output)
    except OSError:
        task.log_lost = True
