"""The result files of a run: what each depends on, what it costs, and what makes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from lensing_core.campaign import layout
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.worker import Worker
from lensing_core.config.limits import BASE_BYTES, work_factor
from lensing_core.config.schema import Config
from lensing_core.store.fingerprints import digest
from lensing_core.store.results import Content

Action = Callable[[Worker], Content]


@dataclass(frozen=True)
class Rule:
    """A kind of job, as Snakemake and `delens status` show it.

    Attributes
    ----------
    name
        Letters, digits and underscores.
    description
        One sentence on what its jobs do.
    work
        "lone fit" may get several threads, since little runs beside it. "fits" run side by side.
        "light" needs one thread, and none of a fit's memory.
    on_patches
        Whether its tasks work on a patch. Otherwise their worker has the whole run's config.
    """

    name: str
    description: str
    work: Literal["lone fit", "fits", "light"] = "fits"
    on_patches: bool = True


@dataclass(frozen=True)
class Effort:
    """The estimated cost of a task, from which jobs get their size, time and memory.

    Attributes
    ----------
    maxima
        Its work, in fresh joint maxima of the patch.
    seconds
        Any further work, on one core.
    memory
        In bytes; left out, that of one maximum.
    maps
        How many maps of the patch, in float64, its result holds.
    is_likely
        False for a round that an iteration will probably not need.
    fits, filters, skies
        Its further work: fits for inference on r, Wiener filters, and simulations of the patch.
    """

    maxima: float = 0.0
    seconds: float = 0.0
    memory: float | None = None
    maps: float = 0.0
    is_likely: bool = True
    fits: float = 0.0
    filters: float = 0.0
    skies: float = 0.0


@dataclass(frozen=True)
class Batch:
    """Tasks of one rule and batch may share a job.

    Attributes
    ----------
    name
        Any name.
    size
        Tasks per job; left out, as many as `workflow.job_seconds` allows.
    """

    name: str
    size: int | None = None


@dataclass(frozen=True, eq=False, slots=True)
class Task:
    """One result file. `patch` is the number of the patch whose worker makes it, if any.

    Its `gate`, if it has one, is among its `needs`. `round` counts the gates that come before it.
    """

    rule: Rule
    path: Path
    fingerprint: str
    needs: tuple[Path, ...]
    seconds: float
    memory: float
    action: Action
    batch: Batch
    patch: int | None
    gate: Path | None = None
    round: int = 0
    disk: float = 0.0
    is_likely: bool = True


COLLECT = Rule("collect", "Dask reduces many results to a summary.", "light")
ALL_IN_ONE_JOB = 2**62
FILE_BYTES = 15e3  # of a result without maps


class Planner:
    """Gathers the tasks of a run.

    Attributes
    ----------
    config
        The run's settings.
    patches
        Its patches, of which most runs have one.
    leaders
        The patches that have simulations of their own. The others share these.
    """

    def __init__(self, config: Config, patches: Sequence[Patch]) -> None:
        self.config, self.patches = config, patches
        self.leaders = [patch for patch in patches if patch.leader == patch.number]
        self.tasks: dict[Path, Task] = {}
        self.code = ""  # the hash of the plugin whose tasks are being added
        self._work = {masked: work_factor(config.maximizer, masked) for masked in (False, True)}

    def add(
        self,
        rule: Rule,
        path: Path,
        action: Action,
        *,
        depends: Sequence[Any] = (),
        needs: Sequence[Path] = (),
        effort: Effort | None = None,
        patch: Patch | None = None,
        batch: Batch | None = None,
        unless_finished: Path | None = None,
    ) -> Path:
        """Add a task, and return its `path`.

        Parameters
        ----------
        rule
            The kind of job that does it.
        path
            Of its result, relative to the run's folder.
        action
            A function from a `Worker` to the result's `Content`.
        depends
            The settings that the result depends on. It is made anew when one changes.
        needs
            The paths of the tasks whose results it reads. It depends on these too.
        effort
            What it costs; left out, next to nothing.
        patch
            The patch that its worker gets; left out, the first if the run has any.
        batch
            The tasks that it may share a job with; left out, none.
        unless_finished
            For a round of an iteration: the path of the summary that ends the round before. The
            task waits for it, and is left out if that has `finished` true or was itself left out.
        """
        patch = patch or next(iter(self.patches), None) if rule.on_patches else None
        effort = effort or Effort()
        memory, pixels = (patch.cost.memory, patch.grid.size) if patch else (BASE_BYTES, 0)
        needs = tuple(needs) if path == layout.SPECTRA else (layout.SPECTRA, *needs)
        earlier = [self.tasks[need] for need in needs]
        needed, rounds = [task.fingerprint for task in earlier], [task.round for task in earlier]
        if unless_finished:
            rounds.append(self.tasks[unless_finished].round + 1)
        if unless_finished and unless_finished not in needs:
            needs = (*needs, unless_finished)
        self.tasks[path] = Task(
            rule=rule,
            path=path,
            fingerprint=digest(str(path), list(depends), needed, *filter(None, [self.code])),
            needs=needs,
            seconds=effort.seconds + (self._seconds_on(patch, effort) if patch else 0),
            memory=effort.memory or memory,
            action=action,
            batch=batch or Batch(str(path)),
            patch=patch.number if patch else None,
            gate=unless_finished,
            round=max(rounds, default=0),
            disk=FILE_BYTES + 8 * effort.maps * pixels,
            is_likely=effort.is_likely,
        )
        return path

    def _seconds_on(self, patch: Patch, effort: Effort) -> float:
        cost = patch.cost
        fitting = effort.maxima * cost.seconds + effort.fits * cost.fit_seconds
        simulating = effort.skies * cost.sky_seconds * patch.is_cut_out
        return fitting * self._work[cost.masked] + effort.filters * cost.filter_seconds + simulating

    def label(self, path: Path, *labels: Any) -> None:
        """Note what the summary at `path` only states beside its numbers, such as their pivot.

        A run writes it again when that changes. Until then its numbers still count as current.
        """
        task = self.tasks[path]
        self.tasks[path] = replace(task, fingerprint=f"{task.fingerprint}_{digest(labels)[:6]}")

    def collect(
        self,
        path: Path,
        action: Action,
        needs: Sequence[Path],
        *,
        depends: Sequence[Any] = (),
        patch: Patch | None = None,
        unless_finished: Path | None = None,
    ) -> Path:
        """Add a light task that sums up the results at `needs`, and return its `path`.

        Its `action`, `depends`, `patch` and `unless_finished` are as for `add`.
        """
        patch = patch or next(iter(self.patches), None)
        pixels, home = (patch.grid.size, patch.folder) if patch else (0, Path())
        effort = Effort(
            seconds=1 + len(needs) * (0.005 + 3e-7 * pixels),
            memory=BASE_BYTES + 1000 * pixels,
            is_likely=not unless_finished or any(self.tasks[need].is_likely for need in needs),
        )
        folder = path.relative_to(home) if path.is_relative_to(home) else path
        return self.add(
            COLLECT,
            path,
            action,
            depends=depends,
            needs=needs,
            effort=effort,
            patch=patch,
            batch=Batch(folder.parts[0], ALL_IN_ONE_JOB),
            unless_finished=unless_finished,
        )
