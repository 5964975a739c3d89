"""Between the modes of a grid and those of a coarser one on the same patch."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.compute.fft.transform import Transform
from lensing_core.model.operators import Operator
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid


@dataclass(frozen=True, eq=False)
class Crop(Operator):
    """From `fine` to `coarse`, whose first pixel lies at `offset` (y, x; radians) from the other's.

    The coarse grid's Nyquist modes are left out, since they stand for two of the fine grid's.
    """

    fine: Grid
    coarse: Grid
    offset: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def is_identity(self) -> bool:
        return self.fine.shape == self.coarse.shape and not any(self.offset)

    @cached_property
    def _shared(self) -> tuple[Array, int]:
        """The rows that both grids have, as indices of either, and the number of columns."""
        ny, nx = self.coarse.shape
        return np.arange(-((ny - 1) // 2), (ny + 1) // 2), (nx + 1) // 2

    @cached_property
    def _factor(self) -> Array:
        (rows, columns), (y, x) = self._shared, self.offset
        phase = self.fine.ell_y[rows] * y + self.fine.ell_x[:, :columns] * x
        return math.sqrt(self.coarse.size / self.fine.size) * np.exp(1j * phase)

    def _moved(self, values: Array, target: Grid, factor: Array | None) -> Array:
        if self.is_identity:
            return values
        rows, columns = self._shared
        out = np.zeros(values.shape[:-2] + target.ell.shape, values.dtype)
        shared = values[..., rows, :columns]
        out[..., rows, :columns] = shared if factor is None else factor * shared
        return out

    def apply(self, values: Array) -> Array:
        """Return the modes of the same map on the coarse grid."""
        return self._moved(values, self.coarse, self._factor)

    def adjoint(self, values: Array) -> Array:
        return self._moved(values, self.fine, self._factor.conj())

    def transform(self, table: Array, mixing: Array, dtype: np.dtype, threads: int) -> Transform:
        """Return the way from fine modes to coarse maps, through a `table` on the coarse grid."""
        if self.is_identity:
            return Transform(
                self.coarse.shape, dtype, factors=table, mixing=mixing, threads=threads
            )
        rows, columns = self._shared
        factors = self._factor * table[:, rows, :columns]
        return Transform(
            self.coarse.shape, dtype, factors=factors, mixing=mixing, rows=rows, threads=threads
        )

    def table_down(self, values: Array) -> Array:
        """Return a number for each mode, such as a beam, on the coarse grid."""
        return self._moved(values, self.coarse, None)

    def table_up(self, values: Array) -> Array:
        """The reverse of `table_down`, with zero for the modes that the coarse grid lacks."""
        return self._moved(values, self.fine, None)

    def maps_down(self, maps: Array) -> Array:
        """Return the maps on the coarse grid, without the modes that it cannot hold."""
        if self.is_identity:
            return maps
        return to_maps(self.coarse, self.apply(to_modes(self.fine, maps)))

    def maps_up(self, maps: Array) -> Array:
        """Return coarse maps on the fine grid, interpolated in Fourier space."""
        if self.is_identity:
            return maps
        modes = self.adjoint(to_modes(self.coarse, maps))
        return to_maps(self.fine, modes * (self.fine.size / self.coarse.size))

    def nearest_up(self, values: Array) -> Array:
        """Return a coarse mask on the fine grid: each pixel takes the value of the nearest."""
        if self.is_identity:
            return values
        rows, columns = (
            np.rint((np.arange(n) * self.fine.pixel - offset) / self.coarse.pixel).astype(int) % m
            for n, m, offset in zip(self.fine.shape, self.coarse.shape, self.offset, strict=True)
        )
        return values[np.ix_(rows, columns)]
