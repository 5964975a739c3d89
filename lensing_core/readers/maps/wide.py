"""Maps that are too wide to be a patch: HEALPix and CAR. They are read a patch at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.maps.healpix import CHUNK_PIXELS, HealpixMap, healpix_table
from lensing_core.readers.maps.images import (
    UNSEEN,
    describe_planes,
    file_kind,
    image_hdus,
    open_fits,
)
from lensing_core.readers.maps.wcs import celestial_wcs
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.sky.sphere import Plane, angles_of, directions_of
from lensing_core.store.geometry import frame_of

ASTROPY_FRAMES = {
    "equatorial": "icrs",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
}
NYQUIST_SHARE = 0.98  # at a CAR map's Nyquist frequency, a mode and its alias are one


class WideMap(Protocol):
    """A map of the sphere. Directions are `[3, n]` in its own `frame`, which is "" if unstated.

    `labels` and `units` have one entry for each plane, which is empty where the file does not say.
    """

    path: Path
    labels: list[str]
    units: list[str]
    convention: str
    frame: str
    is_weighted: bool

    def describe(self) -> str:
        """Return the size of its pixels, in words."""

    def ell_limit(self, plane: Plane, radius: float) -> float:
        """Return the highest ℓ that its pixels resolve, within `radius` of the plane's centre."""

    def window(self, plane: Plane) -> PixelWindow:
        """Return the window of its pixels at the plane's centre."""

    def pixels_near(self, plane: Plane, radius: float) -> Array:
        """Return the directions of at least the pixels within `radius`, even those off the map."""

    def areas_at(self, directions: Array) -> Array:
        """Return the areas of the pixels there, in steradians."""

    def values_at(self, directions: Array) -> Array:
        """Return `[plane, n]` of the pixels there; NaN where they are blank or off the map."""

    def mean_density(self, planes: list[int]) -> float:
        """Return the mean per steradian of these planes, over the pixels that are positive."""


class SkyImage:
    """A FITS image with a WCS. Only a plain CAR one can give patches; any can be a mask or hits."""

    def __init__(self, path: Path, hdus: Any) -> None:
        self.path, self._images = path, image_hdus(path, hdus, largest_side=math.inf)
        self._wcs: Any = celestial_wcs(path, self._images[0].header)
        if self._wcs is None:
            raise InputError(f"{path} has no sky coordinates, so no patch can be cut from it.")
        self.labels, self.units, self.convention = describe_planes(path, hdus, self._images)
        self.is_weighted = self._images[0].header.get("WEIGHTED") is True
        self.frame = frame_of(self._wcs)
        self._shape = self._images[0].shape[-2:]
        matrix, own = np.radians(self._wcs.pixel_scale_matrix), self._wcs.wcs
        self._steps = np.diag(matrix)
        self._is_car = (
            own.ctype[0].endswith("CAR")
            and own.lng == 0
            and own.crval[1] == 0
            and not matrix[0, 1]
            and not matrix[1, 0]
        )

    def require_car(self) -> None:
        if not self._is_car:
            raise InputError(
                f"data.patches cuts a HEALPix map, or a CAR map about the equator (CRVAL2 = 0), "
                f"and {self.path} is neither. If it is one flat patch, leave data.patches out."
            )

    def _angles(self, x: Array | float, y: Array | float) -> tuple[Any, Any]:
        """Longitude and latitude at pixel coordinates of a plain CAR map."""
        own = self._wcs.wcs
        longitude = math.radians(own.crval[0]) + self._steps[0] * (x + 1 - own.crpix[0])
        return longitude, self._steps[1] * (y + 1 - own.crpix[1])

    def _coordinates(self, longitude: Any, latitude: Any) -> tuple[Array, Array]:
        """Pixel coordinates x and y. A CAR map may straddle any meridian."""
        if not self._is_car:
            world = np.degrees([longitude, latitude])[:: 1 if self._wcs.wcs.lng == 0 else -1]
            return self._wcs.wcs_world2pix(*world, 0)
        middle = (self._shape[1] - 1) / 2
        middle_longitude, first_latitude = self._angles(middle, 0.0)
        offset = (longitude - middle_longitude + np.pi) % (2 * np.pi) - np.pi
        return middle + offset / self._steps[0], (latitude - first_latitude) / self._steps[1]

    def describe(self) -> str:
        return f"pixels of {np.abs(self._steps).max() / ARCMIN:.3g}′"

    def ell_limit(self, plane: Plane, radius: float) -> float:
        width, height = np.abs(self._steps)
        widest = width * math.cos(max(0.0, abs(plane.latitude) - radius))
        return NYQUIST_SHARE * math.pi / max(widest, height)

    def window(self, plane: Plane) -> PixelWindow:
        width, height = np.abs(self._steps).tolist()
        return PixelWindow(height / ARCMIN, width * math.cos(plane.latitude) / ARCMIN)

    def pixels_near(self, plane: Plane, radius: float) -> Array:
        width, height = np.abs(self._steps)
        x, y = np.rint(self._coordinates(plane.longitude, plane.latitude))
        rows = y + np.arange(-math.ceil(radius / height), math.ceil(radius / height) + 1)
        count = round(2 * math.pi / width)
        if abs(plane.latitude) + radius < math.pi / 2:  # else the patch holds the pole
            reach = math.asin(math.sin(radius) / math.cos(plane.latitude))
            count = min(count, 2 * math.ceil(reach / width) + 3)
        longitudes, latitudes = self._angles(x + np.arange(count) - count // 2, rows)
        latitudes = latitudes[np.abs(latitudes) < math.pi / 2 - height / 100]
        return directions_of(longitudes, latitudes[:, None]).reshape(3, -1)

    def _areas(self, latitude: Array) -> Array:
        nominal = abs(np.linalg.det(np.radians(self._wcs.pixel_scale_matrix)))
        return nominal * (np.cos(latitude) if self._is_car else np.ones_like(latitude))

    def areas_at(self, directions: Array) -> Array:
        return self._areas(angles_of(directions)[1])

    def _planes(self) -> list[Array]:
        return [plane for hdu in self._images for plane in hdu.data.reshape(-1, *self._shape)]

    def values_at(self, directions: Array) -> Array:
        x, y = np.floor(np.add(self._coordinates(*angles_of(directions)), 0.5))
        held = (x >= 0) & (x < self._shape[1]) & (y >= 0) & (y < self._shape[0])
        values = np.full((len(self.labels), len(x)), np.nan)
        for row, plane in zip(values, self._planes(), strict=True):
            row[held] = plane[y[held].astype(int), x[held].astype(int)]
        values[~(np.abs(values) < UNSEEN)] = np.nan
        return values

    def mean_density(self, planes: list[int]) -> float:
        areas = self._areas(self._angles(0.0, np.arange(self._shape[0]))[1])
        rows, total, area = max(1, CHUNK_PIXELS // self._shape[1]), 0.0, 0.0
        for plane in planes:
            for start in range(0, self._shape[0], rows):
                values = self._planes()[plane][start : start + rows].astype(float)
                positive = (values > 0) & (values < UNSEEN)
                total += values[positive].sum()
                area += positive.sum(axis=1) @ areas[start : start + rows]
        return total / (area or 1)


def covers_the_sphere(path: Path, images_too: bool) -> bool:
    """Return whether a file is a HEALPix map or, with `images_too`, any image with a WCS."""
    if file_kind(path) != "fits":
        return False
    with open_fits(path) as hdus:
        if healpix_table(hdus) is not None:
            return True
        header = image_hdus(path, hdus, largest_side=math.inf)[0].header
        return images_too and celestial_wcs(path, header) is not None


@contextmanager
def open_wide(path: Path, hits: bool = False) -> Iterator[WideMap]:
    """Open a map of the sphere. With `hits`, a table's column of hit counts is preferred."""
    if file_kind(path) != "fits":
        raise InputError(
            f"data.patches needs a HEALPix or CAR map in FITS, and {path} is not FITS."
        )
    with open_fits(path, memory_map=True) as hdus:
        yield SkyImage(path, hdus) if healpix_table(hdus) is None else HealpixMap(path, hdus, hits)


@cache
def _rotation(source: str, target: str) -> Array:
    from astropy.coordinates import CartesianRepresentation, SkyCoord

    axes = SkyCoord(CartesianRepresentation(np.eye(3)), frame=ASTROPY_FRAMES[source])
    return axes.transform_to(ASTROPY_FRAMES[target]).cartesian.xyz.value


def reframed(directions: Array, source: str, target: str) -> Array:
    """Return directions `[3, n]` in another frame. An unstated frame is taken to be the same."""
    if not source or not target or source == target:
        return directions
    return _rotation(source, target) @ directions
