"""How fast the registry answers, with up to a million jobs."""

import os
from functools import partial
from pathlib import Path

from measure import LOCAL, PEERS, Cost, cost, count_files, expect_rows, fresh, median, most_files, say, shell

BATCHTOOLS = f"Rscript {PEERS}/batchtools.R"
MILLION = 1_000_000


def sweep(count: int) -> str:
    return f"{LOCAL} --name big -p i=1..{count} -- ../echo '{{{{i}}}}'"


def quick_echo(work: Path) -> None:
    """A static `echo` starts several times faster, which counts when it runs a million times."""
    work.parent.mkdir(parents=True, exist_ok=True)
    source = "int puts(const char *); int main(int n, char **words) { return puts(words[1]) < 0; }"
    shell(f"[ -x echo ] || cc -static -x c -o echo - <<< '{source}'", work.parent)


def once(directory: Path, line: str) -> Path:
    """A directory in which `line` has run. With --keep it is made only once."""
    if not (directory / "ready").exists():
        shell(f"{line} > /dev/null; touch ready", fresh(directory))
    return directory


def finished(work: Path, count: int) -> Path:
    """The jobs really run, on several workers, so that their records are in no particular order."""
    quick_echo(work)
    return once(work.parent / f"done-{count}", f"qsweep run --workers 4 {sweep(count)}")


def faster(ours: Cost, theirs: Cost) -> str:
    return f"{theirs.seconds / ours.seconds:.0f} x faster  ({ours}; batchtools {theirs})"


def million(work: Path) -> None:
    """defining a million jobs and asking about them, against batchtools"""
    theirs = cost(f"{BATCHTOOLS} define {MILLION}", fresh(work))
    their_status = cost(f"{BATCHTOOLS} status 0", work)
    say("add", faster(median(5, lambda: cost(f"qsweep add {sweep(MILLION)}", fresh(work))), theirs))
    say("status, defined", faster(median(21, partial(cost, "qsweep status", work)), their_status))
    done = finished(work, MILLION)
    status = median(21, partial(cost, "qsweep status", done))
    say("status, done", faster(status, their_status))
    for command in ["show", "logs", "results"]:
        one = median(21, partial(cost, f"qsweep {command} 654321", done))
        say(f"{command} of one job / status", f"{one.seconds / status.seconds:.2f}  ({one})")


def results(work: Path) -> None:
    """100,000 results to CSV, against batchtools"""
    theirs = cost(f"{BATCHTOOLS} collect 0", once(work.parent / "batchtools", f"{BATCHTOOLS} fill 100000 2"))
    done = finished(work, 100_000)
    say("results", faster(median(5, partial(cost, "qsweep results", done)), theirs))
    expect_rows(done, 100_000)


def files(work: Path) -> None:
    """100,000 short jobs on 16 allocations"""
    quick_echo(work)
    registry = fresh(work) / ".qsweep"
    say("most files at once", most_files(registry, partial(cost, f"qsweep run --workers 16 {sweep(100_000)}", work)))
    expect_rows(work, 100_000)
    shell("qsweep gc", work)
    say("after gc", count_files(registry))


def scaling(work: Path) -> None:
    """from 100,000 jobs to a million: the growth in time and in memory"""

    def reading(line: str, is_cold: bool, count: int) -> Cost:
        done = finished(work, count)
        if is_cold:
            (done / ".qsweep/index").unlink(missing_ok=True)
        return cost(f"qsweep {line}", done)

    def changing(line: str, count: int) -> Cost:
        shell(f"cp -a {finished(work, count)}/.qsweep .", fresh(work))
        os.sync()
        return cost(f"qsweep {line.replace('SWEEP', sweep(count))}", work)

    def submitting(count: int) -> Cost:
        spent = cost(f"qsweep submit --no-unattended --startup 'sleep 600' {sweep(count)}", fresh(work))
        killing = cost("qsweep kill", work)
        return Cost(spent.seconds + killing.seconds, max(spent.mib, killing.mib))

    read = ["status", "show 5", "results", "jobs", "errors", "grep -l 77777", "check", "report -o report.html"]
    read += ["status --where 'i > 5'", "results --where 'result % 7 == 0'", "results --sort -result"]
    read += ["results --group-by sweep --agg median", "results -o out.parquet"]
    measures = {line: partial(reading, line, False) for line in read}
    measures["status, cold index"] = partial(reading, "status", True)
    measures |= {line: partial(changing, line) for line in ["add SWEEP", "tag x", "gc", "bundle b", "rm 1-50000"]}
    measures["submit and kill"] = partial(submitting)
    for name, measure in measures.items():
        small, large = median(3, partial(measure, 100_000)), median(1, partial(measure, MILLION))
        say(name, f"{large.seconds / small.seconds:4.1f} x, {large.mib / small.mib:4.1f} x  ({large})")
