"""Starting a job's script and signalling what it has spawned."""

from __future__ import annotations

import os
import resource
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Launch(NamedTuple):
    env: dict[str, str]
    cwd: str
    stdout: Path
    stderr: Path
    shell: str = "/bin/sh"
    data_limit: int | None = None


def start(script: Path, umask: int, launch: Launch) -> subprocess.Popen[bytes]:
    def prepare() -> None:
        # Whatever the submitter ignored or blocked has come down to the runner.
        for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        if launch.data_limit:
            resource.setrlimit(resource.RLIMIT_DATA, (launch.data_limit,) * 2)

    interpreter = [] if script.read_bytes().startswith(b"#!") else [launch.shell]
    os.umask(umask)
    with open(launch.stdout, "ab") as stdout, open(launch.stderr, "ab") as stderr:
        return subprocess.Popen(
            [*interpreter, str(script)],
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            cwd=launch.cwd,
            env=launch.env,
            start_new_session=True,
            preexec_fn=prepare,  # noqa: PLW1509 (the runner has no threads)
        )


def signal_session(leader: int, number: int) -> None:
    """Signals a job's session and its descendants, which may have left the session."""
    members = _members(leader)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)
    for pid in members:
        with suppress(ProcessLookupError, PermissionError):
            if os.getpgid(pid) != leader:
                os.kill(pid, number)


def _members(leader: int) -> set[int]:
    parents, members = {}, set()
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, ValueError):
            fields = (path / "stat").read_bytes().rpartition(b")")[2].split()
            _, parent, _, session = fields[:4]
            parents[int(path.name)] = int(parent)
            if int(session) == leader:
                members.add(int(path.name))
    while more := {pid for pid in parents if parents[pid] in members} - members:
        members |= more
    return members
