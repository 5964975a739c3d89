"""Between the sphere and the plane of a patch, by Lambert's equal-area projection (ZEA).

Directions are unit vectors `[3, ...]`. Points are `[x and y, ...]` in radians from the patch's
centre, with x to the east and y to the north. On the sphere, the plane's axes are those of the
centre, carried outwards along great circles.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.sky.grid import Array, Grid


def directions_of(longitude: Array | float, latitude: Array | float) -> Array:
    """Return the unit vectors `[3, ...]` at a `longitude` and `latitude` in radians."""
    parts = (
        np.cos(latitude) * np.cos(longitude),
        np.cos(latitude) * np.sin(longitude),
        np.sin(latitude),
    )
    return np.stack(np.broadcast_arrays(*parts))


def angles_of(directions: Array) -> tuple[Array, Array]:
    """Return the longitude and latitude of `directions` `[3, ...]`, in radians."""
    x, y, z = directions
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def flatten(local: Array) -> Array:
    """Return the points of directions whose components are east, north and towards the centre."""
    return local[:2] * np.sqrt(2 / (1 + local[2]))


def unflatten(points: Array) -> Array:
    """Return the directions of `points` `[x and y, ...]`: the inverse of `flatten`."""
    squared, out = points[0] ** 2 + points[1] ** 2, np.empty((3, *np.shape(points)[1:]))
    np.multiply(points, np.sqrt(1 - squared / 4), out=out[:2])
    out[2] = 1 - squared / 2
    return out


def carried_axes(local: Array) -> Array:
    """Return the plane's x and y axes at these local directions, as `[axis, 3, ...]`."""
    halfway = np.stack([local[0], local[1], local[2] + 1]) / (local[2] + 1)
    axes = -local[:2, None] * halfway
    axes[0, 0] += 1
    axes[1, 1] += 1
    return axes


def pixel_centres(grid: Grid) -> Array:
    """Return the points `[x and y, y, x]` of a grid whose middle is the patch's centre."""
    y, x = ((np.arange(n) - (n - 1) / 2) * grid.pixel for n in grid.shape)
    return np.stack(np.meshgrid(x, y))


def corner_distance(grid: Grid) -> float:
    """Return how far a `grid`'s farthest pixel lies from its middle, on the plane."""
    y, x = ((n - 1) / 2 * grid.pixel for n in grid.shape)
    return float(np.hypot(x, y))


def turned(maps: Array, angle: Array | float) -> Array:
    """Return Stokes maps `[component, ...]` with Q + iU multiplied by exp(2i `angle`)."""
    if len(maps) == 1:
        return maps
    polarization = (maps[-2] + 1j * maps[-1]) * np.exp(2j * angle)
    return np.concatenate([maps[:-2], [polarization.real, polarization.imag]])


@dataclass(frozen=True)
class Plane:
    """The plane of the patch that is centred on this longitude and latitude, in radians."""

    longitude: float
    latitude: float

    @classmethod
    def at_degrees(cls, longitude: float, latitude: float) -> "Plane":
        return cls(float(np.radians(longitude % 360)), float(np.radians(latitude)))

    @classmethod
    def facing(cls, direction: Array) -> "Plane":
        """Return the plane whose centre lies along a vector of any length."""
        return cls(*(float(angle) for angle in angles_of(direction)))

    @cached_property
    def axes(self) -> Array:
        """The directions of east, north and the centre, as rows."""
        centre = directions_of(self.longitude, self.latitude)
        east = directions_of(self.longitude + np.pi / 2, 0.0)
        return np.array([east, np.cross(centre, east), centre])

    def points(self, directions: Array) -> Array:
        """Return where directions fall on the plane."""
        return flatten(np.tensordot(self.axes, directions, 1))

    def directions(self, points: Array) -> Array:
        """The inverse of `points`."""
        return np.tensordot(self.axes.T, unflatten(points), 1)

    def north(self, points: Array) -> Array:
        """Return the angle from the y axis to the local north, counted from x towards y.

        `turned` by this angle takes Q and U from the meridians to the plane's axes.
        """
        along_x, along_y = np.tensordot(self.axes[:, 2], carried_axes(unflatten(points)), (0, 1))
        return np.arctan2(-along_x, along_y)


def axes_angle(points: Array) -> Array:
    """Return the angle from the plane's axes to those of pixels at `points` `[x and y, y, x]`."""
    (x_by_row, y_by_row), (x_by_column, y_by_column) = np.gradient(points, axis=(1, 2))
    return np.arctan2(y_by_column - x_by_row, x_by_column + y_by_row)
