"""The removal of stripes along x from a map that has edges, holes or an uneven depth.

Leaving out the modes of low ℓx removes stripes only from a uniform periodic map: a mask or a weight
moves them to every ℓx. So each row is first fitted with those modes, over the pixels that it has.
The response includes this filter, so the fit knows what it has done to the sky.
"""

import copy
from collections.abc import Sequence

import numpy as np

from lensing_core.model.operators import Operator
from lensing_core.sky.grid import Array, Grid, divide

LEAST_SINGULAR_VALUE = 1e-6  # below it, the few pixels of a short row cannot tell two modes apart


def _shapes(grid: Grid, ell_x_min: float, weight: Array) -> Array:
    """`[y, shape, x]`: those of the stripes in each row, orthonormal under the `weight`."""
    x = np.arange(grid.shape[1]) * grid.pixel
    low = grid.ell_x[0, 1:][grid.ell_x[0, 1:] * (1 + 1e-12) < ell_x_min, None]
    ramp = (x - x.mean()) / np.ptp(x)  # how a stripe longer than the map looks on it
    shapes = np.vstack([np.ones_like(x), ramp, np.cos(low * x), np.sin(low * x)])
    root = np.sqrt(weight)[:, None]
    _, values, vectors = np.linalg.svd(root * shapes, full_matrices=False)
    vectors *= (values > LEAST_SINGULAR_VALUE * values[:, :1])[..., None]
    return divide(vectors, root)


class Stripes(Operator):
    """F, which fits and subtracts in each row the modes with |ℓx| below each component's cut."""

    def __init__(self, grid: Grid, cuts: Sequence[float], weight: Array) -> None:
        self._cuts, self._weight = cuts, weight
        self._shapes = {cut: _shapes(grid, cut, weight) for cut in set(cuts) if cut}

    def astype(self, dtype: np.dtype) -> "Stripes":
        other = copy.copy(self)
        other._shapes = {cut: shapes.astype(dtype) for cut, shapes in self._shapes.items()}
        other._weight = self._weight.astype(dtype)
        return other

    def _projected(self, maps: Array) -> Array:
        out = np.zeros_like(maps)
        for i, cut in enumerate(self._cuts):
            if cut:
                amplitudes = self._shapes[cut] @ maps[i, ..., None]
                out[i] = (amplitudes.swapaxes(1, 2) @ self._shapes[cut])[:, 0]
        return out

    def apply(self, values: Array) -> Array:
        return values - self._projected(self._weight * values)

    def adjoint(self, values: Array) -> Array:
        return values - self._weight * self._projected(values)
