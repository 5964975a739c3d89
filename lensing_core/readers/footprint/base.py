"""What a config and its files say about one patch: its pixels, mask and depth, and its edges."""

import logging
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.config.choices import chosen_like
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.mask import make_mask
from lensing_core.readers.maps.ancillary import AncillaryMaps, Layer
from lensing_core.readers.maps.cutting import Cutting
from lensing_core.readers.maps.depth import Depth, DepthReader, MapConventions
from lensing_core.readers.sanity import looks_masked
from lensing_core.sky import padding, seams
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)
LEAST_PAD_DEG = 1.0  # of a map whose data reach its edges


class NoPixelsError(InputError):
    """The mask and the blanks of the map leave nothing of a patch."""


class Footprint:
    """The footprint of a config without a data file. Each subclass reads one kind of file.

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
    cutting
        The pixels of the wide map that it is cut from, if any.
    """

    path: Path | None = None
    cutting: Cutting | None = None

    def __init__(self, config: Config, patch: Grid, geometry: Geometry) -> None:
        self.config, self.patch, self.geometry = config, patch, geometry

    @cached_property
    def _ancillary(self) -> AncillaryMaps:
        return AncillaryMaps(self.config, self.patch, self.geometry)

    @cached_property
    def weights(self) -> Depth | None:
        self._ancillary.used = (self.configured_mask > 0) & self._has_values()
        return DepthReader(self.config, self._ancillary, self._conventions).read()

    def _conventions(self) -> MapConventions:
        return MapConventions()

    @cached_property
    def _file_mask(self) -> Layer | None:
        return self._ancillary.mask(self.config.mask.file) if self.config.mask.file else None

    @cached_property
    def configured_mask(self) -> Array:
        drawn = self.config.mask.model_dump(exclude={"file", "frame"})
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
            raise NoPixelsError("mask: no pixel is left.")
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
            if not self.config.tile:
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
    def assumptions(self) -> tuple[str, ...]:
        """Where the unit and the polarization convention of the data came from, in words."""
        return ()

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
        assert self.path
        maps = self._read_another(chosen_like(path, self.path))
        if missing := np.count_nonzero(~np.isfinite(maps.sum(axis=0)) & self.observed):
            raise InputError(f"{path} is blank in {missing} pixels where {self.path} has data.")
        return divide(maps, self.configured_mask) if self.config.data.already_masked else maps
