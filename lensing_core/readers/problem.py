"""From a config and its files to a model and data."""

from collections.abc import Mapping
from copy import copy
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.config.limits import Cost
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.data import Data
from lensing_core.model.flat.observation import prepare
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.model import Model
from lensing_core.model.spectra.boltzmann import require_camb
from lensing_core.model.spectra.theory import Theory
from lensing_core.model.streams import Stream, generator
from lensing_core.readers.channel import ChannelReader
from lensing_core.readers.channels import finest_of, read_channels
from lensing_core.readers.foregrounds import foregrounds_of
from lensing_core.readers.formats.files import file_kind
from lensing_core.readers.formats.images import read_image
from lensing_core.readers.released_keys import released_key_of_channels
from lensing_core.readers.sanity import check_level, powers_in
from lensing_core.readers.setting import model_key
from lensing_core.readers.simulations import matching, mock_files, supplied_sets
from lensing_core.readers.tables.theory import load_theory
from lensing_core.readers.tracer import TracerReader
from lensing_core.sky.grid import Array
from lensing_core.store.fingerprints import Fingerprints
from lensing_core.store.inputs import rounded


class Problem:
    """One patch, in one channel or several. Its `footprint`, `patch` and `grid` are the finest's.

    Parameters
    ----------
    config
        Of this patch alone.
    memory_share
        The part of a maximization's memory that must be free here.
    number
        The patch's place among several, each of which gets a fill-in of its own.
    """

    def __init__(self, config: Config, memory_share: float = 1.0, number: int = 0) -> None:
        self.config, self.number = config, number
        self._readers = readers = read_channels(config, memory_share)
        finest = finest_of(readers)
        self.footprint, self.geometry = finest.footprint, finest.geometry
        self.patch, self.grid, self.cost = finest.patch, finest.grid, finest.cost
        self._tracer = TracerReader(self.footprint, config.tracer) if config.tracer else None
        if config.channels:
            masked = any(one.cost.masked or one.grid != one.patch for one in readers.values())
            foregrounds = len(foregrounds_of(config).components)
            cost = Cost.of(config, self.grid, masked, len(readers), foregrounds)
            self.cost = cost.checked(config.fields, self.grid, memory_share)

    @cached_property
    def theory(self) -> Theory:
        nyquists = {name: reader.grid.nyquist for name, reader in self._readers.items()}
        return load_theory(self.config, nyquists)

    @cached_property
    def channels(self) -> Mapping[str, ChannelReader]:
        """By name. The theory of each has the foregrounds' power in that channel."""
        foregrounds, found = foregrounds_of(self.config), {}
        for name, reader in self._readers.items():
            theory = self.theory
            if foregrounds.components and reader.bandpass:
                theory = foregrounds.added_to(theory, reader.bandpass)
            found[name] = reader.with_theory(theory)
        return found

    @property
    def has_tracer(self) -> bool:
        return bool(self._tracer and self._tracer.mask.any())

    @cached_property
    def fingerprints(self) -> Fingerprints:
        as_read = [reader.as_read() for reader in self._readers.values()]
        as_read += [rounded(self._tracer.as_read())] if self._tracer else []
        setting = model_key(self.config, as_read)
        return Fingerprints(self.config, setting, self.number, supplied_sets(self.config))

    @cached_property
    def released_key(self) -> str:
        """What earlier releases had as `fingerprints.setting`."""
        each = [(name, reader.released_key()) for name, reader in self._readers.items()]
        if not self.config.channels:
            return each[0][1]
        return released_key_of_channels(each, foregrounds_of(self.config), self._tracer)

    def checked(self, with_data: bool = True) -> "Problem":
        """Return a copy that has read every input, or refuse a bad one. CAMB is left to its job.

        Unless it is `with_data`, the observed maps are neither projected nor judged.
        """
        trial = copy(self)
        if self.config.theory.camb:
            require_camb()
            trial.theory = Theory.planck2015()
        _ = trial.start, with_data and trial.footprint.path and trial.data
        for supplied in filter(None, (channel.supplied for channel in trial.setup.channels)):
            supplied.maps(0)  # the others are read by the jobs that use them
        return trial

    @cached_property
    def setup(self) -> FlatSetup:
        if not self.config.channels:
            return self.channels[""].setup
        return Model(
            self.grid,
            self.config.fields,
            {name: channel.as_channel() for name, channel in self.channels.items()},
            theory=self.theory,
            r=self.config.theory.r,
            cut_out=self.footprint.cut_out or False,
            foregrounds=foregrounds_of(self.config),
            tracer=self._tracer.tracer(self.theory) if self._tracer else None,
        ).setup

    @cached_property
    def model(self) -> Model:
        """The public front of the `setup`."""
        return Model.of(self.setup)

    @cached_property
    def data(self) -> Data:
        """The observation, ready for the maximizer."""
        if not self.config.tile:  # a footprint is judged as a whole
            self.check_levels(self.powers())
        return self.prepared(self.fill_in_generator())

    def fill_in_generator(self) -> np.random.Generator:
        index = [self.number] if self.number else []
        return generator(self.config.seed, Stream.FILL_IN, *index)

    def prepared(self, rng: np.random.Generator | None) -> Data:
        """Return the observation as data, at whatever level, with any fill-in from `rng`."""
        setup, each = self.setup, [channel.prepared(rng) for channel in self.channels.values()]
        if self._tracer and setup.traced:
            maps = self._tracer.maps
            self._tracer.check_level(setup, prepare(setup.traced, maps, None))
            each.append(prepare(setup.traced, maps, rng))
        return setup.data_of(each)

    def mock(self, index: int) -> Data:
        """Return number `index` of the config's `mocks`, which is read as the data are."""
        setup, rng, each = self.setup, generator(self.config.seed, Stream.MOCK, index), []
        if setup.tile:
            setup.tile.own_stream(rng)
        for reader, channel in zip(self.channels.values(), setup.channels, strict=True):
            files = mock_files(reader.config.lone)[index]
            maps = np.mean([reader.read_like_the_data(path) for path in files], axis=0)
            each.append(prepare(channel, maps, rng))
        if setup.traced and (section := self.config.tracer) and section.mocks:
            of_the_mock = section.model_copy(update={"file": matching(section.mocks)[index]})
            each.append(prepare(setup.traced, TracerReader(self.footprint, of_the_mock).maps, rng))
        return setup.data_of(each)

    def powers(self) -> Array:
        """Return `powers_in` the observation, `[channel, 2, component]`."""
        each = self.channels.values()
        return np.array([powers_in(channel.setup, channel.prepared(None)) for channel in each])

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
        if any(reader.is_weighted for reader in self._readers.values()):
            found["weighted"] = True  # the data are √W × the map
        if isinstance(window := self.footprint.pixel_window, PixelWindow):
            found["pixel_window"] = store.to_json(asdict(window))
        return found
