"""The state directory: its control files, the stored queue and the runner's start."""

from __future__ import annotations

import fcntl
import os
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from core import site
from core.model import Job, State, Task


class Cluster:
    def __init__(self, kind: str, directory: Path) -> None:
        self.kind = kind
        self.dir = directory
        self.state_file = directory / "state.pickle"

    def create(self) -> None:
        for name in ("bin", "jobs", "spool"):
            (self.dir / name).mkdir(parents=True, exist_ok=True)
        for name in ("calls", "state.lock"):
            (self.dir / name).touch()
        if not self.state_file.exists():
            first_id = 101 if site.family(self.kind) == "lsf" else 0
            self.state_file.write_bytes(pickle.dumps(State(first_id)))

    def flag(self, name: str) -> bool:
        return (self.dir / name).exists()

    def number(self, name: str, default: float) -> float:
        try:
            # A control that is being written reads as empty for a moment.
            return float((self.dir / name).read_text().strip() or default)
        except FileNotFoundError:
            return default

    @property
    def limit(self) -> float:
        return self.number("limit", float("inf"))

    @property
    def max_array(self) -> int:
        return int(self.number("max_array", 1000))

    @property
    def minute(self) -> float:
        return self.number("minute", 60)

    @property
    def grace(self) -> float:
        return self.number("grace", 10)

    def script(self, job: Job) -> Path:
        return self.dir / "jobs" / str(job.id)

    def spool(self, job: Job, task: Task, suffix: str) -> Path:
        return self.dir / "spool" / f"{job.id}.{task.index or 0}.{suffix}"

    def add(self, state: State, job: Job) -> None:
        job.id, job.submitted = state.next_id, time.time()
        state.next_id += 1
        state.jobs[job.id] = job
        self.script(job).write_bytes(os.fsencode(job.script))
        self.script(job).chmod(0o755)

    @contextmanager
    def locked(self) -> Iterator[State]:
        """The queue, saved on leaving unless an exception passes."""
        # Nothing is created here, so a runner cannot revive a directory being removed.
        with open(self.dir / "state.lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            before = self.state_file.read_bytes()
            state: State = pickle.loads(before)
            yield state
            after = pickle.dumps(state)
            if after != before:
                draft = self.dir / "state.new"
                draft.write_bytes(after)
                draft.replace(self.state_file)

    @contextmanager
    def changing(self) -> Iterator[State]:
        """As `locked`, and sees to it that a runner acts on the change."""
        with self.locked() as state:
            yield state
            if not state.runner_active and state.unfinished():
                self._start_runner()
                state.runner_active = True

    def snapshot(self) -> State:
        with self.locked() as state:
            return state

    def _start_runner(self) -> None:
        # Imported here because listings, the frequent calls, should start quickly.
        import subprocess

        main = Path(__file__).parents[1] / "main.py"
        with open(self.dir / "runner.log", "a") as log:
            subprocess.Popen(
                [sys.executable, "-ESs", str(main), self.kind, str(self.dir), "runner"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                start_new_session=True,
            )
