"""The B modes that lensing made, and the data without them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.flow import LenseFlow
from lensing_core.model.channels.views import View
from lensing_core.model.model import Data, Model
from lensing_core.model.observation import model_for, without_long_modes
from lensing_core.sky import checks
from lensing_core.sky.fields import to_teb, without_b
from lensing_core.sky.grid import Array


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


def lensed_e(model: Model, phi: Array, unlensed: Array) -> Array:
    """Stokes maps of the field lensed without its own B modes."""
    return LenseFlow(model.grid, phi).lense(without_b(model.grid, unlensed))


def best_view(model: Model) -> View:
    """Return the channel that measures the CMB best."""
    return max(model.views, key=lambda view: np.sum(view.precision))


def delense(
    model: Model,
    data: Data,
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
    checks.instance(model, Model, "model")
    if model.fields == "T":
        raise InputError("B modes need polarization, but fields is T.")
    lensed = lensed_e(model, phi, model.checked(unlensed))
    data, black = model.checked_data(data), np.zeros((2, *model.grid.shape))
    others = [(foregrounds or {}).get(own.name, black) for own in model.foregrounds.components]
    signal = model.signal(np.concatenate([lensed, *others]))
    residuals = model.by_channel(without_long_modes(model_for(model, data), data - signal))
    best = best_view(model)
    residual = best.crop.maps_up(residuals[best.name])
    return Delensed(to_teb(model.grid, lensed)[-1], to_teb(model.grid, residual)[-1])
