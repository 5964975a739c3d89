"""The removal of stripes along x from a map that has edges, holes or an uneven depth.

Leaving out the modes of low ℓx removes stripes only from a uniform periodic map: a mask or a weight
moves them to every ℓx. So each row is first fitted with those modes, over the pixels that it has.
The response includes this filter, so the fit knows what it has done to the sky.
"""

import copy

import numpy as np

from lensing_core.sky.grid import Array, Grid, divide

LEAST_SINGULAR_VALUE = 1e-6  # below it, the few pixels of a short row cannot tell two modes apart


class Stripes:
    """F, which fits and subtracts the modes with |ℓx| < `ell_x_min` in each row."""

    def __init__(self, grid: Grid, ell_x_min: float, weight: Array) -> None:
        x = np.arange(grid.shape[1]) * grid.pixel
        low = grid.ell_x[0, 1:][grid.ell_x[0, 1:] * (1 + 1e-12) < ell_x_min, None]
        ramp = (x - x.mean()) / np.ptp(x)  # how a stripe longer than the map looks on it
        shapes = np.vstack([np.ones_like(x), ramp, np.cos(low * x), np.sin(low * x)])
        root = np.sqrt(weight)[:, None]
        _, values, vectors = np.linalg.svd(root * shapes, full_matrices=False)
        vectors *= (values > LEAST_SINGULAR_VALUE * values[:, :1])[..., None]
        self._shapes = divide(vectors, root)  # [y, shape, x], orthonormal under the weight
        self._weight = weight

    def astype(self, dtype: np.dtype) -> "Stripes":
        other = copy.copy(self)
        other._shapes, other._weight = self._shapes.astype(dtype), self._weight.astype(dtype)
        return other

    def _projected(self, values: Array) -> Array:
        amplitudes = self._shapes @ values[..., None]
        return (amplitudes.swapaxes(1, 2) @ self._shapes)[:, 0]

    def apply(self, values: Array) -> Array:
        """Return a map `[y, x]` without its stripes."""
        return values - self._projected(self._weight * values)

    def adjoint(self, values: Array) -> Array:
        return values - self._weight * self._projected(values)
