"""How a job and its driver keep in touch, through the shared folder alone.

Each attempt at a job has a *lease*, and stops once that is taken away. While it runs, it rewrites
its *heartbeat* every few seconds. Neither needs anything of the scheduler.
"""

import logging
import os
import signal
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import psutil

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.jobs.lock import is_cancelled
from lensing_core.errors import InputError

HEARTBEAT_SECONDS = 3.0
MOST_WARNINGS = 20
LEASE, HEARTBEAT = "permit", "beat"  # their files' suffixes, which the jobs of every release know
# A job's script prints this before Python has started. It must agree with `this_machine`.
FIRST_HEARTBEAT = (
    """printf '{"format_version": 1, "beat": {"machine": "%s", "pid": %s, "started": %s}}' """
    '"$(uname -n) $(readlink /proc/self/ns/pid)" $$ "$(date +%s)"'
)


def this_machine() -> str:
    """The same for two processes only if their process numbers mean the same."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


@dataclass
class Heartbeat:
    """`state` is "running", "finished", "failed" or "stopped". `done` counts tasks."""

    machine: str = ""
    pid: int = 0
    started: float = 0.0
    state: str = "running"
    done: int = 0
    core_seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    cause: str = ""

    def process(self) -> psutil.Process | None:
        """Return the job's process, if it is alive on this machine."""
        with suppress(psutil.Error):
            if self.machine == this_machine():
                found = psutil.Process(self.pid)
                is_the_same = abs(found.create_time() - self.started) < 60  # clocks get corrected
                return found if is_the_same and found.status() != psutil.STATUS_ZOMBIE else None
        return None

    @property
    def has_died_here(self) -> bool:
        return self.machine == this_machine() and self.process() is None


@dataclass(frozen=True)
class Ticket:
    """One attempt at a job, of the run in `folder`."""

    folder: Path
    name: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @classmethod
    def all_in(cls, folder: Path) -> list["Ticket"]:
        return [cls(folder, path.stem) for path in (folder / layout.LIVE).glob(f"*.{LEASE}")]

    def path(self, kind: str) -> Path:
        return self.folder / layout.LIVE / f"{self.name}.{kind}"

    def lease(self, job: str, **more: Any) -> None:
        store.write_json(self.path(LEASE), {"job": job, **more})

    def terms(self) -> dict[str, Any]:
        """Return what the lease says, or nothing if it is gone."""
        with suppress(InputError):
            return store.read_json(self.path(LEASE))
        return {}

    def revoke(self) -> None:
        self.path(LEASE).unlink(missing_ok=True)

    def remove(self) -> None:
        for kind in (LEASE, HEARTBEAT, "sh"):
            self.path(kind).unlink(missing_ok=True)

    def heartbeat(self) -> Heartbeat | None:
        """Return None before the job starts."""
        if not self.path(HEARTBEAT).exists():
            return None
        with suppress(InputError):
            return Heartbeat(**store.read_json(self.path(HEARTBEAT))["beat"])
        return Heartbeat()


class _Forward(logging.Handler):
    """Puts a job's warnings into its heartbeat. The driver has given those about the inputs."""

    def __init__(self, heartbeat: Heartbeat) -> None:
        super().__init__(logging.WARNING)
        self._heartbeat = heartbeat

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.WARNING:
            self._heartbeat.cause = self._heartbeat.cause or record.getMessage()
        elif ".readers" not in record.name and len(self._heartbeat.warnings) < MOST_WARNINGS:
            self._heartbeat.warnings.append(record.getMessage())


def _write(ticket: Ticket, heartbeat: Heartbeat) -> None:
    times = os.times()
    heartbeat.core_seconds = times.user + times.system
    with suppress(InputError):  # on a full disk, the job's own results will say so
        store.write_json(ticket.path(HEARTBEAT), {"beat": asdict(heartbeat), "at": time.time()})


@contextmanager
def beating(ticket: Ticket) -> Iterator[Heartbeat]:
    """Keep up a `ticket`'s heartbeat during the block, and raise SIGTERM if it is called off."""
    heartbeat = Heartbeat(this_machine(), os.getpid(), psutil.Process().create_time())
    log, handler, over = logging.getLogger("lensing_core"), _Forward(heartbeat), threading.Event()

    def keep_in_touch() -> None:
        is_wanted = True
        while not over.wait(HEARTBEAT_SECONDS):
            _write(ticket, heartbeat)
            if is_wanted and (is_cancelled(ticket.folder) or not ticket.path(LEASE).exists()):
                is_wanted = False
                os.kill(os.getpid(), signal.SIGTERM)

    _write(ticket, heartbeat)
    log.addHandler(handler)
    thread = threading.Thread(target=keep_in_touch, name="heartbeat", daemon=True)
    thread.start()
    try:
        yield heartbeat
        heartbeat.state = "failed" if heartbeat.cause else "finished"
    except (KeyboardInterrupt, SystemExit):
        heartbeat.state = "stopped"
        raise
    except BaseException as error:
        known = isinstance(error, InputError)
        heartbeat.state, heartbeat.cause = "failed", str(error) if known else repr(error)
        raise
    finally:
        over.set()
        thread.join()
        log.removeHandler(handler)
        _write(ticket, heartbeat)
