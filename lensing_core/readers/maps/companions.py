"""The maps that go with the data: masks, hit counts and inverse variances.

A companion is an image on the data's own pixels, or a map of the sphere that is looked up.
"""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.maps.cutting import Cutting
from lensing_core.readers.maps.images import Described, Image, file_kind, read_image
from lensing_core.readers.maps.wide import covers_the_sphere, open_wide, reframed
from lensing_core.sky.grid import ARCMIN, Array, Grid
from lensing_core.sky.padding import crop
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)
SAMPLES = 3  # a side: the points of a pixel at which a map of the sphere is looked up


@dataclass(frozen=True, eq=False)
class Layer:
    """A mask on the patch, `[y, x]`, and in the pixels of a cutting, if any."""

    on_patch: Array
    in_cutting: Array | None = None


@dataclass(frozen=True, eq=False)
class Samples:
    """A companion's planes at `[plane, sample, y, x]` and `[plane, pixel]`; zero where blank."""

    file: Described
    on_patch: Array
    in_cutting: Array | None
    wide: bool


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
        self._config, self.grid, self._geometry = config, grid, geometry
        self._cutting, self._padded_shape = cutting, padded_shape
        self.used = np.ones(grid.shape, bool)  # narrowed once the masks are known

    def refuse_if_used(self, faulty: Array, text: str) -> None:
        """Raise an error if any `faulty` pixel is one whose data would be used."""
        if count := np.count_nonzero(faulty & self.used):
            raise InputError(f"{text} where there are data, but is in {count} pixels.")

    @cached_property
    def _sample_directions(self) -> Array:
        steps = (np.arange(SAMPLES) - SAMPLES // 2) / SAMPLES
        shifted = [self._geometry.directions(self.grid.shape, (y, x)) for y in steps for x in steps]
        return np.stack(shifted, axis=1)

    def _looked_up(self, path: Path, key: str, per_area: bool) -> Samples:
        if not self._geometry.header:
            raise InputError(f"{key}: {path} is a map of the sphere, but the data have no WCS.")
        with open_wide(path, hits=key.endswith("hits_file")) as wide:

            def at(directions: Array) -> Array:
                own = reframed(directions.reshape(3, -1), self._geometry.frame, wide.frame)
                values = np.nan_to_num(wide.values_at(own))
                values *= self.grid.pixel**2 / wide.areas_at(own) if per_area else 1
                return values.reshape(-1, *directions.shape[1:])

            in_cutting = at(self._cutting.directions) if self._cutting else None
            return Samples(wide, at(self._sample_directions), in_cutting, wide=True)

    def _on_the_same_pixels(self, image: Image, key: str) -> Array:
        grid, geometry, own, path = self.grid, self._geometry, image.geometry, image.path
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

    def read(self, path: Path, key: str, per_area: bool = False) -> Samples:
        """With `per_area`, the values are amounts, and are scaled to the patch's pixels."""
        if covers_the_sphere(path, images_too=bool(self._config.data.patches)):
            return self._looked_up(path, key, per_area)
        image = read_image(path)
        maps, in_cutting = self._on_the_same_pixels(image, key), None
        if self._cutting:
            lengths = np.array(self.grid.shape)[:, None]
            nearest = np.floor(self._cutting.points[::-1] / self.grid.pixel + lengths / 2)
            y, x = np.clip(nearest, 0, lengths - 1).astype(int)
            in_cutting = maps[:, y, x]
        return Samples(image, maps[:, None], in_cutting, wide=False)

    def mask(self, path: Path) -> Layer:
        """Return the mask in a file. Only a map of the sphere masks a cutting's own pixels."""
        found = self.read(path, "mask.file")
        maps = np.where(found.on_patch < -1e6, 0, found.on_patch)  # a blank value that was rescaled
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
