"""From a FITS image's WCS to our grid: x along right ascension, y along declination."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.sky.grid import Array
from lensing_core.store.geometry import Geometry, pixel_directions, wcs_of

log = logging.getLogger(__name__)
WIDEST_DEG = 60.0
WIDE_DEG = 30.0
SQUARE_WITHIN = 0.02
PROJECTIONS = ("CAR", "TAN", "ZEA", "SIN", "ARC", "STG", "CEA", "MER", "SFL", "GLS")


def _steps(wcs: Any, x: float, y: float) -> Array:
    """Arcminutes `[axis, east and north]` per pixel, at this pixel."""
    h = 0.01
    here, *around = pixel_directions(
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
            "Cut it into smaller ones with data.patches."
        )
    if width > WIDE_DEG:
        log.warning(f"{path} is {width:.0f}° wide: expect flat-sky errors of several percent.")


def _check_edges(path: Path, wcs: Any, shape: tuple[int, ...], centre: Array) -> None:
    """Projections stretch pixels away from the centre."""
    edges = [_steps(wcs, x, y) for x in (0, shape[1] - 1) for y in (0, shape[0] - 1)]
    scale = np.abs(np.linalg.norm(edges, axis=2) / np.linalg.norm(centre, axis=1) - 1).max()
    if scale > 0.05:
        log.warning(f"{path}: pixel sides change by {scale:.0%} across the map, mimicking lensing.")


def celestial_wcs(path: Path, header: Any) -> Any | None:
    """Return the WCS of the sky in an image's header, or None if it has no sky coordinates."""
    try:
        wcs = wcs_of(header)
    except (ValueError, KeyError, MemoryError, RuntimeError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{path} has a WCS that cannot be used: {cause}") from None
    if not wcs.has_celestial:
        return None
    if {str(header.get(f"CTYPE{axis}")) for axis in (1, 2)} != set(wcs.wcs.ctype):
        raise InputError(f"{path}: the sky must be on FITS axes 1 and 2, and Stokes on axis 3.")
    return wcs


def read_geometry(path: Path, header: Any, shape: tuple[int, ...]) -> Geometry:
    """The geometry of an image `[y, x]`; an empty one if it has no sky coordinates."""
    if (wcs := celestial_wcs(path, header)) is None:
        return Geometry()
    if (projection := wcs.wcs.ctype[0][5:]) not in PROJECTIONS:
        raise InputError(f"{path} is in the {projection} projection. Reproject it to CAR or TAN.")
    nominal = np.linalg.norm(wcs.pixel_scale_matrix, axis=0)
    _check_width(path, (nominal * shape[::-1]).max())
    steps = _steps(wcs, (shape[1] - 1) / 2, (shape[0] - 1) / 2)
    sides = np.linalg.norm(steps, axis=1)
    if not abs(sides[0] / sides[1] - 1) <= SQUARE_WITHIN:
        raise InputError(
            f"{path}: pixels at the centre are {sides[0]:.3f}′ × {sides[1]:.3f}′ on the sky, but "
            "must be square. If it is a CAR map, give a grid and data.patches to project it."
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
