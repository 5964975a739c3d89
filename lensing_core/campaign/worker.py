"""What a task gets to work with: one patch of a run."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from lensing_core.campaign import layout
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.solver import Solver
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.data import Data
from lensing_core.model.datasets import Simulation
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.model import Model
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.simulation.draws import draw, mock_data
from lensing_core.model.simulation.skies import Truth
from lensing_core.readers.problem import Problem
from lensing_core.sky.grid import Array
from lensing_core.store import results

LOG_INTERVAL = 10.0  # seconds between two lines on a maximization's progress
T = TypeVar("T")
Reader = Callable[[int], Problem]


class Worker:
    """The model and data of one patch. They are read when a task first asks for them.

    `read` does that, given the number of the patch.

    Attributes
    ----------
    config
        The run's settings, with this patch as the only data.
    patch
        The patch. A task without one has only the config, the folder and the threads.
    folder
        The run's folder, to which the paths of tasks are relative.
    threads
        How many the job may use.
    """

    def __init__(
        self, config: Config, patch: Patch | None, folder: Path, threads: int, read: Reader
    ) -> None:
        self.config, self.folder, self.threads = patch.config if patch else config, folder, threads
        self._patch, self._read = patch, read
        self._kept: dict[Any, Any] = {}

    @property
    def patch(self) -> Patch:
        if not self._patch:
            raise InputError("This task needs a patch, but no channel serves the lensing.")
        return self._patch

    @cached_property
    def problem(self) -> Problem:
        return self._read(self.patch.number)

    def origin(self) -> dict[str, Any]:
        """Return what every file records of where it is from."""
        return (
            self.problem.attributes() if self._patch else {"config": self.config.model_dump_json()}
        )

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.problem, self.threads, LOG_INTERVAL)

    def solver_at(self, values: Mapping[BaseParameter, float] | None = None) -> Solver:
        """Return the solver, with these parameters moved from the config's values."""
        return self._solver.move_to(values or {})

    @property
    def setup(self) -> FlatSetup:
        """The patch's sky and channels, at the config's theory."""
        return self.problem.setup

    def data(self, index: int | None = None) -> tuple[Data, Truth | None]:
        """Return simulation `index` or else the patch's own data, and any truth behind them."""
        if index is None:
            return results.read_data(self.folder / self.patch.folder / layout.DATA, self.setup)
        mock = mock_data(self.setup, self.config.seed, index)
        return (mock, None) if mock else draw(self.setup, self.config.seed, index)

    @property
    def model(self) -> Model:
        """The patch's `Model`, at the config's theory."""
        return self.problem.model

    def dataset(self, index: int | None = None) -> tuple[Array, Simulation | None]:
        """Return data `[component, y, x]`, and their truth if we have simulated them.

        `index` is the number of a simulation. Left out, they are the patch's own data, and the
        task must need its `data.h5`.
        """
        data, truth = self.data(index)
        maps = data.as_array()
        return maps, Simulation(maps, **vars(truth)) if truth else None

    def keep(self, name: str, key: Any, build: Callable[[], T]) -> T:
        """Return `build()`, and keep it under `name` for later tasks, until `key` changes."""
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, build()
        return self._kept[name][1]

    def end_task(self, saved: bool) -> None:
        if "_solver" in vars(self):
            self._solver.forget(saved)
