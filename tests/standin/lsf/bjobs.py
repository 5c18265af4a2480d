"""bjobs."""

from __future__ import annotations

import re
import sys
import time

from core import site
from core.cluster import Cluster
from core.model import Job, State, Task
from core.reply import Refusal, unsupported
from lsf import common, report

HEADER = (
    "JOBID   USER    STAT  QUEUE      FROM_HOST   EXEC_HOST   JOB_NAME   SUBMIT_TIME"
)
USAGE = """\
Usage: bjobs [-h] [-V] [-w |-l] [-W] [-a] [-d] [-p] [-s] [-r] [-g job_group]
             [-A] [-m host_name] [-q queue_name] [-u user_name | -u all]
             [-P project_name] [-N host_spec] [-J name_spec] [-UF] [-WL|-WP|-WF] [-noheader]
             [jobId | "jobId[idxList]" ...]"""


def main(cluster: Cluster, args: list[str]) -> int:
    common.answer_version(cluster, args)
    options, ids = parse(cluster, args)
    common.await_server(cluster)
    state = cluster.snapshot()
    rows, complaints = select(state, options, ids)
    # The real order is by state, not by id.
    rows.sort(key=lambda row: (not row[1].running, not row[1].waiting, -row[1].ended))
    if rows:
        show(cluster, state, options, rows)
    for complaint in complaints:
        print(complaint, file=sys.stderr)
    failed = complaints if cluster.kind == "openlava" else ids and not rows
    return 255 if failed else 0


def parse(cluster: Cluster, args: list[str]) -> tuple[dict[str, str], list[str]]:
    options = {}
    while args and args[0].startswith("-"):
        name = args.pop(0)[1:]
        if name in ("o", "json") and cluster.kind == "openlava":
            raise Refusal(f"bjobs: invalid option -- '{name[0]}'\n{USAGE}")
        if name in ("a", "w", "l", "UF", "noheader"):
            options[name] = ""
        elif name == "o" and args:
            options[name] = args.pop(0)
        else:
            raise unsupported(f"bjobs -{name}")
    return options, args


def select(
    state: State, options: dict[str, str], ids: list[str]
) -> tuple[list[tuple[Job, Task]], list[str]]:
    if ids:
        found = {text: common.find(state, text) for text in ids}
        missing = [f"Job <{text}> is not found" for text in ids if not found[text]]
        return [row for rows in found.values() for row in rows], missing
    rows = [row for row in state.tasks() if "a" in options or not row[1].ended]
    if rows:
        return rows, []
    return [], ["No job found" if "a" in options else "No unfinished job found"]


def show(
    cluster: Cluster,
    state: State,
    options: dict[str, str],
    rows: list[tuple[Job, Task]],
) -> None:
    if "l" in options or "UF" in options:
        wrap = "UF" not in options
        blocks = [report.long_form(cluster, state, *row, wrap) for row in rows]
        print(("-" * 78 + "\n").join(blocks))
    elif "o" in options:
        match = re.search(r"""delimiter=['"](.)['"]""", options["o"])
        delimiter = match[1] if match else " "
        names = options["o"].replace(match[0] if match else "", "").lower().split()
        table = [[field(cluster, *row, name) for name in names] for row in rows]
        if "noheader" not in options:
            print(delimiter.join(names).upper())
        for values in table:
            print(delimiter.join(value or "-" for value in values))
    else:
        if "noheader" not in options:
            print(HEADER)
        for job, task in rows:
            print(line(job, task, "w" in options))


def field(cluster: Cluster, job: Job, task: Task, name: str) -> str:
    values = {
        "jobid": str(job.id),
        "jobindex": str(task.index or 0),
        "stat": common.status(job, task),
        "job_name": common.task_name(job, task),
        "exit_reason": common.exit_reason(cluster, task),
    }
    if name not in values:
        raise unsupported(f"the bjobs field {name}")
    return values[name]


def line(job: Job, task: Task, wide: bool) -> str:
    name, queue = common.task_name(job, task), job.queue
    hosts = [site.HOST] * job.cpus if task.started else []
    if wide:
        host, tail = ":".join(hosts) or "   -", ""
    else:
        host, queue = "".join(hosts[:1]), queue[:10]
        name = name if len(name) <= 10 else f"*{name[-9:]}"
        tail = "  " + "".join(f"\n{'':45}{other}" for other in hosts[1:])
    date = time.strftime("%b %e %H:%M", time.localtime(job.submitted))
    return (
        f"{job.id:<7} {site.USER:7} {common.status(job, task):5} {queue:10} "
        f"{site.HOST:11} {host:11} {name:10} {date}{tail}"
    )
