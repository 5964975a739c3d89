"""What several channels say about the maps of the sky, mode by mode and pixel by pixel."""

from collections.abc import Sequence

import numpy as np

from lensing_core.model.flat.channel import FlatChannel
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array, divide


def sky_precision(mixings: Sequence[Array], precisions: Sequence[Array]) -> Array:
    """Return `[i, j, y, x]` over the sky's maps, from the channels' `mixings` and `precisions`."""
    count = mixings[0].shape[1]
    out = np.zeros((count, count, *precisions[0].shape[1:]))
    for mixing, precision in zip(mixings, precisions, strict=True):
        for weights, row in zip(mixing, precision, strict=True):
            for i, j in zip(*np.nonzero(np.outer(weights, weights)), strict=True):
                out[i, j] += weights[i] * weights[j] * row
    return out


def marginal_precision(precision: Array, foregrounds: Array) -> Array:
    """Return the CMB's `[component, y, x]`, less what `foregrounds` of this covariance hide."""
    count = len(precision) - len(foregrounds)
    of_cmb = blocks.diagonal_of(precision)[:count]
    if not len(foregrounds):
        return of_cmb
    root = blocks.root(foregrounds)
    seen = blocks.product(root, precision[count:, count:], root)
    inverse = blocks.inverse(blocks.diagonal(np.ones_like(root[0])) + seen)
    shared = blocks.product(precision[:count, count:], root)
    return np.maximum(of_cmb - np.einsum("iayx,abyx,ibyx->iyx", shared, inverse, shared), 0)


def coverage_of(
    channels: Sequence[FlatChannel], mixings: Sequence[Array], variance: Array, maps: slice
) -> Array:
    """Return the weight of each pixel for some of the sky's `maps`, which have this `variance`.

    Each of the `channels`, which have these `mixings`, counts by how many of those modes it
    measures.
    """
    coverages = [channel.crop.nearest_up(channel.coverage) for channel in channels]
    if len(channels) == 1:
        return coverages[0]
    ratios = [
        variance * np.tensordot(mixing[:, maps].T ** 2, channel.precision, 1)
        for channel, mixing in zip(channels, mixings, strict=True)
    ]
    total = 1 + np.sum(ratios, axis=0)
    counts = np.array([np.sum(ratio / total) for ratio in ratios])
    return np.tensordot(divide(counts, counts.sum()), coverages, 1)
