"""Refusals of channels and foregrounds that cannot make one model."""

from typing import TYPE_CHECKING

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.channels.channel import MOST_CHANNELS, Channel
from lensing_core.model.channels.tracer import TRACER
from lensing_core.sky import checks

if TYPE_CHECKING:
    from lensing_core.model.model import Model

SAME_SIZE = 2e-3  # relative, between the sides of two channels' grids


def check_foregrounds(model: "Model") -> None:
    if model.fields == "T":
        raise InputError("foregrounds are polarized, but fields is T.")
    if not model.channels:
        raise InputError("foregrounds need channels with frequencies in place of the instrument.")
    for name, channel in model.channels.items():
        if getattr(channel, "bandpass", True) is None:
            raise InputError(f"foregrounds need frequencies, but the channel {name} has none.")


def check_channels(model: "Model") -> None:
    if not 0 < len(model.channels) <= MOST_CHANNELS:
        raise InputError(f"Give 1 to {MOST_CHANNELS} channels, not {len(model.channels)}.")
    if model.tracer and TRACER in model.channels:
        raise InputError(f"No channel may be called {TRACER}, if there is a tracer.")
    for name, channel in model.channels.items():
        checks.instance(channel, Channel, f"The channel {name}")
        grid = channel.grid or model.grid
        sides = np.divide(grid.shape, model.grid.shape) * grid.pixel / model.grid.pixel
        if np.abs(sides - 1).max() > SAME_SIZE or grid.size > model.grid.size:
            raise InputError(
                f"The grid of the channel {name} must cover the same patch as the model's, "
                "with pixels that are no smaller."
            )
    seen = {view.name: view.coverage > 0 for view in model.views}
    for name, own in seen.items():
        others = [there for other, there in seen.items() if other != name]
        if others and not np.any(own & others):
            raise InputError(f"The channel {name} shares no sky with any other.")
