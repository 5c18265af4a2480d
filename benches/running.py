"""How fast jobs run."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from measure import LOCAL, PEERS, cost, count_files, expect_rows, fresh, most_files, say, shell

ECHO = f"qsweep run {LOCAL} --slots 2 -p i=1..10000 -- /bin/echo '{{{{i}}}}'"
XARGS = "xargs -P2 -n1 -a numbers /bin/echo"
SLURM = Path(__file__).resolve().parent.parent / "tests/cluster/slurm"


def with_numbers(directory: Path) -> Path:
    shell("seq 10000 > numbers", fresh(directory))
    return directory


def echo(work: Path) -> None:
    """10,000 /bin/echo jobs, two at a time, against xargs"""
    pairs = []
    for _ in range(5):
        theirs, ours = cost(XARGS, with_numbers(work)), cost(ECHO, work)
        expect_rows(work, 10_000)
        pairs.append((ours.seconds / theirs.seconds, ours, theirs))
    ratio, ours, theirs = sorted(pairs, key=lambda pair: pair[0])[len(pairs) // 2]
    say("qsweep / xargs, the median of 5 pairs", f"{ratio:.2f}  ({ours}; xargs {theirs.seconds:.2f} s)")
    say("the lowest and highest ratio", f"{min(p[0] for p in pairs):.2f}, {max(p[0] for p in pairs):.2f}")
    say("most files at once", most_files(fresh(work) / ".qsweep", lambda: cost(ECHO, work)))


def echo_peers(work: Path) -> None:
    """the same jobs under the peers"""
    for name, line in [
        ("GNU parallel with a job log", "parallel --will-cite -j2 --joblog log -a numbers /bin/echo"),
        ("batchtools, two chunks", f"Rscript {PEERS}/batchtools.R local 10000 2"),
        ("HyperQueue's Python wheel, which is slower than its binary", f"{sys.executable} {PEERS}/hq_local.py 10000"),
    ]:
        floor, theirs = cost(XARGS, with_numbers(work)), cost(line, work)
        say(name, f"{theirs.seconds / floor.seconds:.1f} x xargs  ({theirs}, {count_files(work) - 3} files)")


def uneven(work: Path) -> None:
    """1,000 jobs of 10 ms and then 70 of 2 s, on 8 workers"""
    rows = "".join(f"{number},{0.01 if number < 1000 else 2}\n" for number in range(1070))
    ratios = []
    for _ in range(3):
        (fresh(work) / "jobs.csv").write_text("i,t\n" + rows)
        took = cost(f"qsweep run {LOCAL} --workers 8 --table jobs.csv -- sleep '{{{{t}}}}'", work).seconds
        ratios.append(took / ((1000 * 0.01 + 70 * 2) / 8))
    say("time / (total work / 8), the median of 3", f"{statistics.median(ratios):.3f}  (worst {max(ratios):.3f})")


@contextmanager
def real_slurm() -> Iterator[None]:
    was_up = subprocess.run([SLURM, "status"], check=False, capture_output=True).returncode == 0
    os.environ["SLURM_CONF"] = shell(f'{SLURM} up >&2; eval "$({SLURM} env)"; echo -n "$SLURM_CONF"', Path("/"))
    try:
        yield
    finally:
        if not was_up:
            subprocess.run([SLURM, "down"], check=True)


def await_empty_queue() -> None:
    while shell("squeue --noheader", Path("/")):
        time.sleep(0.2)


def hand_written_array(work: Path) -> float:
    """Timed by its outputs, as `sbatch --wait` polls too coarsely."""
    await_empty_queue()
    began = time.perf_counter()
    shell("sbatch --array=1-200 --output=%a.out --wrap='echo $SLURM_ARRAY_TASK_ID'", fresh(work))
    while sum(path.stat().st_size > 0 for path in work.glob("*.out")) < 200:
        time.sleep(0.02)
    return time.perf_counter() - began


def slurm(work: Path) -> None:
    """200 echo jobs on a real Slurm, against a hand-written array"""
    with real_slurm():
        pairs = []
        for _ in range(5):
            theirs = hand_written_array(work)
            # Workers get the submitter's PATH, so their calls are counted too.
            for name in ["sbatch", "squeue", "scancel", "sacct", "scontrol"]:
                (work / name).write_text(f'#!/bin/sh\necho >> {work}/calls\nexec {shutil.which(name)} "$@"\n')
                (work / name).chmod(0o755)
            await_empty_queue()
            ours = cost(f"env PATH={work}:\"$PATH\" qsweep run -q -p i=1..200 -- echo '{{{{i}}}}'", work).seconds
            expect_rows(work, 200)
            await_empty_queue()
            pairs.append((ours / theirs, ours, theirs, len((work / "calls").read_text())))
        ratio, ours, theirs, _ = sorted(pairs)[len(pairs) // 2]
        say("qsweep / array, the median of 5 pairs", f"{ratio:.2f}  ({ours:.2f} s; array {theirs:.2f} s)")
        say("most scheduler calls", max(pair[3] for pair in pairs))


def slurm_peers(work: Path) -> None:
    """the same jobs under the peers"""
    with real_slurm():
        for name, line in [
            ("submitit", f"{sys.executable} {PEERS}/submitit_slurm.py 200"),
            ("batchtools, a job for each sbatch", f"Rscript {PEERS}/batchtools.R slurm 200"),
        ]:
            floor = hand_written_array(work)
            await_empty_queue()
            theirs = cost(line, fresh(work))
            say(name, f"{theirs.seconds / floor:.1f} x the array  ({theirs}, {count_files(work) - 2} files)")


def worker(work: Path) -> None:
    """the worker's own memory and CPU"""
    (fresh(work) / "job").write_text(
        "yes 0123456789 | head -c 2G; yes error | head -c 1G >&2\n"
        'own=$(pgrep -f "guard $QSWEEP_WORKER") && own="$PPID $own"\n'
        "used() { for pid in $own; do cut -d' ' -f1 /proc/$pid/schedstat; done | awk '{ n += $1 } END { print n }'; }\n"
        "sleep 2; before=$(used); sleep 10; after=$(used)\n"
        "peak=$(for pid in $own; do awk '/VmHWM/ { print $2 }' /proc/$pid/status; done | xargs)\n"
        'echo "$peak $((after - before))" > "$QSWEEP_RESULT"\n'
    )
    own, guard, nanos = map(int, shell(f"qsweep run {LOCAL} -- bash job >&2; qsweep results 1 --raw", work).split())
    say("peak resident with 3 GiB printed", f"{own / 1024:.1f} MiB, and {guard / 1024:.1f} MiB for its guard")
    say("CPU while a job sleeps for 10 s", f"{nanos / 1e6:.2f} ms")
