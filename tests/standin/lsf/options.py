"""Reads bsub's options from the command line and from #BSUB lines."""

from __future__ import annotations

import shlex

from core.cluster import Cluster
from core.reply import Refusal

FLAGS = {"B", "H", "N", "r", "x"}
VALUED = {*"abCcDEeFfGgiJkLMmnoPpqRStuWw", "sp"}
LSF_FLAGS = {"rn", "ti"}
LSF_VALUED = {"cwd", "env", "eo", "gpu", "Jd", "oo", "wa", "We", "wt"}


def refuse(message: str) -> Refusal:
    return Refusal(f"{message}. Job not submitted.")


def parse(cluster: Cluster, words: list[str], options: dict[str, str]) -> list[str]:
    """Adds to `options` and returns the words from the first that is no option.

    OpenLava reads an option that only LSF has as one letter plus a value.
    """
    flags, valued = FLAGS, VALUED
    if cluster.kind == "lsf":
        flags, valued = flags | LSF_FLAGS, valued | LSF_VALUED
    words = list(words)
    while words and words[0].startswith("-"):
        name = words.pop(0)[1:]
        if name.startswith("-"):
            break
        if name in flags:
            value = ""
        elif name in valued:
            if not words:
                raise Refusal(f"bsub: option requires an argument -- '{name}'")
            value = words.pop(0)
        elif name[:1] in valued:
            name, value = name[0], name[1:]
        elif name[:1] in flags:
            words.insert(0, f"-{name[1:]}")
            name, value = name[0], ""
        else:
            raise Refusal(f"bsub: invalid option -- '{name[:1]}'")
        if name == "R" and name in options:
            value = f"{value} {options[name]}"
        options[name] = value
    return words


def directives(cluster: Cluster, script: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for line in script.splitlines():
        if not line.startswith("#BSUB"):
            continue
        try:
            words = shlex.split(line[len("#BSUB") :])
        except ValueError:
            raise refuse("Unmatched quote in a #BSUB line") from None
        # A stray word silently ends the reading of directives.
        if parse(cluster, words, options):
            break
    return options
