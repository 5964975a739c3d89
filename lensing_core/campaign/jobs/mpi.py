"""A run in one allocation: rank 0 hands out tasks, and the other ranks do them."""

import logging
import os
import signal
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from lensing_core.campaign.jobs import lock
from lensing_core.campaign.jobs.plan import ready, undecided
from lensing_core.campaign.run import Catalogue, Run
from lensing_core.campaign.tasks import Task
from lensing_core.config.schema import Config
from lensing_core.errors import InputError

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# Every launcher sets one of these, but not all of them tell the size.
LAUNCHER_VARIABLES = (
    *SIZE_VARIABLES,
    "PMI_RANK",
    "PMI_ID",
    "PMI_PORT",
    "PMI_FD",
    "PMIX_RANK",
    "PALS_RANKID",
    "ALPS_APP_PE",
)
RANK_VARIABLES = ("PMI_RANK", "PMI_ID", "PMIX_RANK")
WATCHING_SECONDS = 2.0
STOPPED = "stopped"


def _stated(names: tuple[str, ...]) -> list[int]:
    return [int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()]


def launched_ranks() -> int:
    """Ask MPI. Without a launcher it is not loaded, and so need not be there."""
    sizes = _stated(SIZE_VARIABLES)
    if sizes[:1] == [1] or not any(name in os.environ for name in LAUNCHER_VARIABLES):
        return 1
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"mpi4py cannot load MPI ({cause}). Load your cluster's MPI module."
        ) from None
    if MPI.COMM_WORLD.size == 1 and (sizes or any(_stated(RANK_VARIABLES))):
        raise InputError(
            "The ranks cannot see each other: mpiexec is not of the MPI that mpi4py loads."
        )
    return MPI.COMM_WORLD.size


class _Stop:
    """This process's answer to a signal. A task is interrupted, so that it saves its checkpoint.

    Between tasks the signal is only noted: a rank that left then would bring down all the others.
    """

    def __init__(self) -> None:
        self.number = 0
        self.is_in_a_task = False

    def note(self, number: int, _: Any) -> None:
        is_first, self.number = not self.number, self.number or number
        if is_first and self.is_in_a_task:
            raise SystemExit(128 + number)


_stop = _Stop()


@contextmanager
def stoppable(folder: Path) -> Iterator[None]:
    """Answer Ctrl-C, SIGTERM and `delens cancel` of this `folder` as `_Stop` does."""
    over, _stop.number = threading.Event(), 0

    def watch() -> None:
        while not over.wait(WATCHING_SECONDS):
            if _stop.is_in_a_task and not _stop.number and lock.is_cancelled(folder):
                os.kill(os.getpid(), signal.SIGTERM)

    previous = {n: signal.signal(n, _stop.note) for n in (signal.SIGINT, signal.SIGTERM)}
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def mpi_pool() -> Iterator[Any]:
    """The pool on rank 0. The other ranks serve it, and get None once it closes."""
    from mpi4py import MPI
    from mpi4py.futures import MPICommExecutor

    with MPICommExecutor(MPI.COMM_WORLD, root=0) as pool:
        yield pool


@dataclass(frozen=True)
class _Setting:
    """All that a rank needs to make the `Run` for itself."""

    config_text: str
    folder: Path
    catalogue: Catalogue
    threads: int


@lru_cache(1)
def _run(setting: _Setting) -> Run:
    logging.disable(logging.WARNING)  # rank 0 has said it all
    try:
        config = Config.model_validate_json(setting.config_text)
        return Run(
            config, setting.folder, setting.catalogue, threads=setting.threads, is_planned=True
        )
    finally:
        logging.disable(logging.NOTSET)


def _perform(setting: _Setting, path: Path) -> str | None:
    try:
        _stop.is_in_a_task = True
        cause = STOPPED if _stop.number else _run(setting).perform(path)
        _stop.is_in_a_task = False
    except SystemExit:
        return STOPPED
    return cause


class Allocation:
    """Makes results on the ranks of a `pool`, or else in this process, until it is stopped.

    `root` is the run's folder, the `catalogue` has its analyses, and each rank has so many
    `threads`.
    """

    def __init__(
        self, root: Path, catalogue: Catalogue, threads: int, pool: Executor | None
    ) -> None:
        self._root, self._catalogue, self._threads, self._pool = root, catalogue, threads, pool
        self._slots = max(1, launched_ranks() - 1) if pool else 1
        self.failed = 0

    @property
    def stopped_by(self) -> int:
        """The signal's number, or zero."""
        return _stop.number or signal.SIGTERM * lock.is_cancelled(self._root)

    def _start(self, setting: _Setting, path: Path) -> "Future[str | None]":
        if self._pool:
            return self._pool.submit(_perform, setting, path)
        future: Future[str | None] = Future()
        future.set_result(_perform(setting, path))
        return future

    def _do(self, setting: _Setting, tasks: list[Task]) -> set[Path]:
        """Start each task once those that it needs are done. Return those that failed."""
        followers: dict[Path, list[Path]] = {task.path: [] for task in tasks}
        lacking = {task.path: sum(need in followers for need in task.needs) for task in tasks}
        for task in tasks:
            for need in filter(followers.__contains__, task.needs):
                followers[need].append(task.path)
        waiting = deque(path for path, count in lacking.items() if not count)
        running: dict[Future[str | None], Path] = {}
        failed = set()
        while running or (waiting and not self.stopped_by):
            if self.stopped_by:
                lock.set_cancelled(self._root, True)  # for ranks that the signal has not reached
            while waiting and len(running) < self._slots and not self.stopped_by:
                path = waiting.popleft()
                running[self._start(setting, path)] = path
            for future in wait(running, WATCHING_SECONDS, FIRST_COMPLETED).done:
                path, cause = running.pop(future), future.result()
                if cause == STOPPED:
                    _stop.number = _stop.number or signal.SIGTERM
                elif cause:
                    failed.add(path)
                for follower in () if cause else followers[path]:
                    lacking[follower] -= 1
                    waiting += [follower] * (not lacking[follower])
        return failed

    def make(self, run: Run, target: Path | None = None) -> None:
        """Make the result at `target` and all that it needs; by default, every result."""
        run.save_notes()
        wanted = {target} if target else set(run.tasks)
        for task in reversed(run.tasks.values()):
            wanted.update(task.needs if task.path in wanted else ())
        config = run.config.model_dump_json()
        setting = _Setting(config, run.folder.absolute(), self._catalogue, self._threads)
        failed: set[Path] = set()
        while not self.stopped_by:
            missing = [task for task in run.missing() if task.path in wanted]
            if not (tasks := ready(missing, failed | undecided(missing))):
                break
            failed |= self._do(setting, tasks)
        self.failed += len(failed)
