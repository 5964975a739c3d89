"""The footprints of a flat map, and of data that `delens` has stored."""

import logging
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.maps.ancillary import AncillaryMaps
from lensing_core.readers.maps.depth import MapConventions
from lensing_core.readers.maps.flat import FlatMap, StoredData, read_flat_map
from lensing_core.sky import padding, seams
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)


class FlatFootprint(Footprint):
    """Of a map that is one flat patch already."""

    def __init__(self, config: Config, flat: FlatMap) -> None:
        super().__init__(config, flat.grid, flat.geometry)
        self.path, self._maps, self._flat = flat.path, flat.maps, flat

    @property
    def maps(self) -> Array:
        return self._maps

    def _conventions(self) -> MapConventions:
        reading = self._flat.reading
        return MapConventions(reading.microkelvins, reading.convention, self._flat.north)

    @property
    def assumptions(self) -> tuple[str, ...]:
        axes = "pixel axes" if self._flat.north is None else "meridians"
        refer = [f"Q and U: taken to refer to the {axes}"] * (self.config.fields != "T")
        return (*self._flat.reading.assumptions, *refer)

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
    def _ancillary(self) -> AncillaryMaps:
        return AncillaryMaps(self.config, self.patch, self.geometry, padded_shape=self.grid.shape)

    @property
    def is_prepared(self) -> bool:
        """Data without a mask or weights are also a plain map, to which the config may add one."""
        return self.stored.mask.min() < 1 or self.stored.is_weighted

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
        given = super().own_mask
        return self.stored.mask if given is not None and self.is_prepared else given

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
    def assumptions(self) -> tuple[str, ...]:
        return ("unit and polarization: µK and COSMO, as in every file that delens stores",)

    @property
    def maps(self) -> Array:
        return self.stored.data
