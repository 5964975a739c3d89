"""The missing results of a run, batched into jobs for Snakemake.

Each job is a file in state/jobs/, named by its content. Planning again, even with other settings,
therefore does not disturb jobs that are queued or running.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.analysis import Catalogue
from lensing_core.campaign.run import Run, remember
from lensing_core.campaign.tasks import Batch, Rule, Task
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.store.fingerprints import digest, stored_fingerprint
from lensing_core.version import __version__

JOB_SECONDS = {"cluster": 180.0, "local": 40.0}  # over ten times a job's start-up
PIXELS_PER_THREAD = 2**19
JOBS = layout.STATE / "jobs"
REPORT_RULE = Rule("report", "The figures and report.html.", "light")


def report_fingerprint(runs: dict[str, Run]) -> str:
    tasks = {name: [task.fingerprint for task in run.tasks.values()] for name, run in runs.items()}
    return digest(__version__, tasks)


def certain(missing: list[Task]) -> list[Task]:
    """Return the missing tasks but those that wait to hear whether an iteration goes on."""
    paths = {task.path for task in missing}
    held: set[Path] = set()
    for task in missing:
        if task.gate in paths or not held.isdisjoint(task.needs):
            held.add(task.path)
    return [task for task in missing if task.path not in held]


def _batches(missing: list[Task], job_seconds: float) -> Iterator[list[Task]]:
    groups: dict[tuple[Rule, Batch, int], list[Task]] = defaultdict(list)
    for task in missing:
        groups[task.rule, task.batch, task.round].append(task)
    for (_, batch, _), tasks in groups.items():
        if batch.size:
            yield from (tasks[i : i + batch.size] for i in range(0, len(tasks), batch.size))
            continue
        count = min(max(1, int(sum(task.seconds for task in tasks) / job_seconds)), len(tasks))
        for i in range(count):
            yield tasks[len(tasks) * i // count : len(tasks) * (i + 1) // count]


def _threads(run: Run, task: Task) -> int:
    """Many runs side by side use cores better than threads do, so only lone ones get several."""
    if task.rule.work == "light":
        return 1
    lone = task.rule.work == "lone fit" and len(run.patches) == 1
    by_size = max(1, min(8, run.patches[task.patch].grid.size // PIXELS_PER_THREAD))
    return run.config.workflow.threads or (by_size if lone else 1)


def _write_job(folder: Path, rule: Rule, job: dict[str, Any], seconds: float, memory: float) -> str:
    """Return the job's name. The Snakefile makes a rule of each folder that has a description."""
    if not (description := folder / JOBS / rule.name / "description.txt").exists():
        store.write_bytes(description, rule.description.encode())
    job |= {
        "runtime": math.ceil(10 + 5 * seconds / 60),
        "mem_mb": math.ceil(300 + 1.25 * memory / 1e6),
    }
    name = f"{rule.name}/{digest(job)[:12]}"
    store.write_json(folder / JOBS / f"{name}.json", job)
    (folder / JOBS / f"{name}.done").unlink(missing_ok=True)
    return name


def make_plan(
    config: Config, runs: dict[str, Run], on_cluster: bool, *, in_rounds: bool = False
) -> list[str]:
    """Write the jobs and state/plan.json, and return the jobs' names.

    With `in_rounds`, the plan stops at the next round of each iteration, and the caller must plan
    again. Otherwise it has every round, and the jobs of those that are not needed end at once.
    """
    folder = runs[""].folder
    remember(config, folder)
    names: list[str] = []
    is_whole = True
    for part, run in runs.items():
        job_seconds = (
            run.config.workflow.job_seconds or JOB_SECONDS["cluster" if on_cluster else "local"]
        )
        run.save_notes()
        maker: dict[Path, str] = {}
        missing = run.missing()
        tasks = certain(missing) if in_rounds else missing
        is_whole &= len(tasks) == len(missing)
        for batch in _in_order(list(_batches(tasks, job_seconds))):
            rule = batch[0].rule
            job = {
                "config": run.config.model_dump(mode="json"),
                "part": part,
                "tasks": {str(task.path): task.fingerprint for task in batch},
                "needs": sorted({maker[n] for task in batch for n in task.needs if n in maker}),
                "threads": _threads(run, batch[0]),
                "light": rule.work == "light",
            }
            seconds, memory = sum(t.seconds for t in batch), max(t.memory for t in batch)
            names.append(_write_job(folder, rule, job, seconds, memory))
            maker.update({task.path: names[-1] for task in batch})
    is_stale = stored_fingerprint(folder / layout.REPORT) != report_fingerprint(runs)
    if is_whole and (names or is_stale):
        job = {"needs": list(names), "threads": 1, "report": report_fingerprint(runs)}
        memory = max(patch.cost.memory for run in runs.values() for patch in run.patches)
        names.append(_write_job(folder, REPORT_RULE, job, 60, memory + 3e8))
    store.write_json(folder / layout.STATE / "plan.json", {"jobs": names})
    return names


def _in_order(batches: list[list[Task]]) -> Iterator[list[Task]]:
    """Each batch after those that it needs."""
    home = {task.path: i for i, batch in enumerate(batches) for task in batch}
    graph = {
        i: {home[need] for task in batch for need in task.needs if need in home} - {i}
        for i, batch in enumerate(batches)
    }
    return (batches[i] for i in TopologicalSorter(graph).static_order())


def folder_of(job_file: Path) -> Path:
    return job_file.resolve().parents[len(JOBS.parts) + 1]


def run_job(path: Path, threads: int, catalogue: Catalogue) -> int:
    """Do the tasks of one job file, carrying on after a failure. Return how many failed."""
    job, folder = store.read_json(path), folder_of(path)
    config = Config.model_validate(job["config"])
    run = Run(
        config,
        folder / layout.part(job["part"]),
        catalogue,
        threads=threads,
        memory_share=0.0 if job.get("light") else 1.0,
    )
    for name, fingerprint in job["tasks"].items():
        if run.tasks[Path(name)].fingerprint != fingerprint:
            raise InputError("An input file has changed since this job was planned. Run again.")
    log_name = str(layout.LOGS / path.parent.name / f"{path.stem}.log")
    return sum(run.perform(Path(name), log_name) is not None for name in job["tasks"])
