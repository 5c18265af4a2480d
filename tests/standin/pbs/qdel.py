"""qdel."""

from core.cluster import Cluster
from core.model import State
from core.reply import Refusal
from pbs import common


def main(cluster: Cluster, args: list[str]) -> int:
    if args == ["--version"] and cluster.kind == "pbspro":
        return common.print_version(cluster)
    _, ids = common.parse("qdel", args, "")
    if not ids:
        raise Refusal("usage: qdel job_identifier...", 2)
    common.connect(cluster, "qdel")
    code = 0
    with cluster.changing() as state:
        for text in ids:
            try:
                delete(cluster, state, text)
            except Refusal as refusal:
                code = refusal.report()
    return code


def delete(cluster: Cluster, state: State, text: str) -> None:
    torque = cluster.kind == "torque"
    if not common.ID.fullmatch(text):
        raise Refusal(f"qdel: illegally formed job identifier: {text}", 1)
    found = common.find(cluster, state, text)
    if not found:
        unknown = "nonexistent job id:" if torque else "Unknown Job Id"
        raise Refusal(f"qdel: {unknown} {text}", 153)
    job, elements = found
    tasks = elements or job.tasks
    if all(task.ended for task in tasks):
        invalid = "qdel: Request invalid for state of job"
        if not torque and job.finished:
            raise Refusal(f"qdel: Job has finished {text}", 35)
        if not torque:
            raise Refusal(f"{invalid} {text}", 168)
        if elements or not job.array:
            raise Refusal(f"{invalid} MSG=invalid state for job - COMPLETE {text}", 170)
    for task in tasks:
        task.stop("killed")
