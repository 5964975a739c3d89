"""Preconditioned conjugate gradients that stop on the χ² still to be gained."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lensing_core.sky.fourier import combine, dot
from lensing_core.sky.grid import Array, Grid
from lensing_core.solve.tuning import FILTERING

Operator = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Solution:
    """`x`, the operator's `by_product` there, b − A x, and the χ² that the `steps` gained."""

    x: Array
    by_product: Array
    residual: Array
    gain: float
    steps: int
    converged: bool


def conjugate_gradient(
    grid: Grid,
    operator: Callable[[Array], tuple[Array, Array]],
    right_side: Array,
    *,
    preconditioner: Operator,
    tolerance: float,
    patience: int,
) -> Solution:
    """Solve A x = b for modes x, where A ≥ 1. The `operator` gives A x, and a linear by-product.

    Each step lowers χ² = x·Ax − 2 b·x by a known amount. The solve ends when the latest steps
    together gained less than `tolerance`. They number `patience` plus a share of all steps, so
    that slow progress is not taken for none. Since A ≥ 1, |r|² also bounds what is left.
    """
    x, direction, by_product = (np.zeros_like(right_side) for _ in range(3))
    residual = right_side.copy()
    gains: list[float] = []
    norm = np.inf
    while len(gains) < FILTERING.most_steps:
        window = patience + len(gains) // FILTERING.waiting_share
        is_slow = len(gains) >= window and sum(gains[-window:]) < tolerance
        is_near = not gains or gains[-1] < tolerance
        if is_slow or (is_near and dot(grid, residual, residual) < tolerance):
            return Solution(x, by_product, residual, sum(gains), len(gains), converged=True)
        preconditioned = preconditioner(residual)
        previous_norm, norm = norm, dot(grid, residual, preconditioned)
        combine(direction, norm / previous_norm, preconditioned, 1)
        image, other = operator(direction)
        curvature = dot(grid, direction, image)
        if not curvature > 0:
            break
        combine(x, 1, direction, norm / curvature)
        combine(by_product, 1, other, norm / curvature)
        combine(residual, 1, image, -norm / curvature)
        gains.append(norm**2 / curvature)
    return Solution(x, by_product, residual, sum(gains), len(gains), converged=False)
