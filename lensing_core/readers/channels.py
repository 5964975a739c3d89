"""The channels of one patch: each is read by itself, and all are padded to the same size."""

import math
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from lensing_core.config.channels import naming
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.channel import ChannelReader
from lensing_core.readers.footprint.flat import StoredFootprint
from lensing_core.readers.formats.recall import OF_A_PATCH, OF_FILES
from lensing_core.sky.grid import ARCMIN
from lensing_core.sky.padding import fast_length
from lensing_core.store.fingerprints import digest

SAME_PLACE = 0.02  # of the finest pixel. Further apart, two maps' E modes would not cancel.


def _read_each(config: Config, memory_share: float) -> dict[str, ChannelReader]:
    """If one map is part of a larger sky, all are."""
    found = {}
    for name, alone in config.each_channel().items():
        with naming(name):
            found[name] = ChannelReader(alone, memory_share)
        if isinstance(found[name].footprint, StoredFootprint) and not config.is_one_map:
            raise InputError(
                f"channels.{name}: {alone.data.file} must be a map, not a stored result."
            )
    if any(channel.footprint.is_cut_out for channel in found.values()):
        for name, periodic in found.items():
            if not periodic.footprint.is_cut_out:
                as_cut_out = periodic.config.changed("data", periodic=False)
                found[name] = ChannelReader(as_cut_out, memory_share)
    return found


def refuse_twins(paths: Mapping[str, object]) -> None:
    """Refuse channels if any two of the `paths` of their maps, by name, hold the same."""
    files = {name: digest(path) for name, path in paths.items() if path}
    for first, second in combinations(files, 2):
        if files[first] == files[second]:
            raise InputError(
                f"channels: {first} and {second} have the same map, {paths[second]}, which would "
                "count twice."
            )


def _refuse_other_places(channels: Mapping[str, ChannelReader], pixel: float) -> None:
    placed = {name: channel for name, channel in channels.items() if channel.geometry.header}
    for (first, one), (second, other) in combinations(placed.items(), 2):
        if (one.geometry, one.patch) == (other.geometry, other.patch):
            continue
        frames = {channel.geometry.frame or "equatorial" for channel in (one, other)}
        if len(frames) > 1:
            raise InputError(f"channels: {first} and {second} are in different frames.")
        plane, shape = one.geometry.plane(one.patch.shape), other.patch.shape
        on_its_own = other.geometry.plane(shape).points(other.geometry.corners(shape))
        apart = np.abs(plane.points(other.geometry.corners(shape)) - on_its_own).max()
        if apart > max(max(channel.patch.shape) * channel.patch.pixel for channel in (one, other)):
            raise InputError(f"channels: {first} and {second} share no sky.")
        if apart > SAME_PLACE * pixel:
            raise InputError(
                f"channels: {first} and {second} must have the same centre and axes, but lie "
                f"{apart / ARCMIN:.2g}′ apart. Cut both from HEALPix or CAR maps, by data.patches."
            )


def _common_side(axis: int, channels: Mapping[str, ChannelReader], finest: ChannelReader) -> int:
    """The least number of the finest pixels that holds each channel in whole pixels of its own."""
    ratios = np.array([channel.grid.pixel / finest.grid.pixel for channel in channels.values()])
    sides = ratios * [channel.grid.shape[axis] for channel in channels.values()]
    least = math.ceil(sides.max() - SAME_PLACE)
    is_padded = np.ptp(sides) > SAME_PLACE
    for side in range(least, 2 * least if finest.footprint.is_cut_out else least + 1):
        is_whole = np.abs(np.rint(side / ratios) * ratios - side).max() < SAME_PLACE
        if is_whole and not is_padded and side == least:
            return side
        if is_whole and finest.footprint.is_cut_out and side == fast_length(side, 2):
            return side
    pixels = ", ".join(
        f"{name} {channel.grid.pixel_arcmin:g}′" for name, channel in channels.items()
    )
    raise InputError(
        f"channels: no one patch is a whole number of each one's pixels ({pixels}). Periodic maps "
        "must be equally wide, and others need pixels in simple ratios, such as 2 to 3."
    )


def finest_of(channels: Mapping[str, ChannelReader]) -> ChannelReader:
    """Return the first of these `channels` that has the smallest pixels."""
    return min(channels.values(), key=lambda channel: channel.grid.pixel)


@OF_FILES.kept()
@OF_A_PATCH.kept()
def read_channels(config: Config, memory_share: float) -> dict[str, ChannelReader]:
    """Return the channels by name, on grids that cover the same sky.

    Parameters
    ----------
    config
        Of one patch.
    memory_share
        The part of a maximization's memory that must be free here.
    """
    channels = _read_each(config, memory_share)
    if len(channels) > 1:
        finest = finest_of(channels)
        refuse_twins({name: channel.footprint.path for name, channel in channels.items()})
        _refuse_other_places(channels, finest.grid.pixel)
        height, width = (
            _common_side(axis, channels, finest) * finest.grid.pixel for axis in (0, 1)
        )
        for channel in channels.values():
            channel.pad_to((round(height / channel.grid.pixel), round(width / channel.grid.pixel)))
    return channels
