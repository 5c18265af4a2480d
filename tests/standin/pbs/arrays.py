"""Turns TORQUE's -t and PBS Pro's -J into elements."""

from __future__ import annotations

import re

from core.cluster import Cluster
from core.model import Job, Task
from pbs.errors import illegal, refuse, usage


def apply(cluster: Cluster, job: Job) -> None:
    spec = job.options.get("t" if cluster.kind == "torque" else "J")
    if spec is None:
        return
    match = re.fullmatch(r"(.*?)(?:%([1-9]\d*))?", spec)
    assert match
    if cluster.kind == "torque":
        indices = _torque_indices(cluster, match[1])
    else:
        indices = _pbspro_indices(cluster, job, match[1])
    if len(indices) > cluster.max_array:
        raise refuse(cluster, "array size", cluster.max_array)
    if cluster.kind == "torque":
        # Higher indices are accepted, but no element is made for them.
        indices = [index for index in indices if index <= 99999]
    job.array, job.tasks = True, [Task(index) for index in indices]
    limit = re.search(r"max_run_subjobs=(\d+)", job.options.get("W", ""))
    job.throttle = int(match[2]) if match[2] else int(limit[1]) if limit else None


def _torque_indices(cluster: Cluster, text: str) -> list[int]:
    indices: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise refuse(cluster, "array")
        indices.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(indices)


def _pbspro_indices(cluster: Cluster, job: Job, text: str) -> list[int]:
    match = re.fullmatch(r"(\d+)-(\d+)(?::([1-9]\d*))?", text)
    if not match or int(match[1]) >= int(match[2]):
        raise illegal(cluster, "J")
    if job.options.get("r") == "n":
        raise usage(cluster, "qsub:  cannot submit non-rerunable Array Job")
    return list(range(int(match[1]), int(match[2]) + 1, int(match[3] or 1)))
