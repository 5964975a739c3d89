"""From the measurements of tiles to those of their footprint.

Neighbours are correlated, so the tiles of each sky are summed before anything else is done. The
covariance of those sums then holds the correlation.
"""

from collections.abc import Sequence

import numpy as np

from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.sky.grid import Array, divide

AGREEMENT = "tiles"  # the name of the null test


def _pulls(scores: Array) -> Array:
    """How far each tile's scores lie from its share of their sum, in units of their scatter.

    Both are `[sky, tile, parameter]`. The data are one sky among the others, so that their rank
    among those is uniform.
    """
    excess = scores - scores.mean(axis=0)
    share = divide(excess.var(axis=0), excess.var(axis=0).sum(axis=0))
    apart = excess - share * excess.sum(axis=1, keepdims=True)
    return divide(apart, apart.std(axis=0))


def _summed(tiles: Sequence[Measurement], further_nulls: dict[str, Array]) -> Measurement:
    responses = [tile.response for tile in tiles if tile.response is not None]
    names = dict.fromkeys(name for tile in tiles for name in tile.nulls)
    nulls = {
        name: np.sum([t.nulls[name] for t in tiles if name in t.nulls], axis=0) for name in names
    }
    return Measurement(
        scores=np.sum([tile.scores for tile in tiles], axis=0),
        response=np.sum(responses, axis=0) if responses else None,
        nulls=nulls | further_nulls,
        converged=all(tile.converged for tile in tiles),
        seconds=sum(tile.seconds for tile in tiles),
    )


def over_all_tiles(skies: Sequence[Sequence[Measurement]]) -> Group:
    """Return the sums over the tiles of these `skies`: the data, and then each simulation."""
    scores = np.array([[tile.scores for tile in tiles] for tiles in skies])
    can_differ = scores.shape[1] > 1 and scores.size
    data, *simulations = (
        _summed(tiles, {AGREEMENT: pulls.ravel()} if can_differ else {})
        for tiles, pulls in zip(skies, _pulls(scores), strict=True)
    )
    return Group([data], simulations)
