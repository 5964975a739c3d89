"""The commands that work on the folder of a run."""

import logging
from argparse import Namespace
from concurrent.futures import Executor

from lensing_core.campaign import launch, layout, mpi
from lensing_core.campaign import status as progress
from lensing_core.campaign.plan import folder_of, make_plan, run_job
from lensing_core.campaign.run import Run, checked_runs, recall, remember, runs_of
from lensing_core.errors import InputError
from lensing_core.files.loading import load_config

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    config, folder = load_config(arguments.config, arguments.set), arguments.out
    profile = arguments.profile and launch.find_profile(arguments.profile)
    on_cluster = bool(profile or arguments.cluster)
    runs = checked_runs(config, folder, on_cluster)
    with launch.locked(folder):
        if make_plan(config, runs, on_cluster):
            launch.snakemake(folder, arguments.cores, arguments.jobs, profile, arguments.cluster)
    log.info(f"All is up to date. Report: {folder / layout.REPORT}")


def plan(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.set)
    make_plan(
        config, checked_runs(config, arguments.out, arguments.on_cluster), arguments.on_cluster
    )


def job(arguments: Namespace) -> int:
    if arguments.file.parent.name != "report":
        return min(1, run_job(arguments.file, arguments.threads))
    from lensing_core.report.page import write_report

    folder = folder_of(arguments.file)
    write_report(runs_of(recall(folder), folder))
    return 0


def _lead_ensemble(arguments: Namespace, pool: Executor | None) -> int:
    config, folder = load_config(arguments.config, arguments.set), arguments.out
    if not config.ensemble:
        raise InputError(
            f"{arguments.config} has no ensemble. Add one, as --set ensemble.size=100 does."
        )
    run = Run(config, folder, memory_share=1.0)
    run.check()
    with launch.locked(folder):
        remember(config, folder)
        failed = mpi.run_ensemble(run, arguments.threads or config.workflow.threads or 1, pool)
    if failed:
        log.error(f"{failed} failed; the others are saved. See `delens status`.")
        return 1
    log.info(f"{progress.verdict(folder)} See {folder / layout.ENSEMBLE_SUMMARY}.")
    return 0


def ensemble(arguments: Namespace) -> int:
    if mpi.launched_ranks() == 1:
        return _lead_ensemble(arguments, None)
    with mpi.mpi_pool() as pool:
        return _lead_ensemble(arguments, pool) if pool else 0


def status(arguments: Namespace) -> None:
    logging.disable(logging.WARNING)  # the run has given its warnings about the input
    try:
        print(*progress.status(arguments.folder), sep="\n")
    finally:
        logging.disable(logging.NOTSET)
