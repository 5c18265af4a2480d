"""qstat's ways of printing records, which are keyed by job id."""

from __future__ import annotations

import time
from html import escape
from itertools import groupby

from core.cluster import Cluster
from core.site import USER
from pbs.records import Record

TORQUE_HEADER = """\
Job ID                    Name             User            Time Use S Queue
------------------------- ---------------- --------------- -------- - -----"""
PBSPRO_HEADER = """\
Job id            Name             User              Time Use S Queue
----------------  ---------------- ----------------  -------- - -----"""


def table(cluster: Cluster, records: dict[str, Record]) -> None:
    torque = cluster.kind == "torque"
    if records:
        print(TORQUE_HEADER if torque else PBSPRO_HEADER)
    for job_id, record in records.items():
        name, used = str(record["Job_Name"]), record.get("resources_used.cput", 0)
        state = f"{used:>8} {record['job_state']} {record['queue']:15}"
        if torque:
            name = name if len(name) <= 16 else f"...{name[-13:]}"
            print(f"{job_id:26} {name:16} {USER:15} {state}")
        else:
            name = name if len(name) <= 16 else f"{name[:15]}*"
            print(f"{job_id:17} {name:16} {USER:17} {state} ")


def full(label: str, records: dict[str, Record], wrap: bool) -> None:
    for name, record in records.items():
        print(f"{label}: {name}")
        for key, value in record.items():
            line = f"    {key} = {time.ctime(value) if isinstance(value, float) else value}"
            while wrap and len(line) > 78:
                print(line[:78])
                line = f"\t{line[78:]}"
            print(line)
        print()


def xml(records: dict[str, Record]) -> None:
    jobs = (_tag("Job", _elements({"Job_Id": key, **r})) for key, r in records.items())
    print(f'<?xml version="1.0"?>\n<Data>{"".join(jobs)}</Data>')


def _elements(record: Record) -> str:
    """Dotted keys nest: `a.b` becomes <a><b>."""
    text = ""
    for group, keys in groupby(record, lambda key: key.rpartition(".")[0]):
        inner = ""
        for key in keys:
            value = record[key]
            shown = str(int(value) if isinstance(value, float) else value)
            inner += _tag(key.rpartition(".")[2], escape(shown))
        text += _tag(group, inner) if group else inner
    return text


def _tag(name: str, content: str) -> str:
    return f"<{name}>{content}</{name}>"
