"""A run: the analyses that it is made of, which results are current, and making one that is not."""

import logging
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.campaign import layout, patches
from lensing_core.campaign.collect import scheduler_address
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.ledger import Ledger
from lensing_core.campaign.tasks import Planner, Task
from lensing_core.campaign.worker import Worker
from lensing_core.config.limits import check_disk, check_results
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.channels import read_problem
from lensing_core.readers.problem import Problem
from lensing_core.readers.simulations import check_supplied, supplied_files
from lensing_core.store import results
from lensing_core.store.fingerprints import input_files, stored_fingerprint

log = logging.getLogger(__name__)
MANY_NEEDS = 200  # with more, reading the ledger is quicker than opening them
PLANNING_MEMORY = 0.2  # of a maximization's


class Analysis:
    """One kind of work that a run can do. It owns its tasks, files, verdicts and figures."""

    def is_wanted(self, config: Config) -> bool:
        """Return whether this `config` asks for the analysis."""
        return True

    def check(self, run: "Run") -> None:
        """Raise an `InputError` if it cannot be done in this `run`. No work has begun yet."""

    def plan(self, planner: Planner) -> None:
        """Add its tasks to `planner`, each after those that it needs."""

    def answers(self, run: "Run") -> Iterable[Answer]:
        """Return what the report leads with, from whichever results of `run` are finished."""
        return ()

    def verdicts(self, run: "Run") -> Iterable[Verdict]:
        """Return its rows of the report, from the finished results of `run`."""
        return ()

    def plates(self, run: "Run") -> Iterable[Plate]:
        """Return its figures, from the finished results of `run`."""
        return ()

    def headlines(self, run: "Run") -> Iterable[str]:
        """Return its lines of `delens status`, from whichever results of `run` are finished."""
        return ()


Catalogue = Callable[[Config], Sequence[Analysis]]  # the analyses that a config asks for


class Run:
    """One config in one folder. Each part of a config is a run of its own.

    Attributes
    ----------
    config, folder
        Its settings, and where its results lie.
    patches
        Its patches, of which most runs have one.
    tiling
        With `data.patches: auto`, how those were placed.
    """

    def __init__(
        self,
        config: Config,
        folder: Path,
        catalogue: Catalogue,
        *,
        threads: int = 1,
        memory_share: float = 1.0,
    ) -> None:
        self.config, self.folder = config, folder
        self._threads, self._memory_share = threads, memory_share
        check_supplied(config)
        self.ledger = Ledger(folder)
        self._worker: Worker | None = None
        self._only_problem: Problem | None = None
        if not config.data.has_several:
            self._only_problem = read_problem(config, memory_share)
            self._survey = patches.Survey([patches.note_on(self._only_problem)])
        else:
            saved = patches.saved_survey(config, folder)
            self._survey = saved or patches.survey(config, memory_share)
        self.patches, self.tiling = patches.patches_from(config, self._survey), self._survey.tiling
        check_results(config, sum(patch.leader == patch.number for patch in self.patches))
        self.analyses = catalogue(config)
        planner = Planner(config, self.patches)
        self.paths_of: dict[Analysis, list[Path]] = {}
        for analysis in self.analyses:
            before = len(planner.tasks)
            analysis.plan(planner)
            self.paths_of[analysis] = list(planner.tasks)[before:]
        self.tasks = planner.tasks

    def check(self) -> None:
        """Refuse bad input before any job starts. Several patches were checked when read."""
        inputs = list(input_files(self.config))
        for own in self.config.each_channel().values():
            inputs += supplied_files(own)
        names = {source.name for source in inputs} | {layout.DATA.name}
        for path in (path for path in self.tasks if path.name in names):
            store.check_target(self.folder / path, inputs)
        if file := self.config.workflow.dask_scheduler_file:
            scheduler_address(file)
        if self._only_problem:
            self._only_problem.check()
        for analysis in self.analyses:
            analysis.check(self)
        if self.tiling:
            check_disk(self.folder, sum(task.disk for task in self.missing() if task.is_likely))

    def first_problem(self) -> Problem:
        """Return the inputs of the first patch, for an analysis to check."""
        return self._only_problem or read_problem(self.patches[0].config, self._memory_share)

    def save_notes(self) -> None:
        """Spare the jobs the reading of every patch."""
        if not self._only_problem:
            patches.save_survey(self.config, self.folder, self._survey)

    def read(self, path: Path) -> store.Record:
        """Return the `arrays` and `attributes` of the HDF5 result at `path`."""
        return store.read(self.folder / path)

    def summary(self, path: Path) -> dict[str, Any]:
        """Return the content of the JSON result at `path`."""
        return store.read_json(self.folder / path)

    def is_current(self, path: Path) -> bool:
        """Return whether the result at `path` is there, whole, and of these settings."""
        return self.stored_fingerprint(path) == self.tasks[path].fingerprint

    def stored_fingerprint(self, path: Path) -> str | None:
        """Return None if the result at `path` is missing or cannot be read."""
        if path.suffix != ".h5":
            return stored_fingerprint(self.folder / path)
        return entry.fingerprint if (entry := self.ledger.entry(path)) else None

    def _is_closed(self, gate: Path | None, known: dict[Path, bool]) -> bool:
        """Whether an iteration has finished at this gate, or at one before it."""
        if gate is not None and gate not in known:
            is_past_the_end = self._is_closed(self.tasks[gate].gate, known)
            known[gate] = is_past_the_end or (
                self.is_current(gate) and self.summary(gate)["finished"]
            )
        return gate is not None and known[gate]

    def wanted(self) -> list[Task]:
        """Return all tasks but those of rounds that a finished iteration has no use for."""
        known: dict[Path, bool] = {}
        return [task for task in self.tasks.values() if not self._is_closed(task.gate, known)]

    def missing(self) -> list[Task]:
        self.ledger.refresh()
        return [task for task in self.wanted() if not self.is_current(task.path)]

    def problem(self, number: int) -> Problem:
        """Return the model and data of the patch with this `number`, read anew."""
        config = self.patches[number].config
        problem = self._only_problem or read_problem(config, self._memory_share, number)
        if self.is_current(layout.SPECTRA):
            problem.theory = results.read_theory(self.folder / layout.SPECTRA)
        return problem

    def _worker_for(self, number: int) -> Worker:
        """Only the latest is kept: a patch's model and preconditioners are large."""
        if not self._worker or self._worker.patch.number != number:
            read = partial(self.problem, number)
            self._worker = Worker(self.patches[number], self.folder, self._threads, read)
        return self._worker

    def _make(self, task: Task, worker: Worker) -> None:
        known: dict[Path, bool] = {}
        if len(task.needs) > MANY_NEEDS:
            self.ledger.refresh()
        for need in task.needs:
            if not (self._is_closed(self.tasks[need].gate, known) or self.is_current(need)):
                store.read(self.folder / need, names=())  # says if it is missing or damaged
                raise InputError(f"{self.folder / need} is from other settings. Run again.")
        content, origin = task.action(worker), {"fingerprint": task.fingerprint}
        if task.path.suffix != ".json":
            origin = worker.problem.attributes() | origin
        content.save(self.folder / task.path, origin)
        if task.path.suffix == ".h5":
            self.ledger.note(task.path)

    def perform(self, path: Path, log_name: str = "") -> str | None:
        """Make one result unless it is current. Return the cause if that fails."""
        task, marker = self.tasks[path], layout.failure(self.folder / path)
        if self._is_closed(task.gate, {}) or self.is_current(path):
            return None
        worker = self._worker_for(task.patch)
        try:
            self._make(task, worker)
        except Exception as error:
            known = isinstance(error, InputError)
            cause = str(error) if known else f"{type(error).__name__}: {error}"
            log.error(f"{path}: {cause}", exc_info=not known)
            worker.end_task(saved=False)
            try:
                store.write_json(
                    marker, {"fingerprint": task.fingerprint, "cause": cause, "log": log_name}
                )
            except InputError:
                log.debug("The disk has no room for the failure's record either.")
            return cause
        worker.end_task(saved=True)
        marker.unlink(missing_ok=True)
        return None


def runs_of(
    config: Config, folder: Path, catalogue: Catalogue, memory_share: float = 0.0
) -> dict[str, Run]:
    """The run itself, under the name "", and its parts."""
    check_results(config)
    configs = {"": config.model_copy(update={"parts": {}}), **config.parts}
    return {
        name: Run(own, folder / layout.part(name), catalogue, memory_share=memory_share)
        for name, own in configs.items()
    }


def checked_runs(
    config: Config, folder: Path, catalogue: Catalogue, on_cluster: bool
) -> dict[str, Run]:
    runs = runs_of(config, folder, catalogue, PLANNING_MEMORY if on_cluster else 1.0)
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
