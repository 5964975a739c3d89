"""Asking a scheduler about the jobs that we gave it, and taking them back."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lensing_core.config.schema import WorkflowSection

COMMAND_SECONDS = 30
SBATCH = (
    "sbatch --parsable --no-requeue --job-name delens-{rule} --nodes 1 --ntasks 1 "
    "--cpus-per-task {threads} --mem {resources.mem_mb} --time {resources.runtime} "
    "--output logs/slurm.log --open-mode append"
)
ALIVE, GONE, REFUSED = "alive", "gone", "refused"
# Slurm's states of a job that has ended.
ENDINGS = (
    "BOOT_FAIL",
    "CANCELLED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)
# Reasons that a job asks for more than its partition ever allows. Others, such as InvalidAccount,
# may clear, and no list is complete: the queue shows those once a job has waited long.
NEVER_STARTS = re.compile(r"Partition(TimeLimit|Config)|MaxWallDuration|Max\w+PerJob")
FILTERS = ("SQUEUE_", "SCANCEL_")  # a user's variables by which these commands pass jobs over


@dataclass(frozen=True)
class Standing:
    """A job's `state`, the `reason` for which it waits, if any, and its working `folder`."""

    state: str
    reason: str = ""
    folder: str = ""

    @classmethod
    def in_slurm(cls, state: str, reason: str, partitions: str, folder: str) -> "Standing":
        if state in (*ENDINGS, "COMPLETED"):
            return cls(GONE if state == "COMPLETED" else state, folder=folder)
        # Of several partitions, the reason is that of whichever was tried last.
        if state == "PENDING" and NEVER_STARTS.search(reason) and "," not in partitions:
            return cls(f"{REFUSED}: {reason}", folder=folder)
        return cls(ALIVE, "" if state == "RUNNING" else reason, folder)


def _output(
    command: Sequence[str], without: tuple[str, ...] = ()
) -> subprocess.CompletedProcess[str] | None:
    variables = {name: value for name, value in os.environ.items() if not name.startswith(without)}
    with suppress(OSError, subprocess.TimeoutExpired):
        return subprocess.run(
            command,
            env=variables,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )
    return None


def job_id(printed: str) -> str:
    """Return the id in what a submit command printed: "12", "… job 12", "Job <12> …".

    Where Slurm names a cluster, the id is "12;name": later commands need that too.
    """
    if found := re.search(r"(?i)\bjob <?(\d[\w.-]*)(?: on cluster (\S+))?", printed):
        return ";".join(filter(None, found.groups()))
    return next(iter(printed.split()[-1:]), "")


def _by_cluster(ids: Sequence[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """For the option that names each cluster, if any: its jobs' ids by their numbers."""
    groups: dict[tuple[str, ...], dict[str, str]] = {}
    for one in ids:
        number, _, cluster = one.partition(";")
        groups.setdefault((f"--clusters={cluster}",) if cluster else (), {})[number] = one
    return groups


def located_command(command: str) -> str:
    """Return the command with full paths for the files that it names: it runs elsewhere."""

    def locate(word: re.Match[str]) -> str:
        name, is_first = word[0].strip("'\""), not command[: word.start()].strip()
        is_on_the_path = is_first and "/" not in name
        if is_on_the_path or not os.path.isfile(name) or Path(name).is_absolute():  # noqa: PTH113
            return word[0]
        return shlex.quote(str(Path(name).absolute())).replace("{", "{{").replace("}", "}}")

    return re.sub(r"""'[^']*'|"[^"]*"|[^\s'"]+""", locate, command)


def slurm_environment(section: WorkflowSection) -> dict[str, str]:
    """Return the variables by which any sbatch gets the config's account, partition and QOS."""
    names = ("account", "partition", "qos")
    return {f"SBATCH_{name.upper()}": value for name in names if (value := getattr(section, name))}


@dataclass(frozen=True)
class Scheduler:
    """The user's two commands, if they gave any, and otherwise Slurm's.

    An id counts as Slurm's only once `squeue` has listed it as started in one of our `folders`, or
    if sbatch itself gave it. A wrapper's ids may be anyone's in Slurm.
    """

    folders: tuple[str, ...]
    status_command: str | None = None
    cancel_command: str | None = None

    def _in_slurm(self, cluster: tuple[str, ...]) -> dict[str, Standing] | None:
        """Without --all, only root sees the jobs of hidden partitions."""
        if not shutil.which("squeue"):
            return None
        options = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}", *cluster]
        done = _output(["squeue", *options, "--format=%i|%T|%r|%P|%Z"], without=FILTERS)
        if not done or done.returncode:
            return None
        rows = (line.split("|", 4) for line in done.stdout.splitlines())
        return {row[0]: Standing.in_slurm(*row[1:]) for row in rows if len(row) == 5}

    def standings(self, ids: Sequence[str], known: Sequence[str]) -> dict[str, Standing]:
        """Return that of each job about which anything can be said.

        `known` are those that are sure to be Slurm's.
        """
        if self.status_command:
            asked = {one: self._run(self.status_command, one) for one in ids}
            answered = {one: done.returncode for one, done in asked.items() if done}
            return {one: Standing(GONE if status else ALIVE) for one, status in answered.items()}
        found = {}
        for cluster, own in _by_cluster(ids).items():
            if (listed := self._in_slurm(cluster)) is None:
                continue
            for number, one in own.items():
                standing = listed.get(number, Standing(GONE))
                if one in known or standing.folder in self.folders:
                    found[one] = standing
        return found

    def cancel(self, ids: Sequence[str], known: Sequence[str]) -> None:
        if self.cancel_command:
            for one in ids:
                self._run(self.cancel_command, one)
            return
        unsure = [one for one in ids if one not in known]
        listed = Scheduler(self.folders).standings(unsure, ())
        for cluster, own in _by_cluster([*known, *listed]).items():
            _output(["scancel", *cluster, *own], without=FILTERS)

    def _run(self, command: str, one: str) -> subprocess.CompletedProcess[str] | None:
        return _output(["sh", "-c", f'{command} "$0"', one.partition(";")[0]])
