"""The records of `qstat -B -f` and `qstat -Q -f`."""

from __future__ import annotations

from core import site
from core.cluster import Cluster
from core.model import State
from pbs import common
from pbs.records import Record


def server(cluster: Cluster, state: State) -> dict[str, Record]:
    record: Record = {
        "server_state": "Active",
        "scheduling": "True",
        "total_jobs": state.unfinished(),
        "default_queue": site.default_queue(cluster.kind),
    }
    if cluster.kind == "torque":
        record["pbs_version"] = common.TORQUE_VERSION
        record.update(keep_completed=3000, max_job_array_size=cluster.max_array)
    else:
        record.update(
            max_array_size=cluster.max_array, pbs_version=common.PBSPRO_VERSION
        )
        if cluster.flag("history"):
            record["job_history_enable"] = "True"
    return {site.HOST: record}


def queues(cluster: Cluster, state: State) -> dict[str, Record]:
    records = {}
    for name, queue in site.queues(cluster.kind).items():
        record: Record = {
            "queue_type": "Execution",
            "total_jobs": state.unfinished(name),
        }
        if queue.max_jobs and cluster.kind == "torque":
            record["max_user_queuable"] = queue.max_jobs
        elif queue.max_jobs:
            record["max_queued"] = f"[u:PBS_GENERIC={queue.max_jobs}]"
        if not queue.permitted:
            record.update(acl_user_enable="True", acl_users="nobody")
        if queue.max_minutes:
            record["resources_max.walltime"] = common.clock(60 * queue.max_minutes)
        records[name] = record | {"enabled": str(queue.enabled), "started": "True"}
    return records
