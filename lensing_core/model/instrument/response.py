"""The instrument's response R: all that happens to the lensed sky before noise is added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.stripes import Stripes
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.sky.sphere import turned


@dataclass(frozen=True, eq=False)
class Weighting:
    """M: what is done to a map in pixel space to make it data.

    Each component first loses its `stripes`, if it has a filter for them. Then all are multiplied
    by `factor`: the mask, times the root of any uneven depth.
    """

    factor: Array
    stripes: Sequence[Stripes | None] = ()

    def astype(self, dtype: np.dtype) -> "Weighting":
        cast = {one: one.astype(dtype) for one in set(self.stripes) if one}
        return Weighting(self.factor.astype(dtype), [one and cast[one] for one in self.stripes])

    def apply(self, maps: Array) -> Array:
        if any(self.stripes):
            pairs = zip(self.stripes, maps, strict=True)
            maps = np.stack(
                [stripes.apply(values) if stripes else values for stripes, values in pairs]
            )
        return pixelwise.times(self.factor, maps)

    def adjoint(self, maps: Array) -> Array:
        maps = pixelwise.times(self.factor, maps)
        for i, stripes in enumerate(self.stripes):
            if stripes:
                maps[i] = stripes.adjoint(maps[i])
        return maps


@dataclass(frozen=True, eq=False)
class Response:
    """R = M B, from the lensed Stokes maps to the data.

    Attributes
    ----------
    transfer
        B for each component and mode: the beam, with any other filter of the sky.
    weighting
        M; None where that does nothing.
    angle
        By which B also turns the polarization, in radians.
    """

    grid: Grid
    transfer: Array
    weighting: Weighting | None
    angle: float = 0.0
    threads: int = 1

    def computing_in(self, dtype: np.dtype, threads: int) -> "Response":
        weighting = self.weighting and self.weighting.astype(dtype)
        transfer = self.transfer.astype(dtype)
        return replace(self, transfer=transfer, weighting=weighting, threads=threads)

    def relative_to(self, other: "Response") -> Array:
        """Return the matrix G of each mode, `[i, j, y, x]`, for which this is `other` after G."""
        turn = turned(np.eye(len(self.transfer)), self.angle - other.angle)
        return turn[..., None, None] * divide(self.transfer, other.transfer)

    def smoothed(self, lensed: Array) -> Array:
        """Return the maps B f̃."""
        return filtered(self.grid, _turned(lensed, self.angle), self.transfer)

    def in_pixels(self, maps: Array) -> Array:
        """Return M applied to maps that the instrument has already smoothed."""
        return self.weighting.apply(maps) if self.weighting else maps

    def apply(self, lensed: Array) -> Array:
        """Return the modes of R f̃, from those of f̃."""
        grid, threads = self.grid, self.threads
        modes = self.transfer * _turned(lensed, self.angle)
        if not self.weighting:
            return modes
        return to_modes(grid, self.weighting.apply(to_maps(grid, modes, threads)), threads)

    def adjoint(self, modes: Array) -> Array:
        """Return the modes of R† d, from those of d."""
        grid, threads = self.grid, self.threads
        if self.weighting:
            modes = to_modes(grid, self.weighting.adjoint(to_maps(grid, modes, threads)), threads)
        return _turned(self.transfer * modes, -self.angle)


def _turned(maps: Array, angle: float) -> Array:
    """`turned`, in the precision of the maps, and at no cost without an angle."""
    if not angle:
        return maps
    matrix = turned(np.eye(len(maps)), angle).astype(maps.dtype)
    return np.tensordot(matrix, maps, 1)
