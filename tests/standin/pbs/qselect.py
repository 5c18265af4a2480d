"""qselect."""

from core.cluster import Cluster
from core.reply import Refusal
from core.site import USER
from pbs import common, records


def main(cluster: Cluster, args: list[str]) -> int:
    torque = cluster.kind == "torque"
    options, _ = common.parse("qselect", args, "u:N:" if torque else "u:N:xT")
    common.connect(cluster, "qselect")
    if "x" in options and not cluster.flag("history"):
        raise Refusal(f"qselect: {common.NO_HISTORY}", 0)
    if options.get("u", USER) != USER:
        return 0
    elements = torque or "T" in options
    for job in cluster.snapshot().jobs.values():
        if job.finished and not torque and "x" not in options:
            continue
        for task in records.rows(cluster, job, elements):
            name = common.job_name(cluster, job, task)
            if (task or not elements) and options.get("N", name) == name:
                print(common.job_id(job, task))
    return 0
