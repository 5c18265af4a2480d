"""Wording and lookups shared by the LSF and OpenLava commands."""

from __future__ import annotations

import os
import re
import sys
import time

from core.cluster import Cluster
from core.model import Job, State, Task
from core.reply import Refusal
from core.site import HOST

EXIT_REASONS = {
    "killed": "TERM_OWNER: job killed by owner",
    "walltime": "TERM_RUNLIMIT: job killed after reaching LSF run time limit",
}


def version(cluster: Cluster) -> str:
    if cluster.kind == "openlava":
        return "OpenLava 4.0dev4, Dec 20 2026"
    return "IBM Spectrum LSF Standard 10.1.0.6, May 25 2018"


def answer_version(cluster: Cluster, args: list[str]) -> None:
    if args[:1] == ["-V"]:
        raise Refusal(version(cluster).replace("10.1.0.6", "10.1.0.0"), 0)


def tries() -> float:
    return float(os.environ.get("LSB_NTRIES") or "inf")


def await_server(cluster: Cluster, failure: str = "{}") -> None:
    """Blocks while the server is down, unless LSB_NTRIES runs out first."""
    attempts = 0
    while cluster.flag("down"):
        attempts += 1
        if cluster.kind == "lsf":
            print("LSF is down. Please wait...", file=sys.stderr, flush=True)
            error = "Failed in an LSF library call: LIM is down; try later"
        else:
            error = "Connection refused by server"
        if attempts >= tries():
            raise Refusal(failure.format(error))
        if cluster.kind == "openlava":
            notice = "batch system daemon not responding ... still trying"
            print(notice, file=sys.stderr, flush=True)
        time.sleep(cluster.minute / 6)


def indices(text: str) -> list[int] | None:
    """Expands `1-5:2,8`."""
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"(\d+)(?:-(\d+)(?::([1-9]\d*))?)?", part)
        if not match:
            return None
        first, last = int(match[1]), int(match[2] or match[1])
        if not 1 <= first <= last:
            return None
        found += range(first, last + 1, int(match[3] or 1))
    return sorted(set(found))


def find(state: State, text: str) -> list[tuple[Job, Task]]:
    """The tasks that `7`, `7[2]` or `7[2-4]` names."""
    match = re.fullmatch(r"(\d+)(?:\[(.+)\])?", text)
    wanted = set(indices(match[2]) or []) if match and match[2] else None
    if not match or wanted == set():
        raise Refusal(f"{text}: Illegal job ID.")
    job = state.jobs.get(int(match[1]))
    if job is None:
        return []
    return [(job, t) for t in job.tasks if wanted is None or t.index in wanted]


def is_named(job: Job, task: Task, pattern: str) -> bool:
    if pattern.endswith("*"):
        return job.name.startswith(pattern[:-1])
    return pattern in (job.name, task_name(job, task))


def task_id(job: Job, task: Task) -> str:
    return f"{job.id}[{task.index}]" if job.array else str(job.id)


def task_name(job: Job, task: Task) -> str:
    return f"{job.name}[{task.index}]" if job.array else job.name


def one_line(script: str) -> str:
    return ";".join(script.splitlines())


def run_limit(minutes: int) -> list[str]:
    return [" RUNLIMIT".ljust(25), f" {minutes:.1f} min of {HOST}".ljust(25)]


def status(job: Job, task: Task) -> str:
    if task.ended:
        return "DONE" if task.code == 0 else "EXIT"
    if task.started:
        return "RUN"
    return "PSUSP" if job.held else "PEND"


def exit_code(task: Task) -> int | None:
    """A shell wraps the script and turns any signal but KILL into a code."""
    if task.code is None or task.code == -9:
        return None
    return task.code if task.code >= 0 else 128 - task.code


def failure(task: Task) -> str:
    code = exit_code(task)
    return "Exited by signal 9." if code is None else f"Exited with exit code {code}."


def exit_reason(cluster: Cluster, task: Task) -> str:
    if cluster.kind == "lsf" and task.ended and task.code != 0 and task.cause:
        return EXIT_REASONS[task.cause]
    return ""


def pend_reason(cluster: Cluster, state: State, job: Job, task: Task) -> str:
    if not task.waiting:
        return ""
    if job.held:
        return "The job was suspended by the user while pending"
    verdict = state.dependencies(job)
    if verdict == "never":
        return "Dependency condition invalid or never satisfied"
    if verdict == "open":
        return "Job dependency condition not satisfied"
    if cluster.kind == "openlava" and cluster.flag("limit"):
        return "User has reached the per-user job slot limit of the queue"
    return "Job slot limit reached"
