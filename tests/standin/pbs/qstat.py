"""qstat."""

from __future__ import annotations

from core.cluster import Cluster
from core.model import Job, State, Task
from core.reply import Refusal, unsupported
from core.site import HOST, USER
from pbs import common, formats, records, server


def main(cluster: Cluster, args: list[str]) -> int:
    if args == ["--version"]:
        return common.print_version(cluster)
    spec = "BQftxu:" if cluster.kind == "torque" else "BQftxu:w"
    options, ids = common.parse("qstat", args, spec)
    common.connect(cluster, "qstat")
    state = cluster.snapshot()
    wrap = "w" not in options
    if options.keys() & {"B", "Q"}:
        if "f" not in options or ids:
            raise unsupported("qstat -B or -Q with names or without -f")
        if "B" in options:
            formats.full("Server", server.server(cluster, state), wrap)
        else:
            formats.full("Queue", server.queues(cluster, state), wrap)
        return 0

    code = 0
    for text in ids or [""]:
        try:
            found = {
                common.job_id(job, task): records.describe(cluster, state, job, task)
                for job, task in select(cluster, state, options, text)
            }
        except Refusal as refusal:
            code = refusal.report() or code
            continue
        if "u" in options:
            # -u overrides every machine-readable format.
            formats.table(cluster, found if options["u"] == USER else {})
        elif "x" in options and cluster.kind == "torque":
            formats.xml(found)
        elif "f" in options:
            formats.full("Job Id", found, wrap)
        else:
            formats.table(cluster, found)
    return code


def select(
    cluster: Cluster, state: State, options: dict[str, str], text: str
) -> list[tuple[Job, Task | None]]:
    torque = cluster.kind == "torque"
    if not torque and "x" in options and not cluster.flag("history"):
        raise Refusal(f"qstat: {common.NO_HISTORY} {text}", 0)
    with_finished = torque or "x" in options
    jobs = [job for job in state.jobs.values() if with_finished or not job.finished]
    if text:
        job, elements = lookup(cluster, state, text)
        if job.finished and not with_finished:
            advice = "use -x or -H to obtain historical job information"
            raise Refusal(f"qstat: {qualified(text)} Job has finished, {advice}", 35)
        if elements:
            return [(job, task) for task in elements]
        # Asked for an array without -t, TORQUE lists every job.
        if not (torque and job.array and "t" not in options):
            jobs = [job]
    return [(j, t) for j in jobs for t in records.rows(cluster, j, "t" in options)]


def lookup(cluster: Cluster, state: State, text: str) -> tuple[Job, list[Task] | None]:
    torque = cluster.kind == "torque"
    if not text[0].isdigit():
        raise Refusal(
            f"qstat: Unknown queue destination {text}", 172 if torque else 170
        )
    found = common.find(cluster, state, text)
    if not found:
        raise Refusal(
            f"qstat: Unknown Job Id {'Error ' * torque}{qualified(text)}", 153
        )
    return found


def qualified(text: str) -> str:
    return text if "." in text else f"{text}.{HOST}"
