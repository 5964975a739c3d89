"""The missing results of a run, batched into jobs for Snakemake.

Each job is a file in state/jobs/, named by its content. Planning again, even with other settings,
therefore does not disturb jobs that are queued or running.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.run import Run, begin
from lensing_core.campaign.state import remember
from lensing_core.campaign.tasks import Batch, Rule, Task
from lensing_core.config.limits import BASE_BYTES
from lensing_core.config.schema import Config
from lensing_core.config.sections import WorkflowSection
from lensing_core.store.fingerprints import digest, stored_fingerprint
from lensing_core.version import __version__

JOB_SECONDS = {"cluster": 180.0, "local": 40.0}  # over ten times a job's start-up
# A job on a tile is at least this much work, since it reads the tile and prepares its harmonics.
TILE_JOB_MAXIMA, TILE_JOB_SKIES = 12, 60
# Each job lists all tasks of its run. That takes this long, and this much memory, for each.
LISTING_SECONDS = 1e-4
LISTING_BYTES = 2500
PIXELS_PER_THREAD = 2**19
REPORT_RULE = Rule("report", "The figures and report.html.", "light")
REPORT_SECONDS = 6.0  # for each run, at the least
REPORT_CORES = 4
TARGETS = ("maximum.h5", "summary.json")  # results that Snakemake can be asked for by name


@dataclass(frozen=True, eq=False)
class Job:
    """`results` are the files that it makes, and `seconds` the estimated work of each."""

    rule: Rule
    results: list[Path]
    seconds: list[float]
    memory: float


def report_fingerprint(runs: dict[str, Run]) -> str:
    """Return the key of the report on these `runs`."""
    tasks = {name: [task.fingerprint for task in run.tasks.values()] for name, run in runs.items()}
    return digest(__version__, tasks, *["blind"] * runs[""].is_blind)


def report_job(runs: dict[str, Run]) -> Job:
    memory = max((p.cost.memory for run in runs.values() for p in run.patches), default=BASE_BYTES)
    tasks = sum(len(run.tasks) for run in runs.values())
    seconds = REPORT_SECONDS * len(runs) + 2 * sum(len(run.analyses) for run in runs.values())
    return Job(
        REPORT_RULE,
        [runs[""].folder / layout.REPORT],
        [seconds],
        memory + 3e8 + LISTING_BYTES * tasks,
    )


def ready(missing: list[Task], held: set[Path]) -> list[Task]:
    """Return the missing tasks but those `held`, and those that need them."""
    held = set(held)
    for task in missing:
        if held and not held.isdisjoint(task.needs):
            held.add(task.path)
    return [task for task in missing if task.path not in held]


def undecided(missing: list[Task]) -> set[Path]:
    """Return the tasks that wait to hear whether an iteration goes on."""
    paths = {task.path for task in missing}
    return {task.path for task in missing if task.gate and task.gate in paths}


def batches(run: Run, tasks: list[Task], on_cluster: bool) -> Iterator[list[Task]]:
    """Yield the tasks of each job."""
    usual = max(
        JOB_SECONDS["cluster" if on_cluster else "local"], 20 * LISTING_SECONDS * len(run.tasks)
    )
    if run.tiling:
        for cost in (patch.cost for patch in run.patches):
            usual = max(usual, TILE_JOB_MAXIMA * cost.seconds, TILE_JOB_SKIES * cost.sky_seconds)
    job_seconds = run.config.workflow.job_seconds or usual
    groups: dict[tuple[Rule, Batch, int], list[Task]] = defaultdict(list)
    for task in tasks:
        groups[task.rule, task.batch, task.round].append(task)
    for (_, batch, _), alike in groups.items():
        if batch.size:
            yield from (alike[i : i + batch.size] for i in range(0, len(alike), batch.size))
            continue
        count = min(max(1, int(sum(task.seconds for task in alike) / job_seconds)), len(alike))
        for i in range(count):
            yield alike[len(alike) * i // count : len(alike) * (i + 1) // count]


def job_of(run: Run, batch: list[Task]) -> Job:
    memory = max(task.memory for task in batch) + LISTING_BYTES * len(run.tasks)
    results = [run.folder / task.path for task in batch]
    return Job(batch[0].rule, results, [task.seconds for task in batch], memory)


def requests(job: Job, section: WorkflowSection) -> dict[str, int]:
    """Return the minutes and megabytes that a job asks for. They leave room for a slow node."""
    return {
        "runtime": section.runtime_minutes or math.ceil(10 + 5 * sum(job.seconds) / 60),
        "mem_mb": section.memory_mb or math.ceil(300 + 1.25 * job.memory / 1e6),
    }


def _threads(run: Run, task: Task) -> int:
    """Many runs side by side use cores better than threads do, so only lone ones get several."""
    if task.rule.work == "light":
        return 1
    is_lone = task.rule.work == "lone fit" and len(run.patches) == 1
    pixels = run.patches[0].grid.size if is_lone else 0
    return run.config.workflow.threads or max(1, min(8, pixels // PIXELS_PER_THREAD))


def _write_job(folder: Path, rule: Rule, content: dict[str, Any]) -> str:
    """Return the job's name. The Snakefile makes a plugin's rule from its description."""
    if not (description := folder / layout.JOBS / rule.name / "description.txt").exists():
        store.write_bytes(description, rule.description.encode())
    name = f"{rule.name}/{digest(content)[:12]}"
    store.write_json(folder / layout.JOBS / f"{name}.json", content)
    (folder / layout.JOBS / f"{name}.done").unlink(missing_ok=True)
    return name


def _write_jobs(folder: Path, part: str, run: Run, groups: list[list[Task]]) -> dict[str, Job]:
    jobs: dict[str, Job] = {}
    maker: dict[Path, str] = {}
    config = run.config.model_dump(mode="json")
    for batch in _in_order(groups):
        job = job_of(run, batch)
        content = {
            "config": config,
            "part": part,
            "tasks": {str(task.path): task.fingerprint for task in batch},
            "needs": sorted({maker[n] for task in batch for n in task.needs if n in maker}),
            "threads": _threads(run, batch[0]),
            "light": job.rule.work == "light",
        }
        name = _write_job(folder, job.rule, content | requests(job, run.config.workflow))
        jobs[name] = job
        maker.update({task.path: name for task in batch})
    return jobs


def _targets(runs: dict[str, Run], jobs: dict[str, Job]) -> dict[str, list[str]]:
    """The job that makes each target, or none if it is current."""
    folder = runs[""].folder
    maker = {result: [name] for name, job in jobs.items() for result in job.results}
    results = [run.folder / p for run in runs.values() for p in run.tasks if p.name in TARGETS]
    return {
        str(result.relative_to(folder)): maker.get(result, [])
        for result in [*results, folder / layout.REPORT]
        if result in maker or result.exists()
    }


def make_plan(
    config: Config,
    runs: dict[str, Run],
    on_cluster: bool,
    *,
    in_rounds: bool = False,
    skip: Collection[Path] = (),
    is_proposal: bool = False,
) -> dict[str, Job]:
    """Write the jobs and state/plan.json, and return the jobs by name, each after those it needs.

    With `in_rounds`, the plan stops at the next round of each iteration, and the caller must plan
    again. Otherwise it has every round, and the jobs of those that are not needed end at once.
    The results in `skip` are left out, with all that needs them. A plan that `is_proposal` may
    never be carried out, and so leaves the folder its config.

    The `runs` are those of the `config`, and their jobs are sized for this machine or `on_cluster`.
    """
    folder, section = runs[""].folder, config.workflow
    jobs: dict[str, Job] = {}
    is_whole = folder / layout.REPORT not in skip
    for part, run in runs.items():
        run.save_notes()
        missing = run.missing()
        run.ledger.save()
        held = {task.path for task in missing if run.folder / task.path in skip} if skip else set()
        tasks = ready(missing, held | undecided(missing) if in_rounds else held)
        is_whole &= len(tasks) == len(missing)
        jobs |= _write_jobs(folder, part, run, list(batches(run, tasks, on_cluster)))
    fingerprint = report_fingerprint(runs)
    if is_whole and (jobs or stored_fingerprint(folder / layout.REPORT) != fingerprint):
        cores = 1 if on_cluster else REPORT_CORES  # Snakemake gives no more than the run has
        job = report_job(runs)
        content = {"needs": list(jobs), "threads": cores, "report": fingerprint}
        jobs[_write_job(folder, REPORT_RULE, content | requests(job, section))] = job
    if jobs and not is_proposal:
        begin(runs)
    remember(config, folder, has_begun=not (is_proposal and jobs))
    named = {
        "slurm_account": section.account,
        "slurm_partition": section.partition,
        "qos": section.qos,
    }
    resources = {name: value for name, value in named.items() if value}
    plan = {"jobs": list(jobs), "targets": _targets(runs, jobs), "resources": resources}
    store.write_json(folder / layout.STATE / "plan.json", plan)
    return jobs


def _in_order(groups: list[list[Task]]) -> Iterator[list[Task]]:
    """Each batch after those that it needs."""
    home = {task.path: i for i, batch in enumerate(groups) for task in batch}
    graph = {
        i: {home[need] for task in batch for need in task.needs if need in home} - {i}
        for i, batch in enumerate(groups)
    }
    return (groups[i] for i in TopologicalSorter(graph).static_order())
