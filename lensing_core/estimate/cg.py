"""Preconditioned conjugate gradients that stop on the χ² still to be gained."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array, Grid

Operator = Callable[[Array], Array]
MAX_STEPS = 5000


@dataclass(frozen=True, eq=False)
class Solution:
    x: Array
    residual: Array
    gain: float
    steps: int
    converged: bool


def conjugate_gradient(
    grid: Grid, operator: Operator, right: Array, preconditioner: Operator,
    tolerance: float, patience: int,
) -> Solution:  # fmt: skip
    """Solve A x = b for modes x, where A ≥ 1.

    Each step lowers χ² = x·Ax − 2 b·x by a known amount. The solve ends when the latest steps
    together gained less than `tolerance`. They number `patience` plus a quarter of all steps, so
    that slow progress is not taken for none. Since A ≥ 1, |r|² also bounds what is left.
    """
    x, residual, direction = np.zeros_like(right), right.copy(), np.zeros_like(right)
    gains: list[float] = []
    norm = np.inf
    while len(gains) < MAX_STEPS:
        window = patience + len(gains) // 4
        slow = len(gains) >= window and sum(gains[-window:]) < tolerance
        if slow or dot(grid, residual, residual) < tolerance:
            return Solution(x, residual, sum(gains), len(gains), True)
        z = preconditioner(residual)
        previous, norm = norm, dot(grid, residual, z)
        direction *= norm / previous
        direction += z
        image = operator(direction)
        curvature = dot(grid, direction, image)
        if not curvature > 0:
            break
        x += norm / curvature * direction
        residual -= norm / curvature * image
        gains.append(norm**2 / curvature)
    return Solution(x, residual, sum(gains), len(gains), False)
