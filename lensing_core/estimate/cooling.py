"""The cooling covariance of Algorithm 1, and the measurement of its weights."""

from dataclasses import dataclass

import numpy as np

from lensing_core.model.model import Model
from lensing_core.sky import blocks
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import to_teb
from lensing_core.sky.grid import Array, divide

FLOOR = 1e-4  # of the lensed power; a geometric mean with a BB of zero would be zero at once
RAMP_START = 0.5  # of the iterations
BANDS = 8


@dataclass(frozen=True, eq=False)
class Cooling:
    """`weights[iteration, band]` at the bands' `ell`: 0 is the lensed covariance, 1 is C_f."""

    ell: Array
    weights: Array


def _ends(model: Model) -> tuple[Array, Array]:
    lensed = blocks.diagonal_of(model.lensed_covariance)
    return lensed, np.maximum(blocks.diagonal_of(model.field_covariance), FLOOR * lensed)


def cooling_covariance(model: Model, ell: Array, weights: Array) -> Array:
    """Ĉ = C^w C̃^(1 − w). TE changes sign, so its correlation coefficient is blended instead."""
    w = np.interp(model.grid.ell, ell, weights)
    hot, cold = _ends(model)
    out = blocks.diagonal(cold**w * hot ** (1 - w))
    if len(out) == 3:
        first, last = (
            divide(c[0, 1], np.sqrt(c[0, 0] * c[1, 1]))
            for c in (model.lensed_covariance, model.field_covariance)
        )
        out[0, 1] = out[1, 0] = (w * last + (1 - w) * first) * np.sqrt(out[0, 0] * out[1, 1])
    return out


def measured_weights(model: Model, bands: Bands, leftover: Array) -> Array:
    """The weights for which Ĉ has the BB of a sky with this `leftover` lensing.

    B is taken from the whole periodic map and only then windowed, so no E leaks into it.
    Temperature has no BB to go by, and follows the ramp alone.
    """
    if model.fields == "T":
        return np.zeros(len(bands.ell))
    residual = bands.power(to_teb(model.grid, leftover)[-1], window=model.window)
    hot, cold = (bands.average(end[-1]) * model.grid.pixel**2 for end in _ends(model))
    known = hot > cold
    weights = np.ones(len(hot))
    weights[known] = np.log((cold + residual)[known] / hot[known]) / np.log(
        cold[known] / hot[known]
    )
    return np.clip(weights, 0, 1)


def ramped(weights: Array, iteration: int, iterations: int) -> Array:
    """Measured weights stall where the leftover lensing is noise. This carries them on to 1."""
    progress = (iteration + 1) / iterations
    share = max(0.0, (progress - RAMP_START) / (1 - RAMP_START)) ** 2
    return weights + (1 - weights) * share if progress < 1 else np.ones_like(weights)
