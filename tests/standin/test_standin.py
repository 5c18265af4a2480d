"""Holds the stand-ins to the transcripts, and runs real jobs through them."""

from __future__ import annotations

import getpass
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
import unittest
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

HERE = Path(__file__).resolve().parent
USER = getpass.getuser()
SLEEP = "#!/bin/sh\nsleep 60\n"
PROBE = '#!/bin/sh\necho "cwd=$PWD MYVAR=$MYVAR umask=$(umask)"\n'


def masked(text: str) -> str:
    """Leaves out what differs from run to run: the user, dates and column padding."""
    text = re.sub(rf"\b(pbsuser|{USER})\b", "USER", text)
    text = re.sub(r"(\w{3} )?\w{3} +\d+ \d\d:\d\d(:\d\d)?", "DATE", text)
    return re.sub(" +", " ", text)


def without_id(text: str) -> str:
    return re.sub(r"^(Job <)?\d+", "ID", text)


class Site(unittest.TestCase):
    kind = ""

    def setUp(self) -> None:
        self.home = Path(tempfile.mkdtemp()).resolve()
        self.addCleanup(shutil.rmtree, self.home, ignore_errors=True)
        self.dir, self.work = self.home / "state dir", self.home / self.kind
        self.work.mkdir()
        subprocess.run([HERE / "install", self.kind, self.dir], check=True)
        self.env = {"PATH": f"{self.dir}/bin:/usr/bin:/bin", "HOME": str(self.home)}
        self.env["MYVAR"] = "hello"

    def control(self, name: str, value: object = "") -> None:
        (self.dir / name).write_text(str(value))

    def call(self, *argv: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            argv,
            input=stdin,
            env=self.env,
            cwd=self.work,
            capture_output=True,
            encoding="utf-8",
            timeout=20,
            check=False,
        )

    def ok(self, *argv: str, stdin: str = "") -> str:
        reply = self.call(*argv, stdin=stdin)
        self.assertEqual(reply.returncode, 0, reply.stderr)
        return reply.stdout

    def until(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + 15
        while not condition():
            self.assertLess(time.monotonic(), deadline, "timed out")
            time.sleep(0.05)

    def recorded(self, pattern: str) -> list[dict[str, Any]]:
        path = HERE.parent / "transcripts" / f"{self.kind}.jsonl"
        cases = map(json.loads, path.read_text("utf-8").splitlines())
        found = [case for case in cases if re.fullmatch(pattern, case["case"])]
        self.assertTrue(found, pattern)
        return found

    def replay(self, pattern: str, skip: str = "^$") -> None:
        """Repeats recorded calls and expects the same replies but for the job id."""
        for case in self.recorded(pattern):
            if re.search(skip, " ".join(case["argv"])):
                continue
            with self.subTest(case=case["case"], argv=case["argv"]):
                reply = self.call(*case["argv"], stdin=case["stdin"])
                self.assertEqual(masked(reply.stderr), masked(case["stderr"]))
                self.assertEqual(without_id(reply.stdout), without_id(case["stdout"]))
                self.assertEqual(reply.returncode, case["exit"])

    def like(self, name: str, *argv: str, ids: dict[str, str]) -> None:
        """Expects the reply of a recorded case, whose job ids `ids` maps to ours."""
        case, reply = self.recorded(name)[0], self.call(*argv)
        expected = case["stdout"] + case["stderr"]
        expected = expected.replace("/home/user", str(self.home))
        expected = re.sub(r"\b\d+\b", lambda m: ids.get(m[0], m[0]), expected)
        self.assertEqual(masked(reply.stdout + reply.stderr), masked(expected))
        self.assertEqual(reply.returncode, case["exit"])


class OpenLava(Site):
    kind = "openlava"

    def test_recorded_replies(self) -> None:
        self.replay("version|list-(none|none-all|unknown-id|lsf-option)")
        self.replay("kill-(unknown|malformed)|submit-empty-stdin|gpu|.*-queue.*")
        self.replay("array-(zero-base|size-1|over-max|index-.*)|cpus-over-cluster")
        self.replay("walltime-format|memory-limit|resource-string|name-length-25[45]")
        self.replay("lsf-only-option", skip="-oo")
        self.control("down")
        self.replay(".*-down-(version|lsid)|batch-daemon-down-LSB_NTRIES")

    def test_misread_directive_loses_the_rest(self) -> None:
        self.replay("lsf-only-directive-oo")
        self.like(
            "lsf-only-directive-oo-list", "bjobs", "-UF", "101", ids={"274": "101"}
        )

    def test_walltime_and_log(self) -> None:
        self.control("minute", 0.2)
        self.ok("bsub", "-W", "1", "-o", "wall2.log", stdin="#!/bin/sh\nsleep 600\n")
        self.ok("bsub", "-N", "-o", "%J.%I", "-w", "ended(101)", stdin=PROBE)
        self.until(lambda: self.call("bjobs").returncode)
        self.like("walltime-exit-reason", "bjobs", "-UF", "101", ids={"102": "101"})
        self.assertIn("exit code 140", (self.work / "wall2.log").read_text())
        log = (self.work / "102.0").read_text()
        self.assertEqual(log, f"cwd={self.work} MYVAR=hello umask=0022\n")

    def test_array_throttle_and_kill(self) -> None:
        ids = {"119": "101", "109": "101"}
        self.ok("bsub", "-J", "lim[1-4]%2", "-o", "log", stdin=SLEEP)
        self.until(lambda: self.ok("bjobs").count("RUN") == 2)
        self.like("find-by-name", "bjobs", "-w", ids=ids)
        self.like("kill-array-range", "bkill", "101[3-4]", ids=ids)
        self.assertFalse((self.work / "log").exists())
        self.like("kill-array-whole", "bkill", "101", ids=ids)
        self.until(lambda: self.call("bjobs").returncode)
        self.like("kill-finished-array", "bkill", "101", ids=ids)
        self.assertEqual(self.ok("bjobs", "-UF", "101").count("exit code 130"), 2)


class Lsf(Site):
    kind = "lsf"

    def test_listing_and_exit_reasons(self) -> None:
        form = "jobid jobindex stat job_name exit_reason delimiter='^'"
        self.assertEqual(self.ok("bjobs", "-noheader", "-o", form), "")
        self.control("minute", 0.2)
        script = f'#BSUB -J "a[1-2]%1"\n#BSUB -W 1\n#BSUB -gpu num=1\n{SLEEP}'
        self.ok("bsub", "-H", "-J", "held", stdin=SLEEP)
        self.ok(
            "bsub", "-M", "1GB", "-R", "span[hosts=1] rusage[mem=1GB]", stdin=script
        )
        self.ok("bkill", "101")
        self.until(lambda: not self.ok("bjobs"))
        rows = sorted(self.ok("bjobs", "-a", "-noheader", "-o", form).splitlines())
        self.assertEqual(
            [row.partition(":")[0] for row in rows],
            [
                "101^0^EXIT^held^TERM_OWNER",
                "102^1^EXIT^a[1]^TERM_RUNLIMIT",
                "102^2^EXIT^a[2]^TERM_RUNLIMIT",
            ],
        )

    def test_limit_and_outage_honour_ntries(self) -> None:
        self.env["LSB_NTRIES"] = "2"
        self.control("minute", 0.05)
        self.control("limit", 2)
        reply = self.call("bsub", "-J", "a[1-3]", stdin=SLEEP)
        self.assertEqual((reply.returncode, reply.stderr.count("Retrying")), (255, 1))
        self.control("down")
        self.assertIn("LSF is down", self.call("bjobs").stderr)

    def test_jobs_can_submit_and_end_with_the_directory(self) -> None:
        self.ok("bsub", stdin="echo 'echo $$ >new; mv new pid; exec sleep 60' | bsub")
        self.until((self.work / "pid").exists)
        pid = int((self.work / "pid").read_text())
        self.assertEqual((self.dir / "calls").read_text(), "bsub\nbsub\n")
        self.dir.rename(self.home / "gone")
        self.until(lambda: not os.path.exists(f"/proc/{pid}/cwd"))


class Torque(Site):
    kind = "torque"

    def jobs(self, field: str) -> dict[str, str]:
        root = ElementTree.fromstring(self.ok("qstat", "-x", "-t"))
        return {job.findtext("Job_Id", ""): job.findtext(field, "") for job in root}

    def drain(self) -> None:
        self.until(lambda: set(self.jobs("job_state").values()) == {"C"})

    def test_recorded_replies(self) -> None:
        self.control("max_array", 10)
        self.replay(
            "version|list-(none|unknown-id|malformed-id)|kill-(unknown|malformed)"
        )
        self.replay(
            "(bad|closed|forbidden)-queue|over-queue-walltime|per-user-limit-array"
        )
        self.replay(
            "array-(size-1|step|over-max)|other-dialect-array|dependency-unknown"
        )
        self.replay("walltime-format|memory-format|resource|name-rule")
        self.replay("version-probe-help|submit-missing-script")
        self.control("down")
        self.replay("server-down.*")

    def test_environment_logs_and_dependencies(self) -> None:
        (self.work / "a b").mkdir()
        self.ok("qsub", "-t", "1-2", "-N", "arr", "-j", "oe", "-o", "log", stdin=PROBE)
        # Job 1 holds job 2 back, which must not have ended when job 3 is submitted.
        gated = f"{PROBE}until [ -e open ]; do sleep 0.05; done\n"
        self.ok("qsub", "-j", "oe", "-o", "a b/log", stdin=gated)
        self.ok("qsub", "-l", "walltime=1", "-W", "depend=afterok:1.vm", stdin=SLEEP)
        self.ok("qsub", "-W", "depend=afterok:2.vm", stdin=SLEEP)
        (self.home / "open").touch()
        self.drain()
        log = (self.work / "log-2").read_text()
        self.assertEqual(log, f"cwd={self.home} MYVAR= umask=0077\n")
        self.assertEqual(self.jobs("Job_Name")["0[2].vm"], "arr-2")
        self.assertFalse((self.work / "a b/log").exists())
        self.assertEqual([*self.jobs("exit_status").values()][2:], ["0", "-11", "271"])
        reply = self.call("qsub", "-W", "depend=afterany:2.vm", stdin=SLEEP)
        self.assertEqual(reply.returncode, 208)
        self.like("kill-finished", "qdel", "2.vm", ids={"3": "2"})

    def test_throttle_and_kill(self) -> None:
        self.ok("qsub", "-t", "1-3%1", stdin=SLEEP)
        self.ok("qsub", "-W", "depend=afteranyarray:0[].vm", stdin=PROBE)
        self.until(lambda: "".join(self.jobs("job_state").values()) == "RHHH")
        self.ok("qdel", "0[].vm")
        self.drain()
        self.assertEqual([*self.jobs("exit_status").values()], ["271", "", "", "0"])


class PbsPro(Site):
    kind = "pbspro"

    def test_recorded_replies(self) -> None:
        self.replay("history-off-(list|list-x|select-x|kill)")
        self.replay("version|list-(none|unknown-id|malformed-id)", skip="json")
        self.replay(
            "(bad|closed|forbidden)-queue|over-queue-walltime|per-user-limit-array"
        )
        self.replay("array-(size-1|step|list|over-default-max|not-rerunnable)")
        self.replay("walltime-format|memory-format|resource(-select-and-mem)?")
        self.replay("name-(rule|length-.*)|dependency-(okarray|element|unknown)")
        self.replay("version-probe-help|other-dialect-array|kill-(unknown|malformed)")
        self.control("down")
        self.replay("server-down.*", skip="json")

    def test_live_log_kill_and_history(self) -> None:
        script = "#PBS -k oed -j oe -o log.^array_index^\necho hi\nsleep 60\n"
        self.ok("qsub", "-N", "lim", "-J", "1-4%2", stdin=script)
        log = self.work / "log.2"
        self.until(lambda: log.exists() and log.read_text() == "hi\n")
        self.ok("qdel", "0[3-4].vm")
        self.like("kill-array-list", "qstat", "-t", ids={"14": "0"})
        self.ok("qdel", "0[].vm")
        self.until(lambda: not self.ok("qselect", "-u", USER))
        self.assertEqual(self.call("qstat", "0[].vm").returncode, 153)
        self.control("history")
        self.like("kill-finished-array", "qdel", "0[].vm", ids={"9": "0"})
        listing = self.ok("qstat", "-f", "-w", "-t", "-x")
        self.assertEqual(re.findall("Exit_status = (.*)", listing), ["0", "271", "271"])

    def test_walltime_and_limit(self) -> None:
        self.control("history")
        self.control("limit", 1)
        self.ok("qsub", "-l", "select=1:ncpus=2:mem=1gb,walltime=1", stdin=SLEEP)
        self.until(lambda: "Exit_status = -29" in self.ok("qstat", "-f", "-x", "0"))
        self.assertIn("job killed: walltime", (self.work / "STDIN.e0").read_text())
        self.like("list-finished", "qstat", "0.vm", ids={"13": "0"})
        self.ok("qsub", stdin=SLEEP)
        self.assertEqual(self.call("qsub", stdin=SLEEP).returncode, 38)


if __name__ == "__main__":
    unittest.main()
