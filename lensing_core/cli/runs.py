"""The commands that work on the folder of a run."""

import logging
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path

from lensing_core.analyses import analyses_for
from lensing_core.api.quiet import without_warnings
from lensing_core.api.running import carry_out, report_what_there_is, warn_of_replacements
from lensing_core.campaign import costs
from lensing_core.campaign import status as progress
from lensing_core.campaign.jobs import attempts, launch, lock, mpi
from lensing_core.campaign.jobs.plan import make_plan
from lensing_core.campaign.jobs.tickets import Ticket
from lensing_core.campaign.run import Run, begin, checked_runs, protect_inputs, runs_of
from lensing_core.campaign.state import recall, remember
from lensing_core.cli.job import finish
from lensing_core.cli.results import print_results
from lensing_core.config.loading import load_config
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.simulations import input_files

log = logging.getLogger(__name__)
CANCELLING_SECONDS = 90.0


def report(arguments: Namespace) -> None:
    from lensing_core.report.page import write_report

    runs = runs_of(recall(arguments.folder), arguments.folder, analyses_for)
    write_report(runs, launch.usable_cores())
    print_results(runs)


def run(arguments: Namespace) -> int:
    if arguments.mpi and not arguments.dry_run:
        return _on_all_ranks(arguments, _lead_run)
    config, folder = load_config(arguments.config, arguments.set), arguments.out
    way = launch.Way.of(arguments.cores, arguments.jobs, arguments.profile, arguments.cluster)
    if arguments.dry_run:
        runs = checked_runs(config, folder, analyses_for, on_cluster=True)
        print(*costs.describe(runs, way.on_cluster), sep="\n")
    else:
        print_results(carry_out(config, folder, way, arguments.verbose))
    return 0


def plan(arguments: Namespace) -> None:
    """The Snakefile calls this, and holds the lock."""
    config = load_config(arguments.config, arguments.set)
    runs = checked_runs(config, arguments.out, analyses_for, arguments.on_cluster)
    warn_of_replacements(runs)
    make_plan(config, runs, arguments.on_cluster, is_proposal=True)


def _stop_jobs(config: Config, folder: Path) -> int:
    from lensing_core.campaign.jobs.supervisor import scheduler_of

    folder = folder.resolve()
    plain = launch.plainly_named(folder) if Ticket.all_in(folder) else folder
    return attempts.end_all(folder, scheduler_of(config, folder, plain))


def cancel(arguments: Namespace) -> int:
    """A live driver sees the mark, and stops its jobs. Those of a dead one are left to us."""
    folder, config = arguments.folder, recall(arguments.folder)
    lock.set_cancelled(folder, True)
    had_a_driver, deadline = lock.is_locked(folder), time.monotonic() + CANCELLING_SECONDS
    while lock.is_locked(folder) and time.monotonic() < deadline:
        time.sleep(0.2)
    count = _stop_jobs(config, folder)
    if lock.is_locked(folder):
        log.error(f"The jobs are stopped, but their driver still holds {folder}. End that process.")
        return 1
    if had_a_driver or count:
        log.info(f"The run in {folder} is stopped. Its own command carries on from here.")
    else:
        log.info(f"Nothing was running in {folder}.")
    return 0


def _on_all_ranks(arguments: Namespace, lead: Callable[[Namespace, Executor | None], int]) -> int:
    with mpi.stoppable(arguments.out):
        if mpi.launched_ranks() == 1:
            return lead(arguments, None)
        with mpi.mpi_pool() as pool:
            return lead(arguments, pool) if pool else 0


def _make_here(
    config: Config, runs: dict[str, Run], pool: Executor | None, threads: int, target: Path | None
) -> int:
    """Make `target`, or else all results and the report, and return the exit status."""
    folder = runs[""].folder
    with lock.locked(folder):
        lock.set_cancelled(folder, False)
        _stop_jobs(config, folder)
        warn_of_replacements(runs)
        begin(runs)
        remember(config, folder)
        allocation = mpi.Allocation(folder, analyses_for, threads, pool)
        for part in runs.values():
            allocation.make(part, target)
        if allocation.stopped_by:
            log.info("Stopped, with checkpoints saved. The same command carries on from here.")
            return 128 + allocation.stopped_by
        if allocation.failed:
            log.error(f"{allocation.failed} failed; the others are saved. See `delens status`.")
            report_what_there_is(runs)
            return 1
        if not target:
            finish(runs)
    return 0


def _lead_run(arguments: Namespace, pool: Executor | None) -> int:
    config = load_config(arguments.config, arguments.set)
    runs = checked_runs(config, arguments.out, analyses_for, on_cluster=False)
    if not (status := _make_here(config, runs, pool, config.workflow.threads or 1, None)):
        print_results(runs)
    return status


def _lead_ensemble(arguments: Namespace, pool: Executor | None) -> int:
    from lensing_core.analyses import ensemble as ensembles

    config, folder = load_config(arguments.config, arguments.set), arguments.out
    if not config.ensemble:
        raise InputError(
            f"{arguments.config} has no ensemble. Add one, as --set ensemble.size=100 does."
        )
    alone = Run(config, folder, analyses_for)
    protect_inputs({"": alone}, input_files(config))
    alone.check()
    threads = arguments.threads or config.workflow.threads or 1
    if not (status := _make_here(config, {"": alone}, pool, threads, ensembles.SUMMARY)):
        log.info(f"{ensembles.headline(alone)} See {folder / ensembles.SUMMARY}.")
    return status


def ensemble(arguments: Namespace) -> int:
    return _on_all_ranks(arguments, _lead_ensemble)


def status(arguments: Namespace) -> None:
    with without_warnings():
        print(*progress.status(arguments.folder, analyses_for), sep="\n")
