"""The progress of a run's stages: bars on a terminal, and a few plain lines elsewhere."""

import logging
import math
import sys
import time
from collections import Counter
from datetime import timedelta
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn

from lensing_core.campaign.jobs.plan import REPORT_RULE, Job
from lensing_core.campaign.run import Run

log = logging.getLogger(__name__)
LINE_SECONDS = 30.0  # between two plain lines at first; later, a tenth of the time so far


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=math.ceil(seconds)))


class Stages:
    """A stage is the results of one rule. The time left follows from the pace so far."""

    def __init__(self, runs: dict[str, Run], plain: bool) -> None:
        self._runs = runs
        self._jobs: dict[str, Job] = {}
        self._counted: Counter[str] = Counter()  # the results of each job that are done
        self._done: Counter[str] = Counter()
        self._total: Counter[str] = Counter()
        self._left: dict[str, float] = {}  # of each stage's estimated seconds
        self._worked = 0.0
        self._began = self._said_at = time.monotonic()
        self._announced: set[str] = set()
        self._rows: dict[str, TaskID] = {}
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[note]}", markup=False),
            console=Console(stderr=True),
            refresh_per_second=2,
        )
        self._is_plain = plain or not sys.stderr.isatty()

    def __enter__(self) -> Self:
        if not self._is_plain:
            self._bars.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if not self._is_plain:
            self._bars.stop()

    def expect(self, jobs: dict[str, Job]) -> None:
        """Take up a new plan. The totals include the rounds that are likely to follow it."""
        self._jobs = jobs
        for counts in (self._counted, self._done, self._total, self._left):
            counts.clear()
        planned = {path for job in jobs.values() for path in job.results}
        for run in self._runs.values():
            missing = {task.path for task in run.missing()}
            for task in run.wanted():
                name, is_missing = task.rule.name, task.path in missing
                if task.is_likely or not is_missing or run.folder / task.path in planned:
                    self._total[name] += 1
                    self._done[name] += not is_missing
                    self._left[name] = self._left.get(name, 0) + task.seconds * is_missing
        self._total[REPORT_RULE.name], self._left[REPORT_RULE.name] = 1, 10.0

    def advance(self, name: str, done: int) -> None:
        """Note that a job has made so many of its results."""
        if (job := self._jobs.get(name)) and done > (before := self._counted[name]):
            seconds, self._counted[name] = sum(job.seconds[before:done]), done
            self._done[job.rule.name] += done - before
            self._left[job.rule.name] -= seconds
            self._worked += seconds

    def finish(self, name: str) -> None:
        if name in self._jobs:
            self.advance(name, len(self._jobs[name].results))

    def _time_left(self, seconds: float) -> str:
        if self._worked < 0.02 * seconds or self._worked < 5:
            return ""
        pace = (time.monotonic() - self._began) / self._worked
        return f"about {_duration(max(seconds, 0) * pace)} left"

    def _note(self, stage: str) -> str:
        is_done = self._done[stage] == self._total[stage]
        return "done" if is_done else self._time_left(self._left[stage])

    def _write_lines(self, jobs: str) -> None:
        for stage, total in self._total.items():
            if (
                self._done[stage] == total
                and (line := f"{stage}: {total} done") not in self._announced
            ):
                self._announced.add(line)
                log.info(line)
        now = time.monotonic()
        if now - self._said_at > max(LINE_SECONDS, (now - self._began) / 10):
            self._said_at = now
            open_stages = [
                f"{stage} {self._done[stage]} of {total}" + f", {self._note(stage)}".rstrip(", ")
                for stage, total in self._total.items()
                if self._done[stage] < total
            ]
            log.info(f"[{_duration(now - self._began)}] {'; '.join([*open_stages, jobs])}")

    def show(self, running: int, waiting: int) -> None:
        """`running` and `waiting` count jobs."""
        jobs = f"jobs: {running} running" + f", {waiting} queued" * bool(waiting)
        if self._is_plain:
            self._write_lines(jobs)
            return
        rows = {
            name: (self._done[name], total, self._note(name)) for name, total in self._total.items()
        }
        done, total = self._done.total(), self._total.total()
        note = "; ".join(filter(None, [self._time_left(sum(self._left.values())), jobs]))
        for name, (count, of, text) in (
            rows | {"in all": (done, total, note * (done < total))}
        ).items():
            if name not in self._rows:
                self._rows[name] = self._bars.add_task(name, note="")
            self._bars.update(self._rows[name], completed=count, total=of, note=text)
