"""The folder of a run: which of its results are current, and making one that is not."""

import logging
from functools import cached_property
from pathlib import Path

from lensing_core.campaign import layout
from lensing_core.campaign.tasks import Task, tasks_of
from lensing_core.campaign.work import Worker
from lensing_core.errors import InputError
from lensing_core.files import results, store
from lensing_core.files.config import Config
from lensing_core.files.fingerprints import input_files, stored_fingerprint
from lensing_core.files.problem import Problem

log = logging.getLogger(__name__)
PLANNING_MEMORY = 0.2  # of a maximization's


class Run:
    """One config in one folder. Each part of a config is a run of its own."""

    def __init__(
        self, config: Config, folder: Path, threads: int = 1, memory_share: float = 1.0
    ) -> None:
        self.config, self.folder, self._threads = config, folder, threads
        self.problem = Problem(config, memory_share)
        self.tasks = {task.path: task for task in tasks_of(self.problem)}

    def check(self) -> None:
        """Refuse bad input before any job starts."""
        inputs = list(input_files(self.config))
        names = {source.name for source in inputs} | {layout.DATA.name}
        for path in (path for path in self.tasks if path.name in names):
            store.check_target(self.folder / path, inputs)
        self.problem.check()

    def is_current(self, task: Task) -> bool:
        return stored_fingerprint(self.folder / task.path) == task.fingerprint

    def missing(self) -> list[Task]:
        return [task for task in self.tasks.values() if not self.is_current(task)]

    @cached_property
    def _worker(self) -> Worker:
        return Worker(self.problem, self.folder, self._threads)

    def _make(self, task: Task) -> None:
        for need in task.needs:
            if not self.is_current(self.tasks[need]):
                store.read(self.folder / need, names=())  # says if it is missing or damaged
                raise InputError(f"{self.folder / need} is from other settings. Run again.")
        if task.needs and "theory" not in vars(self.problem):
            self.problem.theory = results.read_theory(self.folder / layout.SPECTRA)
        origin = self.problem.attributes() | {"fingerprint": task.fingerprint}
        task.action(self._worker).save(self.folder / task.path, origin)

    def perform(self, path: Path, log_name: str = "") -> str | None:
        """Make one result unless it is current. Return the cause if that fails."""
        task, marker = self.tasks[path], layout.failure(self.folder / path)
        if self.is_current(task):
            return None
        try:
            self._make(task)
        except Exception as error:
            known = isinstance(error, InputError)
            cause = str(error) if known else f"{type(error).__name__}: {error}"
            log.error(f"{path}: {cause}", exc_info=not known)
            self._worker.solver.forget(saved=False)
            try:
                store.write_json(
                    marker, {"fingerprint": task.fingerprint, "cause": cause, "log": log_name}
                )
            except InputError:
                log.debug("The disk has no room for the failure's record either.")
            return cause
        self._worker.solver.forget()
        marker.unlink(missing_ok=True)
        return None


def runs_of(config: Config, folder: Path, memory_share: float = 0.0) -> dict[str, Run]:
    """The run itself, under the name "", and its parts."""
    configs = {"": config.model_copy(update={"parts": {}}), **config.parts}
    return {
        name: Run(c, folder / layout.part(name), 1, memory_share) for name, c in configs.items()
    }


def checked_runs(config: Config, folder: Path, on_cluster: bool) -> dict[str, Run]:
    runs = runs_of(config, folder, PLANNING_MEMORY if on_cluster else 1.0)
    for run in runs.values():
        run.check()
    return runs


def remember(config: Config, folder: Path) -> None:
    """Record the config for `delens status` and the report."""
    store.write_json(
        folder / layout.STATE / "config.json", {"config": config.model_dump(mode="json")}
    )


def recall(folder: Path) -> Config:
    path = folder / layout.STATE / "config.json"
    if not path.is_file():
        raise InputError(
            f"{folder} is not the folder of a run: it has no {layout.STATE}/config.json."
        )
    return Config.model_validate(store.read_json(path)["config"])
