"""What a config and its files say about one patch: its pixels, mask and depth, and its edges."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.config.limits import Cost, check_memory
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.mask import make_mask
from lensing_core.readers.maps.companions import Companions, Layer
from lensing_core.readers.maps.cutting import Cutting, cut_patch, name_of
from lensing_core.readers.maps.depth import Depth, DepthReader, MapConventions
from lensing_core.readers.maps.flat import FlatMap, StoredData, read_flat_map, read_stored_data
from lensing_core.readers.maps.images import file_kind
from lensing_core.readers.sanity import looks_masked
from lensing_core.sky import padding, seams
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.sky.projection import Projection
from lensing_core.sky.sphere import pixel_centres
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)
LEAST_PAD_DEG = 1.0  # of a map whose data reach its edges
LEAST_COVERAGE = 0.5  # of the pixels of a patch that the user's masks keep


class Footprint:
    """The footprint of a config without a data file. Its kinds below each read one.

    Attributes
    ----------
    patch, geometry
        The grid of the user's maps, and where it lies on the sky.
    grid
        That with any padding.
    mask
        `[y, x]` on `patch`: the config's masks, times that of the data file.
    weights
        The inverse variance of each pixel, if the noise is given so.
    """

    path: Path | None = None

    def __init__(self, config: Config, patch: Grid, geometry: Geometry) -> None:
        self.config, self.patch, self.geometry = config, patch, geometry

    @cached_property
    def _companions(self) -> Companions:
        return Companions(self.config, self.patch, self.geometry)

    @cached_property
    def weights(self) -> Depth | None:
        self._companions.used = (self.configured_mask > 0) & self._has_values()
        return DepthReader(self.config, self._companions, self._conventions()).read()

    def _conventions(self) -> MapConventions:
        return MapConventions()

    @cached_property
    def _file_mask(self) -> Layer | None:
        return self._companions.mask(self.config.mask.file) if self.config.mask.file else None

    @cached_property
    def configured_mask(self) -> Array:
        drawn = self.config.mask.model_dump(exclude={"file"})
        mask = make_mask(self.patch, seed=self.config.seed, **drawn)
        return mask * self._file_mask.on_patch if self._file_mask else mask

    def _has_values(self) -> Array:
        """True where the data file has values."""
        return np.ones(self.patch.shape, bool)

    def _known(self) -> Array:
        """True where the data file's values can be used."""
        return self._has_values()

    @cached_property
    def mask(self) -> Array:
        mask = self.configured_mask * self._known()
        if not mask.any():
            raise InputError("mask: no pixel is left.")
        return mask

    @property
    def own_mask(self) -> Array | None:
        """What the data file adds to the config's masks, if anything. Results depend on it."""
        return None if np.allclose(self.mask, self.configured_mask) else self.mask > 0

    @property
    def padded_mask(self) -> Array:
        return padding.pad(self.mask, self.grid.shape)

    @cached_property
    def observed(self) -> Array:
        """True for the pixels of the patch whose data are used."""
        return (self.mask > 0) & (self.weights.observed if self.weights else True)

    @property
    def is_cut_out(self) -> bool:
        """Whether the data are part of a larger sky, rather than periodic."""
        return False

    @cached_property
    def grid(self) -> Grid:
        stated = self.config.data.pad_deg
        if not self.is_cut_out:
            return padding.padded_grid(self.patch, stated or 0.0)
        gap = seams.gap_arcmin(self.patch, self.observed)
        if stated is None:
            width = max(self.patch.shape) * self.patch.pixel_arcmin - gap
            pad_deg = max((seams.ample_gap_arcmin(width) - gap) / 120, 0 if gap else LEAST_PAD_DEG)
            if pad_deg <= 0:
                return self.patch
            log.info(f"{self.path} is not periodic: padding it by {pad_deg:.2g}°.")
            return padding.padded_grid(self.patch, pad_deg, multiple=4)  # for the fastest kernels
        if gap + 120 * stated < seams.NARROWEST_GAP_ARCMIN:
            log.warning(
                f"{self.path} is not periodic: it needs data.pad_deg or a border mask, of 0.5° or "
                "more. With less, its edges leak into B and φ, and σ(r) grows severalfold."
            )
        return padding.padded_grid(self.patch, stated)

    @cached_property
    def cut_out(self) -> CutOut | None:
        if not self.is_cut_out:
            return None
        if not self.geometry.header:
            return CutOut.plain(self.patch)
        shape = self.patch.shape
        return CutOut(
            self.patch, self.geometry.plane(shape).points(self.geometry.directions(shape))
        )

    @property
    def pixel_window(self) -> bool | PixelWindow:
        return bool(self.config.instrument.pixel_window)

    @property
    def maps(self) -> Array:
        """The patch before masking, `[component, y, x]` in µK."""
        raise InputError("data.file is missing.")

    def unmasked(self, maps: Array) -> Array:
        """Return the maps without the mask's taper, if they were saved with it."""
        stated, mask = self.config.data.already_masked, self.configured_mask
        if stated is None and looks_masked(maps, mask * self.observed):
            raise InputError(
                f"{self.path} seems to have been multiplied by its mask already, which would then "
                "count twice. Give the map before masking, or set data.already_masked to true or "
                "false."
            )
        return divide(maps, mask) if stated else maps

    def _read_another(self, path: Path) -> Array:
        raise InputError(f"simulations are read as the data are, so {self.path} must be a map.")

    def read_like(self, path: Path) -> Array:
        """Return a simulation of the survey's, read onto the patch as the data are."""
        maps = self._read_another(path)
        if missing := np.count_nonzero(~np.isfinite(maps.sum(axis=0)) & self.observed):
            raise InputError(f"{path} is blank in {missing} pixels where {self.path} has data.")
        return divide(maps, self.configured_mask) if self.config.data.already_masked else maps


class FlatFootprint(Footprint):
    """Of a map that is one flat patch already."""

    def __init__(self, config: Config, flat: FlatMap) -> None:
        super().__init__(config, flat.grid, flat.geometry)
        self.path, self._maps, self._flat = flat.path, flat.maps, flat

    @property
    def maps(self) -> Array:
        return self._maps

    def _conventions(self) -> MapConventions:
        return MapConventions(self._flat.microkelvins, self._flat.convention, self._flat.north)

    def _read_another(self, path: Path) -> Array:
        other = read_flat_map(path, self.config)
        if (
            other.grid.shape != self.patch.shape
            or abs(other.grid.pixel / self.patch.pixel - 1) > 2e-3
        ):
            raise InputError(
                f"{path} has {other.grid.shape} pixels of {other.grid.pixel_arcmin:g}′, unlike "
                f"{self.path}."
            )
        return other.maps

    def _has_values(self) -> Array:
        return np.isfinite(self._maps.sum(axis=0))

    def _known(self) -> Array:
        known = self._has_values()
        if missing := np.count_nonzero(~known & (self.configured_mask > 0)):
            log.info(f"Masking {missing} pixels of {self.path}: NaN, UNSEEN or a filler.")
        return known

    @cached_property
    def is_cut_out(self) -> bool:
        if self.config.data.periodic is not None:
            return not self.config.data.periodic
        return not seams.is_periodic(self._maps, self.observed)


class StoredFootprint(Footprint):
    """Of data that `delens` has stored, which have their padding, mask and fill-in already."""

    def __init__(self, config: Config, stored: StoredData) -> None:
        super().__init__(config, stored.patch, stored.geometry)
        self.path, self.stored, self.grid = stored.path, stored, stored.grid

    @cached_property
    def _companions(self) -> Companions:
        return Companions(self.config, self.patch, self.geometry, padded_shape=self.grid.shape)

    @property
    def is_prepared(self) -> bool:
        """Data without a mask are also a plain map, to which the config may add one."""
        return self.stored.mask.min() < 1

    @cached_property
    def mask(self) -> Array:
        if not self.is_prepared:
            return super().mask
        mask = padding.crop(self.stored.mask, self.patch.shape)
        if not np.allclose(mask, self.configured_mask):
            log.warning(f"Using the mask of {self.path}, not that of the config.")
        return mask

    @property
    def own_mask(self) -> Array | None:
        own = super().own_mask
        return self.stored.mask if own is not None and self.is_prepared else own

    @property
    def is_cut_out(self) -> bool:
        if self.config.data.periodic is not None:
            return not self.config.data.periodic
        return self.stored.is_cut_out

    @property
    def pixel_window(self) -> bool | PixelWindow:
        stated, window = self.config.instrument.pixel_window, self.stored.window
        return window if window and stated is not False else bool(stated)

    @property
    def maps(self) -> Array:
        return self.stored.data


class ProjectedFootprint(Footprint):
    """Of a patch of a HEALPix or CAR map."""

    def __init__(self, config: Config, cutting: Cutting) -> None:
        super().__init__(config, cutting.grid, cutting.geometry)
        self.path, self._cutting = cutting.path, cutting

    @cached_property
    def _companions(self) -> Companions:
        return Companions(self.config, self.patch, self.geometry, self._cutting)

    def _conventions(self) -> MapConventions:
        cutting = self._cutting
        north, cutting_north = (
            cutting.plane.north(p) for p in (pixel_centres(self.patch), cutting.points)
        )
        return MapConventions(cutting.microkelvins, cutting.convention, north, cutting_north[None])

    def _read_another(self, path: Path) -> Array:
        other = cut_patch(path, self.config.data.patches[0], self.config)
        if other.points.shape != self._cutting.points.shape or other.window != self._cutting.window:
            raise InputError(f"{path} does not have the pixels of {self.path}.")
        if missing := np.count_nonzero(
            ~np.isfinite(other.values.sum(axis=0)) & ~self._projection.blank
        ):
            raise InputError(f"{path} is blank in {missing} pixels where {self.path} has data.")
        return self.cut_out.to_patch(other.values)

    @cached_property
    def _unobserved(self) -> Projection:
        """The projection with only those pixels blank that the survey has no data for."""
        cutting = self._cutting
        blank = ~np.isfinite(cutting.values.sum(axis=0))
        if self.weights and self.weights.in_cutting is not None:
            blank |= pixelwise.diagonal(self.weights.in_cutting).min(axis=0)[0] <= 0
        return Projection(self.patch, cutting.points, cutting.areas, blank, cutting.ell_limit)

    @cached_property
    def _projection(self) -> Projection:
        """Masked pixels are blanked too, or a bright source would ring beyond its hole."""
        if not self._file_mask or self._file_mask.in_cutting is None:
            return self._unobserved
        blank = self._unobserved.blank | (self._file_mask.in_cutting <= 0)
        return replace(self._unobserved, blank=blank)

    def _known(self) -> Array:
        coverage = self._unobserved.usable[self.configured_mask > 0].mean()
        name = name_of(self.config.data.patches[0])
        if coverage < LEAST_COVERAGE:
            raise InputError(
                f"data.patches: {name} is mostly blank: {self.path} covers {coverage:.0%} of it. "
                "Move it, shrink the grid, or give the survey's outline as mask.file."
            )
        if coverage < 1:
            log.info(f"Masking {1 - coverage:.1%} of {name}, where {self.path} is blank.")
        return self._projection.usable

    @property
    def is_cut_out(self) -> bool:
        return True

    @cached_property
    def cut_out(self) -> CutOut:
        noise = None
        if self.weights and self.weights.in_cutting is not None:
            weights = self.weights.in_cutting * self._cutting.areas / self.patch.pixel**2
            noise = pixelwise.power(weights, -0.5)
        return CutOut(self.patch, pixel_centres(self.patch), self._projection, noise)

    @property
    def pixel_window(self) -> bool | PixelWindow:
        return self.config.instrument.pixel_window is not False and self._cutting.window

    @cached_property
    def maps(self) -> Array:
        return self.cut_out.to_patch(self._cutting.values)


def read_footprint(config: Config, memory_share: float = 1.0) -> Footprint:
    """Return the footprint of a config with one patch, if `memory_share` of its fit has room."""

    def check_room(grid: Grid) -> None:
        check_memory(grid, config.fields, memory_share * Cost.of(grid, config.fields, False).memory)

    path, patches = config.data.only_file(), config.data.patches
    if config.grid:
        check_room(Grid(config.grid.shape, config.grid.pixel_arcmin))
    if path and file_kind(path) == "hdf5":
        return StoredFootprint(config, read_stored_data(path, config))
    if path and patches:
        return ProjectedFootprint(config, cut_patch(path, patches[0], config))
    if path:
        flat = read_flat_map(path, config)
        check_room(flat.grid)
        return FlatFootprint(config, flat)
    if patches:
        raise InputError("data.patches needs data.file, the HEALPix or CAR map to cut them from.")
    if not config.grid:
        raise InputError("grid is missing. Give it, or a FITS map as data.file.")
    return Footprint(config, Grid(config.grid.shape, config.grid.pixel_arcmin), Geometry())
