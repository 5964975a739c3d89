"""From a config and its files to a model and data."""

import logging
from collections.abc import Mapping
from copy import copy
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.config.limits import Cost
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.model import Model
from lensing_core.model.observation import prepare, without_long_modes
from lensing_core.model.spectra.boltzmann import require_camb
from lensing_core.model.spectra.theory import Theory
from lensing_core.model.streams import Stream, generator
from lensing_core.model.supplied import Supplied
from lensing_core.readers.footprint.choice import read_footprint
from lensing_core.readers.footprint.flat import StoredFootprint
from lensing_core.readers.formats.files import file_kind
from lensing_core.readers.formats.images import read_image
from lensing_core.readers.instrument import InstrumentReader
from lensing_core.readers.released_keys import released_key
from lensing_core.readers.sanity import check_level, is_nearly_empty, powers_in, without_offset
from lensing_core.readers.setting import channel_as_read, model_key
from lensing_core.readers.simulations import supplied_files, supplied_sets
from lensing_core.readers.tables.theory import load_theory
from lensing_core.sky import padding
from lensing_core.sky.grid import Array, Grid
from lensing_core.store.fingerprints import Fingerprints

log = logging.getLogger(__name__)


class Problem:
    """One patch. `patch` is the grid of the user's maps, and `grid` is that with any padding.

    `memory_share` is the part of a maximization's memory that must be free here. `number` is the
    patch's place among several, each of which gets a fill-in of its own.
    """

    def __init__(self, config: Config, memory_share: float = 1.0, number: int = 0) -> None:
        self.config, self.number = config, number
        self.footprint = footprint = read_footprint(config, memory_share)
        self.patch, self.grid, self.geometry = footprint.patch, footprint.grid, footprint.geometry
        uneven = footprint.weights or footprint.mask.min() < 1 or self.grid != self.patch
        cost = Cost.of(self.grid, config.fields, bool(uneven))
        self.cost = cost.checked(config, self.grid, memory_share)

    @property
    def channels(self) -> Mapping[str, "Problem"]:
        """The problem of each channel alone, by name."""
        return {"": self}

    @property
    def has_tracer(self) -> bool:
        return False

    def pad_to(self, shape: tuple[int, int]) -> None:
        """Give the maps more padding. Call this before anything is asked of the model."""
        self.grid = self.footprint.grid = Grid(shape, self.patch.pixel_arcmin)

    def as_read(self) -> list[Any]:
        """Return what its files say of the model."""
        return [channel_as_read(self.footprint, self._instrument.instrument)]

    @cached_property
    def fingerprints(self) -> Fingerprints:
        setting = model_key(self.config, self.as_read())
        return Fingerprints(self.config, setting, self.number, supplied_sets(self.config))

    @cached_property
    def released_key(self) -> str:
        """What earlier releases had as `fingerprints.setting`."""
        return released_key(self.footprint, self._instrument.readings)

    def checked(self) -> "Problem":
        """Return a copy that has read every input, or refuse a bad one. CAMB is left to its job."""
        trial = copy(self)
        if self.config.theory.camb:
            require_camb()
            trial.theory = Theory.planck2015()
        _ = trial.start, trial.footprint.path and trial.data
        for supplied in filter(None, (view.model.supplied for view in trial.model.views)):
            supplied.maps(0)  # the others are read by the jobs that use them
        return trial

    @property
    def _nyquists(self) -> dict[str, float]:
        return {"": self.grid.nyquist}

    @cached_property
    def theory(self) -> Theory:
        return load_theory(self.config, self._nyquists)

    @cached_property
    def _instrument(self) -> InstrumentReader:
        return InstrumentReader(self.footprint)

    def _supplied(self) -> Supplied | None:
        if not (section := self.config.simulations):
            return None
        files, has_sky = supplied_files(self.config), bool(section.files)
        return Supplied(lambda k: self.read_like_the_data(files[k], has_sky), has_sky)

    def read_like_the_data(self, path: Path, has_sky: bool = True) -> Array:
        """Return another map of the survey's on the patch, if its level can be right."""
        maps = self.footprint.read_like(path)
        if not is_nearly_empty(self.model):
            powers = powers_in(self.model, self._without_fill_in(maps, path)[1], has_sky)
            check_level(powers, self.config.fields, path, has_sky)
        return maps

    def _without_fill_in(self, maps: Array, path: Path) -> tuple[Array, Array]:
        """Maps of the patch on the model's grid, and the data that they make."""
        model = self.model
        maps = np.where(model.window > 0, padding.pad(maps, self.grid.shape), 0.0)
        maps = maps if model.cut_out else without_offset(model, maps, path)
        return maps, prepare(model, maps, None)

    @cached_property
    def model(self) -> Model:
        mask, instrument = self.footprint.padded_mask, self._instrument.instrument
        if self.footprint.weights and instrument.is_white(self.config.fields):
            mask = (mask > 0).astype(float)  # an exact likelihood has no use for a taper
        return Model(
            self.grid,
            self.config.fields,
            instrument,
            theory=self.theory,
            r=self.config.theory.r,
            mask=mask,
            supplied=self._supplied(),
            cut_out=self.footprint.cut_out or False,
        )

    @cached_property
    def data(self) -> Array:
        """The observation, ready for the maximizer."""
        if not self.config.tile:  # a footprint is judged as a whole
            self.check_levels(self.powers())
        return self.prepared(self.fill_in_generator())

    @property
    def comes_filled(self) -> bool:
        """Whether the data have a fill-in from the start, as simulated and stored ones do."""
        footprint = self.footprint
        return (
            footprint.is_prepared if isinstance(footprint, StoredFootprint) else not footprint.path
        )

    def fill_in_generator(self) -> np.random.Generator:
        index = [self.number] if self.number else []
        return generator(self.config.seed, Stream.FILL_IN, *index)

    def prepared(self, rng: np.random.Generator | None) -> Array:
        """Return the observation as data, at whatever level, with any fill-in from `rng`."""
        footprint, model = self.footprint, self.model
        if self.comes_filled:
            return without_long_modes(model, model.checked(footprint.maps))
        maps, bare = self._observed
        return prepare(model, maps, rng) if rng else bare

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        footprint = self.footprint
        assert footprint.path
        return self._without_fill_in(footprint.unmasked(footprint.maps), footprint.path)

    def powers(self) -> Array:
        """Return `powers_in` the observation, `[channel, 2, component]`."""
        each = self.channels.values()
        return np.array([powers_in(channel.model, channel.prepared(None)) for channel in each])

    def check_levels(self, powers: Array) -> int:
        """Refuse maps with these `powers`, of this patch or of all tiles, if no sky has them.

        Return the number of warnings.
        """
        return sum(
            check_level(found, self.config.fields, channel.footprint.path)
            for channel, found in zip(self.channels.values(), powers, strict=True)
            if channel.footprint.path and not channel.comes_filled
        )

    @cached_property
    def start(self) -> Array | None:
        """The φ of `maximizer.start`: a maximum's, a simulation's truth, or a map."""
        if not (path := self.config.maximizer.start):
            return None
        if file_kind(path) == "hdf5":
            record = store.read(path, ("maximum", "simulation"))
            phi = record["phi" if "phi" in record.arrays else "truth/phi"][None]
        else:
            phi = read_image(path, "PHI").maps
        if phi.shape != (1, *self.grid.shape) or not np.isfinite(phi).all():
            raise InputError(
                f"maximizer.start: {path} must be one finite map of shape {self.grid.shape}, and "
                f"has shape {phi.shape}."
            )
        return phi[0]

    @property
    def _is_weighted(self) -> bool:
        is_white = self._instrument.instrument.is_white(self.config.fields)
        return bool(self.footprint.weights) and not is_white

    def attributes(self) -> dict[str, Any]:
        """What every file records of its origin."""
        found = {
            "config": self.config.model_dump_json(exclude={"parts"}),
            "fields": self.config.fields,
            "pixel_arcmin": self.grid.pixel_arcmin,
            "patch_shape": self.patch.shape,
            "geometry": store.to_json(asdict(self.geometry)),
            "cut_out": self.footprint.is_cut_out,
        }
        if self._is_weighted:
            found["weighted"] = True  # the data are √W × the map
        if isinstance(window := self.footprint.pixel_window, PixelWindow):
            found["pixel_window"] = store.to_json(asdict(window))
        return found
