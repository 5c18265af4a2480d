"""qselect."""

from core.cluster import Cluster
from core.reply import Refusal
from core.site import USER
from pbs import common, records


def main(cluster: Cluster, args: list[str]) -> int:
    torque = cluster.kind == "torque"
    options, _ = common.parse("qselect", args, "u:" if torque else "u:x")
    common.connect(cluster, "qselect")
    if "x" in options and not cluster.flag("history"):
        raise Refusal(f"qselect: {common.NO_HISTORY}", 0)
    if options.get("u", USER) != USER:
        return 0
    for job in cluster.snapshot().jobs.values():
        if job.finished and not torque and "x" not in options:
            continue
        for task in records.rows(cluster, job, elements=torque):
            print(common.job_id(job, task))
    return 0
