"""The options of a maximization, and the state from which it can resume."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lensing_core.errors import InputError
from lensing_core.estimate.result import Iteration
from lensing_core.sky.grid import Array


@dataclass(frozen=True, eq=False)
class State:
    """Whitened φ and f after an iteration. The last three fields are L-BFGS's alone."""

    x: Array
    u: Array
    history: tuple[Iteration, ...] = ()
    moves: tuple[Array, ...] = ()
    changes: tuple[Array, ...] = ()
    stage: int = 0


@dataclass(frozen=True)
class Search:
    """See `maximize`. `observer` is called after each iteration."""

    iterations: int
    tolerance: float = 0.5
    steps: int | None = None
    precision: str = "mixed"
    psi: bool = True
    observer: Callable[[State], None] = field(default=lambda state: None)

    def __post_init__(self) -> None:
        if (
            self.iterations < 1
            or not self.tolerance > 0
            or (self.steps is not None and self.steps < 1)
        ):
            raise InputError("iterations, tolerance and steps must be positive.")
        if self.precision not in ("mixed", "float64"):
            raise InputError(f"precision is 'mixed' or 'float64', not {self.precision!r}.")
