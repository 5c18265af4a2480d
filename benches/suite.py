"""qsweep beside its peers. Every guarantee is on, as there is no way to switch one off."""

import argparse
import os
import tempfile
from pathlib import Path

import bookkeeping
import metadata
import running
from measure import shell

BENCHMARKS = [
    running.echo,
    running.slurm,
    running.uneven,
    running.worker,
    bookkeeping.million,
    bookkeeping.results,
    bookkeeping.files,
    bookkeeping.scaling,
    metadata.status,
    metadata.worker_calls,
    metadata.claims,
    running.echo_peers,
    running.slurm_peers,
]


def main() -> None:
    names = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work here, and reuse the large registries")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    model = shell("sed -n 's/^model name.*: //p' /proc/cpuinfo | uniq", Path("/")).strip()
    print(f"{shell('qsweep --version', Path('/')).strip()} on {os.cpu_count()} cores of {model}")
    with tempfile.TemporaryDirectory(prefix="qsweep-bench-") as scratch:
        for name in arguments.names or names:
            print(f"\n{name}: {names[name].__doc__}", flush=True)
            names[name](Path(arguments.keep or scratch).resolve() / "work")


if __name__ == "__main__":
    main()
