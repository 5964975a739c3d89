"""One picture of a whole footprint, from maps of the sphere or of its tiles."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from lensing_core.campaign.patches import Patch
from lensing_core.readers.footprint.projected import tile_of
from lensing_core.sky.grid import Array
from lensing_core.sky.sphere import Plane, angles_of, directions_of

PIXELS = 500  # along the longer side
GRID_STEPS_DEG = (2, 5, 10, 15, 30, 60)


class Chart:
    """An equal-area picture on a `plane`, with east to the left, that holds these `directions`.

    Attributes
    ----------
    directions, is_sky
        Of its own pixels, `[3, y, x]`; and True for those that lie on the sphere.
    """

    def __init__(self, plane: Plane, directions: Array) -> None:
        self._plane, points = plane, plane.points(directions)
        low, high = points.min(axis=1), points.max(axis=1)
        step = (high - low).max() / PIXELS
        self._x, self._y = (np.arange(*ends, step) for ends in zip(low, high, strict=True))
        places = np.stack(np.meshgrid(self._x, self._y))
        self.is_sky = np.hypot(*places) < 1.99
        self.directions = self._plane.directions(places * self.is_sky)

    @classmethod
    def around(cls, directions: Array) -> "Chart":
        """Return the chart about the middle of some `directions`."""
        return Chart(Plane.facing(directions.sum(axis=1) + 1e-3), directions)

    def picture_of(self, values: Array) -> Array:
        """Return the picture that has these `values` where it `is_sky`, and NaN elsewhere."""
        out = np.full(self.is_sky.shape, np.nan)
        out[self.is_sky] = values
        return out

    def place_of(self, picture: Array) -> tuple[float, float]:
        """Return x and y on the axes, for the middle of the true pixels of a `picture`."""
        rows, columns = np.nonzero(picture)
        return float(np.degrees(self._x[columns].mean())), float(np.degrees(self._y[rows].mean()))

    def _graticule(self, axes: Any) -> None:
        longitude, latitude = np.degrees(angles_of(self.directions))
        x, y = np.degrees(self._x), np.degrees(self._y)
        middle = np.degrees(self._plane.longitude)
        east = np.ma.masked_outside((longitude - middle + 180) % 360 - 180, -170, 170) + middle
        east = np.ma.masked_where(np.abs(latitude) > 86, east)
        for angles, wraps in ((east, True), (np.ma.asarray(latitude), False)):
            angles = np.ma.masked_where(~self.is_sky, angles)
            step = next((s for s in GRID_STEPS_DEG if np.ma.ptp(angles) < 6 * s), 60)
            levels = step * np.arange(np.ceil(angles.min() / step), angles.max() / step)
            lines = axes.contour(x, y, angles, levels, colors="0.3", linewidths=0.3, linestyles="-")
            names = {level: f"{level % 360 if wraps else level:g}°" for level in levels}
            axes.clabel(lines, fmt=names, fontsize=7)

    def show(self, axes: Any, picture: Array, limit: float, title: str) -> Any:
        """Draw a picture with lines of longitude and latitude, and return its image."""
        extent = np.degrees([self._x[0], self._x[-1], self._y[0], self._y[-1]])
        image = axes.imshow(
            picture, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        self._graticule(axes)
        axes.set(title=title, xticks=[], yticks=[], facecolor="0.75", xlim=extent[1::-1])
        return image


class Atlas(Chart):
    """The chart about the middle of these `patches`, which are tiles."""

    def __init__(self, patches: Sequence[Patch]) -> None:
        self._patches = patches
        self._tiles = [tile_of(tile) for patch in patches if (tile := patch.config.tile)]
        corners = np.radians([corner for patch in patches for corner in patch.place["corners"]])
        super().__init__(self._tiles[0].survey, directions_of(*corners.T))

    def _lookups(self) -> Iterator[tuple[Patch, Array, Array, Array]]:
        """Each tile, the picture's pixels in its core, and their rows and columns in the tile."""
        for patch, tile in zip(self._patches, self._tiles, strict=True):
            inside = tile.core.holds(self.directions) & self.is_sky
            inside &= np.tensordot(tile.plane.axes[2], self.directions, 1) > 0
            shape = np.array(patch.grid.shape)[:, None]
            points = tile.plane.points(self.directions[:, inside])[::-1]
            places = np.floor(points / patch.grid.pixel + shape / 2).astype(int)
            on_it = np.all((places >= 0) & (places < shape), axis=0)
            inside[inside] = on_it
            rows, columns = places[:, on_it]
            yield patch, inside, rows, columns

    def stitched(self, map_of: Callable[[Patch], Array]) -> Array:
        """Return the picture, given what makes each tile's map on its grid; NaN elsewhere."""
        out = np.full(self.is_sky.shape, np.nan)
        for patch, inside, rows, columns in self._lookups():
            out[inside] = map_of(patch)[rows, columns]
        return out
