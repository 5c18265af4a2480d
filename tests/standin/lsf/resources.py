"""Checks bsub's resource options against the queue and the cluster."""

from __future__ import annotations

import re

from core import site
from core.cluster import Cluster
from lsf.options import refuse

SELECTABLE = {"hname", "type", "model", "mem", "maxmem", "swp", "tmp", "ncpus"}
GPU = r"(num=\d+(/(task|host))?|(mode|j_exclusive|mps|gmodel|gmem)=[\w.-]+)"


def check(cluster: Cluster, options: dict[str, str], queue: site.Queue) -> None:
    lsf = cluster.kind == "lsf"
    if options.get("g") == "pu":
        raise refuse(
            "Failed in an LSF library call: Failed in sending/receiving a message: "
            "Connection reset by peer"
        )
    if "gpu" in options and not re.fullmatch(rf"-|{GPU}(:{GPU})*", options["gpu"]):
        raise refuse("Bad GPU requirement syntax")
    if not re.fullmatch(r"(\d+:)?\d+", options.get("c", "0")):
        raise refuse(f"{options['c']}: Bad CPULIMIT specification")
    # Only LSF takes a year.
    moment = rf"(\d+:){{0,{3 if lsf else 2}}}\d+:\d+"
    for name in ("b", "t"):
        if not re.fullmatch(moment, options.get(name, "0:0")):
            raise refuse(f"{options[name]}: Bad time specification")
    if not re.fullmatch(r"[1-9]\d*", options.get("sp", "1")):
        raise refuse(f"{options['sp']}: Illegal job priority")
    for host in options.get("m", "").split():
        if host.partition("+")[0] != site.HOST:
            raise refuse(f"{host}: Bad host name, host group name or cluster name")
    if not _valid_requirement(options.get("R", ""), lsf):
        raise refuse("Bad resource requirement syntax")

    if queue.max_minutes and minutes(options) > queue.max_minutes:
        raise refuse("RUNLIMIT: Cannot exceed queue's hard limit(s)")
    memory = _memory_kb(options.get("M", "1"), lsf)
    if queue.max_memory_kb and memory > queue.max_memory_kb:
        raise refuse("MEMLIMIT: Cannot exceed queue's hard limit(s)")
    if cpus(options) > site.CPUS:
        raise refuse("Too many processors requested")
    if queue.max_slots and cpus(options) > queue.max_slots:
        raise refuse("Queue does not have enough per-user job slots")


def minutes(options: dict[str, str]) -> int:
    match = re.fullmatch(r"(?:(\d+):)?(\d+)", options.get("W", "0"))
    if not match:
        raise refuse(f"{options['W']}: Bad RUNLIMIT specification")
    return 60 * int(match[1] or 0) + int(match[2])


def cpus(options: dict[str, str]) -> int:
    match = re.fullmatch(r"([1-9]\d*)(,\d+)?", options.get("n", "1"))
    if not match:
        raise refuse("Bad argument for option -n")
    return int(match[1])


def _memory_kb(text: str, lsf: bool) -> int:
    match = re.fullmatch(r"([1-9]\d*)(?:([KMGT])B?)?", text)
    if not match or (match[2] and not lsf):
        raise refuse(f"{text}: MEMLIMT value should be a positive integer")
    return int(match[1]) << 10 * "KMGT".index(match[2] or "K")


def _valid_requirement(text: str, lsf: bool) -> bool:
    section = r"(select|rusage|span|order)\[([^\[\]]*)\]"
    usage = r"(mem|swp|tmp)=[\d.]+"
    if lsf:
        usage = rf"({usage}([KMGT]B?)?|ngpus_physical=\d+)"
    # What stands outside any section is a selection.
    for name, body in [
        *re.findall(section, text),
        ("select", re.sub(section, "", text)),
    ]:
        if name == "rusage":
            valid = all(re.fullmatch(usage, part) for part in re.split("[:,]", body))
        elif name == "span":
            valid = bool(re.fullmatch(r"hosts=1|ptile=\d+", body))
        else:
            without_values = re.sub(r"[=!<>]=?\s*['\"]?[\w.-]+['\"]?", "", body)
            names = set(re.findall(r"[^\s&|()]+", without_values))
            valid = name == "order" or names <= SELECTABLE | site.FEATURES
        if not valid:
            return False
    return True
