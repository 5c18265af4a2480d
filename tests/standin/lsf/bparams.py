"""bparams."""

from core import site
from core.cluster import Cluster
from core.reply import unsupported
from lsf import common


def main(cluster: Cluster, args: list[str]) -> int:
    common.answer_version(cluster, args)
    if args != ["-l"]:
        raise unsupported("bparams without -l")
    common.await_server(cluster)
    print(f"""\
System default queues for automatic queue selection:
    DEFAULT_QUEUE = {site.default_queue(cluster.kind)}

The amount of time during which finished jobs are kept in core:
    CLEAN_PERIOD = 3600 (seconds)

The interval to terminate a job:
    JOB_TERMINATE_INTERVAL = {cluster.grace:.0f}\x20

The maximum number of jobs in a job array:
    MAX_JOB_ARRAY_SIZE = {cluster.max_array}

The Maximum JobId defined in the system:
    MAX_JOBID = 999999
""")
    return 0
