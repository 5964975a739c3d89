"""Simulated datasets of the large scales. Their random numbers are the same under every setup."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array
from lensing_core.solve.sphere import SphereFilter

SuppliedNoise = Mapping[str, Callable[[Sequence[int]], Array]]  # the weighted modes of some maps


@dataclass(frozen=True, eq=False)
class Simulator:
    """Draws batches of datasets for a `wiener` filter, of which the sky is that of `truth`.

    They are numbered in a `stream` of a `seed`. Channels whose noise is not `supplied` draw theirs.
    """

    wiener: SphereFilter
    truth: SphereSetup
    seed: int
    stream: Stream
    supplied: SuppliedNoise = field(default_factory=dict)

    def skies(self, numbers: Sequence[int]) -> Array:
        """Return those of these `numbers` without noise, and less their template."""
        wiener, covariance = self.wiener, self.truth.covariance
        colour, multipoles = wiener.mixer(blocks.root(covariance)), wiener.setup.multipoles
        rngs = (generator(self.seed, self.stream, k, 0) for k in numbers)
        skies = np.array([colour(multipoles.white(rng, len(covariance))) for rng in rngs])
        return wiener.weighted(wiener.spreading.apply(skies))

    def noises(self, numbers: Sequence[int]) -> Array:
        """Return the noise of those with these `numbers`."""
        pairs, each = zip(self.truth.channels, self.wiener.weighings, strict=True), []
        for place, (channel, weighing) in enumerate(pairs, start=1):
            if supplied := self.supplied.get(channel.name):
                each.append(supplied(numbers))
            else:
                rngs = [generator(self.seed, self.stream, k, place) for k in numbers]
                each.append(weighing.of_maps(weighing.noise(rngs)))
        return np.concatenate(each, axis=1)

    def datasets(self, numbers: Sequence[int]) -> Array:
        """Return the sum of the `skies` and the `noises` of these `numbers`."""
        return self.skies(numbers) + self.noises(numbers)

    def templates(self, numbers: Sequence[int]) -> Array:
        """Return what has been subtracted from those of these `numbers`."""
        wiener, remainder, multipoles = self.wiener, self.truth.remainder, self.truth.multipoles
        assert remainder
        power = self.truth.origin.lensing_b()[1]
        colour = wiener.mixer(np.sqrt(power)[None, None])
        rngs = (generator(self.seed, Stream.SPHERE_TEMPLATE, k) for k in numbers)
        lensing = np.array([colour(multipoles.white(rng, 1)) for rng in rngs])
        removed = remainder.removal(multipoles).apply(lensing)
        return wiener.weighted(wiener.spreading.beams * removed)
