"""From a FITS image's WCS to our grid: x along right ascension, y along declination."""

import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.sphere import Plane

log = logging.getLogger(__name__)
UNSTATED_FRAME = "frame not stated by the input"
WIDEST_DEG = 60.0
WIDE_DEG = 30.0
SQUARE_WITHIN = 0.02
PROJECTIONS = ("CAR", "TAN", "ZEA", "SIN", "ARC", "STG", "CEA")
AXIS_NAMES = {
    "equatorial": ("RA", "DEC"),
    "galactic": ("GLON", "GLAT"),
    "ecliptic": ("ELON", "ELAT"),
}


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

    @property
    def is_reoriented(self) -> bool:
        return self.swapped or self.flip_x or self.flip_y

    @property
    def frame(self) -> str:
        """The coordinate frame, or "" if the map that this was cut from states none."""
        return "" if UNSTATED_FRAME in self.header else frame_of(_wcs(self.header))

    def _directions_at(self, shape: tuple[int, ...], y: Any, x: Any) -> Array:
        y = shape[0] - 1 - y if self.flip_y else y
        x = shape[1] - 1 - x if self.flip_x else x
        on_file = (y, x) if self.swapped else (x, y)
        return np.moveaxis(_directions(_wcs(self.header), *np.broadcast_arrays(*on_file)), -1, 0)

    def directions(self, shape: tuple[int, ...], shift: tuple[float, float] = (0, 0)) -> Array:
        """Return unit vectors `[3, y, x]` to the pixels of a map with this `shape` on our axes.

        `shift` moves them by parts of a pixel in y and x.
        """
        y, x = np.indices(shape, sparse=True)
        return self._directions_at(shape, y + shift[0], x + shift[1])

    def corners(self, shape: tuple[int, ...]) -> Array:
        """Return unit vectors `[3, 4]` to the outer corners, in order around the map."""
        y = np.array([0, 0, 1, 1]) * shape[0] - 0.5
        return self._directions_at(shape, y, np.array([0, 1, 1, 0]) * shape[1] - 0.5)

    def plane(self, shape: tuple[int, ...]) -> Plane:
        """Return the plane about the middle of the map, with its y axis along the map's."""
        y, x = (np.array(shape) - 1) / 2
        centre, above = self._directions_at(shape, np.array([y, y + 1]), x).T
        plane = Plane.facing(centre)
        if np.hypot(*centre[:2]) < 1e-9:  # at a pole, the longitude is that which y runs along
            along = np.sign(centre[2]) * (centre - above)
            return Plane(Plane.facing(along).longitude, plane.latitude)
        return plane


def frame_of(wcs: Any) -> str:
    """Return the coordinate frame of a WCS, or "" for one that we do not know."""
    name = wcs.wcs.lngtyp.strip()
    return next((frame for frame, axes in AXIS_NAMES.items() if axes[0] == name), "")


def patch_geometry(grid: Grid, longitude_deg: float, latitude_deg: float, frame: str) -> Geometry:
    """Return the WCS of a projected patch: ZEA about its centre, with east to the left."""
    from astropy.io import fits

    header, step = fits.Header(), grid.pixel_arcmin / 60
    names, centre = AXIS_NAMES[frame or "equatorial"], (longitude_deg % 360, latitude_deg)
    for i, (length, sign) in enumerate(zip(grid.shape[::-1], (-1, 1), strict=True)):
        header[f"CTYPE{i + 1}"] = f"{names[i]:-<4}-ZEA"
        header[f"CUNIT{i + 1}"] = "deg"
        header[f"CRVAL{i + 1}"] = float(centre[i])
        header[f"CRPIX{i + 1}"] = (length + 1) / 2
        header[f"CDELT{i + 1}"] = sign * step
    header["LONPOLE"] = 180.0  # north is up, even for a patch on the pole
    if not frame:
        header["WCSNAME"] = UNSTATED_FRAME
    return Geometry(header.tostring(), grid.pixel_arcmin, flip_x=True)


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
        wcs = _wcs(header)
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
