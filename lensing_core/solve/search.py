"""The options of a maximization, and the snapshots from which it can resume."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensing_core.compute.compiled import clock
from lensing_core.errors import InputError
from lensing_core.sky import checks
from lensing_core.sky.grid import Array
from lensing_core.solve.result import Iteration

DEFAULT_ITERATIONS = {"lbfgs": 300, "coordinate": 50}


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
    """The options of `maximize`, a clock, and an `observer` to call after each iteration."""

    iterations: int = DEFAULT_ITERATIONS["lbfgs"]
    tolerance: float = 0.5
    steps: int | None = None
    precision: str = "mixed"
    psi: bool = True
    observer: Callable[[Snapshot], None] = field(default=lambda snapshot: None)
    elapsed: Callable[[], float] = field(default_factory=stopwatch)

    def __post_init__(self) -> None:
        object.__setattr__(self, "iterations", checks.whole(self.iterations, "iterations"))
        checks.positive(self.tolerance, "tolerance")
        if self.steps is not None:
            object.__setattr__(self, "steps", checks.whole(self.steps, "steps"))
        if self.precision not in ("mixed", "float64"):
            raise InputError(f"precision is 'mixed' or 'float64', not {self.precision!r}.")

    @property
    def dtype(self) -> np.dtype:
        """For work that has no stages of its own."""
        return np.dtype(np.float64 if self.precision == "float64" else np.float32)
