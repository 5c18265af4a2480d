"""Reads -W depend=..., with each scheduler's treatment of odd parents."""

from __future__ import annotations

import re

from core.cluster import Cluster
from core.model import Dependency, Job, State
from pbs import common
from pbs.errors import illegal, refuse


def apply(cluster: Cluster, state: State, job: Job) -> None:
    for item in job.options.get("W", "").split(","):
        clause = item.removeprefix("depend=")
        if not clause or "=" in clause:
            continue
        match = re.fullmatch(r"after(ok|notok|any)(array)?:(.+)", clause)
        if not match or (match[2] and cluster.kind == "pbspro"):
            raise illegal(cluster, "W")
        for text in match[3].split(":"):
            dependency = Dependency("any", -1)
            if match[1] != "any":
                dependency.condition = "ok" if match[1] == "ok" else "notok"
            if cluster.kind == "torque":
                _torque(cluster, state, dependency, text, whole_array=bool(match[2]))
            else:
                _pbspro(cluster, state, dependency, text)
            job.depends.append(dependency)


def _torque(
    cluster: Cluster, state: State, dependency: Dependency, text: str, whole_array: bool
) -> None:
    found = common.find(cluster, state, text)
    if not found:
        raise refuse(cluster, "dependency")
    parent, elements = found
    dependency.job = parent.id
    dependency.index = elements[0].index if elements else None
    is_array = parent.array and not elements
    if whole_array and not is_array:
        raise refuse(cluster, "dependency")
    verdict = state.judge(dependency)
    # On a finished parent TORQUE refuses what is met and holds what never can be.
    if verdict == "met":
        raise refuse(cluster, "dependency")
    if verdict == "never" or (is_array and not whole_array):
        dependency.condition = "never"


def _pbspro(cluster: Cluster, state: State, dependency: Dependency, text: str) -> None:
    match = common.ID.fullmatch(text)
    if not match or match[2]:
        raise illegal(cluster, "W")
    # An unknown parent is accepted, and the child then ends without running.
    if found := common.find(cluster, state, text):
        dependency.job = found[0].id
