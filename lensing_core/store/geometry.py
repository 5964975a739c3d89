"""Where a map lies on the sky. Each result stores this, so that it goes back out on that WCS."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.sphere import Plane, angles_of, axes_angle, directions_of

UNSTATED_FRAME = "frame not stated by the input"
CYLINDRICAL = ("CAR", "CEA", "MER")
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
        return "" if UNSTATED_FRAME in self.header else frame_of(wcs_of(self.header))

    def _directions_at(self, shape: tuple[int, ...], y: Any, x: Any) -> Array:
        y = shape[0] - 1 - y if self.flip_y else y
        x = shape[1] - 1 - x if self.flip_x else x
        on_file = (y, x) if self.swapped else (x, y)
        return np.moveaxis(
            pixel_directions(wcs_of(self.header), *np.broadcast_arrays(*on_file)), -1, 0
        )

    def directions(self, shape: tuple[int, ...], shift: tuple[float, float] = (0, 0)) -> Array:
        """Return unit vectors `[3, y, x]` to the pixels of a map with this `shape` on our axes.

        `shift` moves them by parts of a pixel in y and x.
        """
        y, x = np.indices(shape, sparse=True)
        return self._directions_at(shape, y + shift[0], x + shift[1])

    def offsets(self, shape: tuple[int, ...], directions: Array) -> Array:
        """The inverse of `directions`: `[x and y, n]` in pixels from the middle of the map."""
        middle = (np.array(shape if self.swapped else shape[::-1]) - 1) / 2
        wcs, world = centred_at(wcs_of(self.header), *middle), np.degrees(angles_of(directions))
        on_file = wcs.wcs_world2pix(*world[:: 1 if wcs.wcs.lng == 0 else -1], 0) - middle[:, None]
        signs = np.where([[self.flip_x], [self.flip_y]], -1, 1)
        return signs * (on_file[::-1] if self.swapped else on_file)

    def corners(self, shape: tuple[int, ...]) -> Array:
        """Return unit vectors `[3, 4]` to the outer corners, in order around the map."""
        y = np.array([0, 0, 1, 1]) * shape[0] - 0.5
        return self._directions_at(shape, y, np.array([0, 1, 1, 0]) * shape[1] - 0.5)

    def north(self, shape: tuple[int, ...]) -> Array:
        """Return the angles that turn Q and U from the meridians to the axes of each pixel."""
        plane = self.plane(shape)
        points = plane.points(self.directions(shape))
        return plane.north(points) - axes_angle(points)

    @lru_cache(16)  # noqa: B019, since a geometry is only a few lines of text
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
    """Return the coordinate frame of a `wcs`, or "" for one that we do not know."""
    name = wcs.wcs.lngtyp.strip()
    return next((frame for frame, axes in AXIS_NAMES.items() if axes[0] == name), "")


@lru_cache(16)
def patch_geometry(grid: Grid, longitude_deg: float, latitude_deg: float, frame: str) -> Geometry:
    """Return the WCS of a projected `grid`: ZEA about its centre, with east to the left.

    The centre is at `longitude_deg` and `latitude_deg` in this `frame`.
    """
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


def wcs_of(header: Any) -> Any:
    """Return the celestial WCS in a FITS `header`. That of a text is shared: do not change it."""
    from astropy.wcs import WCS

    if isinstance(header, str):
        return _parsed(header)
    with warnings.catch_warnings(action="ignore"):
        return WCS(header).celestial


@lru_cache(16)
def _parsed(text: str) -> Any:
    from astropy.io import fits

    return wcs_of(fits.Header.fromstring(text))


def centred_at(wcs: Any, x: float, y: float) -> Any:
    """Return a cylindrical WCS with its reference meridian moved to this pixel; others as they are.

    A WCS is undefined beyond 180° from that meridian, and pixell leaves it at RA = 0 in any stamp.
    The pixel is (`x`, `y`) of the `wcs`.
    """
    cards, axis = wcs.wcs, wcs.wcs.lng
    if cards.ctype[axis][5:] not in CYLINDRICAL or cards.crval[cards.lat]:
        return wcs
    shift = (x, y)[axis] + 1 - cards.crpix[axis]
    moved = wcs.deepcopy()
    moved.wcs.crpix[axis] += shift
    moved.wcs.crval[axis] = (cards.crval[axis] + shift * wcs.pixel_scale_matrix[axis, axis]) % 360
    moved.wcs.set()
    return moved


def _is_on_its_plane(wcs: Any) -> bool:
    """Whether it is the projection of a `Plane`, with north up."""
    cards = wcs.wcs
    is_plain = cards.lng == 0 and cards.lonpole == 180 and not cards.get_pv()
    return is_plain and cards.ctype[0][5:] == "ZEA" and wcs.sip is None


def pixel_directions(wcs: Any, x: Any, y: Any) -> Array:
    """Return unit vectors `[..., 3]` to the pixels (`x`, `y`) of a `wcs`, counted from 0."""
    if _is_on_its_plane(wcs):  # as every patch of ours is, which needs no call of wcslib
        offsets = [x + 1 - wcs.wcs.crpix[0], y + 1 - wcs.wcs.crpix[1]]
        points = np.tensordot(np.radians(wcs.pixel_scale_matrix), offsets, 1)
        return np.moveaxis(Plane.at_degrees(*wcs.wcs.crval).directions(points), 0, -1)
    world = np.radians(centred_at(wcs, np.mean(x), np.mean(y)).wcs_pix2world(x, y, 0))
    return np.moveaxis(directions_of(world[wcs.wcs.lng], world[wcs.wcs.lat]), 0, -1)
