"""bsub."""

from __future__ import annotations

import os
import re
import sys
import time

from core import site
from core.cluster import Cluster
from core.model import Dependency, Job, State, Task
from lsf import common, resources
from lsf.options import directives, parse, refuse

THRESHOLD = "Group <resUsers>: Pending job threshold reached"


def main(cluster: Cluster, args: list[str]) -> int:
    common.answer_version(cluster, args)
    options: dict[str, str] = {}
    script = " ".join(parse(cluster, args, options))
    if not script:
        script = os.fsdecode(sys.stdin.buffer.read())
        options = directives(cluster, script) | options
    common.await_server(cluster, "{}. Job not submitted.")
    if not script.strip():
        raise refuse("No command is specified")
    job = define(cluster, script, options)

    attempts = 1
    while not enqueue(cluster, job):
        if attempts >= common.tries():
            raise refuse(THRESHOLD)
        print(f"{THRESHOLD}. Retrying in 60 seconds...", file=sys.stderr, flush=True)
        time.sleep(cluster.minute)
        attempts += 1
    default = "" if "q" in options else "default "
    print(f"Job <{job.id}> is submitted to {default}queue <{job.queue}>.")
    return 0


def define(cluster: Cluster, script: str, options: dict[str, str]) -> Job:
    name = options.get("q", site.default_queue(cluster.kind))
    queue = site.queues(cluster.kind).get(name)
    if queue is None:
        raise refuse(f"{name}: No such queue")
    if not queue.permitted:
        raise refuse(f"{name}: User cannot use the queue")
    if not queue.enabled:
        raise refuse(f"{name}: Queue has been closed")
    resources.check(cluster, options, queue)
    job = Job(
        name=options.get("J", common.one_line(script)),
        queue=name,
        script=script,
        submit_dir=os.getcwd(),
        home=site.home(),
        cwd=os.path.abspath(options.get("cwd", ".")),
        env={} if options.get("env") == "none" else dict(os.environ),
        tasks=[Task()],
        cpus=resources.cpus(options),
        held="H" in options,
        walltime=resources.minutes(options) * cluster.minute,
        options=options,
    )
    job.umask = os.umask(0o022) if cluster.kind == "lsf" else 0o022
    if "J" in options:
        read_name(cluster, job)
    return job


def read_name(cluster: Cluster, job: Job) -> None:
    lsf = cluster.kind == "lsf"
    longest = 254 if not lsf else 255 if "[" in job.name else 4094
    if len(job.name) > longest:
        raise refuse("Bad job name")
    if "[" not in job.name:
        return
    base = r"[A-Za-z0-9._-]+" if lsf else r"[^\[]*"
    match = re.fullmatch(rf"({base})\[(.+)\](?:%([1-9]\d*))?", job.name)
    indices = common.indices(match[2]) if match else None
    if not match or not indices:
        raise refuse("Bad job name")
    highest = cluster.max_array if lsf else 65534
    if len(indices) > cluster.max_array or indices[-1] > highest:
        raise refuse("Job array index too large")
    job.name, job.array = match[1], True
    job.tasks = [Task(index) for index in indices]
    job.throttle = int(match[3]) if match[3] else None


def enqueue(cluster: Cluster, job: Job) -> bool:
    with cluster.changing() as state:
        if "w" in job.options:
            terms = job.options["w"].split("&&")
            job.depends = [d for term in terms for d in depend(state, term.strip())]
        if (
            cluster.kind == "lsf"
            and state.unfinished() + len(job.tasks) > cluster.limit
        ):
            return False
        cluster.add(state, job)
        return True


def depend(state: State, term: str) -> list[Dependency]:
    match = re.fullmatch(r"(done|ended|exit)\(([^()]+)\)|([^()|!]+)", term)
    if not match:
        raise refuse(f"{term}: Bad dependency syntax")
    target = match[2] or match[3]
    if target[0].isdigit():
        parents = common.find(state, target)
    else:
        name = target.strip("\"'")
        parents = [(j, t) for j, t in state.tasks() if common.is_named(j, t, name)]
    if not parents:
        raise refuse(target.rstrip('"') + ": No matching job found")
    keys = {(j.id, t.index if "[" in target else None) for j, t in parents}
    if match[1] == "ended":
        return [Dependency("any", *key) for key in keys]
    return [Dependency("notok" if match[1] == "exit" else "ok", *key) for key in keys]
