"""Preconditioned conjugate gradients that stop on the χ² still to be gained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from lensing_core.sky.fourier import add_scaled
from lensing_core.sky.grid import Array
from lensing_core.solve.tuning import FILTERING

Preconditioner = Callable[[Array], Array]


@dataclass(eq=False)
class Solution:
    """`x`, the operator's `by_product` there, b − A x, and the χ² that each step has gained."""

    x: Array
    by_product: Array
    residual: Array
    gains: list[float] = field(default_factory=list)
    converged: bool = False


class _Search:
    """The solve of one right-hand side."""

    def __init__(self, right_side: Array, dot: Callable[[Array, Array], float]) -> None:
        x, self.direction, by_product = np.zeros((3, *right_side.shape), right_side.dtype)
        self.found, self._dot = Solution(x, by_product, right_side.copy()), dot
        self._norm, self._left, self._is_stuck = np.inf, dot(right_side, right_side), False

    def goes_on(self, tolerance: float, patience: int) -> bool:
        gains = self.found.gains
        if self._is_stuck or len(gains) >= FILTERING.most_steps:
            return False
        window = patience + len(gains) // FILTERING.waiting_share
        is_slow = len(gains) >= window and sum(gains[-window:]) < tolerance
        self.found.converged = is_slow or self._left < tolerance
        return not self.found.converged

    def turn(self, preconditioned: Array) -> Array:
        """Return the next direction, given the `preconditioned` residual."""
        previous_norm, self._norm = self._norm, self._dot(self.found.residual, preconditioned)
        add_scaled(preconditioned, self.direction, self._norm / previous_norm)
        self.direction = preconditioned
        return self.direction

    def step(self, image: Array, by_product: Array | None) -> None:
        """Go to the lowest χ² along the direction, of which A makes this `image`."""
        curvature = self._dot(self.direction, image)
        if not curvature > 0:
            self._is_stuck = True
            return
        length = self._norm / curvature
        add_scaled(self.found.x, self.direction, length)
        if by_product is not None:
            add_scaled(self.found.by_product, by_product, length)
        self._left = add_scaled(self.found.residual, image, -length)
        self.found.gains.append(self._norm**2 / curvature)


def conjugate_gradient(
    operator: Callable[[list[Array]], Sequence[tuple[Array, Array | None]]],
    right_sides: Sequence[Array],
    *,
    dot: Callable[[Array, Array], float],
    preconditioner: Preconditioner,
    tolerance: float,
    patience: int,
) -> list[Solution]:
    """Solve A x = b for a batch of b, where A ≥ 1, in any space of contiguous complex arrays.

    Each step lowers χ² = x·Ax − 2 b·x by a known amount. A solve ends when its latest steps
    together gained less than `tolerance`. They number `patience` plus a share of all steps, so
    that slow progress is not taken for none. Since A ≥ 1, |r|² also bounds what is left. No
    solution depends on the others of its batch.

    Parameters
    ----------
    operator
        Gives A x, and any by-product of the same shape that is linear in x, for each x of a list.
        It gets all unfinished solves at once, so that it can read a large matrix once for all.
    right_sides
        Each b.
    dot
        The inner product in which A is symmetric. No mode may count more than twice in it.
    preconditioner
        Applies an approximation of A⁻¹, and returns a new array.
    tolerance, patience
        In χ², and in steps.
    """
    searches = unfinished = [_Search(right_side, dot) for right_side in right_sides]
    while unfinished := [search for search in unfinished if search.goes_on(tolerance, patience)]:
        directions = [search.turn(preconditioner(search.found.residual)) for search in unfinished]
        for search, images in zip(unfinished, operator(directions), strict=True):
            search.step(*images)
    return [search.found for search in searches]
