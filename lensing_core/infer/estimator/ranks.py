"""Null tests: the data's statistics are ranked among those of the simulations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lensing_core.infer.estimator.scores import Group
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array, divide

LEVEL = 0.01  # how often a test of clean data fails, given at least 99 simulations
RELABELLINGS = 1999


def _standardized(data: Array, simulations: Array) -> Array:
    """Data and simulations enter alike, so that a rank among them is exactly uniform."""
    pooled = np.concatenate([data, simulations])
    return divide(pooled - pooled.mean(axis=0), pooled.std(axis=0))


def _rank(data: Array, simulations: Array) -> float:
    """The share of all, the data included, that lie at least as far out as the data."""
    distance = np.sum(_standardized(data[None], simulations) ** 2, axis=1)
    return float(np.mean(distance >= distance[0]))


def _rank_of_the_sum(groups: Sequence[Sequence[Array]], rng: np.random.Generator) -> float:
    """The same for several patches, by drawing as many at random from among all of each group."""
    sums = np.zeros((1 + RELABELLINGS, groups[0][0].shape[1]))
    for data, simulations in groups:
        pooled = _standardized(data, simulations)
        sums[0] += pooled[: len(data)].sum(axis=0)
        for row in sums[1:]:
            row += pooled[rng.choice(len(pooled), len(data), replace=False)].sum(axis=0)
    distance = np.sum(sums**2, axis=1)
    return float(np.mean(distance >= distance[0]))


def null_tests(groups: Sequence[Group], seed: int) -> dict[str, dict[str, Any]]:
    """Return for each test its `p_value`, that of each of the `patches`, and whether it `passed`.

    A test fails if its p is at most `level`. Several patches in the `groups` need the `seed`.
    """
    out = {}
    for name in groups[0].data[0].nulls:
        tables = [group.nulls(name) for group in groups]
        each = {
            patch: _rank(row, simulations)
            for group, (data, simulations) in zip(groups, tables, strict=True)
            for patch, row in zip(group.patches, data, strict=True)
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
