"""Writes the wrappers that make a directory a scheduler."""

import shlex
import sys
from pathlib import Path

from core.cluster import Cluster

LSF = ["lsid", "bsub", "bjobs", "bkill", "bqueues", "bparams"]
PBS = ["qsub", "qstat", "qselect", "qdel"]
COMMANDS = {"lsf": LSF, "openlava": LSF, "torque": PBS, "pbspro": PBS}


def install(kind: str, directory: Path) -> None:
    Cluster(kind, directory).create()
    main = Path(__file__).resolve().with_name("main.py")
    for command in COMMANDS[kind]:
        argv = [sys.executable, "-ESs", str(main), kind, str(directory), command]
        wrapper = directory / "bin" / command
        # Bash, because dash would drop the exported functions that LSF hands to a job.
        wrapper.write_text(f'#!/bin/bash\nexec {shlex.join(argv)} "$@"\n')
        wrapper.chmod(0o755)


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in COMMANDS:
        print(f"usage: install {'|'.join(COMMANDS)} DIR", file=sys.stderr)
        sys.exit(2)
    install(sys.argv[1], Path(sys.argv[2]).resolve())
