"""From a FITS image's WCS to our grid: x along right ascension, y along declination."""

import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
WIDEST_DEG = 60.0
WIDE_DEG = 30.0
SQUARE_WITHIN = 0.02
PROJECTIONS = ("CAR", "TAN", "ZEA", "SIN", "ARC", "STG", "CEA")


@dataclass(frozen=True)
class Geometry:
    """`header` holds the file's WCS cards. The other fields say how its axes differ from ours."""

    header: str = ""
    pixel_arcmin: float | None = None
    swapped: bool = False
    flip_x: bool = False
    flip_y: bool = False

    def _flipped(self, maps: Array) -> Array:
        return maps[..., :: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]

    def from_file(self, maps: Array) -> Array:
        return self._flipped(maps.swapaxes(-1, -2) if self.swapped else maps)

    def to_file(self, maps: Array) -> Array:
        return self._flipped(maps).swapaxes(-1, -2) if self.swapped else self._flipped(maps)

    def corners(self, shape: tuple[int, ...]) -> Array:
        """Unit vectors to the corner pixels of a map that has this `shape` on our axes."""
        rows, columns = np.indices(shape[::-1] if self.swapped else shape, sparse=True)
        y, x = (self.from_file(a)[[0, -1]][:, [0, -1]] for a in np.broadcast_arrays(rows, columns))
        return _directions(_wcs(self.header), x.ravel(), y.ravel())


def _wcs(header: Any) -> Any:
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings(action="ignore"):
        return WCS(fits.Header.fromstring(header) if isinstance(header, str) else header).celestial


def _directions(wcs: Any, x: Any, y: Any) -> Array:
    world = np.radians(wcs.wcs_pix2world(x, y, 0))
    lon, lat = world[wcs.wcs.lng], world[wcs.wcs.lat]
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _steps(wcs: Any, x: float, y: float) -> Array:
    """Arcminutes `[axis, east and north]` per pixel, at this pixel."""
    h = 0.01
    here, *around = _directions(
        wcs, x + h * np.array([0, 1, -1, 0, 0]), y + h * np.array([0, 0, 0, 1, -1])
    )
    east = np.cross([0, 0, 1], here)
    east /= max(np.linalg.norm(east), 1e-300)
    moves = np.array([around[0] - around[1], around[2] - around[3]]) / (2 * h)
    return 60 * np.degrees(moves @ np.array([east, np.cross(here, east)]).T)


def _check_width(path: Path, width: float) -> None:
    if not width <= WIDEST_DEG:
        raise InputError(
            f"{path} is {width:.0f}° wide, too wide for a flat sky (at most {WIDEST_DEG:.0f}°). "
            "Cut it into smaller patches."
        )
    if width > WIDE_DEG:
        log.warning(f"{path} is {width:.0f}° wide: expect flat-sky errors of several percent.")


def _check_edges(path: Path, wcs: Any, shape: tuple[int, ...], centre: Array) -> None:
    """Projections stretch and turn pixels away from the centre."""
    edges = [_steps(wcs, x, y) for x in (0, shape[1] - 1) for y in (0, shape[0] - 1)]
    scale = np.abs(np.linalg.norm(edges, axis=2) / np.linalg.norm(centre, axis=1) - 1).max()
    turn = np.degrees(np.arctan2(np.abs(edges).min(axis=2), np.abs(edges).max(axis=2))).max()
    if scale > 0.05:
        log.warning(f"{path}: pixel sides change by {scale:.0%} across the map, mimicking lensing.")
    if turn > 1:
        log.warning(
            f"{path}: north turns by {turn:.1f}° towards the corners. Q and U are taken to refer "
            "to the pixel axes; if they refer to the local meridian, rotate them first."
        )


def read_geometry(path: Path, header: Any, shape: tuple[int, ...]) -> Geometry:
    """The geometry of an image `[y, x]`; an empty one if it has no sky coordinates."""
    try:
        wcs = _wcs(header)
    except (ValueError, KeyError, MemoryError, RuntimeError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{path} has a WCS that cannot be used: {cause}") from None
    if not wcs.has_celestial:
        return Geometry()
    if {str(header.get(f"CTYPE{axis}")) for axis in (1, 2)} != set(wcs.wcs.ctype):
        raise InputError(f"{path}: the sky must be on FITS axes 1 and 2, and Stokes on axis 3.")
    if (projection := wcs.wcs.ctype[0][5:]) not in PROJECTIONS:
        raise InputError(f"{path} is in the {projection} projection. Reproject it to CAR or TAN.")
    nominal = np.linalg.norm(wcs.pixel_scale_matrix, axis=0)
    _check_width(path, (nominal * shape[::-1]).max())
    steps = _steps(wcs, (shape[1] - 1) / 2, (shape[0] - 1) / 2)
    sides = np.linalg.norm(steps, axis=1)
    if not abs(sides[0] / sides[1] - 1) <= SQUARE_WITHIN:
        raise InputError(
            f"{path}: pixels at the centre are {sides[0]:.3f}′ × {sides[1]:.3f}′ on the sky, but "
            "must be square. Reproject the map around its own centre."
        )
    swapped = bool(abs(steps[0, 1]) > abs(steps[0, 0]))
    aligned = steps[::-1] if swapped else steps
    if not max(abs(aligned[0, 1]), abs(aligned[1, 0])) < 0.01 * sides.min():
        raise InputError(
            f"{path} is rotated: north at its centre is not along a pixel axis, so the frame of "
            "Q and U is unclear. Reproject it with north up."
        )
    _check_edges(path, wcs, shape, steps)
    pixel = float(f"{np.sqrt(sides.prod()):.7g}")
    flip_x, flip_y = (bool(step < 0) for step in np.diag(aligned))
    return Geometry(wcs.to_header().tostring(), pixel, swapped, flip_x, flip_y)
