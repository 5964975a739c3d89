"""The attempts at jobs that are under way: whether each is alive, and how to end them."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from lensing_core.campaign import layout
from lensing_core.campaign.jobs.scheduler import Scheduler, Standing
from lensing_core.campaign.jobs.slurm import UNDER_WAY, Action
from lensing_core.campaign.jobs.tickets import HEARTBEAT, Heartbeat, Ticket

SILENT_SECONDS = 75.0  # without a heartbeat, a job is lost. NFS can hide a change for a minute.
GONE_SECONDS = 15.0  # for the last heartbeat of a job that has left the queue to become visible
HUNG_SECONDS = 900.0  # the same, for one that the scheduler says is running
CAUSE_SECONDS = 8.0  # for Slurm to learn why a job has ended
UNANSWERED_SECONDS = 300.0  # for which that is awaited, while squeue fails
STOPPING_SECONDS = 30.0  # for a job to write its checkpoint


@dataclass
class Attempt:
    """What is known of one.

    Attributes
    ----------
    command
        By which we submitted it; empty if Snakemake started it.
    properties
        Snakemake's line on the job, for a submit command that reads it.
    ids, slurm_ids
        What the scheduler calls it and any spare copies, and those of them that are surely Slurm's.
    standing
        The scheduler's last word on it, if it can be asked.
    submissions
        How often the job has been submitted again since it last spent a try.
    """

    ticket: Ticket
    job: str
    command: str = ""
    ids: list[str] = field(default_factory=list)
    slurm_ids: list[str] = field(default_factory=list)
    heartbeat: Heartbeat | None = None
    standing: Standing | None = None
    properties: str = ""
    submissions: int = 0
    submitted_at: float = field(default_factory=time.monotonic)
    heard_at: float = field(default_factory=time.monotonic)
    in_queue_at: float = field(default_factory=time.monotonic)
    asked_at: float = 0.0
    ended_at: float | None = None
    _last_text: bytes | None = None

    @classmethod
    def of(cls, ticket: Ticket) -> "Attempt":
        terms = ticket.terms()
        ids = {name: terms.get(name, []) for name in ("ids", "slurm_ids")}
        return cls(ticket, terms.get("job", ""), **ids)

    def save(self) -> None:
        """Keep the ids, by which `delens cancel` can end it even if this driver is killed."""
        self.ticket.lease(self.job, ids=self.ids, slurm_ids=self.slurm_ids)

    def listen(self) -> None:
        """Only our own clock counts, since a node's may differ."""
        with suppress(OSError):
            if (text := self.ticket.path(HEARTBEAT).read_bytes()) != self._last_text:
                self._last_text, self.heard_at = text, time.monotonic()
                self.heartbeat = self.ticket.heartbeat()

    def hear_from_queue(self, standing: Standing, asked_at: float) -> None:
        self.standing, self.asked_at = standing, asked_at
        if standing.action in UNDER_WAY:
            self.in_queue_at = time.monotonic()
        if standing.action == Action.WAIT_IN_SILENCE:
            self.heard_at = time.monotonic()

    @property
    def action(self) -> Action | None:
        """What the scheduler's last word calls for."""
        return self.standing.action if self.standing else None

    @property
    def is_requeued(self) -> bool:
        """Whether it has run, and Slurm has since put it back into the queue."""
        heartbeat = self.heartbeat
        if not (heartbeat and self.action == Action.WAIT and self.asked_at > self.heard_at):
            return False
        is_quiet = time.monotonic() - self.heard_at > GONE_SECONDS or heartbeat.has_died_here
        return heartbeat.state == "stopped" or (heartbeat.state == "running" and is_quiet)

    def start_over(self) -> None:
        """Make room for the copy of it that Slurm will start."""
        self.ticket.path(HEARTBEAT).unlink(missing_ok=True)
        self.heartbeat = self.ended_at = self._last_text = None
        self.submitted_at = time.monotonic()

    @property
    def is_running(self) -> bool:
        return self.heartbeat is not None and self.outcome() is None

    def outcome(self) -> str | None:
        """Return "finished", "failed", "stopped", "lost" or "refused"; None while it may go on."""
        heartbeat, now = self.heartbeat, time.monotonic()
        if heartbeat and heartbeat.state == "running" and heartbeat.has_died_here:
            heartbeat = self.heartbeat = (
                self.ticket.heartbeat() or heartbeat
            )  # it may have ended just now
            if heartbeat.state == "running":
                return "lost"
        if heartbeat and heartbeat.state != "running":
            return heartbeat.state
        if self.action == Action.RETRY_AS_AT_FIRST:
            return "refused"
        silence = now - self.heard_at
        if self.action in UNDER_WAY:  # the scheduler's word comes before a missing heartbeat
            is_hung = heartbeat and self.action == Action.WATCH and silence > HUNG_SECONDS
            return "lost" if is_hung else None
        if self.action and now - self.in_queue_at > GONE_SECONDS:
            return "lost" if not heartbeat or silence > GONE_SECONDS else None
        return "lost" if heartbeat and silence > SILENT_SECONDS else None

    def awaits_the_cause(self, outcome: str, is_unanswered: bool) -> bool:
        """Return whether to wait before acting on an `outcome`, since Slurm has yet to say why.

        `is_unanswered` is true while its `squeue` fails.
        """
        if outcome not in ("lost", "stopped") or not self.slurm_ids:
            return False
        self.ended_at = self.ended_at or time.monotonic()
        if self.action == Action.WAIT_IN_SILENCE and not is_unanswered:
            return True
        patience = UNANSWERED_SECONDS if is_unanswered else CAUSE_SECONDS
        return self.action in (None, *UNDER_WAY) and time.monotonic() - self.ended_at < patience


def end(attempts: Sequence[Attempt], scheduler: Scheduler) -> None:
    """Tell these to stop, in every way that there is."""
    for attempt in attempts:
        attempt.ticket.revoke()
        attempt.listen()
        if (
            attempt.heartbeat
            and attempt.heartbeat.state == "running"
            and (process := attempt.heartbeat.process())
        ):
            with suppress(psutil.Error):
                process.terminate()
    if ids := [one for attempt in attempts for one in attempt.ids]:
        scheduler.cancel(ids, [one for attempt in attempts for one in attempt.slurm_ids])


def end_all(folder: Path, scheduler: Scheduler) -> int:
    """Stop every job of the run in `folder`, through its `scheduler`, and return their number.

    It waits for their checkpoints.
    """
    attempts = [Attempt.of(ticket) for ticket in Ticket.all_in(folder)]
    for attempt in attempts:
        attempt.listen()
    under_way = [attempt for attempt in attempts if attempt.outcome() is None]
    end(under_way, scheduler)
    deadline = time.monotonic() + STOPPING_SECONDS
    while any(attempt.is_running for attempt in under_way):
        if time.monotonic() > deadline or scheduler.is_impatient():
            break
        time.sleep(0.1)
        for attempt in under_way:
            attempt.listen()
    for attempt in attempts:
        attempt.ticket.remove()
    return len(under_way)


def clear(folder: Path) -> None:
    """Remove what ended attempts have left."""
    for path in (folder / layout.LIVE).glob("*"):
        path.unlink(missing_ok=True)
