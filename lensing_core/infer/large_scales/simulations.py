"""Simulated datasets of the large scales. Their random numbers are the same under every setup."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from lensing_core.model.streams import Stream, generator
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array
from lensing_core.solve.sphere import SphereFilter

SuppliedNoise = Mapping[str, Callable[[int], Array]]  # the weighted modes of map k, by channel


def simulated(
    wiener: SphereFilter, seed: int, stream: Stream, numbers: Sequence[int], noises: SuppliedNoise
) -> Array:
    """Return a batch of datasets, less their template, under the setup of a `wiener` filter.

    They have these `numbers` in a `stream` of a `seed`. Channels that are not among the supplied
    `noises` draw their own.
    """
    setup, colour = wiener.setup, wiener.mixer(blocks.root(wiener.setup.covariance))
    whites = [
        setup.multipoles.white(generator(seed, stream, k, 0), len(setup.covariance))
        for k in numbers
    ]
    datasets = wiener.weighted(wiener.spreading.apply(np.array([colour(w) for w in whites])))
    each = zip(setup.channels, wiener.weighings, setup.rows, strict=True)
    for place, (channel, weighing, rows) in enumerate(each, start=1):
        if supplied := noises.get(channel.name):
            datasets[:, rows] += np.array([supplied(k) for k in numbers])
        else:
            rngs = [generator(seed, stream, k, place) for k in numbers]
            datasets[:, rows] += weighing.of_maps(weighing.noise(rngs))
    return datasets
