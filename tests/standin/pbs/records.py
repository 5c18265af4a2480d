"""The attributes that qstat shows for a job, an element or (with no task) an array."""

from __future__ import annotations

import time
from typing import Union

from core.cluster import Cluster
from core.model import Job, State, Task
from core.site import HOST, USER
from pbs import common, logs

# A float is a point in time, which each format prints in its own way.
Record = dict[str, Union[str, int, float]]


def rows(cluster: Cluster, job: Job, elements: bool) -> list[Task | None]:
    if not job.array:
        return [job.tasks[0]]
    if not elements:
        return [None]
    if cluster.kind == "pbspro":
        return [None, *job.tasks]
    # TORQUE makes the elements of a large array gradually.
    made = 26 + 35 * (time.time() - job.submitted)
    return [t for n, t in enumerate(job.tasks) if n < made or not t.waiting]


def describe(cluster: Cluster, state: State, job: Job, task: Task | None) -> Record:
    hold = _hold(cluster, state, job, task)
    record: Record = {
        "Job_Name": common.job_name(cluster, job, task),
        "Job_Owner": f"{USER}@{HOST}",
    }
    if task and task.started:
        used = (task.ended or time.time()) - task.started
        record["resources_used.cput"] = "00:00:00"
        record["resources_used.mem"] = "9116kb"
        record["resources_used.walltime"] = common.clock(used)
    record["job_state"] = _state(cluster, job, task, hold)
    record.update(queue=job.queue, server=HOST)
    if "A" in job.options:
        record["Account_Name"] = job.options["A"]
    record.update(Checkpoint="u", ctime=job.submitted)
    if "depend=" in job.options.get("W", ""):
        record["depend"] = job.options["W"].partition("depend=")[2]
    record["Error_Path"] = f"{HOST}:{logs.destination(cluster, job, task, 'e')}"
    if task and task.started:
        record["exec_host"] = f"{HOST}/0"
    record |= {
        "Hold_Types": hold,
        "Join_Path": job.options.get("j", "n"),
        "Keep_Files": job.options.get("k", "n"),
        "Mail_Points": job.options.get("m", "a"),
        "Output_Path": f"{HOST}:{logs.destination(cluster, job, task, 'o')}",
        "Priority": job.options.get("p", "0"),
        "qtime": job.submitted,
        "Rerunable": str(job.options.get("r") != "n"),
    }
    record |= {f"Resource_List.{k}": v for k, v in sorted(job.resources.items())}
    if task and task.started:
        record["session_id"] = task.pid
    record["Variable_List"] = ",".join(f"{k}={v}" for k, v in job.env.items())
    return record | (_torque if cluster.kind == "torque" else _pbspro)(job, task, hold)


def _hold(cluster: Cluster, state: State, job: Job, task: Task | None) -> str:
    if cluster.kind == "pbspro" and job.array and task:
        return "n"
    if job.held:
        return "u"
    if state.dependencies(job) != "met":
        return "s"
    if job.throttle and task and task.waiting:
        live = (other for other in job.tasks if not other.ended)
        if not any(other is task for other, _ in zip(live, range(job.throttle))):
            return "l"
    return "n"


def _state(cluster: Cluster, job: Job, task: Task | None, hold: str) -> str:
    torque = cluster.kind == "torque"
    if job.finished or (task and task.ended):
        return "C" if torque else "F" if job.finished else "X"
    if task and task.started:
        return "R"
    if not task and any(element.started for element in job.tasks):
        return "R" if torque else "B"
    return "Q" if hold == "n" else "H"


def _status(task: Task) -> int:
    assert task.code is not None
    return task.code if task.code >= 0 else 256 - task.code


def _when(moment: float) -> str:
    return time.strftime("%a %b %d at %H:%M", time.localtime(moment))


def _torque(job: Job, task: Task | None, hold: str) -> Record:
    record: Record = {"euser": USER, "queue_type": "E"}
    if task and task.log_lost:
        record["sched_hint"] = (
            "Unable to copy files back - please see the mother superior's log "
            "for exact details."
        )
    if task and task.cause == "dependency":
        parent = f"{job.depends[0].job}.{HOST}"
        record["comment"] = f"Job deleted as result of dependency on job {parent}"
        record["exit_status"] = 271
    if task and task.started:
        record["comment"] = f"Job started on {_when(task.started)}"
        if task.ended:
            stopped = {"walltime": -11, "killed": 271}
            record["exit_status"] = stopped.get(task.cause or "", _status(task))
    record["submit_args"] = job.options["argv"]
    if not task:
        record["job_array_request"] = job.options["t"]
    elif task.index is not None:
        record["job_array_id"] = task.index
    if task and task.started:
        record["start_time"] = task.started
    if task and task.started and task.ended:
        record["comp_time"] = task.ended
    return record | {"submit_host": HOST, "init_work_dir": job.submit_dir}


def _pbspro(job: Job, task: Task | None, hold: str) -> Record:
    record: Record = {"substate": {"u": 20, "s": 22}.get(hold, 10)}
    if job.unsatisfiable:
        record["comment"] = f"Can Never Run: {job.unsatisfiable}"
    record |= _pbspro_task(task) if task else _pbspro_array(job)
    if task and task.index is not None:
        record.update(array_id=common.job_id(job), array_index=task.index)
    else:
        record["Submit_arguments"] = job.options["argv"]
    return record | {"project": "_pbs_project_default", "Submit_Host": HOST}


def _pbspro_task(task: Task) -> Record:
    if not task.started:
        return {"substate": 91 if task.cause == "killed" else 92} if task.ended else {}
    comment = f"Job run at {_when(task.started)} on ({HOST}:ncpus=1)"
    if not task.ended:
        return {"stime": task.started, "substate": 42, "comment": comment}
    if task.cause == "killed":
        status, substate, end = 271, 91, f"terminated by {USER}@{HOST}"
    elif task.cause == "walltime":
        status, substate, end = -29, 93, "exceeded resource walltime"
    else:
        status = _status(task)
        substate, end = (93, "failed") if status else (92, "finished")
    return {
        "stime": task.started,
        "obittime": task.ended,
        "substate": substate,
        "comment": f"{comment} and {end}",
        "Stageout_status": int(not task.log_lost),
        "Exit_status": status,
    }


def _pbspro_array(job: Job) -> Record:
    record: Record = {}
    if starts := [task.started for task in job.tasks if task.started]:
        comment = f"Job Array Began at {_when(min(starts))}"
        record.update(substate=70, comment=comment)
        if job.finished:
            # The parent's status is 0 whatever became of the elements.
            ok = all(task.code == 0 for task in job.tasks)
            substate, end = (92, "finished") if ok else (93, "failed")
            record.update(
                substate=substate, comment=f"{comment} and {end}", Exit_status=0
            )
    submitted = job.options["J"].partition("%")[0]
    return record | {"array": "True", "array_indices_submitted": submitted}
