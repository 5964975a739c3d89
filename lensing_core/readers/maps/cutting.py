"""Cutting one patch out of a HEALPix or CAR map."""

import logging
import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.config.sections import PatchSection, TileSection
from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.formats.recall import OF_A_PATCH
from lensing_core.readers.formats.wcs import WIDE_DEG
from lensing_core.readers.formats.wide import SkyImage, WideMap, frame_in_use, open_wide
from lensing_core.readers.maps.components import Reading, converted
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.projection import box_around
from lensing_core.sky.sphere import Plane, turned
from lensing_core.store.geometry import Geometry, patch_geometry

log = logging.getLogger(__name__)
WIDEST_PATCH_DEG = 40.0  # the projection then shears its corners by 3%, as much as lensing does
# Without ell_max every mode counts, out to the corners of the ℓ plane. 0.3% may be unresolved.
CORNER_SHARE = 0.96


@dataclass(frozen=True, eq=False)
class Cutting:
    """The pixels of a wide map around one patch, before they are projected.

    Attributes
    ----------
    grid, geometry
        The patch's own pixels, and their WCS.
    directions, points, areas
        Of the wide map's pixels: on the sphere, on the patch's plane, and in steradians.
    north
        The angle that turns their Q and U from the meridians to the plane's axes.
    values
        `[component, pixel]` in µK, COSMO, with Q and U on the plane's axes; NaN where blank.
    ell_limit, window
        The highest ℓ that those pixels resolve, and how they smooth the sky.
    plane, reading
        The patch's plane, and the unit and polarization convention that the file had.
    """

    path: Path
    grid: Grid
    geometry: Geometry
    directions: Array
    points: Array
    areas: Array
    north: Array
    values: Array
    ell_limit: float
    window: PixelWindow
    plane: Plane
    reading: Reading


def name_of(patch: PatchSection) -> str:
    kind = f"tile {patch.number}" if isinstance(patch, TileSection) else "the patch"
    return f"{kind} at ({patch.ra_deg:g}°, {patch.dec_deg:g}°)"


def _check_width(grid: Grid) -> None:
    width = max(grid.shape) * grid.pixel_arcmin / 60
    if width > WIDEST_PATCH_DEG:
        raise InputError(
            f"grid: a patch that is {width:.0f}° wide is too wide for a flat sky (at most "
            f"{WIDEST_PATCH_DEG:.0f}°). List several smaller ones in data.patches."
        )
    if width > WIDE_DEG:
        log.warning(f"grid: a patch is {width:.0f}° wide: expect flat-sky errors of a few percent.")


def _check_resolution(wide: WideMap, limit: float, grid: Grid, config: Config) -> None:
    corner = CORNER_SHARE * math.sqrt(2) * grid.nyquist
    needed = min(config.highest_ell or corner, corner)
    if needed <= limit:
        return
    remedy = f"Lower instrument.ell_max to {math.floor(limit)}, or use a finer map."
    raise InputError(
        f"{wide.contents.path} is too coarse: with {wide.describe()} it resolves "
        f"ℓ < {math.floor(limit)}, but the data are used up to ℓ = {needed:.0f}. {remedy}"
    )


def radius_of(grid: Grid) -> float:
    """The angle from the middle of a grid to its corners."""
    return 2 * math.asin(min(1.0, math.hypot(*grid.shape) * grid.pixel / 4))


def _pixels_in(wide: WideMap, plane: Plane, box: Grid) -> tuple[Array, Array, Array]:
    """Their directions, points and north."""
    directions = wide.pixels_near(plane, radius_of(box))
    points = plane.points(directions)
    inside = np.all(np.abs(points[::-1].T) < np.array(box.shape) * box.pixel / 2, axis=1)
    return directions[:, inside], points[:, inside], plane.north(points[:, inside])


def cut_patch(path: Path, patch: PatchSection, config: Config) -> Cutting:
    """Read the pixels of the wide map in `path` that one `patch` of a `config` needs."""
    assert config.grid
    grid = config.grid.as_grid()
    _check_width(grid)
    plane = Plane.at_degrees(patch.ra_deg, patch.dec_deg)
    with open_wide(path, "map", config.fields) as wide:
        frame = frame_in_use(wide, config.data.frame, "data.frame")
        if isinstance(wide, SkyImage):
            wide.require_car()
        limit = wide.ell_limit(plane, radius_of(grid))
        _check_resolution(wide, limit, grid, config)
        box = box_around(grid, limit)
        find = partial(_pixels_in, wide, plane, box)
        directions, points, turn = OF_A_PATCH.once((repr(wide.pixels()), plane, box), find)
        values = converted(wide.contents, wide.values_at(directions), config, has_header=True)
        if not frame:
            log.info(f"{path} states no COORDSYS, so exports call it equatorial. Set data.frame.")
        if not np.isfinite(values).all(axis=0).any():
            raise InputError(
                f"data.patches: {name_of(patch)} is off the map: {path} has no data there. Centres "
                f"are in the map's own frame, which is {frame or 'not stated'}."
            )
        return Cutting(
            path=path,
            grid=grid,
            geometry=patch_geometry(grid, patch.ra_deg, patch.dec_deg, frame),
            directions=directions,
            points=points,
            areas=wide.areas_at(directions),
            north=turn,
            values=turned(values, turn),
            ell_limit=limit,
            window=wide.window(plane),
            plane=plane,
            reading=Reading.of(wide.contents, config),
        )
