"""Band powers."""

import numpy as np

from lensing_core.sky.fourier import to_modes
from lensing_core.sky.grid import Array, Grid, divide


class Bands:
    """Rings `edges[i]` ≤ ℓ < `edges[i + 1]` on a `grid`. Rings without a mode are left out."""

    def __init__(self, grid: Grid, edges: Array) -> None:
        self.grid = grid
        self._ring = np.digitize(grid.ell, edges).ravel()
        self._weight = np.where(grid.ell > 0, grid.multiplicity, 0.0)
        self._rings = len(edges)
        count = self._sum(np.ones(grid.ell.shape))
        self._filled = count > 0
        self.count = count[self._filled]
        self.ell = self.average(grid.ell)

    @classmethod
    def covering(cls, grid: Grid, number: int = 24) -> "Bands":
        """Bands up to the Nyquist frequency that widen with ℓ."""
        roots = np.linspace(np.sqrt(0.99 * grid.fundamental), np.sqrt(grid.nyquist), number + 1)
        return cls(grid, roots**2)

    def _sum(self, values: Array) -> Array:
        total = np.bincount(self._ring, (self._weight * values).ravel(), self._rings + 1)
        return total[1:-1]

    def average(self, values: Array) -> Array:
        """The mean in each band of a quantity given per mode."""
        return self._sum(values)[self._filled] / self.count

    def mode_power(self, a: Array, b: Array) -> Array:
        return self.average((a * b.conj()).real) * self.grid.pixel**2

    def power(self, a: Array, b: Array | None = None, window: Array | None = None) -> Array:
        """C_ℓ of a map `[y, x]`, or of two; inside `window`, corrected for its mean square."""
        weight = 1.0 if window is None else window / np.sqrt(np.mean(window**2))
        first = to_modes(self.grid, weight * a)
        return self.mode_power(first, first if b is None else to_modes(self.grid, weight * b))

    def correlation(self, a: Array, b: Array, window: Array | None = None) -> Array:
        norm = np.sqrt(self.power(a, window=window) * self.power(b, window=window))
        return divide(self.power(a, b, window), norm)
