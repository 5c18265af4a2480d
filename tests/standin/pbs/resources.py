"""Checks qsub's -l list and completes it as the server does."""

from __future__ import annotations

import re

from core import site
from core.cluster import Cluster
from core.model import Job
from pbs.common import clock
from pbs.errors import refuse

SIZE = r"(?i)(\d+)([kmgt]?)[bw]?"
SHARED = {
    **dict.fromkeys(["mem", "pmem", "vmem", "pvmem", "file"], SIZE),
    **dict.fromkeys(["nodes", "select", "host", "arch"], ".+"),
    "ncpus": r"\d+",
    "nice": r"-?\d+",
}
PLACE = r"(free|pack|scatter|vscatter|excl|exclhost|shared|group=\w+)"
FORMS = {
    "torque": SHARED
    | {"walltime": r"(\d+:){0,3}\d+", "procs": r"\d+", "feature": ".+"},
    "pbspro": SHARED
    | {"walltime": r"(\d+:){0,2}\d+", "place": f"{PLACE}(:{PLACE})*"}
    | {"mpiprocs": r"\d+", "ompthreads": r"\d+", "vnode": ".+"},
}
PER_CHUNK = ["mem", "vmem", "ncpus", "mpiprocs", "ompthreads", "host", "vnode", "arch"]


def size(text: str) -> int:
    match = re.fullmatch(SIZE, text)
    assert match, "checked on submission"
    return int(match[1]) << 10 * " kmgt".index(match[2].lower() or " ")


def apply(cluster: Cluster, job: Job, queue: site.Queue) -> None:
    for item in filter(None, job.options.get("l", "").split(",")):
        name, _, value = item.partition("=")
        _check(cluster, name, value, "resource")
        job.resources[name] = value
    if cluster.kind == "torque":
        job.resources.setdefault("walltime", "01:00:00")
        _torque_nodes(cluster, job)
    else:
        _pbspro_chunks(cluster, job)
    if "walltime" in job.resources:
        fields = reversed(job.resources["walltime"].split(":"))
        job.walltime = sum(int(n) * s for n, s in zip(fields, (1, 60, 3600, 86400)))
        job.resources["walltime"] = clock(job.walltime)
        if queue.max_minutes and job.walltime > 60 * queue.max_minutes:
            raise refuse(cluster, "walltime")


def _check(cluster: Cluster, name: str, value: str, unknown: str) -> None:
    if name not in FORMS[cluster.kind]:
        raise refuse(cluster, unknown, name)
    if not re.fullmatch(FORMS[cluster.kind][name], value):
        raise refuse(cluster, "value", name)


def _torque_nodes(cluster: Cluster, job: Job) -> None:
    """The cluster's one node must do; a `select` is accepted and ignored."""
    node, *properties = job.resources.setdefault("nodes", "1").split(":")
    if node not in ("1", site.HOST):
        raise refuse(cluster, "nodes")
    for item in properties:
        match = re.fullmatch(r"ppn=(\d+)", item)
        if match and int(match[1]) <= site.CPUS:
            job.cpus = int(match[1])
        elif item not in site.FEATURES:
            raise refuse(cluster, "nodes")
    job.resources["nodect"] = "1"


def _pbspro_chunks(cluster: Cluster, job: Job) -> None:
    resources = job.resources
    loose = [name for name in PER_CHUNK if name in resources]
    if loose and resources.keys() & {"select", "place"}:
        raise refuse(cluster, "beside select", loose[0])
    if "nodes" in resources:
        match = re.fullmatch(r"(\d+)(?::ppn=(\d+))?", resources["nodes"])
        if not match:
            raise refuse(cluster, "nodes")
        ppn = match[2] or 1
        resources["select"] = f"{match[1]}:ncpus={ppn}:mpiprocs={ppn}"
        resources.setdefault("place", "scatter")
    resources.setdefault("place", "free" if "select" in resources else "pack")
    resources.setdefault("select", f"1:ncpus={resources.get('ncpus', 1)}")

    chunks = cpus = 0
    for chunk in resources["select"].split("+"):
        items = chunk.split(":")
        count = int(items.pop(0)) if items[0].isdigit() else 1
        values = {name: value for name, _, value in (i.partition("=") for i in items)}
        for name, value in values.items():
            _check(cluster, name, value, "chunk resource")
            if name in ("host", "vnode") and value != site.HOST:
                job.unsatisfiable = f"Insufficient amount of resource: {name}"
        job.cpus = int(values.get("ncpus", 1))
        chunks, cpus = chunks + count, cpus + count * job.cpus
        if "mem" in values:
            total = f"{count * size(values['mem']) >> 10}kb"
            resources["mem"] = values["mem"] if count == 1 else total
    resources.update(ncpus=str(cpus), nodect=str(chunks))
    if cpus > site.CPUS:
        have = f"A: {site.CPUS} T: {site.CPUS}"
        job.unsatisfiable = f"Insufficient amount of resource: ncpus (R: {cpus} {have})"
    elif chunks > 1 and "scatter" in resources["place"]:
        job.unsatisfiable = "Not enough total nodes available"
