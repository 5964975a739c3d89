"""Running the submit command, and waiting where the scheduler refuses a job only for now."""

import logging
import os
import shlex
import subprocess
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.jobs.attempts import Attempt
from lensing_core.campaign.jobs.scheduler import job_id
from lensing_core.campaign.jobs.slurm import LONGEST_WAIT_SECONDS, action_for
from lensing_core.campaign.jobs.tickets import FIRST_HEARTBEAT, HEARTBEAT, LEASE, Heartbeat, Ticket

log = logging.getLogger(__name__)

SUBMITTING_SECONDS = 2.0  # that a submit command may take before we go on without its answer
PAUSE_SECONDS = (2.0, 120.0)  # after a refusal: the first, and the longest that doubling gives


def _script(attempt: Attempt) -> str:
    """Of several copies in the queue, only the first to start can make the heartbeat's file.

    One that Slurm has requeued finds its own from before.
    """
    ticket, job = attempt.ticket, attempt.job
    lease, heartbeat = (ticket.path(kind).relative_to(ticket.folder) for kind in (LEASE, HEARTBEAT))
    command = [sys.executable, "-m", "lensing_core", "_job", f"{layout.JOBS}/{job}.json"]
    return f"""#!/bin/sh
{attempt.properties}
cd {shlex.quote(str(ticket.folder))} || exit 1
[ "${{SLURM_RESTART_COUNT:-0}}" -gt 0 ] && rm -f {heartbeat}
[ -e {lease} ] && (set -C; {FIRST_HEARTBEAT} >{heartbeat}) 2>/dev/null || exit 0
exec {shlex.join(command)} --ticket {ticket.name} >>{layout.LOGS}/{job}.log 2>&1
"""


class Submitter:
    """Submits from the folder `plain`, with this `environment`.

    Attributes
    ----------
    held
        The attempts that wait for their turn. After a refusal all do, since they would fare alike.
    """

    def __init__(self, plain: Path, environment: dict[str, str]) -> None:
        self._plain = plain
        self._environment = {k: v for k, v in environment.items() if k != "SLURM_RESTART_COUNT"}
        self._running: list[tuple[Attempt, subprocess.Popen[bytes], Path]] = []
        self.held: deque[Attempt] = deque()
        self._pause, self._resume_at = 0.0, 0.0
        self._refused_since: float | None = None
        self._next_word: dict[str, float] = {}  # the wait at which each refusal is shown again

    def add(self, attempt: Attempt) -> None:
        """Write the script of an `attempt`, and submit it in its turn."""
        script = attempt.ticket.path("sh")
        if not script.exists():
            attempt.save()
            store.write_bytes(script, os.fsencode(_script(attempt)))
            script.chmod(0o755)
        self.held.append(attempt)
        self.submit_what_is_due()

    def submit_what_is_due(self) -> None:
        self.hear()
        while self.held and time.monotonic() >= self._resume_at:
            if self._pause and self._running:  # one at a time, until one is taken
                return
            if (attempt := self.held.popleft()).ticket.path(LEASE).exists():
                self._start(attempt)

    def note_room(self) -> None:
        """A job has ended, so the queue may take another."""
        self._resume_at = 0.0

    def _start(self, attempt: Attempt) -> None:
        """Its output goes to a file: a job that it starts in the background would hold a pipe."""
        script = Ticket(self._plain, attempt.ticket.name).path("sh")
        printed = attempt.ticket.path("out")
        with printed.open("wb") as out, printed.with_suffix(".err").open("wb") as errors:
            process = subprocess.Popen(
                f"{attempt.command} {shlex.quote(str(script))}",
                shell=True,
                cwd=self._plain,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
                start_new_session=True,
            )
        self._running.append((attempt, process, printed))
        self.hear(SUBMITTING_SECONDS if len(self._running) == 1 else 0)

    def hear(self, patience: float = 0) -> None:
        """Note the id or the error of each submit command that ends within so many seconds."""
        deadline = time.monotonic() + patience
        for entry in list(self._running):
            attempt, process, printed = entry
            with suppress(subprocess.TimeoutExpired):
                status = process.wait(max(0.0, deadline - time.monotonic()))
                self._running.remove(entry)
                files = printed, printed.with_suffix(".err")
                out, errors = (path.read_text(errors="replace").strip() for path in files)
                for path in files:
                    path.unlink()
                attempt.listen()
                if not status:
                    self._note_taken(attempt, job_id(out))
                elif not (attempt.heartbeat or attempt.ids):
                    self._note_refused(attempt, status, " ".join((errors or out).split()))

    def _note_taken(self, attempt: Attempt, one: str) -> None:
        self._pause, self._resume_at, self._refused_since = 0.0, 0.0, None
        if one and attempt.ticket.path(LEASE).exists():
            attempt.ids.append(one)
            if Path(attempt.command.split()[0]).name == "sbatch":
                attempt.slurm_ids.append(one)
            attempt.submitted_at = attempt.in_queue_at = time.monotonic()
            attempt.save()

    def _note_refused(self, attempt: Attempt, status: int, said: str) -> None:
        now = time.monotonic()
        self._refused_since = now if self._refused_since is None else self._refused_since
        waited = now - self._refused_since
        if waited >= LONGEST_WAIT_SECONDS.get(action_for("error", said), 0):
            cause = f"the submit command ended with status {status}: {said}"
            attempt.heartbeat = Heartbeat(state="refused", cause=cause)
            return
        self.held.appendleft(attempt)
        if now >= self._resume_at:  # else it was under way when another was refused
            self._pause = min(2 * self._pause or PAUSE_SECONDS[0], PAUSE_SECONDS[1])
            self._resume_at = now + self._pause
        if waited >= self._next_word.get(said, 0):
            self._next_word[said] = max(4 * waited, 5 * PAUSE_SECONDS[1])
            log.warning(
                f"The scheduler takes no job for now ({said.rstrip('.')}). The run waits and asks "
                "again, which costs no job a try."
            )
