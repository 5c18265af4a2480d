"""The prose about a job: `bjobs -l`, `bjobs -UF` and the head of its log."""

from __future__ import annotations

import time

from core.cluster import Cluster
from core.model import Job, State, Task
from core.site import HOST, USER
from lsf import common, resources

SCHEDULING = [
    "",
    " SCHEDULING PARAMETERS:",
    "           r15s   r1m  r15m   ut      pg    io   ls    it    tmp    swp    mem",
    " loadSched   -     -     -     -       -     -    -     -     -      -      -  ",
    " loadStop    -     -     -     -       -     -    -     -     -      -      -  ",
]
REQUIREMENTS = ["", " RESOURCE REQUIREMENT DETAILS:", " Combined: ", " Effective: "]


def long_form(cluster: Cluster, state: State, job: Job, task: Task, wrap: bool) -> str:
    label = "Job Id" if wrap and cluster.kind == "openlava" else "Job"
    name = f"Job Name <{common.task_name(job, task)}>, " if "J" in job.options else ""
    lines = [
        "",
        (
            f"{label} <{common.task_id(job, task)}>, {name}User <{USER}>, "
            f"Project <{job.options.get('P', 'default')}>, "
            f"Status <{common.status(job, task)}>, Queue <{job.queue}>, "
            f"Command <{common.one_line(job.script)}>"
        ),
        _submission(job),
    ]
    if "W" in job.options:
        lines += ["", *common.run_limit(resources.minutes(job.options))]
    if task.waiting:
        reason = common.pend_reason(cluster, state, job, task)
        lines += [" PENDING REASONS:", f" {reason}: 1 host;"]
    if task.started:
        hosts = " ".join([f"<{HOST}>"] * job.cpus)
        count = f"{job.cpus} Hosts/Processors " if job.cpus > 1 else ""
        lines.append(
            f"{_stamp(task.started)}: Started on {count}{hosts}, "
            f"Execution Home <{job.home}>, Execution CWD <{job.cwd}>;"
        )
    if task.ended:
        outcome = "Done successfully." if task.code == 0 else common.failure(task)
        outcome += " The CPU time used is 0.0 seconds."
        lines.append(f"{_stamp(task.ended)}: {outcome if task.started else 'Exited'}")
    if reason := common.exit_reason(cluster, task):
        lines.append(f"{_stamp(task.ended)}: Completed <exit>; {reason}.")
    lines = [_wrapped(line) for line in lines] if wrap else lines
    return "\n".join(lines + SCHEDULING + ([] if wrap else REQUIREMENTS)) + "\n"


def _submission(job: Job) -> str:
    cwd = job.submit_dir
    if f"{cwd}/".startswith(f"{job.home}/"):
        cwd = "$HOME" + cwd[len(job.home) :]
    parts = [f"Submitted from host <{HOST}>{' on hold' * job.held}", f"CWD <{cwd}>"]
    for name, label in (("o", "Output File"), ("e", "Error File")):
        if name in job.options:
            parts.append(f"{label} <{job.options[name]}>")
    if job.cpus > 1:
        parts.append(f"{job.cpus} Processors Requested")
    if "R" in job.options:
        parts.append(f"Requested Resources <{job.options['R']}>")
    return f"{_stamp(job.submitted)}: {', '.join(parts)};"


def _wrapped(line: str) -> str:
    rest = (f"\n{'':21}{line[at : at + 58]}" for at in range(79, len(line), 58))
    return line[:79] + "".join(rest)


def _stamp(moment: float) -> str:
    return time.strftime("%a %b %e %H:%M:%S", time.localtime(moment))


def log_header(cluster: Cluster, job: Job, task: Task) -> str:
    name, rule = common.task_name(job, task), "-" * 60
    outcome = "Successfully completed." if task.code == 0 else common.failure(task)
    if reason := common.exit_reason(cluster, task):
        outcome = f"{reason}.\n{outcome}"
    return f"""\
Sender: {"LSF" if cluster.kind == "lsf" else "OpenLava"} System <root@{HOST}>
Subject: Job {common.task_id(job, task)}: <{name}> {"Exited" if task.code else "Done"}

Job <{name}> was submitted from host <{HOST}> by user <{USER}>.
Job was executed on host(s) <{HOST}>, in queue <{job.queue}>, as user <{USER}>.
<{job.home}> was used as the home directory.
<{job.cwd}> was used as the working directory.
Started at {time.ctime(task.started)}
Results reported at {time.ctime(task.ended)}

Your job looked like:

{rule}
# LSBATCH: User input
{job.script}
{rule}

{outcome}

Resource usage summary:

    CPU time   :      0.04 sec.
    Max Memory :         5 MB
    Max Swap   :        11 MB

    Max Processes  :         1

The output (if any) follows:

"""
