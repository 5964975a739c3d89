"""From a channel's maps to its weighted modes, without the sky beyond the model's ℓ.

At the edges and holes of a mask, small-scale E becomes large-scale B. So the data's own small
scales are found by one Wiener filter on the map's own pixels, and subtracted.
"""

from dataclasses import replace

import numpy as np

from lensing_core.model.parameters.catalogue import FlatBand
from lensing_core.model.sphere.channel import SphereChannel
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.model.sphere.weighing import Weighing
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import dying_order
from lensing_core.solve.sphere import SphereFilter

HIGHEST_ELL = 2500  # the E modes beyond leak nothing that matters
NEGLIGIBLE = 3e-3  # of the noise: the power of E at which a beam has left no sky
# D_ℓ in µK² that the filter allows B beside lensing's, which is that of tensor modes at r ≈ 0.05.
# With much more, B takes up what the holes make of small-scale E, and r comes out high.
TENSOR_POWER = 3e-3
BEYOND_THE_SCORES = 150  # in ℓ: so much further goes the model of the sky
LEAST_MODEL_REACH = 450
MODES_TOGETHER = 4_000_000  # in the solves of one batch, which then take under 1 GB
TOLERANCE = 3e-2  # in χ² for each mode: what is then left of the small scales is far below noise


def model_reach(ell_max: float) -> float:
    """Return the ℓ at which the model of the sky ends, for scores up to `ell_max`.

    Were it to end lower, B would take up some of what the holes make of E beyond it.
    """
    return max(ell_max + BEYOND_THE_SCORES, LEAST_MODEL_REACH)


def sky_over_noise(setup: SphereSetup, channel: SphereChannel, ell_max: int) -> Array:
    """Return E's power over the white noise, up to `ell_max`, in a `channel` of a `setup`."""
    alone = replace(setup, channels=[replace(channel, ell_max=ell_max)], remainder=None)
    return alone.covariance[-2, -2, 0] * channel.depth.precision[-1]


def reach_of(setup: SphereSetup, channel: SphereChannel, limit: int) -> int:
    """Return the highest ℓ at which a `channel` of a `setup` sees any sky, up to a `limit`."""
    is_seen = sky_over_noise(setup, channel, min(limit, HIGHEST_ELL)) > NEGLIGIBLE
    return max(int(np.flatnonzero(is_seen).max(initial=0)), min(limit, round(setup.ell_min) + 10))


def model_end(setup: SphereSetup, limit: int) -> int:
    """Return the ℓ up to which the fit has a `setup`'s one channel, whose pixels have a `limit`."""
    (channel,) = setup.channels
    stated = channel.instrument.of("Q").ell_max or np.inf
    return int(min(model_reach(setup.ell_max), stated, reach_of(setup, channel, limit)))


class Reduction:
    """Makes the weighted modes of one channel.

    Parameters
    ----------
    setup
        Has the sky, and that one channel on its own pixels.
    limit
        The highest ℓ that those pixels hold.
    threads
        How many to use.

    Attributes
    ----------
    channel
        As the fit takes it: up to the model's ℓ, and on coarser pixels if those will do.
    multipoles
        Those of its weighted modes.
    """

    def __init__(self, setup: SphereSetup, limit: int, threads: int = 1) -> None:
        (own,) = setup.channels
        reach, top = reach_of(setup, own, limit), model_end(setup, limit)
        self.channel = replace(own, ell_max=top, depth=own.depth.coarse(top))
        self.multipoles = Multipoles(top, dying_order(top, self.channel.depth.pixels.widest))
        allowing = setup.at({FlatBand("allowed_B", "BB", 0.0, setup.ell_max): TENSOR_POWER})
        fine = replace(allowing, channels=[replace(own, ell_max=reach)], remainder=None)
        self._fine, self._threads = SphereFilter(fine, threads), threads
        self._is_plain = reach == top and self.channel.depth is own.depth

    @property
    def weighing(self) -> Weighing:
        """That of the map's own pixels."""
        return self._fine.weighings[0]

    def _cut(self, modes: Array) -> Array:
        return self.multipoles.taken_from(self._fine.setup.multipoles, modes)

    def of_noise(self, maps: Array) -> Array:
        """Return the weighted modes of a batch of `maps` that hold no sky."""
        return self._cut(self.weighing.of_maps(maps))

    def of_data(self, maps: Array) -> tuple[Array, bool]:
        """Return the weighted modes of a batch of `maps`, and whether their solves have converged.

        The large scales that the filter has found go through the fit's own pixels. So what those
        get wrong acts only on the little that the filter has missed.
        """
        if self._is_plain:
            return self.of_noise(maps), True
        weighing = Weighing(self.channel, self.multipoles, self._fine.dtype, self._threads)
        together = max(1, MODES_TOGETHER // len(self._fine.setup.multipoles.ell))
        each, converged = [], True
        for first in range(0, len(maps), together):
            datasets = self.weighing.of_maps(maps[first : first + together])
            found = self._fine.solve(datasets, TOLERANCE)
            each.append(weighing.precision.apply(self._cut(found.sky)) + self._cut(found.residual))
            converged &= all(found.converged)
        return np.concatenate(each), converged
