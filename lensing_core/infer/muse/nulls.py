"""The statistics of a patch's null tests: band powers that should hold no signal."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from lensing_core.infer.quadratic import QuadraticEstimator
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky import blocks
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import to_teb
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.solve.result import Maximum

BANDS = 4
FOREGROUND_EDGES = (0, 150, 400)  # in ℓ
FOREGROUND_FUNDAMENTAL = 75  # on a map whose lowest ℓ is higher, the edges grow with that


@lru_cache(2)
def _bands_up_to(grid: Grid, highest: float) -> Bands:
    return Bands(grid, np.linspace(0, np.sqrt(highest), BANDS + 2)[np.r_[0, 2 : BANDS + 2]] ** 2)


def _bands(setup: FlatSetup) -> Bands:
    """They widen with ℓ, up to the highest that is used."""
    return _bands_up_to(setup.grid, min(setup.highest_ell, setup.grid.nyquist))


def _in_core(setup: FlatSetup, modes: Array) -> Array:
    """The modes of a map's core, scaled so that the band powers of tiles add as their areas do."""
    if (core := setup.core) is None:
        return modes
    return to_modes(setup.grid, core * to_maps(setup.grid, modes)) * np.sqrt(setup.grid.size)


def _power(setup: FlatSetup, bands: Bands, first: Array, second: Array) -> Array:
    """The band powers between two maps."""
    return bands.mode_power(*(_in_core(setup, to_modes(setup.grid, m)) for m in (first, second)))


def _lensing_power(setup: FlatSetup, bands: Bands, raw: Array) -> Array:
    """A quadratic estimator's unnormalized modes have about white noise once divided by L²."""
    modes = _in_core(setup, raw * divide(1.0, bands.grid.ell**2))
    return bands.mode_power(modes, modes)


def _between_channels(setup: FlatSetup, gradients: Sequence[Array]) -> Array:
    """A channel's gradient is its delensed map, times the inverse covariance of all channels."""
    grid = setup.grid
    to_b = blocks.stokes_rotation(grid, 2)[:, 1]
    b = [_in_core(setup, np.sum(to_b * modes[-2:], axis=0)) for modes in gradients]
    bands = Bands(
        grid, np.array(FOREGROUND_EDGES) * max(1, grid.fundamental / FOREGROUND_FUNDAMENTAL)
    )
    return np.concatenate([bands.mode_power(*pair) for pair in combinations_with_replacement(b, 2)])


def null_statistics(setup: FlatSetup, found: Maximum) -> dict[str, Array]:
    """Return the band powers "curl", and as far as the fields allow "EB" and "TB", of a maximum.

    The curl is that of the quadratic estimator's vector field, made from what the fit leaves over.
    EB and TB cross the unlensed E and T with the inverse-variance filtered, delensed B.
    With channels, "foregrounds" has the large-scale B spectra between all pairs of them.
    """
    assert found.slopes
    grid, bands, (ell_x, ell_y) = setup.grid, _bands(setup), setup.grid.derivative_symbols
    data_term = found.slopes.channels
    x, y = (
        to_modes(grid, np.sum(data_term.gradient * filtered(grid, found.lensed, 1j * k), axis=0))
        for k in (ell_x, ell_y)
    )
    out = {"curl": _lensing_power(setup, bands, ell_x * y - ell_y * x)}
    if setup.fields != "T":
        b = to_maps(grid, found.slopes.field.weighted[-1])
        others = zip(setup.fields.replace("QU", "E"), to_teb(grid, found.unlensed), strict=False)
        out |= {f"{name}B": _power(setup, bands, values, b) for name, values in others}
        if not setup.is_plain:
            out["foregrounds"] = _between_channels(setup, data_term.by_channel)
    return out


def split_statistics(estimator: QuadraticEstimator, difference: Data) -> dict[str, Array]:
    """Return the band powers of lensing and of B in a `difference` that should be noise.

    The quadratic `estimator` filters it.
    """
    setup, bands = estimator.setup, _bands(estimator.setup)
    out = {
        "split_lensing": _lensing_power(
            setup, bands, estimator.unnormalized(difference).sum(axis=0)
        )
    }
    if setup.fields != "T":
        b = to_teb(setup.grid, estimator.filtered_sky(difference))[-1]
        out["split_B"] = _power(setup, bands, b, b)
    return out
