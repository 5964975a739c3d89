"""The maps that go with the data: masks, hit counts and inverse variances.

A companion is an image on the data's own pixels, or a map of the sphere that is looked up.
"""

import logging
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.maps.cutting import Cutting
from lensing_core.readers.maps.flat import microkelvins, planes_for
from lensing_core.readers.maps.images import Described, Image, file_kind, read_image
from lensing_core.readers.maps.wide import covers_the_sphere, open_wide, reframed
from lensing_core.sky.grid import ARCMIN, Array, Grid, divide
from lensing_core.sky.padding import crop
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)
SAMPLES = 3  # a side: the points of a pixel at which a map of the sphere is looked up


@dataclass(frozen=True, eq=False)
class Layer:
    """A companion's values on the patch, `[..., y, x]`, and in the pixels of a cutting, if any."""

    on_patch: Array
    in_cutting: Array | None = None


@dataclass(frozen=True, eq=False)
class _Samples:
    """A companion's planes at `[plane, sample, y, x]` and `[plane, pixel]`; zero where blank."""

    file: Described
    on_patch: Array
    in_cutting: Array | None
    wide: bool


@lru_cache(4)
def _mean_hits(path: Path, modified: int, planes: tuple[int, ...]) -> float:
    """Per steradian, over the whole of a wide map: its patches must keep their relative depth."""
    with open_wide(path, hits=True) as wide:
        return wide.mean_density(list(planes))


class Companions:
    """Reads companions for the pixels of `grid`, which lie on the sky as `geometry` says.

    `cutting` holds the wide map's pixels, if the data come from one. `padded_shape` is that of
    stored data with padding, whose companions may have it too.
    """

    def __init__(
        self,
        config: Config,
        grid: Grid,
        geometry: Geometry,
        cutting: Cutting | None = None,
        padded_shape: tuple[int, int] | None = None,
    ) -> None:
        self._config, self._grid, self._geometry = config, grid, geometry
        self._cutting, self._padded_shape = cutting, padded_shape

    @cached_property
    def _sample_directions(self) -> Array:
        steps = (np.arange(SAMPLES) - SAMPLES // 2) / SAMPLES
        shifted = [
            self._geometry.directions(self._grid.shape, (y, x)) for y in steps for x in steps
        ]
        return np.stack(shifted, axis=1)

    def _looked_up(self, path: Path, key: str, per_area: bool) -> _Samples:
        if not self._geometry.header:
            raise InputError(f"{key}: {path} is a map of the sphere, but the data have no WCS.")
        with open_wide(path, hits=key.endswith("hits_file")) as wide:

            def at(directions: Array) -> Array:
                own = reframed(directions.reshape(3, -1), self._geometry.frame, wide.frame)
                values = np.nan_to_num(wide.values_at(own))
                values *= self._grid.pixel**2 / wide.areas_at(own) if per_area else 1
                return values.reshape(-1, *directions.shape[1:])

            in_cutting = at(self._cutting.directions) if self._cutting else None
            return _Samples(wide, at(self._sample_directions), in_cutting, wide=True)

    def _on_the_same_pixels(self, image: Image, key: str) -> Array:
        grid, geometry, own, path = self._grid, self._geometry, image.geometry, image.path
        maps = np.nan_to_num(image.maps)
        if not own.header and file_kind(path) == "fits":
            maps = geometry.from_file(maps)
        elif not own.header and not self._config.data.patches and geometry.is_reoriented:
            log.warning(
                f"{path} is a bare array, so its x is taken to grow with right ascension and its y "
                "with declination. The map's FITS array runs otherwise: if they share a layout, "
                "save it as FITS."
            )
        if maps.shape[-2:] == self._padded_shape != grid.shape:
            return crop(maps, grid.shape)
        if maps.shape[-2:] != grid.shape:
            raise InputError(
                f"{key}: {path} has shape {maps.shape[-2:]}, but the map has {grid.shape}."
            )
        if own.pixel_arcmin and abs(own.pixel_arcmin / grid.pixel_arcmin - 1) > 2e-3:
            raise InputError(
                f"{key}: {path} has pixels of {own.pixel_arcmin:.5g}′, unlike the map."
            )
        if own.header and geometry.header:
            apart = np.linalg.norm(own.corners(grid.shape) - geometry.corners(grid.shape), axis=0)
            if apart.max() > grid.pixel / 2:
                raise InputError(
                    f"{key}: {path} lies {apart.max() / ARCMIN:.3g}′ from the map on the sky."
                )
        return maps

    def _read(self, path: Path, key: str, per_area: bool = False) -> _Samples:
        """With `per_area`, the values are amounts, and are scaled to the patch's pixels."""
        if covers_the_sphere(path, images_too=bool(self._config.data.patches)):
            return self._looked_up(path, key, per_area)
        image = read_image(path)
        maps, in_cutting = self._on_the_same_pixels(image, key), None
        if self._cutting:
            lengths = np.array(self._grid.shape)[:, None]
            nearest = np.floor(self._cutting.points[::-1] / self._grid.pixel + lengths / 2)
            y, x = np.clip(nearest, 0, lengths - 1).astype(int)
            in_cutting = maps[:, y, x]
        return _Samples(image, maps[:, None], in_cutting, wide=False)

    def mask(self, path: Path) -> Layer:
        """Return the mask in a file. Only a map of the sphere masks a cutting's own pixels."""
        found = self._read(path, "mask.file")
        maps = found.on_patch
        if not (maps == maps[0]).all():
            raise InputError(
                f"mask.file: {path} holds different masks, but one must serve all fields."
            )
        if found.wide and not maps.any():
            raise InputError(f"mask.file: {path} is zero all over the patch.")
        if maps.min() < -0.01 or not 0 < maps.max() <= 1.05:
            raise InputError(
                f"mask.file: {path} runs from {maps.min():.3g} to {maps.max():.3g}, but a mask is "
                "0 where there are no data and 1 where there are."
            )
        in_cutting = found.in_cutting[0] if found.wide and found.in_cutting is not None else None
        return Layer(np.clip(maps[0].mean(axis=0), 0, 1), in_cutting)

    def _unit_scale(self, file: Described, plane: int) -> float:
        """From the file's inverse variances to µK⁻²."""
        unit = file.units[plane].strip()
        if not unit:
            unit = self._config.data.units or "uK"
            log.warning(f"{file.path} states no units: assuming {unit}⁻².")
        elif match := re.fullmatch(
            r"1?\s*/\s*(.+?)(?:\^|\*\*)?[2²]|(.+?)(?:\^|\*\*)?[({]?(?:-2|⁻²)[)}]?", unit
        ):
            unit = match[1] or match[2]
        else:
            raise InputError(
                f"{file.path}: BUNIT is {unit!r}, but an inverse variance is in K^-2, say."
            )
        return microkelvins(unit, f"{file.path}: the unit") ** -2

    def _weight_per_hit(self, found: _Samples, planes: list[int], level: float) -> float:
        if found.wide:
            path = found.file.path
            density = _mean_hits(path, path.stat().st_mtime_ns, tuple(sorted(set(planes))))
            mean = density * self._grid.pixel**2
        else:
            hits = found.on_patch[planes]
            mean = hits[hits > 0].mean()
        return (self._grid.pixel_arcmin / level) ** 2 / mean

    def weights(self) -> Layer | None:
        """Return the inverse variance of each component, in µK⁻² per pixel of the patch.

        It is None unless the noise is given per pixel.
        """
        section, fields = self._config.instrument, self._config.fields
        if not (path := section.hits_file or section.inverse_variance_file):
            return None
        key = "instrument.hits_file" if section.hits_file else "instrument.inverse_variance_file"
        found = self._read(path, key, per_area=True)
        if found.on_patch.min() < 0 or not found.on_patch.any():
            raise InputError(
                f"{key}: {path} must be positive where there are data, and never negative."
            )
        single = len(found.on_patch) == 1
        planes = [0] * len(fields) if single else planes_for(found.file, fields)
        halves = np.array([1 if name == "T" else 0.5 for name in fields])
        if section.hits_file and section.noise_uk_arcmin:
            scales = halves * self._weight_per_hit(found, planes, section.noise_uk_arcmin)
        else:
            by_plane = {plane: self._unit_scale(found.file, plane) for plane in set(planes)}
            scales = np.array([by_plane[plane] for plane in planes]) * (halves if single else 1)
        samples = found.on_patch[planes]
        on_patch = samples[:, 0]
        if found.wide:  # a projected pixel has the mean variance of the sky under it
            on_patch = divide(samples.min(axis=1) > 0, divide(1.0, samples).mean(axis=1))
        in_cutting = (
            None if found.in_cutting is None else scales[:, None] * found.in_cutting[planes]
        )
        return Layer(scales[:, None, None] * on_patch, in_cutting)
