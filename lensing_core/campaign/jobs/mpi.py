"""A run in one allocation: rank 0 hands out tasks, and the other ranks do them."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from lensing_core.campaign.analysis import Catalogue
from lensing_core.campaign.run import Run
from lensing_core.config.schema import Config
from lensing_core.errors import InputError

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_ranks() -> int:
    """Read from the environment, so that a machine without MPI never loads it."""
    sizes = (int(os.environ[name]) for name in SIZE_VARIABLES if os.environ.get(name, "").isdigit())
    return next(sizes, 2 if "PMIX_RANK" in os.environ else 1)


@contextmanager
def mpi_pool() -> Iterator[Any]:
    """The pool on rank 0. The other ranks serve it, and get None once it closes."""
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"mpi4py cannot load MPI ({cause}). Load your cluster's MPI module."
        ) from None
    if MPI.COMM_WORLD.size == 1 and any(name in os.environ for name in SIZE_VARIABLES):
        raise InputError(
            "The ranks cannot see each other: mpiexec is not of the MPI that mpi4py loads."
        )
    with MPICommExecutor(MPI.COMM_WORLD, root=0) as pool:
        yield pool


@lru_cache(1)
def _run(config_text: str, folder: Path, catalogue: Catalogue, threads: int) -> Run:
    logging.disable(logging.WARNING)  # rank 0 has said it all
    try:
        return Run(Config.model_validate_json(config_text), folder, catalogue, threads=threads)
    finally:
        logging.disable(logging.NOTSET)


def _perform(
    config_text: str, folder: Path, catalogue: Catalogue, threads: int, path: Path
) -> str | None:
    return _run(config_text, folder, catalogue, threads).perform(path)


def make_result(
    run: Run, target: Path, catalogue: Catalogue, threads: int, pool: Executor | None
) -> int:
    """Make the result at `target` and all that it needs, in waves. Return how many tasks failed."""
    run.save_notes()
    wanted = {target}
    for task in reversed(run.tasks.values()):
        wanted.update(task.needs if task.path in wanted else ())
    waiting = {task.path: task for task in run.missing() if task.path in wanted}
    shared = (run.config.model_dump_json(), run.folder.absolute(), catalogue, threads)
    failed = 0
    while ready := [
        path for path, task in waiting.items() if waiting.keys().isdisjoint(task.needs)
    ]:
        if pool:
            futures = [pool.submit(_perform, *shared, path) for path in ready]
            causes = [future.result() for future in futures]
        else:
            causes = [_perform(*shared, path) for path in ready]
        if failed := sum(cause is not None for cause in causes):
            break
        for path in ready:
            del waiting[path]
    return failed
