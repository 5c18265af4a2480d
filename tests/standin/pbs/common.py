"""Ids, versions and outages, shared by the TORQUE and PBS Pro commands."""

from __future__ import annotations

import getopt
import re

from core.cluster import Cluster
from core.model import Job, State, Task
from core.reply import Refusal, unsupported
from core.site import HOST

ID = re.compile(r"(\d+)(?:\[(?:(\d+)(?:-(\d+)(?::([1-9]\d*))?)?)?(\]))?(?:\.([\w.]+))?")
TORQUE_VERSION = "6.1.3.h5"
PBSPRO_VERSION = "23.06.06"
NO_HISTORY = "PBS is not configured to maintain job history"


def print_version(cluster: Cluster) -> int:
    if cluster.kind == "torque":
        print(f"Version: {TORQUE_VERSION}")
        print("Commit: 61a9c3d8e86b3507b7dd6ed0a58e7c7edf71d2e5")
    else:
        print(f"pbs_version = {PBSPRO_VERSION}")
    return 0


def parse(command: str, args: list[str], spec: str) -> tuple[dict[str, str], list[str]]:
    try:
        pairs, rest = getopt.gnu_getopt(args, spec)
    except getopt.GetoptError as error:
        raise unsupported(f"{command} -{error.opt}") from None
    return {name[1:]: value for name, value in pairs}, rest


def connect(cluster: Cluster, command: str) -> None:
    if not cluster.flag("down"):
        return
    cannot = f"{command}: cannot connect to server {HOST}"
    if cluster.kind == "pbspro":
        line = f"{cannot} (errno=15010)"
        if command == "qdel":
            line = f"Couldn't connect to cluster: {HOST}"
        raise Refusal(f"Connection refused\n{line}", 255 if command == "qstat" else 162)
    attempt = (
        f"\nUnable to communicate with {HOST}(127.0.0.1)\n"
        f"Cannot connect to specified server host '{HOST}'.\n"
    )
    message = f"{attempt}{cannot} (errno=111) Connection refused"
    if command == "qstat":
        message = f"{attempt * 2}{message}\nqstat: Error (111 - Connection refused) "
    raise Refusal(message, 111)


def job_id(job: Job, task: Task | None = None) -> str:
    index = "" if task is None else task.index
    return f"{job.id}[{index}].{HOST}" if job.array else f"{job.id}.{HOST}"


def job_name(cluster: Cluster, job: Job, task: Task | None) -> str:
    if cluster.kind == "torque" and job.array and task:
        return f"{job.name}-{task.index}"
    return job.name


def remembered(cluster: Cluster, job: Job) -> bool:
    return cluster.kind == "torque" or cluster.flag("history") or not job.finished


def find(
    cluster: Cluster, state: State, text: str
) -> tuple[Job, list[Task] | None] | None:
    """The job that an id names, with the elements if it names only some."""
    match = ID.fullmatch(text)
    if not match or match[6] not in (None, HOST):
        return None
    job = state.jobs.get(int(match[1]))
    if not job or job.array != bool(match[5]) or not remembered(cluster, job):
        return None
    if not match[2]:
        return job, None
    if match[3] and cluster.kind == "torque":
        return None
    wanted = range(int(match[2]), int(match[3] or match[2]) + 1, int(match[4] or 1))
    tasks = [task for task in job.tasks if (task.index or 0) in wanted]
    return (job, tasks) if tasks else None


def clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest:02}"
