"""qsub's refusals. The two schedulers word and number the same error differently."""

from core.cluster import Cluster
from core.reply import Refusal
from core.site import HOST, USER

WHO = f"user {USER}@{HOST}, queue {{}}"
TORQUE = {
    "unknown queue": (172, "Unknown queue MSG=requested queue not found"),
    "closed queue": (175, f"Queue is not enabled MSG=queue is disabled: {WHO}"),
    "private queue": (
        159,
        f"Unauthorized Request  MSG=user ACL rejected the submitting user: {WHO}",
    ),
    "limit": (
        228,
        (
            "Maximum number of jobs already in queue for user MSG=total number of "
            f"current user's jobs exceeds the queue limit: {WHO}"
        ),
    ),
    "walltime": (
        190,
        (
            "Job exceeds queue resource limits MSG=cannot satisfy queue max walltime "
            "requirement"
        ),
    ),
    "nodes": (
        190,
        (
            "Job exceeds queue resource limits MSG=cannot locate feasible nodes (nodes "
            "file is empty, all systems are busy, or no nodes have the requested feature)"
        ),
    ),
    "value": (168, "Illegal attribute or resource value for Resource_List.{}"),
    "resource": (189, "Unknown resource type  Resource_List.{}"),
    "array": (235, "Bad Job Array Request"),
    "array size": (
        235,
        "Bad Job Array Request MSG=Requested array size too large, limit is {}",
    ),
    "dependency": (208, "Invalid Job Dependency"),
}
PBSPRO = {
    "unknown queue": (170, "Unknown queue"),
    "closed queue": (173, "Queue is not enabled"),
    "private queue": (159, "Unauthorized Request "),
    "limit": (38, "would exceed queue generic's per-user limit"),
    "walltime": (188, "Job violates queue and/or server resource limits"),
    "nodes": (241, "node(s) specification error"),
    "value": (166, "Illegal attribute or resource value Resource_List.{}"),
    "resource": (187, "Unknown resource Resource_List.{}"),
    "chunk resource": (187, "Unknown resource: {}"),
    "beside select": (
        5,
        '"-lresource=" cannot be used with "select" or "place", resource is: {}',
    ),
    "array size": (3, "Array job exceeds server or queue size limit"),
    "long name": (2, "Job name is too long "),
}
TORQUE_USAGE = """\
usage: qsub [-a date_time] [-A account_string] [-b secs]
    [-c [ none | { enabled | periodic | shutdown |
    depth=<int> | dir=<path> | interval=<minutes>}... ]
    [-C directive_prefix] [-d path] [-D path]
    [-e path] [-h] [-I] [-j oe|eo|n] [-k {oe}] [-K <kill delay seconds>]\x20
    [-l resource_list] [-m n|{abe}] [-M user_list] [-N jobname] [-o path]\x20
    [-p priority] [-P proxy_user [-J <jobid]] [-q queue] [-r y|n]\x20
    [-S path] [-t number_to_submit] [-T type]  [-u user_list] [-w] path
    [-W additional_attributes] [-v variable_list] [-V ] [-x] [-X] [-z] [script]
"""
PBSPRO_USAGE = """\
usage: qsub [-a date_time] [-A account_string] [-c interval]
\t[-C directive_prefix] [-e path] [-f ] [-h ] [-I [-X]] [-j oe|eo] [-J X-Y[:Z]]
\t[-k keep] [-l resource_list] [-m mail_options] [-M user_list]
\t[-N jobname] [-o path] [-p priority] [-P project] [-q queue] [-r y|n]
\t[-R o|e|oe] [-S path] [-u user_list] [-W otherattributes=value...]
\t[-v variable_list] [-V ] [-z] [script | -- command [arg1 ...]]
       qsub --version"""


def refuse(cluster: Cluster, error: str, detail: object = "") -> Refusal:
    if cluster.kind == "torque":
        code, text = TORQUE[error]
        return Refusal(f"qsub: submit error ({text.format(detail)})", code)
    code, text = PBSPRO[error]
    return Refusal(f"qsub: {text.format(detail)}", code)


def usage(cluster: Cluster, message: str) -> Refusal:
    if cluster.kind == "torque":
        return Refusal(f"[{message}]\n\n{TORQUE_USAGE}", 2)
    return Refusal(f"{message}\n{PBSPRO_USAGE}", 2)


def illegal(cluster: Cluster, option: str) -> Refusal:
    return usage(cluster, f"qsub: illegal -{option} value")
