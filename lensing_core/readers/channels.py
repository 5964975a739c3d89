"""From a config with channels to one model and its data. Each channel is read as a lone map is."""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from lensing_core.config.limits import Cost
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.channels.channel import Channel
from lensing_core.model.model import Model
from lensing_core.model.observation import prepare
from lensing_core.readers.footprint.flat import StoredFootprint
from lensing_core.readers.foregrounds import foregrounds_of
from lensing_core.readers.problem import Problem
from lensing_core.readers.released_keys import released_key_of_channels
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.readers.tracer import TracerReader
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.sky.padding import fast_length
from lensing_core.store.fingerprints import digest
from lensing_core.store.inputs import rounded

SAME_PLACE = 0.02  # of the finest pixel. Further apart, two maps' E modes would not cancel.


def _read_each(config: Config, memory_share: float, number: int) -> dict[str, Problem]:
    """If one map is part of a larger sky, all are."""
    found = {}
    for name, own in config.each_channel().items():
        try:
            found[name] = Problem(own, memory_share, number)
        except InputError as error:
            raise InputError(f"channels.{name}: {error}") from None
        if isinstance(found[name].footprint, StoredFootprint):
            raise InputError(
                f"channels.{name}: {own.data.file} must be a map, not a stored result."
            )
    if any(own.footprint.is_cut_out for own in found.values()):
        for name, periodic in found.items():
            if not periodic.footprint.is_cut_out:
                as_cut_out = periodic.config.changed("data", periodic=False)
                found[name] = Problem(as_cut_out, memory_share, number)
    return found


def _refuse_twins(channels: Mapping[str, Problem]) -> None:
    files = {
        name: digest(own.footprint.path) for name, own in channels.items() if own.footprint.path
    }
    for first, second in combinations(files, 2):
        if files[first] == files[second]:
            raise InputError(
                f"channels: {first} and {second} have the same map, "
                f"{channels[second].footprint.path}, which would count twice."
            )


def _refuse_other_places(channels: Mapping[str, Problem], pixel: float) -> None:
    placed = {name: own for name, own in channels.items() if own.geometry.header}
    for (first, one), (second, other) in combinations(placed.items(), 2):
        frames = {own.geometry.frame or "equatorial" for own in (one, other)}
        if len(frames) > 1:
            raise InputError(f"channels: {first} and {second} are in different frames.")
        plane, shape = one.geometry.plane(one.patch.shape), other.patch.shape
        on_its_own = other.geometry.plane(shape).points(other.geometry.corners(shape))
        apart = np.abs(plane.points(other.geometry.corners(shape)) - on_its_own).max()
        if apart > max(max(own.patch.shape) * own.patch.pixel for own in (one, other)):
            raise InputError(f"channels: {first} and {second} share no sky.")
        if apart > SAME_PLACE * pixel:
            raise InputError(
                f"channels: {first} and {second} must have the same centre and axes, but lie "
                f"{apart / ARCMIN:.2g}′ apart. Cut both from HEALPix or CAR maps, by data.patches."
            )


def _common_side(axis: int, channels: Mapping[str, Problem], finest: Problem) -> int:
    """The least number of the finest pixels that holds each channel in whole pixels of its own."""
    ratios = np.array([own.grid.pixel / finest.grid.pixel for own in channels.values()])
    sides = ratios * [own.grid.shape[axis] for own in channels.values()]
    least = math.ceil(sides.max() - SAME_PLACE)
    is_padded = np.ptp(sides) > SAME_PLACE
    for side in range(least, 2 * least if finest.footprint.is_cut_out else least + 1):
        is_whole = np.abs(np.rint(side / ratios) * ratios - side).max() < SAME_PLACE
        if is_whole and not is_padded and side == least:
            return side
        if is_whole and finest.footprint.is_cut_out and side == fast_length(side, 2):
            return side
    pixels = ", ".join(f"{name} {own.grid.pixel_arcmin:g}′" for name, own in channels.items())
    raise InputError(
        f"channels: no one patch is a whole number of each one's pixels ({pixels}). Periodic maps "
        "must be equally wide, and others need pixels in simple ratios, such as 2 to 3."
    )


class ChannelsProblem(Problem):
    """One patch in several channels. Its own `footprint` and grid are those of the finest."""

    def __init__(self, config: Config, memory_share: float = 1.0, number: int = 0) -> None:
        self.config, self.number = config, number
        self._channels = channels = _read_each(config, memory_share, number)
        self._bandpasses = {name: read_bandpass(own.config) for name, own in channels.items()}
        finest = min(channels.values(), key=lambda own: own.grid.pixel)
        _refuse_twins(channels)
        _refuse_other_places(channels, finest.grid.pixel)
        sides = [_common_side(axis, channels, finest) * finest.grid.pixel for axis in (0, 1)]
        for own in channels.values():
            own.pad_to((round(sides[0] / own.grid.pixel), round(sides[1] / own.grid.pixel)))
        self.footprint, self.geometry = finest.footprint, finest.geometry
        self.patch, self.grid = finest.patch, finest.grid
        self._tracer = TracerReader(self.footprint, config.tracer) if config.tracer else None
        masked = any(own.cost.masked or own.grid != own.patch for own in channels.values())
        cost = Cost.of(self.grid, config.fields, masked).for_several(
            len(channels), len(foregrounds_of(config).components)
        )
        self.cost = cost.checked(config, self.grid, memory_share)

    @property
    def has_tracer(self) -> bool:
        return bool(self._tracer and self._tracer.mask.any())

    @cached_property
    def channels(self) -> Mapping[str, Problem]:
        """The theory of each has the foregrounds' power in that channel."""
        foregrounds = foregrounds_of(self.config)
        for name, own in self._channels.items():
            bandpass = self._bandpasses[name]
            own.theory = self.theory
            if bandpass and foregrounds.components:
                own.theory = foregrounds.added_to(self.theory, bandpass)
        return self._channels

    @property
    def _nyquists(self) -> dict[str, float]:
        return {name: channel.grid.nyquist for name, channel in self._channels.items()}

    def as_read(self) -> list[Any]:
        found = [entry for channel in self._channels.values() for entry in channel.as_read()]
        return [*found, rounded(self._tracer.as_read())] if self._tracer else found

    @cached_property
    def released_key(self) -> str:
        each = [(name, channel.released_key) for name, channel in self._channels.items()]
        return released_key_of_channels(each, foregrounds_of(self.config), self._tracer)

    @cached_property
    def model(self) -> Model:
        channels = {
            name: Channel(
                own.model.only_instrument(),
                self._bandpasses[name],
                grid=own.grid,
                mask=own.model.mask,
                cut_out=own.footprint.cut_out,
                supplied=own.model.supplied,
            )
            for name, own in self.channels.items()
        }
        return Model(
            self.grid,
            self.config.fields,
            channels,
            theory=self.theory,
            r=self.config.theory.r,
            cut_out=self.footprint.cut_out or False,
            foregrounds=foregrounds_of(self.config),
            tracer=self._tracer.tracer(self.theory) if self._tracer else None,
        )

    def prepared(self, rng: np.random.Generator | None) -> Array:
        model, each = self.model, [own.prepared(rng) for own in self.channels.values()]
        if self._tracer and model.traced:
            maps = self._tracer.maps
            self._tracer.check_level(model, prepare(model.traced, maps, None))
            each.append(prepare(model.traced, maps, rng))
        return model.packed(each)

    @property
    def _is_weighted(self) -> bool:
        return any(own._is_weighted for own in self._channels.values())


def read_problem(config: Config, memory_share: float = 1.0, number: int = 0) -> Problem:
    """Return the `Problem` of a config with one patch, whether it has channels or not."""
    return (ChannelsProblem if config.channels else Problem)(config, memory_share, number)
