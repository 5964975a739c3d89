"""Splits of a channel's data: their mean, their differences, and the noise that those measure."""

from dataclasses import dataclass, replace

import numpy as np

from lensing_core.infer.large_scales.forms import in_bands
from lensing_core.model.instrument import pixelwise
from lensing_core.model.sphere.channel import SphereChannel
from lensing_core.model.sphere.weighing import Weighing
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import EllAxis, Multipoles
from lensing_core.sky.pixels import dying_order

DRAWS = 8  # of the model's noise, with which the differences are compared
BANDS = 12
LOWEST_SHARE = 2 / 3  # of ell_min. From there on, the noise is compared with the model.
REWEIGHTINGS = 5
KNEE_ELL = 30  # at which a table of noise is matched by a power law, to state its knee
MOST_DIFFERENCES = 15
LEAST_WHITE = 0.01  # of the noise at the highest ℓ, or else the weights would be infinite


def mean_and_differences(splits: Array) -> Array:
    """Return the mean of k `splits`, and after it k − 1 differences that have as much noise.

    A quadratic statistic of the mean, less its mean over the differences, holds only the products
    of unlike splits. That is exact at any depths.
    """
    from scipy.linalg import helmert

    return np.tensordot(helmert(len(splits), full=True) / np.sqrt(len(splits)), splits, 1)


def effective_differences(splits: Array, weights: Array) -> int:
    """Return how many differences equal splits would have, to scatter as these `splits` do.

    The more their depths differ, the less of the mean's noise is in their products. `weights` are
    those of their pixels.
    """
    count, weighted = len(splits), pixelwise.times(weights, splits - splits.mean(axis=0))
    noises = np.maximum(np.sum(splits[:, -2:] * weighted[:, -2:], axis=(1, 2, 3)), 1e-30)
    excess = count**2 * (1 - np.sum((noises / noises.sum()) ** 2)) / (count - 1) ** 2 - 1
    return max(1, round(1 / max(excess, 1 / MOST_DIFFERENCES)))


@dataclass(frozen=True)
class MeasuredNoise:
    """The `white` power over the config's, and a channel's `excess_factor`."""

    white: float
    excess_factor: float

    def applied_to(self, channel: SphereChannel) -> SphereChannel:
        """Return the `channel` of the config with this noise."""
        return replace(channel.with_weights_times(1 / self.white), excess_factor=self.excess_factor)


def knee_of(channel: SphereChannel) -> float:
    """Return the ℓ at which the noise in a `channel`'s Q and U is twice its white level."""
    excess = replace(channel, ell_max=KNEE_ELL).excess_noise(EllAxis(KNEE_ELL))[-1, 0, -1]
    return float(KNEE_ELL * excess ** (1 / channel.instrument.of("Q").alpha_knee))


def measured_noise(channel: SphereChannel, differences: Array, ell_min: float) -> MeasuredNoise:
    """Return the noise of a `channel` that fits the B power of its splits' `differences`.

    It is fitted from somewhat below `ell_min` to the end of the channel's model. B is safe from
    most of any sky that the differences still hold.
    """
    from scipy.optimize import nnls

    top = channel.ell_max
    multipoles = Multipoles(top, dying_order(top, channel.depth.pixels.widest))
    weighing = Weighing(channel, multipoles, np.dtype(np.float32))
    lowest = max(2, LOWEST_SHARE * min(ell_min, top / 2))
    edges = np.unique(np.rint(np.geomspace(lowest, top + 1, BANDS + 1)))

    def power(maps: Array) -> Array:
        each = [multipoles.power(modes)[-1] for modes in weighing.evened(maps)]
        return in_bands(np.mean(each, axis=0), edges)

    rngs = [generator(0, Stream.SPHERE_NOISE, k) for k in range(DRAWS)]
    shape = channel.excess_shape(multipoles.axis)
    drawn = weighing.white_noise(rngs), weighing.slow_noise(rngs, shape)
    model = np.transpose([power(maps) for maps in drawn])
    units = model[0].copy()
    model, found = model / units, power(differences)
    expected, root_modes = found, np.sqrt(np.diff(edges**2))
    for _ in range(REWEIGHTINGS):
        factors = nnls(model * (root_modes / expected)[:, None], found * root_modes / expected)[0]
        expected = model @ factors
    white, slow = factors / units
    white = max(white, LEAST_WHITE * found[-1] / (model[-1, 0] * units[0]))
    return MeasuredNoise(float(white), float(slow / white))
