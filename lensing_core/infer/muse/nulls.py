"""Null tests: band powers that should hold no signal, ranked among those of simulations."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from lensing_core.infer.quadratic import QuadraticEstimator
from lensing_core.model.model import Model
from lensing_core.model.parameters import Slopes
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import blocks
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import to_teb
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.solve.result import Maximum

BANDS = 4
LEVEL = 0.01  # how often a test of clean data fails, given at least 99 simulations
RELABELLINGS = 1999
FOREGROUND_EDGES = (0, 150, 400)  # in ℓ
FOREGROUND_FUNDAMENTAL = 75  # on a map whose lowest ℓ is higher, the edges grow with that

Statistics = Mapping[str, Array]


@lru_cache(2)
def _bands_up_to(grid: Grid, highest: float) -> Bands:
    return Bands(grid, np.linspace(0, np.sqrt(highest), BANDS + 2)[np.r_[0, 2 : BANDS + 2]] ** 2)


def _bands(model: Model) -> Bands:
    """They widen with ℓ, up to the highest that is used."""
    return _bands_up_to(model.grid, min(model.highest_ell, model.grid.nyquist))


def _in_core(model: Model, modes: Array) -> Array:
    """The modes of a map's core, scaled so that the band powers of tiles add as their areas do."""
    if (core := model.core) is None:
        return modes
    return to_modes(model.grid, core * to_maps(model.grid, modes)) * np.sqrt(model.grid.size)


def _power(model: Model, bands: Bands, first: Array, second: Array) -> Array:
    """The band powers between two maps."""
    return bands.mode_power(*(_in_core(model, to_modes(model.grid, m)) for m in (first, second)))


def _lensing_power(model: Model, bands: Bands, raw: Array) -> Array:
    """A quadratic estimator's unnormalized modes have about white noise once divided by L²."""
    modes = _in_core(model, raw * divide(1.0, bands.grid.ell**2))
    return bands.mode_power(modes, modes)


def _between_channels(model: Model, slopes: Slopes) -> Array:
    """A channel's pull is its delensed map, filtered by the inverse covariance of all channels."""
    grid = model.grid
    to_b = blocks.stokes_rotation(grid, 2)[:, 1]
    b = [_in_core(model, np.sum(to_b * pull[-2:], axis=0)) for pull in slopes.channel_pulls(model)]
    bands = Bands(
        grid, np.array(FOREGROUND_EDGES) * max(1, grid.fundamental / FOREGROUND_FUNDAMENTAL)
    )
    return np.concatenate([bands.mode_power(*pair) for pair in combinations_with_replacement(b, 2)])


def null_statistics(model: Model, found: Maximum) -> dict[str, Array]:
    """Return the band powers "curl", and as far as the fields allow "EB" and "TB", of a maximum.

    The curl is that of the quadratic estimator's vector field, made from what the fit leaves over.
    EB and TB cross the unlensed E and T with the inverse-variance filtered, delensed B.
    With channels, "foregrounds" has the large-scale B spectra between all pairs of them.
    """
    assert found.slopes
    grid, bands, (ell_x, ell_y) = model.grid, _bands(model), model.grid.derivative_symbols
    x, y = (
        to_modes(grid, np.sum(found.slopes.pull * filtered(grid, found.lensed, 1j * k), axis=0))
        for k in (ell_x, ell_y)
    )
    out = {"curl": _lensing_power(model, bands, ell_x * y - ell_y * x)}
    if model.fields != "T":
        b = to_maps(grid, found.slopes.weighted_modes(grid)[-1])
        others = zip(model.fields.replace("QU", "E"), to_teb(grid, found.unlensed), strict=False)
        out |= {f"{name}B": _power(model, bands, values, b) for name, values in others}
        if model.channels:
            out["foregrounds"] = _between_channels(model, found.slopes)
    return out


def split_statistics(estimator: QuadraticEstimator, difference: Array) -> dict[str, Array]:
    """Return the band powers of lensing and of B in data that should be noise alone."""
    model, bands = estimator.model, _bands(estimator.model)
    out = {
        "split_lensing": _lensing_power(
            model, bands, estimator.unnormalized(difference).sum(axis=0)
        )
    }
    if model.fields != "T":
        b = to_teb(model.grid, estimator.filtered_sky(difference))[-1]
        out["split_B"] = _power(model, bands, b, b)
    return out


def _standardized(data: Array, simulations: Array) -> Array:
    """Data and simulations enter alike, so that a rank among them is exactly uniform."""
    pooled = np.concatenate([data, simulations])
    return divide(pooled - pooled.mean(axis=0), pooled.std(axis=0))


def _rank(data: Array, simulations: Array) -> float:
    """The share of all, the data included, that lie at least as far out as the data."""
    distance = np.sum(_standardized(data[None], simulations) ** 2, axis=1)
    return float(np.mean(distance >= distance[0]))


def _rank_of_the_sum(groups: Sequence[tuple[Array, Array]], rng: np.random.Generator) -> float:
    """The same for several patches, by drawing as many at random from among all of each group."""
    sums = np.zeros((1 + RELABELLINGS, groups[0][0].shape[1]))
    for data, simulations in groups:
        pooled = _standardized(data, simulations)
        sums[0] += pooled[: len(data)].sum(axis=0)
        for row in sums[1:]:
            row += pooled[rng.choice(len(pooled), len(data), replace=False)].sum(axis=0)
    distance = np.sum(sums**2, axis=1)
    return float(np.mean(distance >= distance[0]))


def null_tests(
    groups: Sequence[tuple[Sequence[int], Sequence[Statistics], Sequence[Statistics]]], seed: int
) -> dict[str, dict[str, Any]]:
    """Return for each test its `p_value`, that of each of the `patches`, and whether it `passed`.

    A group is the numbers of some patches, their statistics, and those of their simulations. A
    test fails if its p is at most `level`.
    """
    out = {}
    for name in groups[0][1][0]:
        tables = [
            (np.array([row[name] for row in data]), np.array([row[name] for row in simulations]))
            for _, data, simulations in groups
        ]
        each = {
            patch: _rank(row, simulations)
            for (patches, _, _), (data, simulations) in zip(groups, tables, strict=True)
            for patch, row in zip(patches, data, strict=True)
        }
        if len(each) == 1:
            p_value, level = each[0], max(LEVEL, 1 / (len(tables[0][1]) + 1))
        else:
            p_value, level = _rank_of_the_sum(tables, generator(seed, Stream.RANKS)), LEVEL
        out[name] = {
            "p_value": p_value,
            "level": level,
            "passed": p_value > level,
            "patches": [each[patch] for patch in sorted(each)],
        }
    return out
