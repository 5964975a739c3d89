"""From the channels that a user has described to those of a setup, or a refusal of them."""

from collections.abc import Mapping, Sequence

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.channel import MOST_CHANNELS, Channel
from lensing_core.model.cut_out import CutOut
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.flat.crop import Crop
from lensing_core.model.sky import Sky
from lensing_core.sky import checks
from lensing_core.sky.grid import Array, Grid

SAME_SIZE = 2e-3  # relative, between the sides of two channels' grids


def first_pixel(grid: Grid, cut_out: bool | CutOut | None) -> Array:
    """Return (y, x) of a `grid`'s first pixel, in radians from the middle of the user's maps.

    Those are the patch of any `cut_out`, whose padding may be uneven.
    """
    patch = cut_out.patch if isinstance(cut_out, CutOut) else grid
    outer, inner = np.array(grid.shape), np.array(patch.shape)
    return -((outer - inner) // 2 + (inner - 1) / 2) * grid.pixel


def _crops(grid: Grid, described: Sequence[Channel]) -> list[Crop]:
    """The crop from `grid` to each channel's. All their maps have the same middle."""
    grids = [channel.grid or grid for channel in described]
    firsts = [first_pixel(g, channel.cut_out) for g, channel in zip(grids, described, strict=True)]
    on_the_grid = (first for g, first in zip(grids, firsts, strict=True) if g.shape == grid.shape)
    offsets = np.round(firsts - next(on_the_grid, first_pixel(grid, None)), 9)
    return [Crop(grid, coarse, (y, x)) for coarse, (y, x) in zip(grids, offsets, strict=True)]


def _check_description(sky: Sky, grid: Grid, described: Mapping[str, Channel]) -> None:
    has_foregrounds = bool(sky.foregrounds.components)
    if has_foregrounds and sky.fields == "T":
        raise InputError("foregrounds are polarized, but fields is T.")
    if has_foregrounds and "" in described:
        raise InputError("foregrounds need channels with frequencies in place of the instrument.")
    if not 0 < len(described) <= MOST_CHANNELS:
        raise InputError(f"Give 1 to {MOST_CHANNELS} channels, not {len(described)}.")
    for name, channel in described.items():
        checks.instance(channel, Channel, f"The channel {name}")
        if has_foregrounds and channel.bandpass is None:
            raise InputError(f"foregrounds need frequencies, but the channel {name} has none.")
        coarse = channel.grid or grid
        sides = np.divide(coarse.shape, grid.shape) * coarse.pixel / grid.pixel
        if np.abs(sides - 1).max() > SAME_SIZE or coarse.size > grid.size:
            raise InputError(
                f"The grid of the channel {name} must cover the same patch as the model's, "
                "with pixels that are no smaller."
            )


def build_channels(
    sky: Sky,
    grid: Grid,
    described: Mapping[str, Channel],
    mask: Array | None,
    cut_out: bool | CutOut,
) -> list[FlatChannel]:
    """Return the channels that are `described`, by name, for a `sky` on this `grid`.

    The `mask` and `cut_out` serve those that have none of their own.
    """
    _check_description(sky, grid, described)
    crops = _crops(grid, list(described.values()))
    channels = [
        FlatChannel(
            name,
            sky.fields,
            channel.instrument,
            crop=crop,
            mask=mask if channel.mask is None else channel.mask,
            cut_out=channel.cut_out or bool(cut_out),
            bandpass=channel.bandpass if isinstance(channel.bandpass, Bandpass) else None,
            supplied=channel.supplied,
        )
        for (name, channel), crop in zip(described.items(), crops, strict=True)
    ]
    seen = {channel.name: channel.crop.nearest_up(channel.coverage) > 0 for channel in channels}
    for name, here in seen.items():
        others = [there for other, there in seen.items() if other != name]
        if others and not np.any(here & others):
            raise InputError(f"The channel {name} shares no sky with any other.")
    return channels


def as_described(channel: FlatChannel, mask: Array | None) -> Channel:
    """Return what `build_channels` makes this `channel` from, where the model has this `mask`."""
    everywhere = np.ones(channel.grid.shape)
    return Channel(
        channel.instrument,
        channel.bandpass,
        grid=channel.grid,
        mask=None if channel.mask is mask else everywhere if channel.mask is None else channel.mask,
        cut_out=channel.cut_out if isinstance(channel.cut_out, CutOut) else None,
        supplied=channel.supplied,
    )
