"""Entry point of every wrapper: main.py KIND DIR COMMAND [ARGS...]."""

import shlex
import signal
import sys
from importlib import import_module
from pathlib import Path

from core import site
from core.cluster import Cluster
from core.reply import Refusal


def main(kind: str, directory: str, command: str, *args: str) -> int:
    cluster = Cluster(kind, Path(directory))
    family = site.family(kind)
    if command == "runner":
        from core.runner import Runner

        Runner(cluster, import_module(f"{family}.execution")).run()
        return 0

    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    with open(cluster.dir / "calls", "a", errors="surrogateescape") as calls:
        calls.write(shlex.join([command, *args]).replace("\n", "\\n") + "\n")
    try:
        return int(import_module(f"{family}.{command}").main(cluster, list(args)))
    except Refusal as refusal:
        return refusal.report()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
