"""lsid."""

from core import site
from core.cluster import Cluster
from core.reply import Refusal
from lsf import common


def main(cluster: Cluster, args: list[str]) -> int:
    if args == ["-V"]:
        raise Refusal(common.version(cluster), 0)
    print(common.version(cluster), end="\n\n")
    if cluster.flag("down"):
        raise Refusal("ls_getclustername(): LIM is down; try later")
    print(f"My cluster name is {cluster.kind}\nMy master name is {site.HOST}")
    return 0
