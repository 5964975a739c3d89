"""One channel's maps, mask and depth, on the pixels that its files have."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.config.choices import chosen_like
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.large_scales.small_scales import HIGHEST_ELL
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.footprint.choice import read_footprint
from lensing_core.readers.footprint.extent import allowed_by, near_the_data
from lensing_core.readers.footprint.flat import StoredFootprint
from lensing_core.readers.formats.healpix import HealpixMap
from lensing_core.readers.formats.healpix_columns import Purpose
from lensing_core.readers.formats.wide import SkyImage, covers_the_sphere, frame_in_use, open_wide
from lensing_core.readers.maps.ancillary import KEYS, AncillaryMaps, Samples
from lensing_core.readers.maps.components import Reading, converted
from lensing_core.readers.maps.depth import DepthReader, MapConventions
from lensing_core.sky.grid import ARCMIN, Array, Grid, divide
from lensing_core.sky.pixels import PIXELS_TOGETHER, Points, Rings, SpherePixels
from lensing_core.sky.sphere import Plane, turned
from lensing_core.store.geometry import patch_geometry

GLANCE_NSIDE = 16


class _AncillaryAtPixels(AncillaryMaps):
    """Looks maps up in the `directions` of some pixels, as if these were one row of a patch."""

    def __init__(self, config: Config, directions: Array, area: float, frame: str) -> None:
        grid = Grid((1, directions.shape[1]), math.sqrt(area) / ARCMIN)
        super().__init__(config, grid, patch_geometry(grid, 0, 0, frame))
        self._directions, self._is_one_image = directions[:, None, None], False

    def _samples(self) -> Array:
        return self._directions

    def read(self, path: Path, purpose: Purpose) -> Samples:
        if not covers_the_sphere(path, images_too=True):
            raise InputError(f"{KEYS[purpose]}: {path} has no place on the sphere, as the map has.")
        with open_wide(path, purpose, self._config.fields) as wide:
            return self._looked_up(wide, purpose)


def source_of(config: Config) -> tuple[Path | None, Purpose]:
    """Return the file that gives a channel's `config` its pixels, if any, and what that holds."""
    section = config.instrument
    files: dict[Purpose, object] = {
        "map": config.data.file,
        "weights": section.inverse_variance_file,
        "hits": section.hits_file,
        "mask": config.mask.file,
    }
    given = ((file, purpose) for purpose, file in files.items() if isinstance(file, Path))
    return next(given, (None, "map"))


class SkyMaps:
    """What the files of a channel's `config` hold. A subclass sets the attributes.

    Attributes
    ----------
    pixels
        Those that have data.
    weights
        Theirs, as a `Depth` of the readers has them, or None if the depth is even.
    limit, window, frame
        The highest ℓ that the pixels hold, how they smooth the sky, and their coordinates.
    assumptions
        On the unit and the convention, in words.
    """

    pixels: SpherePixels
    weights: Array | None
    limit: int
    window: PixelWindow | bool
    frame: str
    assumptions: tuple[str, ...] = ()
    convention: str = ""

    def read(self, path: Path) -> Array:
        """Return `[component, 1, pixel]` of the data's file or of one like it, at `path`."""
        raise NotImplementedError

    def unit_of(self, path: Path) -> float | None:
        """Return the µK in the unit of the file at `path`, if that is known without reading it."""
        return None


class WideMaps(SkyMaps):
    """Those of a HEALPix or CAR map at `path`, which serves this `purpose` in a `config`."""

    def __init__(self, config: Config, path: Path, purpose: Purpose) -> None:
        self._config, self._path, conventions = config, path, MapConventions()
        with open_wide(path, purpose, config.fields) as wide:
            self.frame = frame_in_use(wide, config.data.frame, "data.frame")
            self.rings, self.nside = wide.rings(), wide.nside if isinstance(wide, HealpixMap) else 0
            self.numbers = self._candidates()
            directions = self._directions(self.numbers)
            if purpose == "map":
                reading = Reading.of(wide.contents, config)
                self.assumptions, self.convention = reading.assumptions, reading.convention
                conventions = MapConventions(reading.microkelvins, reading.convention)
                values = converted(wide.contents, wide.values_at(directions), config, True)
                self._keep(known := np.isfinite(values.sum(axis=0)))
                directions, self._data = directions[:, known], values[:, known]
                for split in config.data.splits or ():
                    self._keep(known := np.isfinite(self._values(split, directions).sum(axis=0)))
                    directions, self._data = directions[:, known], self._data[:, known]
            middle = Plane(0.0, float(np.arcsin(np.median(directions[2]))))
            self.limit = 3 * self.nside - 1 if self.nside else int(wide.ell_limit(middle, 0.0))
            self.window = config.instrument.pixel_window is not False and wide.window(middle)
        self._apply_mask_and_depth(directions, conventions)

    def _directions(self, numbers: Array) -> Array:
        return replace(self.rings, numbers=numbers).directions

    def _candidates(self) -> Array:
        """The pixels that may have data. A fine map of the whole sky has too many to read."""
        count, found = self.rings.counts.sum(), []
        if count <= PIXELS_TOGETHER:
            return np.arange(count)
        is_near, (north, south) = near_the_data(self._config, self.frame)
        rings = np.flatnonzero((self.rings.theta >= north) & (self.rings.theta <= south))
        end = self.rings.starts[rings[-1]] + self.rings.counts[rings[-1]]
        for first in range(self.rings.starts[rings[0]], end, PIXELS_TOGETHER):
            numbers = np.arange(first, min(first + PIXELS_TOGETHER, end))
            found.append(numbers[is_near(self._directions(numbers))])
        return np.concatenate(found)

    def _keep(self, kept: Array) -> None:
        if not kept.any():
            raise InputError(f"{self._path}: no pixel has data, a mask above zero and a depth.")
        self.numbers = self.numbers[kept]

    def _apply_mask_and_depth(self, directions: Array, conventions: MapConventions) -> None:
        config, areas = self._config, replace(self.rings, numbers=self.numbers).areas
        ancillary = _AncillaryAtPixels(config, directions, areas.mean(), self.frame)
        mask = ancillary.mask(config.mask.file).on_patch if config.mask.file else ancillary.used
        ancillary.used = mask > 0
        depth = DepthReader(config, ancillary, lambda: conventions).read()
        self._keep(kept := (ancillary.used & (depth.observed if depth else True))[0])
        self.weights = (depth.on_patch * areas / areas.mean())[..., kept] if depth else None
        self._taper = mask[:, kept] if config.data.already_masked else np.ones(1)
        if config.data.file:
            self._data = self._data[:, kept]

    @cached_property
    def pixels(self) -> Rings:  # type: ignore[override]
        return self.rings.with_pixels(self.numbers)

    def _values(self, path: Path, directions: Array) -> Array:
        with open_wide(chosen_like(path, self._path), "map", self._config.fields) as wide:
            if not np.array_equal(wide.rings().counts, self.rings.counts):
                raise InputError(f"{path} does not have the pixels of {self._path}.")
            return converted(wide.contents, wide.values_at(directions), self._config, True)

    def unit_of(self, path: Path) -> float:
        with open_wide(chosen_like(path, self._path), "map", self._config.fields) as wide:
            return Reading.of(wide.contents, self._config).microkelvins

    @cached_property
    def _kept_directions(self) -> Array:
        return self.pixels.directions

    def read(self, path: Path) -> Array:
        if path == self._config.data.file:
            return divide(self._data[:, None], self._taper)
        maps = self._values(path, self._kept_directions)
        if missing := np.count_nonzero(~np.isfinite(maps).all(axis=0)):
            raise InputError(f"{path} is blank in {missing} pixels where {self._path} has data.")
        return divide(maps[:, None], self._taper)


class CellMaps(WideMaps):
    """The mask and the depth of a `config` without maps, at some `cells` in this `frame`."""

    def __init__(self, config: Config, cells: Rings, frame: str) -> None:
        self._config, self._path = config, source_of(config)[0] or Path()
        self.rings, self.numbers, self.frame = cells, cells.numbers, frame
        self.limit, self.window = HIGHEST_ELL, False
        self._apply_mask_and_depth(cells.directions, MapConventions())


class PatchMaps(SkyMaps):
    """Those of a `config` with one flat map, or with a `grid` to be simulated on the equator."""

    def __init__(self, config: Config) -> None:
        self._footprint = footprint = read_footprint(config.changed("data", patches=()), 0.0)
        patch, self._kept = footprint.patch, footprint.observed
        if footprint.path and (
            isinstance(footprint, StoredFootprint) or not footprint.geometry.header
        ):
            raise InputError(
                f"large_scales: {footprint.path} has no place on the sphere. Give a HEALPix map, "
                "or a FITS image with sky coordinates, or set the channel's use to [lensing]."
            )
        self.limit, self.assumptions = int(0.98 * patch.nyquist), footprint.assumptions
        side = patch.pixel_arcmin
        self.window = bool(footprint.pixel_window) and PixelWindow(side, side)
        self.frame, self._north = "", np.zeros((1, 1))
        self.pixels = self._where_it_lies() if footprint.path else self._on_the_equator(patch)
        self.weights = None
        if footprint.weights:
            weights = footprint.weights.on_patch[..., self._kept][..., None, :]
            if pixelwise.is_matrix(weights):
                weights = turned(turned(weights, -self._north).swapaxes(0, 1), -self._north)
            self.weights = weights

    def _where_it_lies(self) -> Points:
        geometry, patch = self._footprint.geometry, self._footprint.patch
        directions = geometry.directions(patch.shape)
        along_y, along_x = np.gradient(directions, axis=(1, 2))
        self.frame, self._north = geometry.frame, geometry.north(patch.shape)[None, self._kept]
        areas = np.linalg.norm(np.cross(along_x, along_y, axis=0), axis=0)
        return replace(Points.at(directions[:, self._kept]), areas=areas[self._kept])

    def _on_the_equator(self, patch: Grid) -> Rings:
        (height, width), count = patch.shape, round(2 * math.pi / patch.pixel)
        if height * patch.pixel > math.pi or width > count:
            raise InputError("grid: the patch is larger than the sphere.")
        theta = np.pi / 2 - (np.arange(height) - (height - 1) / 2) * patch.pixel
        areas, (rows, columns) = np.sin(theta) * patch.pixel**2, np.nonzero(self._kept)
        return Rings(theta, np.full(height, count), 0 * theta, areas, rows * count + columns)

    def read(self, path: Path) -> Array:
        footprint = self._footprint
        is_data = path == footprint.path and not footprint.config.data.coadded
        maps = footprint.unmasked(footprint.maps) if is_data else footprint.read_like(path)
        return turned(maps[:, None, self._kept], -self._north)


def _is_wide(path: Path, purpose: Purpose, config: Config) -> bool:
    if not covers_the_sphere(path, images_too=True):
        return False
    with open_wide(path, purpose, config.fields) as wide:
        if not isinstance(wide, SkyImage):
            return True
        return wide.has_rings and config.data.polarization_axes != "pixels"


def sky_maps(config: Config) -> SkyMaps:
    """Return the maps of a `config` with one channel."""
    path, purpose = source_of(config)
    if not (path and _is_wide(path, purpose, config)):
        return PatchMaps(config)
    if (config.mask.border_deg or config.mask.holes) and not config.data.patches:
        raise InputError(
            f"mask.border_deg and mask.holes are for flat maps: {path} takes mask.file."
        )
    return WideMaps(config, path, purpose)


@dataclass(frozen=True)
class Glance:
    """A channel at first sight: its highest ℓ, and its shares of the sky and of the latitudes."""

    limit: float
    sky_fraction: float
    ring_share: float

    @property
    def pixels(self) -> float:
        return self.sky_fraction * 4 / 3 * self.limit**2


def glance_at(config: Config) -> Glance:
    """Return that of a `config` with one channel, from a few thousand of its pixels."""
    path, purpose = source_of(config)
    if not (path and covers_the_sphere(path, images_too=True)):
        grid = config.grid.as_grid() if config.grid and config.grid.shape else Grid((100, 100), 6)
        return Glance(grid.nyquist, grid.size * grid.pixel**2 / (4 * math.pi), 0.3)
    cells = Rings.healpix(GLANCE_NSIDE).with_pixels(np.arange(12 * GLANCE_NSIDE**2))
    with open_wide(path, purpose, "QU") as wide:
        limit = 1.25 * wide.ell_limit(Plane(0.0, 0.0), 0.0)
        has_data = np.nan_to_num(wide.values_at(cells.directions)[-1]) != 0
        frame = frame_in_use(wide, config.data.frame, "data.frame")
    if (mask := config.mask.file) and covers_the_sphere(mask, images_too=True):
        has_data &= allowed_by(mask, "mask", config, cells.directions, frame)
    rings = len(cells.with_pixels(np.flatnonzero(has_data)).theta)
    return Glance(limit, max(has_data.mean(), 1 / len(has_data)), (rings + 1) / (4 * GLANCE_NSIDE))
