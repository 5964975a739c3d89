"""Asking a scheduler about the jobs that we gave it, and taking them back."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lensing_core.campaign.jobs.slurm import Action, action_for
from lensing_core.config.sections import WorkflowSection

Runner = Callable[[Sequence[str]], subprocess.CompletedProcess[str]]

COMMAND_SECONDS = 30
CANCELLING_SECONDS = 5
SBATCH = (
    "sbatch --parsable --no-requeue --job-name delens-{rule} --nodes 1 --ntasks 1 "
    "--cpus-per-task {threads} --mem {resources.mem_mb} --time {resources.runtime} "
    "--output logs/slurm.log --open-mode append"
)
NOT_A_COMMAND = (126, 127)  # the statuses of a shell that cannot run what it is given
FILTERS = ("SQUEUE_", "SCANCEL_")  # a user's variables by which these commands pass jobs over


@dataclass(frozen=True)
class Standing:
    """What the scheduler says of a job.

    Attributes
    ----------
    action
        What that calls for.
    word
        Its state, or the reason for which it waits, if that is worth showing.
    folder
        Where it was submitted.
    """

    action: Action
    word: str = ""
    folder: str = ""

    @classmethod
    def in_slurm(cls, state: str, reason: str, partitions: str, folder: str) -> "Standing":
        action = action_for("state", state)
        if action != Action.WAIT:
            return cls(action, "" if state in ("RUNNING", "COMPLETED") else state, folder)
        # Of several partitions, the reason is that of whichever was tried last.
        return cls(action if "," in partitions else action_for("reason", reason), reason, folder)


GONE = Standing(Action.ASK_THE_JOB)


class NoAnswerError(Exception):
    """A scheduler's command has failed, or has not ended. The text says how."""


def _run(
    command: Sequence[str], gives_up: Callable[[], bool], seconds: float = COMMAND_SECONDS
) -> subprocess.CompletedProcess[str]:
    """Raise a `NoAnswerError` if it takes too long, or as soon as the caller `gives_up`."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith(FILTERS)}
    try:
        process = subprocess.Popen(
            command,
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            start_new_session=True,
        )
    except OSError as error:
        raise NoAnswerError(error.strerror) from None
    deadline = time.monotonic() + seconds
    with process:
        try:
            while time.monotonic() < deadline and not gives_up():
                with suppress(subprocess.TimeoutExpired):
                    printed = process.communicate(timeout=0.2)
                    return subprocess.CompletedProcess(command, process.returncode, *printed)
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # with all that a wrapper has started
    raise NoAnswerError(f"it gave no answer in {seconds:g} s")


def _error_of(done: subprocess.CompletedProcess[str]) -> NoAnswerError:
    return NoAnswerError(" ".join(done.stderr.split())[:300] or f"status {done.returncode}")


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


@dataclass
class Scheduler:
    """The user's two commands, if they gave any, and otherwise Slurm's.

    An id counts as Slurm's only once `squeue` has listed it as started in one of our `folders`, or
    if sbatch itself gave it. A wrapper's ids may be anyone's in Slurm.

    Attributes
    ----------
    is_stopped, is_impatient
        Whether the user has asked to stop, which ends a question; and has asked again, which also
        ends the cancelling.
    trouble
        Why the last question had no answer, if it had none.
    """

    folders: tuple[str, ...]
    status_command: str | None = None
    cancel_command: str | None = None
    is_stopped: Callable[[], bool] = lambda: False
    is_impatient: Callable[[], bool] = lambda: False
    trouble: str = ""

    def _in_slurm(
        self, ids: Sequence[str], known: Sequence[str], run: Runner
    ) -> dict[str, Standing]:
        """Without --all, only root sees the jobs of hidden partitions."""
        found = {}
        for cluster, jobs in _by_cluster(ids if shutil.which("squeue") else ()).items():
            options = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}", *cluster]
            if (done := run(["squeue", *options, "--format=%i|%T|%r|%P|%Z"])).returncode:
                raise _error_of(done)
            rows = (line.split("|", 4) for line in done.stdout.splitlines())
            listed = {row[0]: Standing.in_slurm(*row[1:]) for row in rows if len(row) == 5}
            for number, one in jobs.items():
                standing = listed.get(number, GONE)
                if one in known or standing.folder in self.folders:
                    found[one] = standing
        return found

    def standings(self, ids: Sequence[str], known: Sequence[str]) -> dict[str, Standing]:
        """Return that of each job about which anything can be said.

        `known` are those that are sure to be Slurm's.
        """
        run, found, self.trouble = partial(_run, gives_up=self.is_stopped), {}, ""
        try:
            if not self.status_command:
                return self._in_slurm(ids, known, run)
            for one in ids:
                if (done := run(_with_id(self.status_command, one))).returncode in NOT_A_COMMAND:
                    raise _error_of(done)
                found[one] = GONE if done.returncode else Standing(Action.WATCH)
        except NoAnswerError as error:
            name = "workflow.status_command" if self.status_command else "squeue"
            self.trouble = "" if self.is_stopped() else f"{name} fails: {error}"
        return found

    def cancel(self, ids: Sequence[str], known: Sequence[str]) -> None:
        """A job that this misses has lost its lease, and so ends by itself."""
        run = partial(_run, gives_up=self.is_impatient, seconds=CANCELLING_SECONDS)
        if self.cancel_command:
            commands = [_with_id(self.cancel_command, one) for one in ids]
        else:
            sure = list(known)
            with suppress(NoAnswerError):
                sure += self._in_slurm([one for one in ids if one not in known], (), run)
            commands = [["scancel", *cluster, *jobs] for cluster, jobs in _by_cluster(sure).items()]
        with suppress(NoAnswerError):
            for command in commands:
                run(command)


def _with_id(command: str, one: str) -> list[str]:
    return ["sh", "-c", f'{command} "$0"', one.partition(";")[0]]
