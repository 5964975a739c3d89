"""The attempts at jobs that are under way: whether each is alive, and how to end them."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from lensing_core.campaign import layout
from lensing_core.campaign.jobs.scheduler import ALIVE, ENDINGS, GONE, REFUSED, Scheduler, Standing
from lensing_core.campaign.jobs.tickets import Beat, Ticket

SILENT_SECONDS = 75.0  # without a beat, a job is lost. NFS can hide a change for a minute.
GONE_SECONDS = 15.0  # for the last beat of a job that has left the queue to become visible
CAUSE_SECONDS = 8.0
STOPPING_SECONDS = 30.0  # for a job to write its checkpoint


@dataclass
class Attempt:
    """What is known of one.

    Attributes
    ----------
    command
        By which we submitted it; empty if Snakemake started it.
    ids, slurm_ids
        What the scheduler calls it and any spare copies, and those of them that are surely Slurm's.
    queue_state, reason
        The scheduler's last word on it, if it can be asked, and on why it waits.
    """

    ticket: Ticket
    job: str
    command: str = ""
    ids: list[str] = field(default_factory=list)
    slurm_ids: list[str] = field(default_factory=list)
    beat: Beat | None = None
    queue_state: str | None = None
    reason: str = ""
    submitted_at: float = field(default_factory=time.monotonic)
    heard_at: float = field(default_factory=time.monotonic)
    in_queue_at: float = field(default_factory=time.monotonic)
    ended_at: float | None = None
    _last_text: bytes | None = None

    @classmethod
    def of(cls, ticket: Ticket) -> "Attempt":
        terms = ticket.terms()
        ids = {name: terms.get(name, []) for name in ("ids", "slurm_ids")}
        return cls(ticket, terms.get("job", ""), **ids)

    def save(self) -> None:
        """Keep the ids, by which `delens cancel` can end it even if this driver is killed."""
        self.ticket.permit(self.job, ids=self.ids, slurm_ids=self.slurm_ids)

    def listen(self) -> None:
        """Only our own clock counts, since a node's may differ."""
        with suppress(OSError):
            if (text := self.ticket.path("beat").read_bytes()) != self._last_text:
                self._last_text, self.heard_at = text, time.monotonic()
                self.beat = self.ticket.beat()

    def hear_from_queue(self, standing: Standing) -> None:
        self.queue_state, self.reason = standing.state, standing.reason
        if standing.state == ALIVE:
            self.in_queue_at = time.monotonic()

    @property
    def is_running(self) -> bool:
        return self.beat is not None and self.outcome() is None

    def outcome(self) -> str | None:
        """Return "finished", "failed", "stopped", "lost" or "refused"; None while it may go on."""
        beat, now = self.beat, time.monotonic()
        if beat and beat.state == "running" and beat.has_died_here:
            beat = self.beat = self.ticket.beat() or beat  # it may have ended just now
            if beat.state == "running":
                return "lost"
        if beat and beat.state != "running":
            return beat.state
        if (self.queue_state or "").startswith(REFUSED):
            return "refused"
        has_left = self.queue_state in (GONE, *ENDINGS) and now - self.in_queue_at > GONE_SECONDS
        is_quiet = now - self.heard_at > (GONE_SECONDS if has_left else SILENT_SECONDS)
        if (has_left and not beat) or (beat and is_quiet):
            return "lost"
        return None

    def awaits_the_cause(self, outcome: str) -> bool:
        """Whether to wait a little, since Slurm tells why a job has ended only moments later."""
        if outcome not in ("lost", "stopped") or not self.slurm_ids:
            return False
        self.ended_at = self.ended_at or time.monotonic()
        return (
            self.queue_state in (None, ALIVE) and time.monotonic() - self.ended_at < CAUSE_SECONDS
        )


def end(attempts: Sequence[Attempt], scheduler: Scheduler) -> None:
    """Tell these to stop, in every way that there is."""
    for attempt in attempts:
        attempt.ticket.revoke()
        attempt.listen()
        if attempt.beat and attempt.beat.state == "running" and (process := attempt.beat.process()):
            with suppress(psutil.Error):
                process.terminate()
    if ids := [one for attempt in attempts for one in attempt.ids]:
        scheduler.cancel(ids, [one for attempt in attempts for one in attempt.slurm_ids])


def end_all(
    folder: Path, scheduler: Scheduler, is_impatient: Callable[[], bool] = lambda: False
) -> int:
    """Stop every job of a run, wait for their checkpoints, and return how many there were."""
    attempts = [Attempt.of(ticket) for ticket in Ticket.all_in(folder)]
    for attempt in attempts:
        attempt.listen()
    under_way = [attempt for attempt in attempts if attempt.outcome() is None]
    end(under_way, scheduler)
    deadline = time.monotonic() + STOPPING_SECONDS
    while any(attempt.is_running for attempt in under_way):
        if time.monotonic() > deadline or is_impatient():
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
