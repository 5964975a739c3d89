"""Where the pixels of an observed map lie, so that simulations can be observed in the same ones."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lensing_core.model.tiles.tile import Tile
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.projection import Projection
from lensing_core.sky.sphere import axes_angle, pixel_centres, turned


@dataclass(frozen=True, eq=False)
class CutOut:
    """The pixels of a map that is part of a larger sky.

    Attributes
    ----------
    patch
        The map's grid, without padding.
    centres
        `[x and y, y, x]`: where the pixels of a flat map lie on the patch's plane.
    projection
        For a patch of a wide map, what takes that map's pixels to the patch's.
    pixel_noise
        With a projection and per-pixel noise: the root of its covariance in µK, for the pixels of
        the wide map as one row.
    tile
        Its place in a survey, if it is a tile. A lone patch is all core.
    kept
        What simulations have worked out about these pixels, by name.
    """

    patch: Grid
    centres: Array
    projection: Projection | None = None
    pixel_noise: Array | None = None
    tile: Tile | None = None
    kept: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def plain(cls, patch: Grid) -> "CutOut":
        """Return the cut-out of a map without sky coordinates, taken to be equal-area."""
        return cls(patch, pixel_centres(patch))

    @property
    def points(self) -> Array:
        """Where the user's map samples the sky."""
        return self.projection.points if self.projection else self.centres

    def to_patch(self, values: Array) -> Array:
        """Return maps `[component, y, x]` from values at `points`, with Q and U on the plane."""
        return self.projection(values) if self.projection else self.on_pixel_axes(values)

    def on_pixel_axes(self, maps: Array) -> Array:
        """Return Stokes maps at `centres` with Q and U turned from the plane's axes."""
        return turned(maps, -axes_angle(self.centres))

    def resembles(self, other: "CutOut") -> bool:
        """Return whether simulations in these pixels can stand in for those of `other`."""
        if self.patch != other.patch:
            return False
        return np.allclose(self.centres, other.centres, rtol=0, atol=self.patch.pixel / 10)
