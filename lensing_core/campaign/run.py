"""A run: the analyses that it is made of, which results are current, and making one that is not."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.campaign import blinding, layout, patches
from lensing_core.campaign.analysis import Analysis as Analysis
from lensing_core.campaign.analysis import Blinded
from lensing_core.campaign.collect import scheduler_address
from lensing_core.campaign.ledger import Ledger
from lensing_core.campaign.provenance import provenance_of
from lensing_core.campaign.state import read_adopted
from lensing_core.campaign.tasks import Planner, Task
from lensing_core.campaign.worker import Worker
from lensing_core.config import plugins
from lensing_core.config.limits import check_disk, check_results
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.spectra.theory import Theory
from lensing_core.readers.problem import Problem
from lensing_core.readers.simulations import check_supplied, input_files
from lensing_core.readers.splits import check_splits_and_mocks
from lensing_core.store import results
from lensing_core.store.fingerprints import digest, stored_fingerprint
from lensing_core.store.results import Content, Shown

log = logging.getLogger(__name__)
MANY_NEEDS = 200  # with more, reading the ledger is quicker than opening them
PLANNING_MEMORY = 0.2  # of a maximization's


Catalogue = Callable[[Config], Sequence[Analysis]]  # the analyses that a config asks for


class Run:
    """One config in one folder. Each part of a config is a run of its own.

    The `catalogue` gives its analyses, and its tasks may use so many `threads`. `memory_share` is
    the part of a fit's memory that must be free here. If it `is_planned` already, it does not look
    for results under older keys.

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
        is_planned: bool = False,
    ) -> None:
        self.config, self.folder = config, folder
        self._threads, self.memory_share = threads, memory_share
        check_supplied(config)
        check_splits_and_mocks(config)
        self.ledger = Ledger(folder)
        self._workers: dict[int | None, Worker] = {}
        self._only_problem: Problem | None = None
        if not config.all_channels:
            self._survey = patches.Survey([])
        elif not config.has_several_patches:
            self._only_problem = Problem(config, memory_share)
            self._survey = patches.Survey([patches.note_on(self._only_problem)])
        else:
            saved = patches.saved_survey(config, folder)
            self._survey = saved or patches.survey(config, memory_share)
        self.tiling, self.analyses = self._survey.tiling, catalogue(config)
        check_results(config, len({note["leader"] for note in self._survey.notes}))
        self._adopted = read_adopted(folder)
        self._plan()
        if not (self._adopted or is_planned) and folder.exists():
            self._adopt_released_results()

    def _code_of(self, analysis: Analysis) -> str:
        code = plugins.code_of(analysis, self.config)
        return digest(code) if code else ""

    def _plan(self) -> None:
        self.patches = patches.patches_from(self.config, self._survey, self._adopted)
        planner = Planner(self.config, self.patches)
        self.paths_of: dict[Analysis, list[Path]] = {}
        for analysis in self.analyses:
            before, code = len(planner.tasks), self._code_of(analysis)
            planner.code = self._adopted.get(code, code)
            analysis.plan(planner)
            self.paths_of[analysis] = list(planner.tasks)[before:]
        self.tasks = planner.tasks

    def _adopt_released_results(self) -> None:
        """Go on under the keys of an earlier release, if the folder has results that match them.

        Those keys miss some changes of the data's file, so stored data must match as well.
        """
        data = [patch.folder / layout.DATA for patch in self.patches]
        self.ledger.refresh()
        if not data or self.is_current(data[0]):
            return
        todays, as_planned = self.tasks, (self.patches, self.paths_of)
        stored = ((self.stored_fingerprint(path), task) for path, task in todays.items())
        if all(found in (None, task.fingerprint) for found, task in stored):
            return  # nothing is out of date, and planning again would double the time and memory
        self._adopted = {note["setting"]: note["released_key"] for note in self._survey.notes}
        self._adopted |= dict.fromkeys(filter(None, map(self._code_of, self.analyses)), "")
        self._plan()
        differing = (
            p for p, task in self.tasks.items() if task.fingerprint != todays[p].fingerprint
        )
        has_other_data = self.config.is_observed and any(
            self.stored_fingerprint(path) and not self.is_current(path) for path in data
        )
        if has_other_data or not any(map(self.is_current, differing)):
            self._adopted, self.tasks = {}, todays
            self.patches, self.paths_of = as_planned

    def check(self) -> None:
        """Refuse bad input before any job starts. Several patches were checked when read."""
        if file := self.config.workflow.dask_scheduler_file:
            scheduler_address(file)
        if self._only_problem:
            self._only_problem.checked()
        for analysis in self.analyses:
            analysis.check(self)
        if self.tiling:
            check_disk(self.folder, sum(task.disk for task in self.missing() if task.is_likely))

    def first_problem(self) -> Problem:
        """Return the inputs of the first patch, for an analysis to check."""
        return self._only_problem or Problem(self.patches[0].config, self.memory_share)

    def save_notes(self) -> None:
        """Spare the jobs the reading of every patch, and the search for released results."""
        if self._adopted:
            store.write_json(self.folder / layout.ADOPTED, {"keys": self._adopted})
        if self.patches and not self._only_problem:
            patches.save_survey(self.config, self.folder, self._survey)

    def require(self, path: Path) -> Path:
        """Return where the result at `path` lies, or raise an `InputError` unless it is current."""
        if path in self.tasks and not self.is_current(path):
            cause = "out of date or damaged" if (self.folder / path).exists() else "missing"
            raise InputError(f"{self.folder / path} is {cause}.")
        return self.folder / path

    def read(self, path: Path) -> store.Record:
        """Return the `arrays` and `attributes` of the HDF5 result at `path`."""
        return store.read(self.require(path))

    def summary(self, path: Path) -> dict[str, Any]:
        """Return the content of the JSON result at `path`."""
        return store.read_json(self.require(path))

    @property
    def is_blind(self) -> bool:
        """Whether it withholds r, and all else that follows from the data's large-scale B."""
        return blinding.is_blind(self.folder, bool(self.config.blind))

    def shown(self, analysis: Analysis) -> Analysis:
        """Return one of its analyses as a user may see that `analysis`."""
        return Blinded(analysis, analysis.disclosure(self.config)) if self.is_blind else analysis

    def _shown_of(self, path: Path) -> Shown | None:
        if path.suffix != ".json" or not self.is_blind:
            return None
        owner = next(analysis for analysis, paths in self.paths_of.items() if path in paths)
        return owner.disclosure(self.config).of(path)

    def reseal(self) -> None:
        """Write its JSON results again, whole or withheld as they now must be."""
        for path in (path for path in self.tasks if path.suffix == ".json"):
            with suppress(InputError, FileNotFoundError):  # which will be made anew
                content = Content.of_json(self.folder / path)
                content.save(self.folder / path, {}, self._shown_of(path))

    def theory(self) -> Theory:
        """Return the spectra that the run has stored."""
        return results.read_theory(self.require(layout.SPECTRA))

    def is_current(self, path: Path) -> bool:
        """Return whether the result at `path` is there, whole, and of these settings."""
        stored, wanted = self.stored_fingerprint(path) or "", self.tasks[path].fingerprint
        return stored.partition("_")[0] == wanted.partition("_")[0]  # see Planner.label

    def _is_due(self, path: Path) -> bool:
        return self.stored_fingerprint(path) != self.tasks[path].fingerprint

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
        """Return the tasks that a run would do now."""
        self.ledger.refresh()
        return [task for task in self.wanted() if self._is_due(task.path)]

    def unfinished(self) -> list[Task]:
        """Return those of them that have no result to show."""
        return [task for task in self.missing() if not self.is_current(task.path)]

    def problem(self, number: int) -> Problem:
        """Return the model and data of the patch with this `number`, read anew."""
        patch = self.patches[number]
        problem = self._only_problem or Problem(patch.config, self.memory_share, number)
        problem.fingerprints = patch.keys
        if self.is_current(layout.SPECTRA):
            problem.theory = self.theory()
        return problem

    def _worker_for(self, number: int | None) -> Worker:
        """Only the latest is kept: a patch's model and preconditioners are large."""
        if number not in self._workers:
            patch = None if number is None else self.patches[number]
            worker = Worker(self.config, patch, self.folder, self._threads, self.problem)
            self._workers = {number: worker}
        return self._workers[number]

    def _make(self, task: Task, worker: Worker) -> None:
        known: dict[Path, bool] = {}
        if len(task.needs) > MANY_NEEDS:
            self.ledger.refresh()
        for need in task.needs:
            if not (self._is_closed(self.tasks[need].gate, known) or self.is_current(need)):
                store.read(self.folder / need, names=())  # says if it is missing or damaged
                raise InputError(f"{self.folder / need} is from other settings. Run again.")
        with blinding.quietly(self.is_blind):
            content = task.action(worker)
        origin: dict[str, Any] = {"fingerprint": task.fingerprint}
        if content.kind != "summary":
            origin = worker.origin() | origin
        elif task.path.name == layout.SUMMARY_NAME:
            origin["provenance"] = provenance_of(self.config)
        for name in content.attachments:
            store.check_target(self.folder / task.path.with_name(name), input_files(self.config))
        content.save(self.folder / task.path, origin, self._shown_of(task.path))
        if task.path.suffix == ".h5":
            self.ledger.note(task.path)

    def perform(self, path: Path, log_name: str = "") -> str | None:
        """Make one result unless it is current. Return the cause if that fails."""
        task, marker = self.tasks[path], layout.failure(self.folder / path)
        if self._is_closed(task.gate, {}) or not self._is_due(path):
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
    """Return the run of a `config` in `folder`, under the name "", and its parts.

    `catalogue` and `memory_share` are as for a `Run`.
    """
    check_results(config)
    configs = {"": config.model_copy(update={"parts": {}}), **config.parts}
    return {
        name: Run(part, folder / layout.part(name), catalogue, memory_share=memory_share)
        for name, part in configs.items()
    }


def begin(runs: dict[str, Run]) -> None:
    """Make way for new results of these `runs`. If they are the first blind ones, withhold all."""
    folder = runs[""].folder
    (folder / layout.FINDINGS).unlink(missing_ok=True)
    if any(run.is_blind for run in runs.values()) and not (folder / layout.BLIND).exists():
        store.write_bytes(folder / layout.BLIND, b"")
        (folder / layout.REPORT).unlink(missing_ok=True)
        for run in runs.values():
            run.reseal()


def protect_inputs(runs: dict[str, Run], inputs: Iterable[Path]) -> None:
    """Refuse `runs` that would write over one of these `inputs`."""
    folders = [(run, run.folder.resolve()) for run in runs.values()]
    for source in {path.resolve() for path in inputs}:
        for run, folder in folders:
            path = source.relative_to(folder) if source.is_relative_to(folder) else None
            if path in run.tasks or path == layout.REPORT:
                store.check_target(source, [source])


def checked_runs(
    config: Config, folder: Path, catalogue: Catalogue, on_cluster: bool
) -> dict[str, Run]:
    """As `runs_of` a `config`, `folder` and `catalogue`, but refuse bad input.

    Jobs that run `on_cluster` need no memory here.
    """
    runs = runs_of(config, folder, catalogue, PLANNING_MEMORY if on_cluster else 1.0)
    protect_inputs(runs, input_files(config))
    for run in runs.values():
        run.check()
    return runs
