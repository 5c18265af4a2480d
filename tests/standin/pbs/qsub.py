"""qsub."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from core import site
from core.cluster import Cluster
from core.model import Job, Task
from core.reply import Refusal
from pbs import arrays, common, depend, resources
from pbs.errors import refuse
from pbs.options import directives, parse


def main(cluster: Cluster, args: list[str]) -> int:
    if args == ["--version"]:
        return common.print_version(cluster)
    paths = parse(cluster, args, {})
    script = read_script(cluster, paths)
    options = directives(cluster, script)
    parse(cluster, args, options)
    common.connect(cluster, "qsub")

    name = options.get("q", site.default_queue(cluster.kind)).partition("@")[0]
    queue = site.queues(cluster.kind).get(name)
    if queue is None:
        raise refuse(cluster, "unknown queue")
    if not queue.enabled:
        raise refuse(cluster, "closed queue", name)
    if not queue.permitted:
        raise refuse(cluster, "private queue", name)
    job = Job(
        name=options.get("N", os.path.basename(paths[0]) if paths else "STDIN"),
        queue=name,
        script=script,
        submit_dir=os.path.abspath(options.get("d", ".")),
        home=site.home(),
        cwd=os.path.abspath(options.get("d", site.home())),
        env={},
        tasks=[Task()],
        held="h" in options,
        options=options | {"argv": " ".join(args)},
    )
    job.env = variables(cluster, job)
    arrays.apply(cluster, job)
    resources.apply(cluster, job, queue)

    with cluster.changing() as state:
        count = len(job.tasks)
        if state.unfinished() + count > cluster.limit or (
            queue.max_jobs and state.unfinished(name) + count > queue.max_jobs
        ):
            raise refuse(cluster, "limit", name)
        depend.apply(cluster, state, job)
        cluster.add(state, job)
        if cluster.kind == "torque" and not script:
            # An empty script gets an id, but no job.
            del state.jobs[job.id]
    print(common.job_id(job))
    return 0


def read_script(cluster: Cluster, paths: list[str]) -> str:
    try:
        return os.fsdecode(
            Path(paths[0]).read_bytes() if paths else sys.stdin.buffer.read()
        )
    except OSError as error:
        what = f" '{paths[0]}' cannot be loaded -" if cluster.kind == "torque" else "::"
        raise Refusal(f"qsub: script file{what} {error.strerror}", 1) from None


def variables(cluster: Cluster, job: Job) -> dict[str, str]:
    # The recorded PBS Pro release accepts -V and exports nothing.
    env = dict(os.environ) if "V" in job.options and cluster.kind == "torque" else {}
    for name in ("HOME", "LANG", "LOGNAME", "PATH", "SHELL"):
        if name in os.environ:
            env[f"PBS_O_{name}"] = os.environ[name]
    for item in filter(None, job.options.get("v", "").split(",")):
        name, assigned, value = item.partition("=")
        env[name] = value if assigned else os.environ.get(name, "")
    env.update(
        PBS_O_WORKDIR=job.submit_dir, PBS_O_QUEUE=job.queue, PBS_O_HOST=site.HOST
    )
    return env
