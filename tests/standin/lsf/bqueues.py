"""bqueues."""

from core import site
from core.cluster import Cluster
from core.model import State
from core.reply import unsupported
from lsf import common

COLUMNS = "STATUS          MAX JL/U JL/P JL/H NJOBS  PEND   RUN"


def main(cluster: Cluster, args: list[str]) -> int:
    common.answer_version(cluster, args)
    if args != ["-l"]:
        raise unsupported("bqueues with names or without -l")
    common.await_server(cluster)
    queues, state = site.queues(cluster.kind), cluster.snapshot()
    blocks = (describe(cluster, state, name, queue) for name, queue in queues.items())
    print(f"\n{'-' * 79}\n".join(blocks))
    return 0


def figures(state: State, name: str, queue: site.Queue) -> str:
    status = "Open:Active" if queue.enabled else "Closed:Active"
    total = state.unfinished(name)
    running = sum(task.running for job, task in state.tasks() if job.queue == name)
    limits = f"   - {queue.max_slots or '-':>4}    -    -"
    return f"{status:14} {limits} {total:5} {total - running:5} {running:5}"


def describe(cluster: Cluster, state: State, name: str, queue: site.Queue) -> str:
    default = name == site.default_queue(cluster.kind)
    lines = [
        f"\nQUEUE: {name}",
        "  -- No description provided." + "  This is the default queue." * default,
        "\nPARAMETERS/STATISTICS",
        f"PRIO NICE {COLUMNS} SSUSP USUSP  RSV",
        f" 30    0  {figures(state, name, queue)}     0     0    0",
    ]
    if queue.max_minutes:
        lines += ["\nMAXIMUM LIMITS:", *common.run_limit(queue.max_minutes)]
    if queue.max_memory_kb:
        lines += ["\n MEMLIMIT", f" {queue.max_memory_kb} K"]
    lines += [f"\nUSERS: {'all' if queue.permitted else 'nobody'}", "HOSTS:  all\n"]
    return "\n".join(lines)
