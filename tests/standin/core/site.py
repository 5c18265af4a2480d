"""The imaginary cluster, modelled on the one that gave the transcripts."""

from __future__ import annotations

import os
import pwd
from typing import NamedTuple

HOST = "vm"
CPUS = 16
FEATURES = {"avx2"}
RUNNING_AT_ONCE = 4
USER = pwd.getpwuid(os.getuid()).pw_name


class Queue(NamedTuple):
    max_minutes: int | None = None
    max_memory_kb: int | None = None
    max_slots: int | None = None
    max_jobs: int | None = None
    enabled: bool = True
    permitted: bool = True


def family(kind: str) -> str:
    """The package that holds a scheduler's commands."""
    return "lsf" if kind in ("lsf", "openlava") else "pbs"


def default_queue(kind: str) -> str:
    return {"torque": "batch", "pbspro": "workq"}.get(kind, "normal")


def queues(kind: str) -> dict[str, Queue]:
    if family(kind) == "pbs":
        long_name, limited = "long_queue_name", Queue(max_minutes=60, max_jobs=2)
    else:
        long_name = "a_very_long_queue_name"
        limited = Queue(max_minutes=30, max_memory_kb=4 << 20, max_slots=1)
    return {
        default_queue(kind): Queue(),
        long_name: Queue(),
        "limited": limited,
        "private": Queue(permitted=False),
        "closedq": Queue(enabled=False),
    }


def home() -> str:
    """The caller's HOME comes first, so that a test can keep jobs out of the real one."""
    return os.environ.get("HOME") or pwd.getpwuid(os.getuid()).pw_dir
