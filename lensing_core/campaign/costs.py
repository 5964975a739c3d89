"""What a run would do and cost, before anything is written."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lensing_core.campaign import layout
from lensing_core.campaign.jobs import plan
from lensing_core.campaign.run import Run
from lensing_core.campaign.tasks import Task
from lensing_core.store.fingerprints import stored_fingerprint

START_SECONDS = 1.5  # of a job, the driver or Snakemake. Fast FFTs do not shorten imports.
PROBE_SECONDS = 2.6e-3  # of `slowness`'s work, on a machine for which the tasks' costs hold
REPORT_BYTES = 3e6


def slowness() -> float:
    """Return how much longer this machine takes than the tasks' costs say, from a short trial."""
    maps, times = np.random.default_rng(0).standard_normal((64, 64)), []  # few enough for no paging
    deadline = time.process_time() + 0.15
    while (began := time.process_time()) < deadline:
        for _ in range(16):
            np.fft.irfft2(np.fft.rfft2(maps))
        times.append(time.process_time() - began)
    return float(np.median(times)) / PROBE_SECONDS


@dataclass
class Stage:
    """Of one rule. `new` includes `replaced`. Unlikely seconds are of rounds that may not come.

    `seconds` leave out the `starts` of processes.
    """

    reused: int = 0
    replaced: int = 0
    new: int = 0
    jobs: int = 0
    starts: int = 0
    seconds: float = 0.0
    unlikely_seconds: float = 0.0
    memory: float = 0.0
    disk: float = 0.0

    def core_hours(self, slowness: float) -> float:
        return (slowness * self.seconds + START_SECONDS * self.starts) / 3600


def replaced(run: Run, missing: list[Task]) -> list[Task]:
    """Return the tasks whose finished result is of other settings."""
    return [task for task in missing if run.stored_fingerprint(task.path) is not None]


def replacement_warning(runs: dict[str, Run]) -> str | None:
    """Return a warning if these `runs` would replace finished results.

    Summaries do not count: they are made again in moments.
    """
    lost = [task for run in runs.values() for task in replaced(run, run.missing())]
    counts = Counter(task.rule.name for task in lost if task.rule.work != "light")
    if not counts:
        return None
    listed = ", ".join(f"{count:,} of {rule}" for rule, count in counts.items())
    return (
        f"This replaces finished results of other settings in {runs[''].folder}: {listed}. To keep "
        "both, stop now and choose another --out."
    )


def _add_run(stages: dict[str, Stage], run: Run, on_cluster: bool) -> None:
    missing = run.missing()
    likely = [task for task in missing if task.is_likely]
    for task in run.wanted():
        stages[task.rule.name].reused += 1
    for task in replaced(run, likely):
        stages[task.rule.name].replaced += 1
    for task in missing:
        stage = stages[task.rule.name]
        stage.reused -= 1
        stage.unlikely_seconds += task.seconds * (not task.is_likely)
    for batch in plan.batches(run, likely, on_cluster):
        stage, job = stages[batch[0].rule.name], plan.job_of(run, batch)
        stage.new, stage.jobs = stage.new + len(batch), stage.jobs + 1
        stage.starts += 1
        stage.seconds += sum(job.seconds) + plan.LISTING_SECONDS * len(run.tasks)
        stage.memory = max(stage.memory, job.memory)
        stage.disk += sum(task.disk for task in batch)


def forecast(runs: dict[str, Run], on_cluster: bool) -> dict[str, Stage]:
    """Return the stages by name, with the seconds of a reference machine."""
    stages: dict[str, Stage] = defaultdict(Stage)
    for run in runs.values():
        _add_run(stages, run, on_cluster)
    report, job = stages[plan.REPORT_RULE.name], plan.report_job(runs)
    stored = stored_fingerprint(runs[""].folder / layout.REPORT)
    if stored == plan.report_fingerprint(runs) and not any(stage.new for stage in stages.values()):
        report.reused = 1
    else:
        report.new, report.jobs, report.replaced = 1, 1, int(stored is not None)
        report.seconds, report.memory = job.seconds[0], job.memory
        report.starts = 3  # with the driver and Snakemake
        report.disk = REPORT_BYTES * len(runs)
    return {name: stage for name, stage in stages.items() if stage.new or stage.reused}


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.1f} MiB"


def describe(runs: dict[str, Run], on_cluster: bool) -> Iterator[str]:
    """Yield the lines of `delens run --dry-run` for these `runs`, here or `on_cluster`."""
    stages, slower = forecast(runs, on_cluster), slowness()
    for name, run in runs.items():
        if run.tiling:
            area = sum(patch.area_deg2 for patch in run.patches)
            yield f"{name + ': ' if name else ''}{area:,.0f} deg² in {run.tiling.describe()}\n"
    rows = [["stage", "reused", "to make", "replaced", "jobs", "core-hours", "memory", "disk"]]
    for name, stage in stages.items():
        counts = [f"{count:,}" for count in (stage.reused, stage.new, stage.replaced, stage.jobs)]
        rows.append(
            [
                name,
                *counts,
                f"{stage.core_hours(slower):,.3f}",
                _size(stage.memory),
                _size(stage.disk),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    jobs, unlikely, disk = (
        sum(getattr(stage, key) for stage in stages.values())
        for key in ("jobs", "unlikely_seconds", "disk")
    )
    hours = sum(stage.core_hours(slower) for stage in stages.values())
    peak = max(stage.memory for stage in stages.values())
    yield (
        f"\nIn all: {jobs:,} jobs, about {hours:.3g} core-hours on cores like this "
        f"machine's, a peak memory of {_size(peak)} in one job, and {_size(disk)} of disk."
    )
    if unlikely:
        most = hours + slower * unlikely / 3600
        yield f"If iterations run to their limits: {most:.3g} core-hours."
    yield from filter(None, [replacement_warning(runs)])
    yield "This was a dry run. Nothing has changed."
