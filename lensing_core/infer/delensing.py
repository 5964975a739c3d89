"""The B modes that lensing made, and the data without them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.flow import LenseFlow
from lensing_core.model.data import Data, UserData
from lensing_core.model.flat.channel import FlatChannel, checked_maps
from lensing_core.model.flat.observation import setup_for, without_long_modes
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.model import Model, setup_of
from lensing_core.sky.fields import to_teb, without_b
from lensing_core.sky.grid import Array, Grid


@dataclass(frozen=True, eq=False)
class Delensed:
    """The result of `delense`.

    Attributes
    ----------
    b_template
        The B modes that lensing made, on the sky, `[y, x]` in µK.
    delensed_b
        The data's B modes less those, and so with the data's beam, mask and noise. Of several
        channels, it is the one that measures the CMB best, without its foregrounds.
    """

    b_template: Array
    delensed_b: Array


def lensed_e(grid: Grid, phi: Array, unlensed: Array) -> Array:
    """Return Stokes maps on a `grid` of the `unlensed` field, lensed by `phi` without its B."""
    return LenseFlow(grid, phi).lense(without_b(grid, unlensed))


def best_channel(setup: FlatSetup) -> FlatChannel:
    """Return the channel of a `setup` that measures the CMB best."""
    return max(setup.channels, key=lambda channel: np.sum(channel.precision))


def delensed_data(
    setup: FlatSetup, data: Data, phi: Array, unlensed: Array, foregrounds: Mapping[str, Array]
) -> Delensed:
    """As `delense`, for the `data` of a `setup` and some `phi`, `unlensed` and `foregrounds`."""
    grid, black = setup.grid, np.zeros((2, *setup.grid.shape))
    lensed = lensed_e(grid, phi, unlensed.astype(float))
    others = [foregrounds.get(component.name, black) for component in setup.sky.components[1:]]
    residuals = data - setup.signal(np.concatenate([lensed, *others]))
    best = best_channel(setup_for(setup, data))
    residual = best.crop.maps_up(without_long_modes(best, residuals[best.name]))
    return Delensed(to_teb(grid, lensed)[-1], to_teb(grid, residual)[-1])


def delense(
    model: Model,
    data: UserData,
    phi: Array,
    unlensed: Array,
    foregrounds: Mapping[str, Array] | None = None,
) -> Delensed:
    """Return the lensing B template, and the data's B modes without it.

    The lensed E modes are subtracted whole, and with them what the mask leaks from E to B.

    Parameters
    ----------
    model
        Its fields must include Q and U.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    phi
        An estimate of the lensing potential, `[y, x]` in rad².
    unlensed
        An estimate of the unlensed field, `[component, y, x]` in µK.
    foregrounds
        Those of a `Maximum`, to be subtracted too.
    """
    setup = setup_of(model)
    if setup.fields == "T":
        raise InputError("B modes need polarization, but fields is T.")
    unlensed = checked_maps(setup.grid, setup.fields, unlensed)
    return delensed_data(setup, setup.checked(data), phi, unlensed, foregrounds or {})
