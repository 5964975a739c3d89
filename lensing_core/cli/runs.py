"""The commands that work on the folder of a run."""

import logging
from argparse import Namespace
from concurrent.futures import Executor

from lensing_core.analyses import analyses_for
from lensing_core.analyses import ensemble as ensembles
from lensing_core.campaign import layout
from lensing_core.campaign import status as progress
from lensing_core.campaign.jobs import launch, mpi
from lensing_core.campaign.jobs.plan import folder_of, make_plan, run_job
from lensing_core.campaign.run import Run, checked_runs, recall, remember, runs_of
from lensing_core.config.loading import load_config
from lensing_core.errors import InputError

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> int:
    config, folder = load_config(arguments.config, arguments.set), arguments.out
    profile = arguments.profile and launch.find_profile(arguments.profile)
    on_cluster = bool(profile or arguments.cluster)
    runs = checked_runs(config, folder, analyses_for, on_cluster)
    with launch.locked(folder):
        while make_plan(config, runs, on_cluster, in_rounds=True):
            if launch.snakemake(
                folder, arguments.cores, arguments.jobs, profile, arguments.cluster
            ):
                return 1
    log.info(f"All is up to date. Report: {folder / layout.REPORT}")
    return 0


def plan(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.set)
    make_plan(
        config,
        checked_runs(config, arguments.out, analyses_for, arguments.on_cluster),
        arguments.on_cluster,
    )


def job(arguments: Namespace) -> int:
    if arguments.file.parent.name != "report":
        return min(1, run_job(arguments.file, arguments.threads, analyses_for))
    from lensing_core.report.page import write_report

    folder = folder_of(arguments.file)
    write_report(runs_of(recall(folder), folder, analyses_for))
    return 0


def _lead_ensemble(arguments: Namespace, pool: Executor | None) -> int:
    config, folder = load_config(arguments.config, arguments.set), arguments.out
    if not config.ensemble:
        raise InputError(
            f"{arguments.config} has no ensemble. Add one, as --set ensemble.size=100 does."
        )
    run = Run(config, folder, analyses_for)
    run.check()
    with launch.locked(folder):
        remember(config, folder)
        threads = arguments.threads or config.workflow.threads or 1
        failed = mpi.make_result(run, ensembles.SUMMARY, analyses_for, threads, pool)
    if failed:
        log.error(f"{failed} failed; the others are saved. See `delens status`.")
        return 1
    log.info(f"{ensembles.headline(run)} See {folder / ensembles.SUMMARY}.")
    return 0


def ensemble(arguments: Namespace) -> int:
    if mpi.launched_ranks() == 1:
        return _lead_ensemble(arguments, None)
    with mpi.mpi_pool() as pool:
        return _lead_ensemble(arguments, pool) if pool else 0


def status(arguments: Namespace) -> None:
    logging.disable(logging.WARNING)  # the run has given its warnings about the input
    try:
        print(*progress.status(arguments.folder, analyses_for), sep="\n")
    finally:
        logging.disable(logging.NOTSET)
