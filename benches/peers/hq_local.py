"""HyperQueue's Python wheel: N `echo` tasks on a two-core local worker, their output dropped."""

import os
import sys

from hyperqueue import Job, LocalCluster
from hyperqueue.cluster import WorkerConfig


def main(count: int) -> None:
    with LocalCluster(server_dir=os.path.abspath("server"), worker_config=WorkerConfig(cores=2)) as cluster:
        client, job = cluster.client(), Job()
        for number in range(count):
            job.program(["/bin/echo", str(number)], stdout=None, stderr=None)
        assert client.wait_for_jobs([client.submit(job)])


if __name__ == "__main__":
    main(int(sys.argv[1]))
