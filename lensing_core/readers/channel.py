"""From the config of one channel on one patch, and its files, to its model and data."""

from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.limits import Cost
from lensing_core.config.schema import Config
from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.channel import Channel, Supplied
from lensing_core.model.flat.channel import FlatChannel, checked_maps
from lensing_core.model.flat.observation import prepare, without_long_modes
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.model import Model
from lensing_core.model.spectra.theory import Theory
from lensing_core.readers.footprint.choice import read_footprint
from lensing_core.readers.footprint.flat import StoredFootprint
from lensing_core.readers.instrument import InstrumentReader
from lensing_core.readers.released_keys import released_key
from lensing_core.readers.sanity import check_level, is_nearly_empty, powers_in, without_offset
from lensing_core.readers.setting import channel_as_read
from lensing_core.readers.simulations import supplied_files
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.sky import padding
from lensing_core.sky.grid import Array, Grid


class ChannelReader:
    """One channel on one patch. `patch` is the grid of its maps, and `grid` that with any padding.

    Parameters
    ----------
    config
        Of this channel and patch alone.
    memory_share
        The part of a maximization's memory that must be free here.
    """

    theory: Theory  # only a reader that `with_theory` has returned has one, and a `setup`

    def __init__(self, config: Config, memory_share: float) -> None:
        self.config = config
        self.footprint = footprint = read_footprint(config, memory_share)
        self.patch, self.grid, self.geometry = footprint.patch, footprint.grid, footprint.geometry
        uneven = footprint.weights or footprint.mask.min() < 1 or self.grid != self.patch
        cost = Cost.of(config, self.grid, bool(uneven))
        self.cost = cost.checked(config.fields, self.grid, memory_share)

    def pad_to(self, shape: tuple[int, int]) -> None:
        """Give the maps more padding. Call this before anything is asked of the setup."""
        self.grid = self.footprint.grid = Grid(shape, self.patch.pixel_arcmin)

    def with_theory(self, theory: Theory) -> "ChannelReader":
        """Return a copy for a sky of these spectra. It shares all that has been read."""
        reader = copy(self)
        reader.theory, reader._instrument = theory, self._instrument
        return reader

    @cached_property
    def _instrument(self) -> InstrumentReader:
        return InstrumentReader(self.footprint)

    @cached_property
    def bandpass(self) -> Bandpass | None:
        """None if the config gives no frequency."""
        return read_bandpass(self.config)

    def as_read(self) -> Any:
        """Return what its files say of the setup."""
        return channel_as_read(self.footprint, self._instrument.instrument)

    def released_key(self) -> str:
        """Return what earlier releases had as the key of its setup."""
        return released_key(self.footprint, self._instrument.readings)

    def _supplied(self) -> Supplied | None:
        if not (section := self.config.simulations):
            return None
        files, has_sky = supplied_files(self.config), bool(section.files)
        return Supplied(lambda k: self.read_like_the_data(files[k], has_sky), has_sky)

    def read_like_the_data(self, path: Path, has_sky: bool = True) -> Array:
        """Return another map of the survey's on the patch, if its level can be right."""
        maps = self.footprint.read_like(path)
        if not is_nearly_empty(self.setup):
            powers = powers_in(self.setup, self._without_fill_in(maps, path)[1], has_sky)
            check_level(powers, self.config.fields, path, has_sky)
        return maps

    def _without_fill_in(self, maps: Array, path: Path) -> tuple[Array, Array]:
        """Maps of the patch on the model's grid, and the data that they make."""
        setup = self.setup
        maps = np.where(setup.window > 0, padding.pad(maps, self.grid.shape), 0.0)
        maps = maps if setup.cut_out else without_offset(setup, maps, path)
        return maps, prepare(self.channel, maps, None)

    @cached_property
    def setup(self) -> FlatSetup:
        """That of the channel alone, as a plain instrument."""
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
        ).setup

    @property
    def channel(self) -> FlatChannel:
        return self.setup.channels[0]

    def as_channel(self) -> Channel:
        """Return it as one of the channels of a `Model`."""
        return Channel(
            self._instrument.instrument,
            self.bandpass,
            grid=self.grid,
            mask=self.setup.mask,
            cut_out=self.footprint.cut_out,
            supplied=self.channel.supplied,
        )

    @property
    def comes_filled(self) -> bool:
        """Whether the data have a fill-in from the start, as simulated and stored ones do."""
        footprint = self.footprint
        return (
            footprint.is_prepared if isinstance(footprint, StoredFootprint) else not footprint.path
        )

    def prepared(self, rng: np.random.Generator | None) -> Array:
        """Return the observation as data, at whatever level, with any fill-in from `rng`."""
        footprint, channel = self.footprint, self.channel
        if self.comes_filled:
            return without_long_modes(
                channel, checked_maps(self.grid, channel.fields, footprint.maps)
            )
        maps, bare = self._observed
        return prepare(channel, maps, rng) if rng else bare

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        footprint = self.footprint
        assert footprint.path
        return self._without_fill_in(footprint.unmasked(footprint.maps), footprint.path)

    @property
    def is_weighted(self) -> bool:
        """Whether its data are √W × the map."""
        is_white = self._instrument.instrument.is_white(self.config.fields)
        return bool(self.footprint.weights) and not is_white
