"""Each parameter's flat prior, and the unbounded coordinate in which the chain moves it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.infer.sampling.tuning import SAMPLING
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import Band
from lensing_core.sky import blocks, checks
from lensing_core.sky.grid import Array
from lensing_core.solve.information import fisher_information, inverse_variance_filter


def limits_of(
    parameters: Sequence[BaseParameter], given: Mapping[str, Sequence[float]], key: str
) -> Array:
    """Return `[low and high, parameter]` of the `parameters`.

    `key` is the setting that holds those `given`.
    """
    checks.instance(given, Mapping, key)
    limits = {p.name: (0.0 if isinstance(p, Band) else p.lowest, p.highest) for p in parameters}
    for name, values in given.items():
        if name not in limits:
            raise InputError(f"{key}: {name} is not sampled. These are: {', '.join(limits)}.")
        pair, (low, high) = checks.real_array(values, f"{key}.{name}"), limits[name]
        if pair.shape != (2,) or not low <= pair[0] < pair[1] <= high:
            raise InputError(f"{key}.{name} must be two rising values from {low:g} to {high:g}.")
        limits[name] = pair[0], pair[1]
    for name, (low, _) in limits.items():
        if low == -math.inf:
            raise InputError(f"{key}.{name} is needed, since that parameter has no lowest value.")
    return np.reshape(list(limits.values()), (-1, 2)).T.astype(float)


def rough_sigma(setup: FlatSetup, parameter: BaseParameter) -> float:
    """Return its σ for Gaussian fields with partly removed lensing, or else its `step`."""
    moved = setup.at({parameter: parameter.value_of(setup) + parameter.step})
    sky, lensed = setup.covariances.field, setup.covariances.lensed
    weight = inverse_variance_filter(setup, sky + SAMPLING.residual_lensing * (lensed - sky))
    change = blocks.product(weight, moved.covariances.field - sky)
    information = fisher_information(setup, sky)
    of_phi = (moved.covariances.phi - setup.covariances.phi) * information
    each = np.einsum("ijyx,jiyx->yx", change, change)
    each += (of_phi / (1 + setup.covariances.phi * information)) ** 2
    fisher = np.sum(setup.grid.multiplicity * each) * setup.coverage.mean() / 2
    return parameter.step / math.sqrt(fisher or 1.0)


@dataclass(frozen=True, eq=False)
class Ranges:
    """θ follows `scale` × y between `low` and `high`, and nears each of them exponentially."""

    low: Array
    high: Array
    scale: Array

    @property
    def _width(self) -> Array:
        return (self.high - self.low) / self.scale

    def values(self, y: Array) -> Array:
        return self.low + self.scale * (np.logaddexp(0, y) - np.logaddexp(0, y - self._width))

    def coordinates(self, values: Array) -> Array:
        above, below = (values - self.low) / self.scale, (self.high - values) / self.scale
        return above + np.log(np.expm1(-above) / np.expm1(-below))

    def log_slope(self, y: Array) -> Array:
        """Return ln ∂θ/∂y up to a constant, which is the flat prior's density in y."""
        return -np.logaddexp(0, -y) - np.logaddexp(0, y - self._width)

    def inside(self, values: Array) -> Array:
        """Return the values, moved in from the limits if they are within about `scale` of one."""
        margin = np.minimum(self.scale, (self.high - self.low) / 3)
        return np.clip(values, self.low + margin, self.high - margin)
