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
FREE_POWER = 3e-3
BEYOND_THE_SCORES = 150  # in ℓ: so much further goes the model of the sky
LEAST_MODEL_REACH = 450
TOLERANCE = 3e-2  # in χ² for each mode: what is then left of the small scales is far below noise


def model_reach(ell_max: float) -> float:
    """Return the ℓ at which the model of the sky ends, for scores up to `ell_max`.

    Were it to end lower, the free B would take up some of what the holes make of E beyond it.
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
        reach = reach_of(setup, own, limit)
        stated = own.instrument.of("Q").ell_max or np.inf
        top = int(min(model_reach(setup.ell_max), stated, reach))
        self.channel = replace(own, ell_max=top, depth=own.depth.coarse(top))
        self.multipoles = Multipoles(top, dying_order(top, self.channel.depth.pixels.widest))
        free = setup.at({FlatBand("free_B", "BB", 0.0, setup.ell_max): FREE_POWER})
        fine = replace(free, channels=[replace(own, ell_max=reach)], remainder=None)
        self._fine, self._threads = SphereFilter(fine, threads), threads
        self._is_plain = reach == top and self.channel.depth is own.depth

    @property
    def weighing(self) -> Weighing:
        """That of the map's own pixels."""
        return self._fine.weighings[0]

    def _cut(self, modes: Array) -> Array:
        return self.multipoles.taken_from(self._fine.setup.multipoles, modes)

    def of_noise(self, maps: Array) -> Array:
        """Return the weighted modes of `maps` that hold no sky."""
        return self._cut(self.weighing.of_maps(maps[None]))[0]

    def of_data(self, maps: Array) -> tuple[Array, bool]:
        """Return the weighted modes of `maps`, and whether the solve for them has converged.

        The large scales that the filter has found go through the fit's own pixels. So what those
        get wrong acts only on the little that the filter has missed.
        """
        if self._is_plain:
            return self.of_noise(maps), True
        found = self._fine.solve(self.weighing.of_maps(maps[None]), TOLERANCE)
        weighing = Weighing(self.channel, self.multipoles, self._fine.dtype, self._threads)
        modes = weighing.precision.apply(self._cut(found.sky)) + self._cut(found.gradient)
        return modes[0], found.converged[0]
