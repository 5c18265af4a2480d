"""Reads qsub's options from the command line and from #PBS lines."""

from __future__ import annotations

import getopt
import re
import shlex

from core.cluster import Cluster
from core.reply import Refusal
from pbs.errors import illegal, refuse, usage

SHARED = "a:A:c:e:hj:J:k:l:m:M:N:o:p:P:q:r:S:u:v:VW:"
SPECS = {"torque": f"{SHARED}d:K:t:w:", "pbspro": f"{SHARED}fR:"}
LISTS = {"l", "v", "W"}
SHARED_FORMS = {"j": "oe|eo|n", "r": "y|n", "p": r"[+-]?\d+", "S": "/.+"}
FORMS = {
    "torque": SHARED_FORMS | {"N": "[!-~]{1,256}", "k": "n|[oe]+", "m": "n|p|[abef]+"},
    "pbspro": SHARED_FORMS
    | {"N": "[A-Za-z0-9._+-]+", "k": "n|[oed]+", "m": "n|[abej]+"},
}


def parse(cluster: Cluster, words: list[str], options: dict[str, str]) -> list[str]:
    """Adds to `options` and returns the words that are no options."""
    try:
        pairs, rest = getopt.getopt(words, SPECS[cluster.kind])
    except getopt.GetoptError as error:
        raise usage(cluster, f"qsub: invalid option -- '{error.opt[:1]}'") from None
    for flag, value in pairs:
        name = flag[1:]
        if not re.fullmatch(FORMS[cluster.kind].get(name, "(?s).*"), value):
            raise illegal(cluster, name)
        if name == "p" and not -1024 <= int(value) <= 1023:
            raise illegal(cluster, name)
        if name == "N" and cluster.kind == "pbspro" and len(value) > 230:
            raise refuse(cluster, "long name")
        if name == "J" and cluster.kind == "torque":
            raise usage(
                cluster, "The -J option can only be used in conjunction with -P"
            )
        if name in LISTS and name in options:
            value = f"{options[name]},{value}"
        options[name] = value
    return rest


def directives(cluster: Cluster, script: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for line in map(str.strip, script.splitlines()):
        if line and not line.startswith("#"):
            break
        if line.startswith("#PBS"):
            try:
                stray = parse(cluster, shlex.split(line[len("#PBS") :]), options)
            except ValueError:
                raise Refusal("qsub: unmatched quote", 1) from None
            if stray and not stray[0].startswith("#"):
                raise Refusal(f"qsub: directive error: {line[len('#PBS ') :]}", 1)
    return options
