"""The driver of `delens run`: it plans, lets Snakemake work, watches the jobs, and stops them."""

import logging
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lensing_core.campaign import layout
from lensing_core.campaign.jobs import attempts, launch, lock
from lensing_core.campaign.jobs.attempts import Attempt
from lensing_core.campaign.jobs.launch import SNAKEMAKE_LOG, TRIES, Way
from lensing_core.campaign.jobs.plan import make_plan
from lensing_core.campaign.jobs.queue import Queue
from lensing_core.campaign.jobs.scheduler import Scheduler
from lensing_core.campaign.jobs.slurm import UNDER_WAY
from lensing_core.campaign.jobs.stages import Stages
from lensing_core.campaign.run import Run
from lensing_core.config.schema import Config
from lensing_core.errors import InputError

log = logging.getLogger(__name__)
POLLING_SECONDS = 0.25
EXECUTOR_SECONDS = 40.0  # that the executor of a user's profile gets to notice a lost job itself
LAST_SUBMISSION_SECONDS = 5.0  # for its id. A job that is not cancelled ends as it starts.
PROBING_SECONDS = 3.0  # between two tries of whether the disk has room
PROBE_BYTES = 2**16
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
ENDS = {"lost": "was lost", "stopped": "was stopped", "failed": "failed", "refused": "was refused"}


def scheduler_of(config: Config, folder: Path, plain: Path) -> Scheduler:
    """Return the scheduler of a `config` for its run in `folder`, which is also named `plain`."""
    section, folders = config.workflow, (str(folder), str(plain))
    return Scheduler(folders, section.status_command, section.cancel_command)


def _cause(attempt: Attempt, outcome: str) -> str:
    said = attempt.standing and attempt.action not in UNDER_WAY and attempt.standing.word
    detail = (attempt.heartbeat and attempt.heartbeat.cause) or said
    return ENDS[outcome] + (f" ({detail.rstrip('.')})" if detail else "")


class Supervisor:
    """Does a run whose folder is locked. `status` is the exit status, once `run` has returned.

    The `runs` are those of the `config`, and `way` says where their jobs go. If `verbose`, it shows
    all that Snakemake prints.
    """

    def __init__(self, config: Config, runs: dict[str, Run], way: Way, verbose: bool) -> None:
        self._config, self._runs, self._way, self._verbose = config, runs, way, verbose
        self._folder = runs[""].folder.resolve()
        self._plain = launch.plainly_named(self._folder) if way.on_cluster else self._folder
        self._scheduler = scheduler_of(config, self._folder, self._plain)
        self._scheduler.is_stopped = self._is_stopped
        self._scheduler.is_impatient = lambda: len(self._signals) > 1
        self._variables = launch.environment(config.workflow)
        self._signals: list[int] = []
        self._tries: Counter[str] = Counter()
        self._unretried: dict[str, float] = {}  # when each was lost
        self._said: set[str] = set()
        self._log_position, self._probed_at = 0, 0.0
        self.failures: dict[str, str] = {}
        self.core_seconds = 0.0
        self.passes = 0

    @contextmanager
    def _noting_signals(self) -> Iterator[None]:
        def note(number: int, _: Any) -> None:
            self._signals.append(number)

        wanted = [n for n in SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
        is_main = threading.current_thread() is threading.main_thread()  # which alone gets them
        previous = {number: signal.signal(number, note) for number in wanted if is_main}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _is_stopped(self) -> bool:
        return bool(self._signals) or lock.is_cancelled(self._folder)

    def _say_once(self, warning: str) -> None:
        """Warnings that differ only in their numbers count as one."""
        if (kind := re.sub(r"[-+]?\d[\d.]*", "", warning)) not in self._said:
            self._said.add(kind)
            log.warning(warning)

    def _note_end(self, attempt: Attempt, outcome: str, stages: Stages) -> None:
        job, heartbeat = attempt.job, attempt.heartbeat
        self.core_seconds += heartbeat.core_seconds if heartbeat else 0
        if outcome == "interrupted":
            return
        if outcome == "finished":
            stages.finish(job)
            self.failures.pop(job, None)
            return
        self._tries[job] += 1
        self.failures[job] = _cause(attempt, outcome)
        if outcome == "lost" and self._way.profile:
            self._unretried[job] = time.monotonic()
        if self._tries[job] < TRIES:
            self._say_once(f"A job of {job.split('/')[0]} {self.failures[job]}. It is tried again.")

    def _check_the_disk(self) -> None:
        """On a full disk, jobs cannot even say what is wrong. Only writing finds a spent quota."""
        self._probed_at, probe = time.monotonic(), self._folder / layout.LIVE / "probe"
        try:
            probe.write_bytes(bytes(PROBE_BYTES))
            probe.unlink()
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._folder}: {error.strerror}. Whatever finished is saved. "
                "Make room, and the same command carries on from here."
            ) from None

    def _look(self, queue: Queue, stages: Stages) -> None:
        if time.monotonic() - self._probed_at > PROBING_SECONDS:
            self._check_the_disk()
        ended = list(queue.poll())
        for attempt in (*queue.attempts.values(), *(attempt for attempt, _ in ended)):
            if attempt.heartbeat:
                stages.advance(attempt.job, attempt.heartbeat.done)
                for warning in attempt.heartbeat.warnings:
                    self._say_once(warning)
        for attempt, outcome in ended:
            self._note_end(attempt, outcome, stages)
        running = sum(attempt.heartbeat is not None for attempt in queue.attempts.values())
        stages.show(running, waiting=len(queue.attempts) - running)
        if self._verbose:
            with (self._folder / SNAKEMAKE_LOG).open("rb") as file:
                file.seek(self._log_position)
                sys.stderr.write((text := file.read()).decode(errors="replace"))
            self._log_position += len(text)

    def _is_stuck(self) -> bool:
        """Whether a profile's executor has missed a lost job. A retry first removes its log."""
        for job, lost_at in list(self._unretried.items()):
            if not (self._folder / layout.LOGS / f"{job}.log").exists() or job not in self.failures:
                del self._unretried[job]
            elif time.monotonic() - lost_at > EXECUTOR_SECONDS and self._tries[job] < TRIES:
                return True
        return False

    def _end_pass(self, snakemake: subprocess.Popen[bytes], queue: Queue) -> None:
        """Leave nothing running or queued. A second signal ends the waiting."""
        with suppress(OSError):  # for jobs that no one can take out of their queue
            lock.set_cancelled(self._folder, self._is_stopped())
        if snakemake.poll() is None and self._way.profile:  # only its executor knows the jobs' ids
            snakemake.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                snakemake.wait(attempts.STOPPING_SECONDS)
        snakemake.kill()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(snakemake.pid, signal.SIGTERM)
        with suppress(InputError, OSError):
            is_waiting = any(not attempt.heartbeat for attempt in queue.attempts.values())
            queue.submitter.hear(LAST_SUBMISSION_SECONDS * is_waiting)
        attempts.end_all(self._folder, self._scheduler)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(snakemake.pid, signal.SIGKILL)
        snakemake.communicate()

    def _one_pass(self, stages: Stages) -> bool:
        """Run the present plan. Return whether to plan again."""
        (self._folder / layout.LIVE).mkdir(exist_ok=True)
        attempts.clear(self._folder)
        self._unretried.clear()
        queue = Queue(self._folder, self._plain, self._scheduler, self._variables)
        snakemake = launch.start_snakemake(self._plain, self._way, self._variables)
        try:
            while snakemake.poll() is None:
                if self._is_stopped() or self._is_stuck():
                    return not self._is_stopped()
                self._look(queue, stages)
                time.sleep(POLLING_SECONDS * (4 if len(queue.attempts) > 20 else 1))
            self._check_the_disk()
            self._look(queue, stages)
            return snakemake.returncode == 0
        finally:
            self._end_pass(snakemake, queue)

    def _report_failures(self, jobs: list[str]) -> None:
        failed = [job for job in jobs if job in self.failures]
        for job in failed:
            path = self._runs[""].folder / layout.LOGS / f"{job}.log"
            where = f"Log: {path}" if path.exists() else "It never started."
            log.error(f"Job {job} {self.failures[job]}; tries: {self._tries[job]}. {where}")
        if not failed:
            log.error(f"Snakemake failed. Log: {self._runs[''].folder / SNAKEMAKE_LOG}")
        log.error("Whatever finished is saved. The same command carries on from here.")

    def run(self) -> int:
        """Return the exit status."""
        lock.set_cancelled(self._folder, False)
        if count := attempts.end_all(self._folder, self._scheduler):
            log.info(f"Stopped {count} jobs that an earlier run had left. Their work is kept.")
        with suppress(OSError):
            self._log_position = (self._folder / SNAKEMAKE_LOG).stat().st_size
        on_cluster, given_up = self._way.on_cluster, set[Path]()
        with self._noting_signals(), Stages(self._runs, self._verbose) as stages:
            while not self._is_stopped():
                plan = make_plan(
                    self._config, self._runs, on_cluster, in_rounds=True, skip=given_up
                )
                if not plan:
                    break
                stages.expect(plan)
                self.passes += 1
                if not self._one_pass(stages) and not self._is_stopped():
                    if not (failed := [job for job in plan if job in self.failures]):
                        given_up.add(layout.REPORT)  # Snakemake itself has failed
                        break
                    given_up.update(path for job in failed for path in plan[job].results)
        if self._is_stopped():
            log.info("Stopped, with checkpoints saved. The same command carries on from here.")
            return 128 + (self._signals[0] if self._signals else signal.SIGTERM)
        if given_up:
            self._report_failures(list(self.failures))
        return 1 if given_up else 0
