"""Submitting the jobs that Snakemake releases, and telling it how each has ended.

Snakemake's submit command only files a request here, and its status command only reads our answer.
So one process knows every job's id, and can notice a lost one under any scheduler.
"""

import logging
import math
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.jobs import attempts
from lensing_core.campaign.jobs.attempts import Attempt
from lensing_core.campaign.jobs.scheduler import ENDINGS, Scheduler, job_id
from lensing_core.campaign.jobs.tickets import FIRST_BEAT, Beat, Ticket
from lensing_core.errors import InputError

log = logging.getLogger(__name__)
ASKING_SECONDS = 10.0  # between two questions to the scheduler
FIRST_SPARE_SECONDS = 90.0  # of an idle run, after which a job that cannot be asked about is copied
LONG_WAIT_SECONDS = 60.0  # after which the reason for a job's wait is shown
SUBMITTING_SECONDS = 2.0  # that a submit command may take before we go on without its answer
STATUS_COMMAND = (
    f'status() {{ cat "{layout.LIVE}/$1.status" 2>/dev/null || echo running; }}; status'
)


def request_command(command: str) -> str:
    """Return Snakemake's submit command. It fills in the user's, and adds its own script's path."""
    name = "{rule}.{wildcards.job}"
    stem = f"{layout.LIVE}/{name}"
    return (
        f'request() {{{{ rm -f {stem}.status; grep "^# properties" "$1" >{stem}.new\n'
        f"cat >>{stem}.new <<'END_OF_THE_COMMAND' && mv {stem}.new {stem}.request && echo {name}\n"
        f"{command}\nEND_OF_THE_COMMAND\n}}}}; request"
    )


def _script(ticket: Ticket, job: str, properties: str) -> str:
    """Of several copies in the queue, only the first to start can make the beat's file."""
    permit, beat = (ticket.path(kind).relative_to(ticket.folder) for kind in ("permit", "beat"))
    command = [sys.executable, "-m", "lensing_core", "_job", f"{layout.JOBS}/{job}.json"]
    return f"""#!/bin/sh
{properties}
cd {shlex.quote(str(ticket.folder))} || exit 1
[ -e {permit} ] && (set -C; {FIRST_BEAT} >{beat}) 2>/dev/null || exit 0
exec {shlex.join(command)} --ticket {ticket.name} >>{layout.LOGS}/{job}.log 2>&1
"""


def _shortage(attempt: Attempt, outcome: str) -> dict[str, float]:
    """Return the factors on a job's time and memory that its end calls for."""
    beat, state = attempt.beat, attempt.queue_state
    if state == "OUT_OF_MEMORY" or (beat and "MemoryError" in beat.cause):
        return {"mem_mb": 2}
    if state == "TIMEOUT":
        return {"runtime": 2}
    if not beat or outcome == "failed" or (state in ENDINGS and state != "FAILED"):
        return {}
    # Schedulers usually warn a job that is out of time, and never one that is out of memory.
    return {"runtime": 2} if outcome == "stopped" else {"runtime": 2, "mem_mb": 1.5}


class Queue:
    """The attempts of the run in `folder`. It submits from `plain`, a name that shells take."""

    def __init__(
        self, folder: Path, plain: Path, scheduler: Scheduler, environment: dict[str, str]
    ) -> None:
        self._folder, self._plain, self._scheduler = folder, plain, scheduler
        self._environment = environment
        self.attempts: dict[str, Attempt] = {}
        self._submitting: list[tuple[Attempt, subprocess.Popen[bytes], Path]] = []
        self._asked_at = self._busy_at = time.monotonic()
        self._spare_seconds = FIRST_SPARE_SECONDS
        self._next_word: dict[str, float] = {}  # the wait at which each reason is shown again

    # Submitting.

    def _take_request(self, path: Path) -> None:
        properties, _, command = path.read_text().partition("\n")
        path.unlink()
        ticket, job = Ticket(self._folder), path.stem.replace(".", "/")
        attempt = self.attempts[ticket.name] = Attempt(ticket, job, command.strip())
        (self._folder / layout.LOGS / job).parent.mkdir(parents=True, exist_ok=True)
        attempt.save()
        store.write_bytes(ticket.path("sh"), os.fsencode(_script(ticket, job, properties)))
        ticket.path("sh").chmod(0o755)
        self._submit(attempt)

    def _submit(self, attempt: Attempt) -> None:
        """Its output goes to a file: a job that it starts in the background would hold a pipe."""
        script, printed = (
            Ticket(self._plain, attempt.ticket.name).path("sh"),
            attempt.ticket.path("out"),
        )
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
        self._submitting.append((attempt, process, printed))
        self.hear_submissions(SUBMITTING_SECONDS if len(self._submitting) == 1 else 0)

    def hear_submissions(self, patience: float = 0) -> None:
        """Note the id or the error of each submit command that has ended."""
        for entry in list(self._submitting):
            attempt, process, printed = entry
            with suppress(subprocess.TimeoutExpired):
                status = process.wait(patience)
                self._submitting.remove(entry)
                files = printed, printed.with_suffix(".err")
                out, errors = (path.read_text(errors="replace").strip() for path in files)
                for path in files:
                    path.unlink()
                self._note_submission(attempt, status, out, errors)

    def _note_submission(self, attempt: Attempt, status: int, out: str, errors: str) -> None:
        attempt.listen()
        if status and not (attempt.beat or attempt.ids):
            cause = f"the submit command ended with status {status}: {errors or out}"
            attempt.beat = Beat(state="refused", cause=cause)
        elif not status and (one := job_id(out)) and attempt.ticket.name in self.attempts:
            attempt.ids.append(one)
            if Path(attempt.command.split()[0]).name == "sbatch":
                attempt.slurm_ids.append(one)
            attempt.save()

    def _send_a_spare(self) -> None:
        """Unless a scheduler can be asked, a job that was dropped looks like one that is waiting.

        So when nothing has run for a while, the oldest gets a second copy. The waits double.
        """
        now, waiting = time.monotonic(), list(self.attempts.values())
        if not waiting or any(attempt.beat for attempt in waiting):
            self._busy_at, self._spare_seconds = now, FIRST_SPARE_SECONDS
        elif now - self._busy_at > self._spare_seconds:
            self._busy_at, self._spare_seconds = now, 2 * self._spare_seconds
            if unknown := [one for one in waiting if one.command and not one.queue_state]:
                log.warning(
                    "No job has started for a while, and the scheduler cannot be asked why. A "
                    "spare copy of one is submitted. Setting workflow.status_command avoids that."
                )
                self._submit(min(unknown, key=lambda attempt: len(attempt.ids)))

    # Watching.

    def _ask(self, asked: list[Attempt]) -> None:
        ids = [attempt.ids[-1] for attempt in asked if attempt.ids]
        known = [one for attempt in asked for one in attempt.slurm_ids]
        standings = self._scheduler.standings(ids, known)
        for attempt in asked:
            if attempt.ids and (standing := standings.get(attempt.ids[-1])):
                attempt.hear_from_queue(standing)
                if not self._scheduler.status_command and attempt.ids[-1] not in attempt.slurm_ids:
                    attempt.slurm_ids.append(attempt.ids[-1])

    def _explain_long_waits(self) -> None:
        """Show each reason for the oldest job that has it, and again as its wait grows fourfold."""
        for attempt in self.attempts.values():
            waited, reason = time.monotonic() - attempt.submitted_at, attempt.reason
            is_due = waited > self._next_word.get(reason, LONG_WAIT_SECONDS)
            if reason and is_due and not attempt.beat:
                self._next_word[reason] = 4 * waited
                log.warning(
                    f"Job {attempt.ids[-1]} ({attempt.job.split('/')[0]}) has waited "
                    f"{waited / 60:.0f} min. Slurm's reason is {reason}. If that cannot clear, "
                    "stop the run and change what it asks for under `workflow`."
                )

    def _prepare_the_retry(self, attempt: Attempt, outcome: str) -> None:
        """Stop what may be left of it, and note what the next attempt should ask for."""
        attempts.end([attempt], self._scheduler)
        if attempt.beat and outcome == "lost" and (process := attempt.beat.process()):
            process.kill()  # it hangs
        more = self._folder / layout.LIVE / f"{attempt.job.replace('/', '.')}.more"
        if outcome == "refused":
            more.unlink(missing_ok=True)  # perhaps it asked for more than the queue allows
        elif factors := _shortage(attempt, outcome):
            with suppress(InputError):
                job = store.read_json(self._folder / layout.JOBS / f"{attempt.job}.json")
                before = job | (store.read_json(more) if more.exists() else {})
                names = ("runtime", "mem_mb")
                store.write_json(more, {n: math.ceil(before[n] * factors.get(n, 1)) for n in names})

    def _close(self, attempt: Attempt, outcome: str) -> None:
        if outcome != "finished":
            self._prepare_the_retry(attempt, outcome)
        del self.attempts[attempt.ticket.name]
        attempt.ticket.remove()
        if attempt.command:
            status = self._folder / layout.LIVE / f"{attempt.job.replace('/', '.')}.status"
            store.write_bytes(status, b"success\n" if outcome == "finished" else b"failed\n")

    def poll(self) -> Iterator[tuple[Attempt, str]]:
        """Do what is due, and yield each attempt that has ended with its outcome."""
        for request in sorted((self._folder / layout.LIVE).glob("*.request")):
            self._take_request(request)
        self.hear_submissions()
        for ticket in Ticket.all_in(self._folder):
            if ticket.name not in self.attempts:
                self.attempts[ticket.name] = Attempt.of(ticket)
        is_urgent = any(attempt.ended_at for attempt in self.attempts.values())
        if time.monotonic() - self._asked_at > (1 if is_urgent else ASKING_SECONDS):
            self._ask(list(self.attempts.values()))
            self._asked_at = time.monotonic()
        for attempt in list(self.attempts.values()):
            attempt.listen()
            if (outcome := attempt.outcome()) and not attempt.awaits_the_cause(outcome):
                self._close(attempt, outcome)
                yield attempt, outcome
        self._explain_long_waits()
        self._send_a_spare()
