"""Runs shell lines and measures whole processes."""

import os
import shutil
import statistics
import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

PEERS = Path(__file__).resolve().parent / "peers"
LOCAL = "--scheduler local -q"


@dataclass
class Cost:
    seconds: float
    mib: float

    def __str__(self) -> str:
        time = f"{self.seconds * 1000:.1f} ms" if self.seconds < 1 else f"{self.seconds:.2f} s"
        return f"{time}, {self.mib:.0f} MiB"


def fresh(directory: Path) -> Path:
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir(parents=True)
    return directory


def shell(line: str, directory: Path) -> str:
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", line], cwd=directory, check=False, capture_output=True, text=True
    )
    if done.returncode != 0:
        raise SystemExit(f"{line}\nexited with {done.returncode}:\n{done.stderr[-2000:]}")
    return done.stdout


def cost(line: str, directory: Path) -> Cost:
    """One command's time, start of a shell included, and its peak memory. Its output goes to the file `out`."""
    began = time.perf_counter()
    shell(f"exec /usr/bin/time -o peak -f %M {line} > out", directory)
    return Cost(time.perf_counter() - began, int((directory / "peak").read_text()) / 1024)


def median(runs: int, measure: Callable[[], Cost]) -> Cost:
    costs = [measure() for _ in range(runs)]
    return Cost(statistics.median(one.seconds for one in costs), max(one.mib for one in costs))


def count_files(directory: Path) -> int:
    return sum(len(files) for _, _, files in os.walk(directory))


def most_files(directory: Path, work: Callable[[], object]) -> int:
    """The most files that the directory holds at once during `work`, looked at twenty times a second."""
    most, is_over = 0, threading.Event()

    def look() -> None:
        nonlocal most
        while not is_over.wait(0.05):
            most = max(most, count_files(directory))

    watcher = threading.Thread(target=look)
    watcher.start()
    try:
        work()
    finally:
        is_over.set()
        watcher.join()
    return max(most, count_files(directory))


def expect_rows(directory: Path, count: int) -> None:
    """A figure counts only if the table has the right result in every row."""
    rows = [line.split(",") for line in (directory / "out").read_text().splitlines()[1:]]
    if len(rows) != count or any(row[1] != row[2] for row in rows):
        raise SystemExit(f"{directory}/out does not hold {count} right rows")


def say(what: str, figure: object) -> None:
    print(f"  {what:58} {figure}", flush=True)
