"""Starts, signals and reaps tasks for as long as any can make progress."""

from __future__ import annotations

import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Protocol

from core import process, site
from core.cluster import Cluster
from core.model import Cause, Job, State, Task


class Execution(Protocol):
    """What differs between schedulers on the execution host."""

    def launch(self, cluster: Cluster, job: Job, task: Task) -> process.Launch: ...

    def stop_signals(
        self, cluster: Cluster, job: Job, task: Task
    ) -> list[tuple[float, int]]:
        """The signals for `task.cause`, each with its delay from now."""

    def finish(self, cluster: Cluster, job: Job, task: Task) -> None:
        """Delivers the log of a task that has ended."""


@dataclass
class Child:
    process: subprocess.Popen[bytes]
    cause: Cause | None = None
    signals: list[tuple[float, int]] = field(default_factory=list)


class Runner:
    def __init__(self, cluster: Cluster, execution: Execution) -> None:
        self.cluster = cluster
        self.execution = execution
        self.children: dict[tuple[int, int | None], Child] = {}

    def run(self) -> None:
        try:
            while self.step():
                self.pause()
        except FileNotFoundError:
            if self.cluster.state_file.exists():
                raise
        finally:
            for child in self.children.values():
                process.signal_session(child.process.pid, signal.SIGKILL)

    def step(self) -> bool:
        with self.cluster.locked() as state:
            for job, task in state.tasks():
                if task.running:
                    self.supervise(job, task)
            self.drop_orphans(state)
            for job, task in list(islice(self.eligible(state), self.free_slots())):
                self.start(job, task)
            state.runner_active = bool(self.children) or any(self.eligible(state))
            return state.runner_active

    def pause(self) -> None:
        """Sleeps until something has changed, or a moment at most, for the timers."""
        stamp = self.cluster.state_file.stat().st_mtime_ns
        for _ in range(10):
            time.sleep(0.01)
            if self.cluster.state_file.stat().st_mtime_ns != stamp or any(
                child.process.poll() is not None for child in self.children.values()
            ):
                return

    def free_slots(self) -> int:
        if self.cluster.flag("down"):
            return 0
        slots: float = site.RUNNING_AT_ONCE
        if self.cluster.kind == "openlava":
            slots = min(slots, self.cluster.limit)
        return max(0, int(slots) - len(self.children))

    def drop_orphans(self, state: State) -> None:
        """PBS deletes a job whose dependency has failed; LSF leaves it pending."""
        if site.family(self.cluster.kind) == "pbs":
            for job in state.jobs.values():
                if not job.finished and state.dependencies(job) == "never":
                    for task in job.tasks:
                        task.stop("dependency")

    def eligible(self, state: State) -> Iterator[tuple[Job, Task]]:
        for job in state.jobs.values():
            if job.held or job.unsatisfiable or state.dependencies(job) != "met":
                continue
            room = (job.throttle or len(job.tasks)) - sum(t.running for t in job.tasks)
            for task in islice((t for t in job.tasks if t.waiting), room):
                yield job, task

    def start(self, job: Job, task: Task) -> None:
        task.started = time.time()
        launch = self.execution.launch(self.cluster, job, task)
        try:
            child = process.start(self.cluster.script(job), job.umask, launch)
        except (OSError, subprocess.SubprocessError) as error:
            with suppress(OSError):
                launch.stderr.write_text(f"{error}\n")
            self.end(job, task, 127)
        else:
            task.pid = child.pid
            self.children[job.id, task.index] = Child(child)

    def supervise(self, job: Job, task: Task) -> None:
        child, now = self.children[job.id, task.index], time.time()
        code = child.process.poll()
        if code is not None:
            process.signal_session(task.pid, signal.SIGKILL)
            del self.children[job.id, task.index]
            self.end(job, task, code)
            return
        if job.walltime and not task.cause and now >= task.started + job.walltime:
            task.stop("walltime")
        if task.cause != child.cause:
            child.cause = task.cause
            signals = self.execution.stop_signals(self.cluster, job, task)
            child.signals = [(now + delay, number) for delay, number in signals]
        while child.signals and child.signals[0][0] <= now:
            process.signal_session(task.pid, child.signals.pop(0)[1])

    def end(self, job: Job, task: Task, code: int) -> None:
        task.ended, task.code = time.time(), code
        self.execution.finish(self.cluster, job, task)
