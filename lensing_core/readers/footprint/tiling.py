"""`data.patches: auto`: the tiles that cover a footprint at the least cost.

The footprint is cut into bands of latitude, and each band into pieces of longitude. Those are the
cores. A tile is the smallest upright rectangle that holds all data within a margin of its core.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from itertools import compress, count, pairwise
from typing import Any

import numpy as np

from lensing_core.compute.bars import with_progress
from lensing_core.config.schema import Config
from lensing_core.config.sections import TileSection
from lensing_core.config.values import MOST_PATCHES
from lensing_core.errors import InputError
from lensing_core.model.tiles.tile import Core
from lensing_core.readers.footprint.base import NoPixelsError
from lensing_core.readers.footprint.choice import read_footprint
from lensing_core.readers.footprint.extent import CELL_DEG2, Extent, extent_of
from lensing_core.readers.formats.recall import OF_A_PATCH, OF_FILES
from lensing_core.sky.grid import Array
from lensing_core.sky.seams import ample_gap_arcmin
from lensing_core.sky.sphere import Plane, angles_of

# The projection shears the corners of the widest tile by 1.3%, which is under half of what lensing
# does. Beyond so many pixels a side, a fit costs more per pixel than a wider tile saves in margin.
WIDEST_DEG, NARROWEST_DEG, MOST_PIXELS = 26.0, 12.0, 640
MARGIN_DEG, MARGINS_PER_SIDE = 2.0, 6  # E leaks into B for about this far from an edge
SLACK_DEG = math.sqrt(CELL_DEG2)  # data may lie this far from the centre of any cell that has some
LEAST_SIDE_DEG = 2.0
FEW_PIXELS = 1000  # with more in its core, a tile is sure to keep some
FURTHER_BANDS = 3  # tried, beyond the fewest that could do


@dataclass(frozen=True)
class Tiling:
    """The `tiles`, their margin, and the area with data that none of them answers for."""

    tiles: Sequence[TileSection]
    margin_deg: float
    left_out_deg2: float

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"tiles": [tile.model_dump() for tile in self.tiles]}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Tiling":
        tiles = [TileSection(**tile) for tile in content["tiles"]]
        return cls(tiles, content["margin_deg"], content["left_out_deg2"])

    def describe(self) -> str:
        """Return the tiles and what they leave out, in words."""
        sides = [side for tile in self.tiles for side in tile.sides_deg]
        text = (
            f"{len(self.tiles)} tile{'s' * (len(self.tiles) > 1)} with sides of {min(sides):.0f}° "
            f"to {max(sides):.0f}°, and a margin of {self.margin_deg:.2g}°."
        )
        if self.left_out_deg2:
            text += (
                f" Left out: {self.left_out_deg2:.3g} deg² of slivers, small islands, or sky that "
                "not every channel has."
            )
        return text


@dataclass(frozen=True)
class _Box:
    """The rectangle about a `core`. `sides` are its height and width in degrees."""

    core: Core
    plane: Plane
    sides: tuple[float, float]

    def holds(self, directions: Array) -> Array:
        reach = np.abs(np.degrees(self.plane.points(directions)))[::-1]
        return self.core.holds(directions) & np.all(self.sides > 2 * reach.T, axis=1)


def _cost(boxes: Sequence[_Box]) -> float:
    """The area that is fitted, padding included."""
    return sum(
        math.prod(side + ample_gap_arcmin(60 * max(box.sides)) / 60 for side in box.sides)
        for box in boxes
    )


def _runs(values: Array, gap: float) -> list[tuple[float, float]]:
    """The first and last value of each stretch of sorted values that has no such `gap`."""
    pieces = np.split(values, np.flatnonzero(np.diff(values) > gap) + 1)
    return [(piece[0], piece[-1]) for piece in pieces]


class _Tiler:
    """Cuts the cells of an `extent` into boxes of at most `side` with a `margin`, in degrees."""

    def __init__(self, extent: Extent, side: float, margin: float) -> None:
        self._directions, self._neighbours = extent.fit, extent.neighbours
        self._side, self._margin = side, margin
        longitude, self._latitude = np.degrees(angles_of(extent.fit))
        self._longitude, self._southwards = longitude % 360, -self._latitude
        self.cells_in = lru_cache(64)(self._cells_in)

    def _cells_in(self, core: Core) -> Array:
        ends = [-core.north - SLACK_DEG, -core.south + SLACK_DEG]
        first, last = np.searchsorted(self._southwards, ends)
        angles = self._longitude[first:last], self._latitude[first:last]
        return first + np.flatnonzero(core.holds_angles(*angles))

    def _rim(self, cells: Array) -> tuple[Array, Array]:
        """The directions of the outermost of some `cells`, and True for each of those cells."""
        is_inside = np.zeros(len(self._latitude) + 1, bool)  # the last serves a missing neighbour
        is_inside[cells] = True
        is_outermost = ~is_inside[self._neighbours[cells]].all(axis=1)
        return self._directions[:, cells[is_outermost]], is_inside

    def _outline(self, cells: Array, plane: Plane) -> Array | None:
        """The rim of `cells` on a `plane` and the margin around it, unless the rim is too wide."""
        from scipy.spatial import KDTree

        (rim, is_inside), centre = self._rim(cells), plane.axes[2]
        if np.degrees(np.ptp(plane.points(rim), axis=1)).max() > self._side + SLACK_DEG:
            return None
        latitude, margin = self._latitude[cells], math.radians(self._margin)
        ends = [-latitude.max() - self._margin, -latitude.min() + self._margin]
        band = slice(*np.searchsorted(self._southwards, ends))
        radius = math.acos(min((centre @ rim).min(), 1)) + 1.01 * margin
        is_close = centre @ self._directions[:, band] > math.cos(min(radius, math.pi))
        others = self._directions[:, band][:, is_close & ~is_inside[band]]
        distance = KDTree(rim.T, leafsize=32, balanced_tree=False).query(
            others.T, distance_upper_bound=margin
        )[0]
        return np.hstack([rim, others[:, np.isfinite(distance)]])

    def _box(self, core: Core) -> _Box | None:
        """None if it would be too large."""
        in_core = self._directions[:, self.cells_in(core)]
        plane = Plane.facing(in_core.sum(axis=1))
        if (plane.axes[2] @ in_core).min() < math.cos(math.radians(self._side * math.sqrt(2))):
            return None
        if (needed := self._outline(self.cells_in(core), plane)) is None:
            return None
        for _ in range(2):
            points = plane.points(needed)
            plane = Plane.facing(plane.directions((points.max(axis=1) + points.min(axis=1)) / 2))
        width, height = 2 * (np.degrees(np.abs(plane.points(needed)).max(axis=1)) + SLACK_DEG)
        sides = max(height, LEAST_SIDE_DEG), max(width, LEAST_SIDE_DEG)
        return _Box(core, plane, sides) if max(sides) <= self._side else None

    def _pieces(self, arc: Core, first: float, last: float) -> list[_Box] | None:
        """The fewest equal pieces of an `arc` whose data run between these longitudes."""
        widest = math.cos(math.radians(np.abs(self._latitude[self.cells_in(arc)]).min()))
        for pieces in range(1, 3 * math.ceil((last - first) * widest / self._side) + 3):
            edges = [arc.west, *np.linspace(first, last, pieces + 1)[1:-1] % 360, arc.east]
            cores = [replace(arc, west=west, east=east) for west, east in pairwise(edges)]
            boxes = []
            for core in (core for core in cores if len(self.cells_in(core))):
                if not (box := self._box(core)):
                    break
                boxes.append(box)
            else:
                return boxes
        return None

    def _band(self, band: Core) -> list[_Box] | None:
        if not len(inside := self.cells_in(band)):
            return []
        if whole := self._box(band):
            return [whole]
        values = np.sort(self._longitude[inside])
        gaps = np.diff(values, append=values[0] + 360)
        start = np.argmax(gaps) + 1
        values = np.concatenate([values[start:], values[:start] + 360])
        widest = math.cos(math.radians(np.abs(self._latitude[inside]).min()))
        runs = _runs(values, 2 * self._margin / widest)
        between = [(one[1] + other[0]) / 2 % 360 for one, other in pairwise(runs)]
        behind = (values[-1] + values[0] + 360) / 2 % 360
        boxes = []
        for (west, east), run in zip(pairwise([behind, *between, behind]), runs, strict=True):
            if not (pieces := self._pieces(replace(band, west=west, east=east), *run)):
                return None
            boxes += pieces
        return boxes

    def _edges(self, low: float, high: float, bands: int) -> Iterator[list[float]]:
        """Ways to cut latitudes into equal bands: as they are, or beside a cap on each pole."""
        yield list(np.linspace(low, high, bands + 1)[1:-1])
        rim = 90 - (self._side / 2 - self._margin - 2 * SLACK_DEG)
        start, stop = max(low, -rim), min(high, rim)
        if start < stop and (start, stop) != (low, high):
            yield [edge for edge in np.linspace(start, stop, bands + 1) if low < edge < high]

    def _bands(self, edges: list[float]) -> list[_Box] | None:
        """None if any band between these latitudes is too wide."""
        boxes = []
        for south, north in with_progress("Placing tiles in bands", list(pairwise(edges))):
            if (more := self._band(Core(south, north))) is None:
                return None
            boxes += more
        return boxes

    def _belt(self, belt: Core, low: float, high: float) -> list[_Box]:
        """The cheapest tiles for a `belt` whose data run between these latitudes."""
        fewest = max(1, math.floor((high - low) / self._side))
        found: list[list[_Box]] = []
        for bands in count(fewest):
            for edges in self._edges(low, high, bands):
                found += filter(None, [self._bands([belt.south, *edges, belt.north])])
            if len(found) >= FURTHER_BANDS or (found and len(found[0]) == 1):
                break
        return min(found, key=_cost)

    def boxes(self) -> list[_Box]:
        runs = _runs(np.sort(self._latitude), 2 * self._margin)
        edges = [Core.south, *((a[1] + b[0]) / 2 for a, b in pairwise(runs)), Core.north]
        belts = (Core(south, north) for south, north in pairwise(edges))
        return [
            box for belt, run in zip(belts, runs, strict=True) for box in self._belt(belt, *run)
        ]


def _largest_side(config: Config) -> float:
    """In degrees: that of `grid.shape`, or else what the projection and the cost allow."""
    grids = [channel.grid for channel in config.each_channel().values() if channel.grid]
    if stated := [min(grid.shape) * grid.pixel_arcmin / 60 for grid in grids if grid.shape]:
        if min(stated) < 2 * LEAST_SIDE_DEG:
            raise InputError(
                f"grid.shape allows tiles of only {min(stated):.2g}°, and the least is "
                f"{2 * LEAST_SIDE_DEG:g}°. Leave it out, and they will choose their own size."
            )
        return min(stated)
    finest = min(grid.pixel_arcmin for grid in grids) / 60
    return float(np.clip(MOST_PIXELS * finest, NARROWEST_DEG, WIDEST_DEG))


def _degrees(plane: Plane) -> tuple[float, float]:
    return round(math.degrees(plane.longitude) % 360, 6), round(math.degrees(plane.latitude), 6)


def _section(box: _Box, number: int, middle: Plane) -> TileSection:
    return TileSection(
        ra_deg=_degrees(box.plane)[0],
        dec_deg=_degrees(box.plane)[1],
        number=number,
        sides_deg=(round(box.sides[0], 3), round(box.sides[1], 3)),
        core_deg=tuple(asdict(box.core).values()),
        survey_deg=_degrees(middle),
    )


@OF_A_PATCH.kept()
def _keeps_pixels(config: Config, tile: TileSection, area_deg2: float) -> bool:
    """Pixels next to a blank are masked, so a coarse map may leave nothing of a ragged tile."""
    for channel in config.with_tiles([tile]).each_patch()[0].each_channel().values():
        if channel.grid and area_deg2 < FEW_PIXELS * (channel.grid.pixel_arcmin / 60) ** 2:
            try:
                _ = read_footprint(channel, memory_share=0).mask
            except NoPixelsError:
                return False
    return True


def _check_count(tiles: float, side: float) -> None:
    if tiles > MOST_PATCHES:
        raise InputError(
            f"grid.shape: this footprint needs more than {MOST_PATCHES} tiles of {side:.2g}°. "
            "Leave the shape out, or raise it."
        )


@OF_FILES.kept()
def tiling_of(config: Config, extent: Extent | None = None) -> Tiling:
    """Return the tiles for all that a `config`'s maps and masks hold, which is their `extent`."""
    side, extent = _largest_side(config), extent or extent_of(config)
    margin = min(MARGIN_DEG, side / MARGINS_PER_SIDE)
    _check_count(extent.fit.shape[1] * CELL_DEG2 / (side - 2 * margin) ** 2, side)  # the fewest
    tiler, middle = _Tiler(extent, side, margin), Plane.facing(extent.fit.sum(axis=1))
    _check_count(len(boxes := tiler.boxes()), side)
    areas = [len(tiler.cells_in(box.core)) * CELL_DEG2 for box in boxes]
    is_kept = [
        _keeps_pixels(config, _section(box, 0, middle), area)
        for box, area in zip(boxes, areas, strict=True)
    ]
    if not (boxes := list(compress(boxes, is_kept))):
        raise InputError("mask: no pixel is left. The footprint is too ragged for such pixels.")
    tiles = [_section(box, number, middle) for number, box in enumerate(boxes)]
    is_taken_in = np.any([box.holds(extent.left) for box in boxes], axis=0)
    emptied = sum(area for area, kept in zip(areas, is_kept, strict=True) if not kept)
    return Tiling(tiles, margin, float(np.count_nonzero(~is_taken_in) * CELL_DEG2 + emptied))
