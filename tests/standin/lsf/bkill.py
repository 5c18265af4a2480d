"""bkill."""

from __future__ import annotations

from core.cluster import Cluster
from core.model import State
from core.reply import Refusal, unsupported
from lsf import common


def main(cluster: Cluster, args: list[str]) -> int:
    common.answer_version(cluster, args)
    if not args:
        raise Refusal("Job ID or one of '-m', '-u', '-q' and '-J' must be specified.")
    if args[0].startswith("-"):
        raise unsupported(f"bkill {args[0]}")
    common.await_server(cluster, f"Job <{args[0]}>: {{}}")
    with cluster.changing() as state:
        if "0" in args:
            args = [str(job.id) for job in state.jobs.values() if not job.finished]
        errors = [error for text in args for error in kill(cluster, state, text)]
    if errors:
        raise Refusal("\n".join(errors))
    return 0


def kill(cluster: Cluster, state: State, text: str) -> list[str]:
    rows = common.find(state, text)
    if not rows:
        return [f"Job <{text}>: No matching job found"]
    job = rows[0][0]
    if "[" in text:
        groups = {common.task_id(job, task): [task] for _, task in rows}
    else:
        groups = {text: job.tasks}
    errors = []
    for name, tasks in groups.items():
        if all(task.ended for task in tasks):
            errors.append(f"Job <{name}>: Job has already finished")
        elif cluster.kind == "openlava" and job.array and "[" not in name:
            errors.append(f"Job <{name}>: Operation is in progress")
        else:
            print(f"Job <{name}> is being terminated")
        for task in tasks:
            task.stop("killed")
    return errors
