"""What a shared filesystem would charge for: calls that name a path in the registry, counted with strace."""

import fcntl
import re
import subprocess
import time
from pathlib import Path

from bookkeeping import finished
from measure import LOCAL, fresh, say, shell

STRACE = "strace -f --seccomp-bpf -qq -s 300 -o trace"


def calls(directory: Path) -> list[str]:
    lines = (directory / "trace").read_text().splitlines()
    return [line for line in lines if ".qsweep" in line and "execve(" not in line and "resumed>" not in line]


def status_calls(directory: Path) -> int:
    shell(f"qsweep status; {STRACE} -e trace=%file qsweep status", directory)
    return len(calls(directory))


def status(work: Path) -> None:
    """the calls of a warm status"""
    for count in [100_000, 1_000_000]:
        say(f"{count:,} done jobs", status_calls(finished(work, count)))
    for workers, count in [(4, 1000), (4, 1_000_000), (64, 1000), (128, 1000)]:
        sweep = f"{LOCAL} --no-unattended --workers {workers} -p i=1..{count} -- sleep 600"
        shell(f"qsweep submit {sweep}", fresh(work))
        while shell("qsweep jobs --state running --columns job", work).count("\n") <= workers:
            time.sleep(0.2)
        say(f"{count:,} jobs, {workers} live allocations", status_calls(work))
        shell("qsweep kill", work)


def worker_calls(work: Path) -> None:
    """the calls of one worker, from its start to its exit"""
    for count in [1, 1000, 30_000]:
        shell(f"qsweep add {LOCAL} -p i=1..{count} -- /bin/true", fresh(work))
        # strace stays until the worker, which outlives `submit`, has ended.
        shell(f"{STRACE} -e trace=%file qsweep submit --no-unattended && qsweep wait", work)
        start = re.search(r'^(\d+) +execve\(.*"work"', (work / "trace").read_text(), re.MULTILINE)
        assert start
        say(f"{count:,} short jobs", sum(line.split()[0] == start[1] for line in calls(work)))


def claims(work: Path) -> None:
    """workers that start at the same moment, with five 0.3 s jobs for each"""
    for workers in [25, 50, 100, 200]:
        with (fresh(work) / "gate").open("w") as gate:
            fcntl.flock(gate, fcntl.LOCK_EX)
            hold = "--no-unattended --startup 'echo >> ready; flock -s gate true'"
            sweep = f"{LOCAL} {hold} --workers {workers} -p i=1..{5 * workers} -- sleep 0.3"
            traced = subprocess.Popen(f"{STRACE} -e trace=link,linkat qsweep submit {sweep}", shell=True, cwd=work)
            while not (work / "ready").exists() or (work / "ready").stat().st_size < workers:
                time.sleep(0.1)
        assert traced.wait() == 0
        shell("qsweep wait", work)
        attempts = sum("/claims-" in line for line in calls(work))
        say(f"{workers} workers", f"{attempts} claim attempts, {attempts / workers:.1f} for each")
