"""Preconditioned conjugate gradients that stop on the χ² still to be gained."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lensing_core.sky.fourier import add_scaled
from lensing_core.sky.grid import Array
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
    operator: Callable[[Array], tuple[Array, Array]],
    right_side: Array,
    *,
    dot: Callable[[Array, Array], float],
    preconditioner: Operator,
    tolerance: float,
    patience: int,
) -> Solution:
    """Solve A x = b, where A ≥ 1, for x in any space of contiguous complex arrays.

    Each step lowers χ² = x·Ax − 2 b·x by a known amount. The solve ends when the latest steps
    together gained less than `tolerance`. They number `patience` plus a share of all steps, so
    that slow progress is not taken for none. Since A ≥ 1, |r|² also bounds what is left.

    Parameters
    ----------
    operator
        Gives A x, and a by-product of the same shape that is linear in x.
    right_side
        b.
    dot
        The inner product in which A is symmetric. No mode may count more than twice in it.
    preconditioner
        Applies an approximation of A⁻¹, and returns a new array.
    tolerance, patience
        In χ², and in steps.
    """
    x, direction, by_product = np.zeros((3, *right_side.shape), right_side.dtype)
    residual, left = right_side.copy(), dot(right_side, right_side)
    gains: list[float] = []
    norm = np.inf
    while len(gains) < FILTERING.most_steps:
        window = patience + len(gains) // FILTERING.waiting_share
        is_slow = len(gains) >= window and sum(gains[-window:]) < tolerance
        if is_slow or left < tolerance:
            return Solution(x, by_product, residual, sum(gains), len(gains), converged=True)
        preconditioned = preconditioner(residual)
        previous_norm, norm = norm, dot(residual, preconditioned)
        add_scaled(preconditioned, direction, norm / previous_norm)
        direction = preconditioned
        image, other = operator(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        add_scaled(x, direction, norm / curvature)
        add_scaled(by_product, other, norm / curvature)
        left = add_scaled(residual, image, -norm / curvature)
        gains.append(norm**2 / curvature)
    return Solution(x, by_product, residual, sum(gains), len(gains), converged=False)
