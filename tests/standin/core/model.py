"""Jobs and their states, free of any scheduler's wording."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

Cause = Literal["killed", "walltime", "dependency"]
Verdict = Literal["met", "open", "never"]


@dataclass
class Task:
    """An array element, or the only run of a plain job (with no index)."""

    index: int | None = None
    started: float = 0
    ended: float = 0
    pid: int = 0
    # As in subprocess: negative for a signal, None if it has not run to an end.
    code: int | None = None
    cause: Cause | None = None
    log_lost: bool = False

    @property
    def waiting(self) -> bool:
        return not self.started and not self.ended

    @property
    def running(self) -> bool:
        return bool(self.started) and not self.ended

    def stop(self, cause: Cause) -> None:
        """Ends a waiting task at once; the runner signals a running one."""
        if not self.ended:
            self.cause = cause
            if not self.started:
                self.ended = time.time()


@dataclass
class Dependency:
    # "never" is for the conditions that TORQUE accepts and then holds for good.
    condition: Literal["ok", "notok", "any", "never"]
    job: int
    index: int | None = None


@dataclass
class Job:
    name: str
    queue: str
    script: str
    submit_dir: str
    home: str
    cwd: str
    env: dict[str, str]
    tasks: list[Task]
    id: int = 0
    submitted: float = 0
    umask: int = 0o077
    cpus: int = 1
    throttle: int | None = None
    held: bool = False
    # In real seconds.
    walltime: float | None = None
    depends: list[Dependency] = field(default_factory=list)
    # Why no node will ever run it.
    unsatisfiable: str = ""
    # The submit options without their dash, and PBS's resource list.
    options: dict[str, str] = field(default_factory=dict)
    resources: dict[str, str] = field(default_factory=dict)
    array: bool = False

    @property
    def finished(self) -> bool:
        return all(task.ended for task in self.tasks)


@dataclass
class State:
    next_id: int
    jobs: dict[int, Job] = field(default_factory=dict)
    runner_active: bool = False

    def tasks(self) -> Iterator[tuple[Job, Task]]:
        return ((job, task) for job in self.jobs.values() for task in job.tasks)

    def unfinished(self, queue: str | None = None) -> int:
        return sum(not t.ended for j, t in self.tasks() if queue in (None, j.queue))

    def judge(self, dependency: Dependency) -> Verdict:
        if dependency.condition == "never":
            return "open"
        parent = self.jobs.get(dependency.job)
        if parent is None:
            return "never"
        tasks = [t for t in parent.tasks if dependency.index in (None, t.index)]
        if not all(task.ended for task in tasks):
            return "open"
        ok = all(task.code == 0 for task in tasks)
        met = {"ok": ok, "notok": not ok, "any": True}[dependency.condition]
        return "met" if met else "never"

    def dependencies(self, job: Job) -> Verdict:
        verdicts = {self.judge(dependency) for dependency in job.depends}
        if "never" in verdicts:
            return "never"
        return "open" if "open" in verdicts else "met"
