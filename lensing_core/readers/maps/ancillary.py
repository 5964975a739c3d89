"""The ancillary maps that go with the data: masks, hit counts and inverse variances.

Each is an image on the data's own pixels, or any other map of the sky, which is looked up.
"""

import logging
import re
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.formats.files import file_kind
from lensing_core.readers.formats.healpix_columns import Purpose
from lensing_core.readers.formats.images import Contents, Image, read_image
from lensing_core.readers.formats.recall import OF_A_PATCH
from lensing_core.readers.formats.wide import (
    SkyImage,
    WideMap,
    covers_the_sphere,
    frame_in_use,
    open_wide,
    reframed,
)
from lensing_core.readers.maps.covariances import holds_variances, inverted
from lensing_core.readers.maps.cutting import Cutting
from lensing_core.sky.grid import ARCMIN, Array, Grid
from lensing_core.sky.padding import crop
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)
KEYS: dict[Purpose, str] = {
    "map": "tracer.file",
    "mask": "mask.file",
    "hits": "instrument.hits_file",
    "weights": "instrument.inverse_variance_file",
}
AMOUNTS = ("hits", "weights")
SAMPLES = 3  # a side: the points of a pixel at which a map of the sphere is looked up


@dataclass(frozen=True, eq=False)
class Layer:
    """A mask on the patch, `[y, x]`, and in the pixels of a cutting, if any."""

    on_patch: Array
    in_cutting: Array | None = None


@dataclass(frozen=True, eq=False)
class Samples:
    """An ancillary map's planes at `[plane, sample, y, x]` and `[plane, pixel]`.

    Where it is blank, a map has NaN, and all else zero.
    """

    file: Contents
    on_patch: Array
    in_cutting: Array | None
    wide: bool


@OF_A_PATCH.remembered
def _sample_directions(geometry: Geometry, shape: tuple[int, int]) -> Array:
    """`[3, sample, y, x]`."""
    steps, out = (np.arange(SAMPLES) - SAMPLES // 2) / SAMPLES, np.empty((SAMPLES**2, *shape, 3))
    for directions, shift in zip(out, product(steps, steps), strict=True):
        directions[:] = np.moveaxis(geometry.directions(shape, shift), 0, -1)
    return np.moveaxis(out, -1, 0)  # laid out as HEALPix's search for pixels takes them


class AncillaryMaps:
    """Reads ancillary maps for the pixels of `grid`, which lie on the sky as `geometry` says.

    `cutting` holds the wide map's pixels, if the data come from one. `padded_shape` is that of
    stored data with padding, whose masks may have it too. With `of_tracer`, maps and masks are
    the tracer's: they have its frame, and may leave part of the patch or all of it blank.
    """

    def __init__(
        self,
        config: Config,
        grid: Grid,
        geometry: Geometry,
        cutting: Cutting | None = None,
        padded_shape: tuple[int, int] | None = None,
        of_tracer: bool = False,
    ) -> None:
        self._config, self.grid, self.geometry = config, grid, geometry
        self._tracer = config.tracer if of_tracer else None
        self._keys = KEYS | {"mask": "tracer.mask_file"} if of_tracer else KEYS
        self._cutting, self._padded_shape = cutting, padded_shape
        self._is_one_image = not (config.data.patches or of_tracer)  # which a mask must cover
        self.used = np.ones(grid.shape, bool)  # narrowed once the masks are known

    def refuse_if_used(self, faulty: Array, text: str) -> None:
        """Raise an error if any `faulty` pixel is one whose data would be used."""
        if count := np.count_nonzero(faulty & self.used):
            raise InputError(f"{text} where there are data, but is in {count} pixels.")

    def _samples(self) -> Array:
        return _sample_directions(self.geometry, self.grid.shape)

    def frame_of(self, wide: WideMap, purpose: Purpose) -> str:
        """Its frame. Where only one of it and the map states one, they are taken to share that."""
        config, path, of_data = self._config, wide.contents.path, self.geometry.frame
        key = "mask.frame" if purpose == "mask" else "instrument.depth_frame"
        configured = config.mask.frame if purpose == "mask" else config.instrument.depth_frame
        if self._tracer:
            key, configured = "tracer.frame", self._tracer.frame
        frame = frame_in_use(wide, configured, key)
        if frame and not of_data:
            log.warning(
                f"{path} is {frame}, and the map states no frame: taking it to be {frame} too. "
                "Set data.frame to say which it is."
            )
        elif of_data and not frame:
            log.warning(f"{path} states no frame: taking it to be the map's, {of_data}. Set {key}.")
        elif frame != of_data and "QU" in wide.contents.labels:
            log.warning(
                f"{path} is {frame}, unlike the map. Its weights of Q and U are not turned."
            )
        return frame

    def _as_amounts(
        self, file: Contents, values: Array, purpose: Purpose, pixel_area: float
    ) -> tuple[Contents, Array]:
        """The planes as they are, or their inverse where a depth is given as a variance."""
        if purpose == "map":  # whose zeros may be measurements
            return file, values
        values, side = np.where(np.isnan(values), 0, values), np.sqrt(pixel_area) / ARCMIN
        if purpose in AMOUNTS and holds_variances(file, values, side, self._config):
            return inverted(file, values)
        return file, values

    def _looked_up(self, wide: WideMap, purpose: Purpose) -> Samples:
        frame, file = self.frame_of(wide, purpose), wide.contents

        def in_its_frame(directions: Array) -> Array:
            turned = reframed(directions.reshape(3, -1), self.geometry.frame, frame)
            return turned.reshape(directions.shape)

        def found_at(directions: Array) -> tuple[Array, Array, Array]:
            in_frame = in_its_frame(directions).reshape(3, -1)
            return wide.values_at(in_frame), wide.areas_at(in_frame), directions

        def at(directions: Array, per_area: bool) -> tuple[Contents, Array]:
            key = file.path, purpose, self._fields(), frame, id(directions)  # which are kept too
            values, areas, _ = OF_A_PATCH.once(key, lambda: found_at(directions))
            contents, values = self._as_amounts(file, values, purpose, areas.mean())
            values = values * (self.grid.pixel**2 / areas) if per_area else values
            return contents, values.reshape(-1, *directions.shape[1:])

        if isinstance(wide, SkyImage) and self._is_one_image:
            centres = self.geometry.directions(self.grid.shape)
            if missed := np.count_nonzero(~wide.reaches(in_its_frame(centres))):
                raise InputError(
                    f"{KEYS[purpose]}: {file.path} lies elsewhere on the sky than the map, or is "
                    f"smaller: it misses {missed} of the map's {self.grid.size} pixels."
                )
            if wide.has_pixels(in_its_frame(centres)):
                return Samples(*at(centres[:, None], per_area=False), None, wide=True)
        per_area = purpose != "mask"
        in_cutting = at(self._cutting.directions, per_area)[1] if self._cutting else None
        return Samples(*at(self._samples(), per_area), in_cutting, wide=True)

    def has_other_pixels(self, path: Path, purpose: Purpose) -> bool:
        """Whether a file is a map of the sky on any other pixels than the data's."""
        patches, geometry = bool(self._config.data.patches), self.geometry
        if covers_the_sphere(path, images_too=patches):
            return True
        if not (geometry.header and covers_the_sphere(path, images_too=True)):
            return False
        with open_wide(path, purpose, self._fields()) as wide:
            assert isinstance(wide, SkyImage)
            if wide.stated_frame("") != geometry.frame:
                return True
            if sorted(wide.shape) == sorted(self._padded_shape or ()) != sorted(self.grid.shape):
                return False
            return sorted(wide.shape) != sorted(self.grid.shape)

    def _on_the_same_pixels(self, image: Image, key: str) -> Array:
        grid, geometry, its, path = self.grid, self.geometry, image.geometry, image.contents.path
        maps = image.maps
        if not its.header and file_kind(path) == "fits":
            maps = geometry.from_file(maps)
        elif not its.header and not self._config.data.patches and geometry.is_reoriented:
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
        if its.pixel_arcmin and abs(its.pixel_arcmin / grid.pixel_arcmin - 1) > 2e-3:
            raise InputError(
                f"{key}: {path} has pixels of {its.pixel_arcmin:.5g}′, unlike the map."
            )
        if its.header and geometry.header:
            apart = np.linalg.norm(its.corners(grid.shape) - geometry.corners(grid.shape), axis=0)
            if apart.max() > grid.pixel / 2:
                raise InputError(
                    f"{key}: {path} lies {apart.max() / ARCMIN:.3g}′ from the map on the sky."
                )
        return maps

    def _fields(self) -> str:
        return "T" if self._tracer else self._config.fields

    def read(self, path: Path, purpose: Purpose) -> Samples:
        """Hits and weights are amounts, and so are scaled to the area of the patch's pixels."""
        key = self._keys[purpose]
        if self.has_other_pixels(path, purpose):
            if not self.geometry.header:
                raise InputError(f"{key}: {path} is a map of the sphere, but the data have no WCS.")
            with open_wide(path, purpose, self._fields()) as wide:
                return self._looked_up(wide, purpose)
        image, in_cutting = read_image(path), None
        maps = self._on_the_same_pixels(image, key)
        file, maps = self._as_amounts(image.contents, maps, purpose, self.grid.pixel**2)
        if self._cutting:
            lengths = np.array(self.grid.shape)[:, None]
            nearest = np.floor(self._cutting.points[::-1] / self.grid.pixel + lengths / 2)
            y, x = np.clip(nearest, 0, lengths - 1).astype(int)
            in_cutting = maps[:, y, x]
        return Samples(file, maps[:, None], in_cutting, wide=False)

    def mask(self, path: Path) -> Layer:
        """Return the mask in a file. Only a map of the sphere masks a cutting's own pixels."""
        key, found = self._keys["mask"], self.read(path, "mask")
        maps = np.where(found.on_patch < -1e6, 0, found.on_patch)  # a blank value that was rescaled
        # The masks of T and of polarization must both hold, since one serves all fields.
        is_a_pair = all(re.fullmatch("[TIP]_?MASK", name) for name in found.file.names)
        if not (is_a_pair or (maps == maps[0]).all()):
            raise InputError(
                f"{key}: {path} holds different masks, but one must serve all fields. "
                f"{found.file.choices}"
            )
        if self._tracer and not maps.any():
            return Layer(np.zeros(self.grid.shape))
        if found.wide and not maps.any():
            raise InputError(f"{key}: {path} is zero all over the patch.")
        if maps.min() < -0.01 or not 0 < maps.max() <= 1.05:
            raise InputError(
                f"{key}: {path} runs from {maps.min():.3g} to {maps.max():.3g}, but a mask is "
                "0 where there are no data and 1 where there are."
            )
        in_cutting = found.in_cutting if found.wide else None
        on_patch = np.clip(maps.min(axis=0).mean(axis=0), 0, 1)
        return Layer(on_patch, None if in_cutting is None else in_cutting.min(axis=0))
