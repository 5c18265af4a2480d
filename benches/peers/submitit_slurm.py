"""submitit: N `echo` jobs as one Slurm array."""

import sys

import submitit


def main(count: int) -> None:
    executor = submitit.SlurmExecutor("logs")
    executor.update_parameters(time=60, mem="500M", cpus_per_task=1)
    echo = submitit.helpers.CommandFunction(["/bin/echo"], verbose=False)
    jobs = executor.map_array(echo, [str(number) for number in range(count)])
    assert [job.result() for job in jobs] == [str(number) for number in range(count)]


if __name__ == "__main__":
    main(int(sys.argv[1]))
