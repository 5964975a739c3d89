"""The options of a maximization, and the snapshots from which it can resume."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lensing_core.compute.compiled import clock
from lensing_core.errors import InputError
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.sky import checks
from lensing_core.sky.grid import Array
from lensing_core.solve.result import Iteration
from lensing_core.solve.tuning import STOPPING

DEFAULT_ITERATIONS = {"lbfgs": 300, "coordinate": 50}
WORDS = {
    "precision": ("mixed", "float64"),
    "mean_field": ("keep", "remove"),
    "lensing": ("lenseflow", "interpolation"),
}


def stopwatch(already: float = 0.0) -> Callable[[], float]:
    """Return a function that gives the seconds of work since now, plus `already`."""
    began = clock.now() - already
    return lambda: clock.now() - began


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Whitened φ and f after an iteration, or at the start.

    `moves`, `changes` and `stage` are L-BFGS's. `details` holds the rest of a solver's state, as
    numbers and arrays; without them, it works that out afresh.
    """

    x: Array
    u: Array
    history: tuple[Iteration, ...] = ()
    moves: tuple[Array, ...] = ()
    changes: tuple[Array, ...] = ()
    stage: int = 0
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Search:
    """The options of `maximize`, a clock, and an `observer` to call after each iteration.

    It also ends once the scores of the `watched` parameters move by less than `score_tolerance`
    times their scatter between skies. Under a mask, `patience` multiplies the steps for which the
    Wiener filter waits for a gain: its slowest modes hold little χ², but much of the score of r.
    """

    iterations: int = DEFAULT_ITERATIONS["lbfgs"]
    tolerance: float = 0.5
    steps: int | None = None
    precision: str = "mixed"
    psi: bool = True
    mean_field: str = "keep"
    lensing: str = "lenseflow"
    watched: Sequence[BaseParameter] = ()
    score_tolerance: float = 0.0
    patience: int = 1
    observer: Callable[[Snapshot], None] = field(default=lambda snapshot: None)
    elapsed: Callable[[], float] = field(default_factory=stopwatch)

    def __post_init__(self) -> None:
        object.__setattr__(self, "iterations", checks.whole(self.iterations, "iterations"))
        checks.positive(self.tolerance, "tolerance")
        if self.steps is not None:
            object.__setattr__(self, "steps", checks.whole(self.steps, "steps"))
        for name, words in WORDS.items():
            if (word := getattr(self, name)) not in words:
                raise InputError(f"{name} is {words[0]!r} or {words[1]!r}, not {word!r}.")

    def for_inference(self, parameters: Sequence[BaseParameter], dof: float = math.inf) -> "Search":
        """Return the search whose scores of these `parameters` are as good as the maximum's.

        A tighter `tolerance` than usual tightens its stop on the scores too. So do few `dof`: what
        a fit leaves undone then lies in few modes, and may lie in those that a score depends on.
        """
        tolerance = self.tolerance * min(1, dof / STOPPING.few_dof) ** 2
        return replace(
            self,
            mean_field="remove",
            lensing="interpolation",
            tolerance=tolerance,
            watched=parameters,
            patience=2,
            score_tolerance=STOPPING.settled_scores * (tolerance / Search.tolerance) ** 0.5,
        )

    @property
    def dtype(self) -> np.dtype:
        """For work that has no stages of its own."""
        return np.dtype(np.float64 if self.precision == "float64" else np.float32)
