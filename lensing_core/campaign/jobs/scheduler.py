"""Asking a scheduler about the jobs that we gave it, and taking them back."""

import getpass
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
# Slurm's states of a job that has ended, and the reasons for which one would wait for ever.
ENDINGS = ("CANCELLED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "PREEMPTED", "DEADLINE")
NEVER_STARTS = re.compile(r"Partition(TimeLimit|Config)|MaxWallDuration|Max\w+PerJob|Invalid")


def _output(command: Sequence[str]) -> subprocess.CompletedProcess[str] | None:
    with suppress(OSError, subprocess.TimeoutExpired):
        return subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )
    return None


def job_id(printed: str) -> str:
    """Return the id in what a submit command printed: "12", "12;name", "… job 12", "Job <12> …"."""
    if found := re.search(r"(?i)\bjob <?(\d[\w.-]*)", printed):
        return found[1]
    return next(iter(printed.split()[-1:]), "").partition(";")[0]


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

    def _in_slurm(self) -> dict[str, tuple[str, str]] | None:
        if not shutil.which("squeue"):
            return None
        user = f"--user={getpass.getuser()}"
        done = _output(["squeue", "--noheader", "--states=all", user, "--format=%i|%T|%r|%Z"])
        if not done or done.returncode:
            return None
        found = {}
        for row in (line.split("|", 3) for line in done.stdout.splitlines()):
            if len(row) == 4:
                state = row[1] if row[1] in ENDINGS else GONE if row[1] == "COMPLETED" else ALIVE
                if state == ALIVE and NEVER_STARTS.search(row[2]):
                    state = f"{REFUSED}: {row[2]}"
                found[row[0]] = state, row[3]
        return found

    def states(self, ids: Sequence[str], known: Sequence[str]) -> dict[str, str]:
        """Return the state of each job about which anything can be said.

        `known` are those that are sure to be Slurm's.
        """
        if self.status_command:
            asked = {one: self._run(self.status_command, one) for one in ids}
            return {one: GONE if done.returncode else ALIVE for one, done in asked.items() if done}
        if (listed := self._in_slurm()) is None:
            return {}
        ours = [one for one in ids if one in known or listed.get(one, ("", ""))[1] in self.folders]
        return {one: listed.get(one, (GONE,))[0] for one in ours}

    def cancel(self, ids: Sequence[str], known: Sequence[str]) -> None:
        if self.cancel_command:
            for one in ids:
                self._run(self.cancel_command, one)
            return
        unsure = [one for one in ids if one not in known]
        listed = Scheduler(self.folders).states(unsure, ()) if unsure else {}
        if ours := [*known, *listed]:
            _output(["scancel", *ours])

    def _run(self, command: str, one: str) -> subprocess.CompletedProcess[str] | None:
        return _output(["sh", "-c", f'{command} "$0"', one])
