"""Maps that are too wide to be a patch: HEALPix and CAR. They are read a patch at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lensing_core.config.choices import file_of
from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.formats.files import chosen_parts, file_kind, is_healpix, open_fits
from lensing_core.readers.formats.healpix import CHUNK_PIXELS, HealpixMap
from lensing_core.readers.formats.healpix_columns import Purpose
from lensing_core.readers.formats.images import UNSEEN, Contents, FitsImages
from lensing_core.readers.formats.recall import OF_FILES
from lensing_core.readers.formats.wcs import celestial_wcs
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.sky.pixels import Rings
from lensing_core.sky.sphere import Plane, angles_of, directions_of
from lensing_core.store.geometry import centred_at, frame_of
from lensing_core.store.sphere_files import Pixels

ASTROPY_FRAMES = {
    "equatorial": "icrs",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
}
SAME_PIXEL = 0.01  # of a pixel: rounding in two headers of one grid
SMALL_BYTES = 2**26  # in a larger file, reading a patch takes longer than parsing the headers
NYQUIST_SHARE = 0.98  # at a CAR map's Nyquist frequency, a mode and its alias are one


class WideMap(Protocol):
    """A map of the sphere. Directions are `[3, n]` in its own frame."""

    contents: Contents

    def stated_frame(self, key: str) -> str:
        """Return its frame, or "" if unstated. An error names `key` as the setting to use."""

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

    def pixels(self) -> Pixels:
        """Return what a file needs in order to have the same pixels."""

    def rings(self) -> Rings:
        """Return the whole circles of latitude on which its pixels lie."""

    def numbers_at(self, directions: Array) -> Array:
        """Return the places in such a file of the pixels there, which must be on the map."""

    def mean_density(self, planes: list[int], power: int = 1) -> float:
        """Return the mean per steradian of these planes to a `power`, where they are positive."""


class SkyImage:
    """A FITS image with a WCS. Only a plain CAR one can give patches; any can be a mask or hits."""

    def __init__(self, path: Path, hdus: Any) -> None:
        self._path, self._images = path, FitsImages(path, hdus, largest_side=math.inf)
        self._images.warn_of_others()
        if (wcs := celestial_wcs(path, self._images.header)) is None:
            raise InputError(f"{path} has no sky coordinates, so no patch can be cut from it.")
        self.contents, self.shape = self._images.contents(), self._images.shape
        self._wcs: Any = wcs
        matrix, cards = np.radians(self._wcs.pixel_scale_matrix), self._wcs.wcs
        self._steps = np.diag(matrix)
        self.is_car = (
            cards.ctype[0].endswith("CAR")
            and cards.lng == 0
            and cards.crval[1] == 0
            and not matrix[0, 1]
            and not matrix[1, 0]
        )

    def stated_frame(self, key: str) -> str:
        return frame_of(self._wcs)

    def require_car(self) -> None:
        if not self.is_car:
            raise InputError(
                f"data.patches cuts a HEALPix map, or a CAR map about the equator (CRVAL2 = 0), "
                f"and {self._path} is neither. If it is one flat patch, leave data.patches out."
            )

    def _angles(self, x: Array | float, y: Array | float) -> tuple[Any, Any]:
        """Longitude and latitude at pixel coordinates of a plain CAR map."""
        cards = self._wcs.wcs
        longitude = math.radians(cards.crval[0]) + self._steps[0] * (x + 1 - cards.crpix[0])
        return longitude, self._steps[1] * (y + 1 - cards.crpix[1])

    def _coordinates(self, longitude: Any, latitude: Any) -> tuple[Array, Array]:
        """Pixel coordinates x and y. A CAR map may straddle any meridian."""
        if not self.is_car:
            world = np.degrees([longitude, latitude])[:: 1 if self._wcs.wcs.lng == 0 else -1]
            return centred_at(self._wcs, *np.divide(self.shape[::-1], 2)).wcs_world2pix(*world, 0)
        middle = (self.shape[1] - 1) / 2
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
        return nominal * (np.cos(latitude) if self.is_car else np.ones_like(latitude))

    def areas_at(self, directions: Array) -> Array:
        return self._areas(angles_of(directions)[1])

    @cached_property
    def _planes(self) -> list[Array]:
        return self._images.planes()

    def _nearest(self, directions: Array) -> tuple[Array, Array, Array]:
        """The pixel coordinates x and y there, and whether the image has that pixel."""
        x, y = np.floor(np.add(self._coordinates(*angles_of(directions)), 0.5))
        return x, y, (x >= 0) & (x < self.shape[1]) & (y >= 0) & (y < self.shape[0])

    def reaches(self, directions: Array) -> Array:
        """Return True for the directions that fall on the image."""
        return self._nearest(directions)[2]

    def has_pixels(self, directions: Array) -> bool:
        """Return whether directions `[3, y, x]` are the centres of a block of its own pixels."""
        places = np.array(self._coordinates(*angles_of(directions)))
        steps = [np.abs(np.diff(places, axis=axis)).sum(axis=0) - 1 for axis in (1, 2)]
        errors = [places - np.rint(places), *steps]
        return all(np.abs(error).max() < SAME_PIXEL for error in errors)

    def values_at(self, directions: Array) -> Array:
        x, y, held = self._nearest(directions)
        values = np.full((len(self._planes), len(x)), np.nan)
        for row, plane in zip(values, self._planes, strict=True):
            row[held] = plane[y[held].astype(int), x[held].astype(int)]
        values[~(np.abs(values) < UNSEEN)] = np.nan
        return values

    def pixels(self) -> Pixels:
        cards = dict(self._wcs.to_header())
        return Pixels(self.shape, {key: v for key, v in cards.items() if key != "WCSAXES"})

    @property
    def has_rings(self) -> bool:
        """Whether it is a CAR map whose rows would close around the sphere."""
        count = 2 * math.pi / abs(self._steps[0]) if self.is_car else 0.5
        return abs(count - round(count)) < SAME_PIXEL

    def rings(self) -> Rings:
        self.require_car()
        longitude, latitude = self._angles(0.0, np.arange(self.shape[0]))
        latitude = latitude[np.abs(latitude) < math.pi / 2 - abs(self._steps[1]) / 100]
        counts = np.full(len(latitude), round(2 * math.pi / abs(self._steps[0])))
        first, none = np.full(len(latitude), longitude % (2 * math.pi)), np.zeros(0, int)
        return Rings(math.pi / 2 - latitude, counts, first, self._areas(latitude), none)

    def numbers_at(self, directions: Array) -> Array:
        x, y, _ = self._nearest(directions)
        return (y * self.shape[1] + x).astype(int)

    def mean_density(self, planes: list[int], power: int = 1) -> float:
        areas = self._areas(self._angles(0.0, np.arange(self.shape[0]))[1])
        rows, total, area = max(1, CHUNK_PIXELS // self.shape[1]), 0.0, 0.0
        for plane in planes:
            for start in range(0, self.shape[0], rows):
                values = self._planes[plane][start : start + rows].astype(float)
                positive = (values > 0) & (values < UNSEEN)
                total += np.sum(values[positive] ** power)
                area += positive.sum(axis=1) @ areas[start : start + rows]
        return total / (area or 1)


def _is_healpix_file(path: Path, hdus: Any) -> bool:
    return any(map(is_healpix, chosen_parts(path, hdus)[0] or hdus))


@OF_FILES.remembered
def covers_the_sphere(path: Path, images_too: bool) -> bool:
    """Return whether a file is a HEALPix map or, with `images_too`, any image with a WCS."""
    if file_kind(path) != "fits":
        return False
    with open_fits(path) as hdus:
        if _is_healpix_file(path, hdus):
            return True
        header = FitsImages(path, hdus, largest_side=math.inf).header
        return images_too and celestial_wcs(path, header) is not None


@OF_FILES.remembered
def _small_healpix_map(path: Path, purpose: Purpose, fields: str) -> HealpixMap | None:
    """It outlives its open file, since its columns are mapped from the disk."""
    with file_of(path).open("rb") as file:
        if file.read(6) != b"SIMPLE" or file_of(path).stat().st_size > SMALL_BYTES:
            return None
    with open_fits(path, memory_map=True) as hdus:
        return HealpixMap(path, hdus, purpose, fields) if _is_healpix_file(path, hdus) else None


@contextmanager
def open_wide(path: Path, purpose: Purpose, fields: str) -> Iterator[WideMap]:
    """Open the map of the sphere at `path`. `purpose` and `fields` choose among its columns."""
    if file_kind(path) != "fits":
        raise InputError(
            f"data.patches needs a HEALPix or CAR map in FITS, and {path} is not FITS."
        )
    if small := _small_healpix_map(path, purpose, fields):
        yield small
        return
    with open_fits(path, memory_map=True) as hdus:
        if _is_healpix_file(path, hdus):
            yield HealpixMap(path, hdus, purpose, fields)
        else:
            yield SkyImage(path, hdus)


def frame_in_use(wide: WideMap, configured: str | None, key: str) -> str:
    """Return the frame that the setting `key` has `configured`, or else the file's, or ""."""
    return configured or wide.stated_frame(key)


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
