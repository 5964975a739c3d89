"""Submitting the jobs that Snakemake releases, and telling it how each has ended.

Snakemake's submit command only files a request here, and its status command only reads our answer.
So one process knows every job's id, and can notice a lost one under any scheduler.
"""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.jobs import attempts
from lensing_core.campaign.jobs.attempts import CAUSE_SECONDS, SILENT_SECONDS, Attempt
from lensing_core.campaign.jobs.scheduler import Scheduler
from lensing_core.campaign.jobs.slurm import MOST_RESUBMISSIONS, Action
from lensing_core.campaign.jobs.submitter import Submitter
from lensing_core.campaign.jobs.tickets import Ticket
from lensing_core.errors import InputError

log = logging.getLogger(__name__)
ASKING_SECONDS = 10.0  # between two questions to the scheduler
FIRST_SPARE_SECONDS = 90.0  # of an idle run, after which a job that cannot be asked about is copied
LONG_WAIT_SECONDS = 60.0  # after which the reason for a job's wait is shown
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


def _shortage(attempt: Attempt, outcome: str) -> dict[str, float]:
    """Return the factors on a job's time and memory that its end calls for."""
    heartbeat, action = attempt.heartbeat, attempt.action
    if action == Action.RETRY_WITH_MORE_MEMORY or (heartbeat and "MemoryError" in heartbeat.cause):
        return {"mem_mb": 2}
    if action == Action.RETRY_WITH_MORE_TIME:
        return {"runtime": 2}
    if not heartbeat or outcome == "failed" or action in MOST_RESUBMISSIONS:
        return {}
    # Schedulers usually warn a job that is out of time, and never one that is out of memory.
    return {"runtime": 2} if outcome == "stopped" else {"runtime": 2, "mem_mb": 1.5}


class Queue:
    """The attempts of the run in `folder`. It submits from `plain`, a name that shells take."""

    def __init__(
        self, folder: Path, plain: Path, scheduler: Scheduler, environment: dict[str, str]
    ) -> None:
        self._folder, self._scheduler = folder, scheduler
        self.submitter = Submitter(plain, environment)
        self.attempts: dict[str, Attempt] = {}
        self._asked_at = self._busy_at = time.monotonic()
        self._spare_seconds = FIRST_SPARE_SECONDS
        self._next_word: dict[str, float] = {}  # the wait at which each reason is shown again
        self._said: set[str] = set()

    def _say_once(self, warning: str) -> None:
        if warning not in self._said:
            self._said.add(warning)
            log.warning(warning)

    # Submitting.

    def _submit(self, job: str, command: str, properties: str, submissions: int = 0) -> None:
        ticket = Ticket(self._folder)
        attempt = Attempt(ticket, job, command, properties=properties, submissions=submissions)
        self.attempts[ticket.name] = attempt
        (self._folder / layout.LOGS / job).parent.mkdir(parents=True, exist_ok=True)
        self.submitter.add(attempt)

    def _take_request(self, path: Path) -> None:
        properties, _, command = path.read_text().partition("\n")
        path.unlink()
        self._submit(path.stem.replace(".", "/"), command.strip(), properties)

    def _send_a_spare(self) -> None:
        """Unless a scheduler can be asked, a job that was dropped looks like one that is waiting.

        So when nothing has run for a while, the oldest gets a second copy. The waits double.
        """
        now, waiting = time.monotonic(), list(self.attempts.values())
        if not waiting or self.submitter.held or any(attempt.heartbeat for attempt in waiting):
            self._busy_at, self._spare_seconds = now, FIRST_SPARE_SECONDS
        elif now - self._busy_at > self._spare_seconds:
            self._busy_at, self._spare_seconds = now, 2 * self._spare_seconds
            if unknown := [one for one in waiting if one.command and not one.standing]:
                is_slurm = any(attempt.slurm_ids for attempt in unknown)
                cause = self._scheduler.trouble or "the scheduler cannot be asked why"
                advice = "" if is_slurm else " Setting workflow.status_command avoids that."
                log.warning(
                    f"No job has started for a while, and {cause}. A spare copy of one is "
                    f"submitted.{'' if self._scheduler.status_command else advice}"
                )
                self.submitter.add(min(unknown, key=lambda attempt: len(attempt.ids)))

    # Watching.

    def _ask(self, asked: list[Attempt]) -> None:
        ids = [attempt.ids[-1] for attempt in asked if attempt.ids]
        known, began = [one for attempt in asked for one in attempt.slurm_ids], time.monotonic()
        standings = self._scheduler.standings(ids, known)
        if self._scheduler.trouble and (known or self._scheduler.status_command):
            self._say_once(f"{self._scheduler.trouble}. The jobs go on, and it is asked again.")
        for attempt in asked:
            if attempt.ids and (standing := standings.get(attempt.ids[-1])):
                attempt.hear_from_queue(standing, began)
                if not self._scheduler.status_command and attempt.ids[-1] not in attempt.slurm_ids:
                    attempt.slurm_ids.append(attempt.ids[-1])

    def _explain_long_waits(self) -> None:
        """Show each reason for the oldest job that has it, and again as its wait grows fourfold."""
        for attempt in self.attempts.values():
            waited, rule = time.monotonic() - attempt.submitted_at, attempt.job.split("/")[0]
            reason = attempt.standing.word if attempt.standing else ""
            is_due = waited > self._next_word.get(reason, LONG_WAIT_SECONDS)
            if reason in ("SUSPENDED", "STOPPED"):
                self._say_once(f"A job of {rule} is {reason} by Slurm. The run waits for it.")
            elif attempt.is_running and time.monotonic() - attempt.heard_at > SILENT_SECONDS:
                self._say_once(f"A job of {rule} is silent, but the scheduler still has it.")
            elif reason and is_due and not attempt.heartbeat:
                self._next_word[reason] = 4 * waited
                log.warning(
                    f"Job {attempt.ids[-1]} ({rule}) has waited {waited / 60:.0f} min. Slurm's "
                    f"reason is {reason}. If that cannot clear, stop the run and change what it "
                    "asks for under `workflow`."
                )

    def _is_blameless(self, attempt: Attempt, outcome: str) -> bool:
        """Whether the scheduler has ended it, and it can go back without Snakemake's knowing."""
        most = MOST_RESUBMISSIONS.get(attempt.action, 0) if attempt.action else 0
        return (
            outcome in ("lost", "stopped") and bool(attempt.command) and attempt.submissions < most
        )

    def _resubmit(self, attempt: Attempt) -> None:
        assert attempt.standing
        self._say_once(
            f"Slurm ended a job of {attempt.job.split('/')[0]} ({attempt.standing.word}). It is "
            "submitted again, which costs it no try."
        )
        self._forget(attempt)
        submissions = attempt.submissions + (attempt.action != Action.RESUBMIT)
        self._submit(attempt.job, attempt.command, attempt.properties, submissions)

    def _forget(self, attempt: Attempt) -> None:
        del self.attempts[attempt.ticket.name]
        attempt.ticket.remove()
        if attempt.ids:
            self.submitter.note_room()

    def _prepare_the_retry(self, attempt: Attempt, outcome: str) -> None:
        """Stop what may be left of it, and note what the next attempt should ask for."""
        attempts.end([attempt], self._scheduler)
        if attempt.heartbeat and outcome == "lost" and (process := attempt.heartbeat.process()):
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
        self._forget(attempt)
        if attempt.command:
            status = self._folder / layout.LIVE / f"{attempt.job.replace('/', '.')}.status"
            store.write_bytes(status, b"success\n" if outcome == "finished" else b"failed\n")

    def poll(self) -> Iterator[tuple[Attempt, str]]:
        """Do what is due, and yield each attempt that has ended with its outcome."""
        for request in sorted((self._folder / layout.LIVE).glob("*.request")):
            self._take_request(request)
        self.submitter.submit_what_is_due()
        for ticket in Ticket.all_in(self._folder):
            if ticket.name not in self.attempts:
                self.attempts[ticket.name] = Attempt.of(ticket)
        for attempt in self.attempts.values():
            attempt.listen()
        is_urgent = not self._scheduler.trouble and any(
            attempt.ended_at and time.monotonic() - attempt.ended_at < CAUSE_SECONDS
            for attempt in self.attempts.values()
        )
        if time.monotonic() - self._asked_at > (1 if is_urgent else ASKING_SECONDS):
            self._ask(list(self.attempts.values()))
            self._asked_at = time.monotonic()
        for attempt in list(self.attempts.values()):
            attempt.listen()
            if attempt.is_requeued:
                rule = attempt.job.split("/")[0]
                self._say_once(f"Slurm has requeued a job of {rule}, which costs it no try.")
                attempt.start_over()
            outcome = attempt.outcome()
            if not outcome or attempt.awaits_the_cause(outcome, bool(self._scheduler.trouble)):
                continue
            if self._is_blameless(attempt, outcome):
                self._resubmit(attempt)
                yield attempt, "interrupted"
            else:
                self._close(attempt, outcome)
                yield attempt, outcome
        self._explain_long_waits()
        self._send_a_spare()
