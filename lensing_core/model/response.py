"""The instrument's response R: all that happens to the lensed sky before noise is added."""

from dataclasses import dataclass, replace

import numpy as np

from lensing_core.sky import blocks
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide


@dataclass(frozen=True, eq=False)
class Response:
    """R = M B, from lensed Stokes maps to the modes of the data.

    Attributes
    ----------
    transfer
        B for each component and mode: the beam, with any other filter of the sky.
    pixel_factor
        M, which multiplies the maps; None where that is one everywhere.
    """

    grid: Grid
    transfer: Array
    pixel_factor: Array | None
    threads: int = 1

    def computing_in(self, dtype: np.dtype, threads: int) -> "Response":
        factor = None if self.pixel_factor is None else self.pixel_factor.astype(dtype)
        transfer = self.transfer.astype(dtype)
        return replace(self, transfer=transfer, pixel_factor=factor, threads=threads)

    def relative_to(self, other: "Response") -> Array:
        """Return the matrix G of each mode, `[i, j, y, x]`, for which this is `other` after G."""
        ratio = divide(self.transfer, other.transfer)
        return blocks.diagonal(ratio)

    def in_pixels(self, maps: Array) -> Array:
        """Return M applied to maps that the instrument has already smoothed."""
        return maps if self.pixel_factor is None else self.pixel_factor * maps

    def _through_pixels(self, modes: Array) -> Array:
        if self.pixel_factor is None:
            return modes
        maps = to_maps(self.grid, modes, self.threads)
        maps *= self.pixel_factor
        return to_modes(self.grid, maps, self.threads)

    def apply(self, lensed: Array) -> Array:
        """Return the modes of R f̃."""
        modes = to_modes(self.grid, np.asarray(lensed, self.transfer.dtype), self.threads)
        modes *= self.transfer
        return self._through_pixels(modes)

    def adjoint(self, modes: Array) -> Array:
        """Return the maps R† d."""
        return to_maps(self.grid, self.transfer * self._through_pixels(modes), self.threads)
