"""The instrument's response R: all that happens to the lensed sky before noise is added."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.stripes import Stripes
from lensing_core.sky.fourier import filtered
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

    @property
    def is_a_product(self) -> bool:
        """Whether it just multiplies each component by a map."""
        return not any(self.stripes) and not pixelwise.is_matrix(self.factor)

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

    def relative_to(self, other: "Response") -> Array:
        """Return the matrix G of each mode, `[i, j, y, x]`, for which this is `other` after G."""
        turn = turned(np.eye(len(self.transfer)), self.angle - other.angle)
        return turn[..., None, None] * divide(self.transfer, other.transfer)

    def smoothed(self, lensed: Array) -> Array:
        """Return the maps B f̃."""
        return filtered(
            self.grid, turned(lensed, self.angle) if self.angle else lensed, self.transfer
        )

    def in_pixels(self, maps: Array) -> Array:
        """Return M applied to maps that the instrument has already smoothed."""
        return self.weighting.apply(maps) if self.weighting else maps
