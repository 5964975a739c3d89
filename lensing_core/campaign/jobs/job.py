"""Doing one job file."""

from collections.abc import Callable
from pathlib import Path

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.run import Catalogue, Run, begin
from lensing_core.config.schema import Config
from lensing_core.errors import InputError


def folder_of(job_file: Path) -> Path:
    """Return the folder of the run that a `job_file` belongs to."""
    return job_file.resolve().parents[len(layout.JOBS.parts) + 1]


def name_of(job_file: Path) -> str:
    """Return the name by which logs and `delens status` know the job of a `job_file`."""
    return f"{job_file.parent.name}/{job_file.stem}"


def run_job(
    path: Path,
    threads: int | None,
    catalogue: Catalogue,
    count: Callable[[int], None] = lambda done: None,
) -> int:
    """Do the tasks of one job file, carrying on after a failure. Return how many failed.

    The file is at `path`, and the `catalogue` has its analyses. `threads` are by default the
    file's. `count` hears how many tasks are done.
    """
    job, folder = store.read_json(path), folder_of(path)
    run = Run(
        Config.model_validate(job["config"]),
        folder / layout.part(job["part"]),
        catalogue,
        threads=threads or job["threads"],
        memory_share=0.0 if job.get("light") else 1.0,
        is_planned=True,
    )
    for name, fingerprint in job["tasks"].items():
        if run.tasks[Path(name)].fingerprint != fingerprint:
            raise InputError("An input file has changed since this job was planned. Run again.")
    if run.is_blind and not job["part"]:  # under Snakemake alone, this is where a run begins
        begin({"": run})
    log_name, failed = f"{layout.LOGS / name_of(path)}.log", 0
    for tried, name in enumerate(job["tasks"], start=1):
        failed += run.perform(Path(name), log_name) is not None
        count(tried - failed)
    return failed
