"""Where a tile lies in its survey, and which part of it counts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.sphere import Plane, angles_of, pixel_centres


@dataclass(frozen=True)
class Core:
    """The sky with `south` ≤ latitude < `north`, from the longitude `west` eastwards to `east`.

    All are in degrees, and longitudes lie from 0 to 360. Equal ones mean the whole circle.
    Neighbours have the very same number for their common edge, so no direction lies in both.
    """

    south: float = -91.0
    north: float = 91.0
    west: float = 0.0
    east: float = 0.0

    def holds(self, directions: Array) -> Array:
        """Return True for the directions `[3, ...]` that lie in it."""
        longitude, latitude = np.degrees(angles_of(directions))
        return self.holds_angles(longitude % 360, latitude)

    def holds_angles(self, longitude: Array, latitude: Array) -> Array:
        after, before = longitude >= self.west, longitude < self.east
        between = after & before if self.west < self.east else after | before
        return between & (latitude >= self.south) & (latitude < self.north)


@dataclass(frozen=True)
class Tile:
    """One tile of a survey.

    Attributes
    ----------
    number
        Its place among the survey's tiles.
    plane, core
        Its own plane, and the sky that it answers for.
    survey
        The plane about the middle of the footprint. Simulated skies have their pole there.
    """

    number: int
    plane: Plane
    core: Core
    survey: Plane

    def own_stream(self, rng: np.random.Generator) -> None:
        """Move `rng` on to numbers that no other tile gets.

        Its children stay the same. So all tiles share what they draw from `rng.spawn`.
        """
        assert isinstance(rng.bit_generator, np.random.PCG64)
        rng.bit_generator.advance((self.number + 1) << 96)


@lru_cache(4)
def core_on(tile: Tile, patch: Grid, grid: Grid) -> Array:
    """Return `[y, x]`, true in a `tile`'s core, on the `grid` that is its padded `patch`."""
    uneven = np.subtract(grid.shape, patch.shape)[::-1] % 2
    points = pixel_centres(grid) + uneven[:, None, None] * grid.pixel / 2
    return tile.core.holds(tile.plane.directions(points))
