"""One Newton step of MUSE.

With s the scores at the data's maximum, m and J their mean and covariance over simulations, and H
their response to the true parameters, the estimate is θ + H⁻¹ (s − m), of covariance H⁻¹ J H⁻ᵀ.
That is a Gaussian likelihood of precision Hᵀ J⁻¹ H, which any Gaussian priors then multiply.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensing_core.errors import NumericalError
from lensing_core.infer.muse.degeneracy import least_measured
from lensing_core.infer.muse.request import Request
from lensing_core.infer.muse.scores import Measurement
from lensing_core.sky.grid import Array, divide

LEAST_VARIANCE = 1e-10  # of a combination of normalized scores. Below it, they are dependent.
LARGEST_CONDITION = 1e10  # of the normalized precision


@dataclass(frozen=True, eq=False)
class Measured:
    """The `data` of the `patches` that share these `simulations`."""

    patches: Sequence[int]
    data: Sequence[Measurement]
    simulations: Sequence[Measurement]


@dataclass(frozen=True, eq=False)
class Group:
    """Patches that share simulations.

    Attributes
    ----------
    data, simulations
        The scores `[patch, parameter]` and `[simulation, parameter]`.
    responses
        `[simulation, i, j]`: ∂s_i/∂θ_j, for the first few.
    patches
        The numbers of those that have the `data`.
    """

    data: Array
    simulations: Array
    responses: Array
    patches: Sequence[int] = (0,)

    @classmethod
    def of(cls, measured: Measured, responses: Array | None = None) -> "Group":
        """Return the scores in these measurements, with their own `responses` unless given any."""
        responding = [one for one in measured.simulations if one.response is not None]
        others = [one for one in measured.simulations if one.response is None]
        return cls(
            data=np.array([one.scores for one in measured.data]),
            simulations=np.array([one.scores for one in responding + others]),
            responses=np.array([one.response for one in responding])
            if responses is None
            else responses,
            patches=measured.patches,
        )

    @property
    def scatter(self) -> Array:
        """J of one patch."""
        return np.atleast_2d(np.cov(self.simulations.T))


@dataclass(frozen=True, eq=False)
class Step:
    """`covariance` is what the sky and the noise give.

    `without_one` is `[simulation, parameter]`: the estimate with each simulation left out in turn.
    """

    estimate: Array
    covariance: Array
    without_one: Array

    @property
    def monte_carlo(self) -> Array:
        """The covariance that the finite number of simulations adds."""
        return (len(self.without_one) - 1) * np.atleast_2d(np.cov(self.without_one.T, bias=True))

    @property
    def sigma(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def monte_carlo_error(self) -> Array:
        return jackknife_error(self.without_one)


def jackknife_error(values: Array) -> Array:
    """Return an estimate's error, from its `values` `[k, ...]` with each sample k left out."""
    return np.sqrt((len(values) - 1) * np.var(values, axis=0))


def _mean_without_each(values: Array, count: int) -> Array:
    """The mean of `values` `[k, ...]` without each of `count` simulations, and then with all."""
    out = np.repeat(values.mean(axis=0, keepdims=True), count + 1, axis=0)
    out[: len(values)] = (values.sum(axis=0) - values) / (len(values) - 1)
    return out


def _refuse_the_unmeasured(names: Sequence[str], precision: Array) -> None:
    sizes, weights = least_measured(precision)
    if sizes[0] * LARGEST_CONDITION <= sizes[-1]:
        lost = [name for name, w in zip(names, weights, strict=True) if w > weights.max() / 5]
        raise NumericalError(
            f"The simulations' scores do not respond to {', '.join(lost)} on their own. These data "
            "say too little about them: fit fewer, add a prior, or use more simulations."
        )


def newton_step(request: Request, values: Array, groups: Sequence[Group]) -> Step:
    """Return the estimate from disjoint patches, whose scores were all taken at `values`."""
    count = len(groups[0].simulations)
    excess = sum(
        group.data.sum(axis=0) - len(group.data) * _mean_without_each(group.simulations, count)
        for group in groups
    )
    response = sum(len(g.data) * _mean_without_each(g.responses, count) for g in groups)
    scatter = np.sum([len(group.data) * group.scatter for group in groups], axis=0)
    scale = divide(1.0, np.sqrt(np.diag(scatter)))
    units = np.outer(scale, scale)
    inverse_scatter = units * np.linalg.pinv(units * scatter, LEAST_VARIANCE, hermitian=True)

    prior_mean, prior_precision = request.prior_arrays()
    weight = np.swapaxes(response, 1, 2) @ inverse_scatter
    precision = weight @ response + np.diag(prior_precision)
    _refuse_the_unmeasured(request.names, precision[-1])
    pull = np.einsum("kij,kj->ki", weight, excess) + prior_precision * (prior_mean - values)
    estimates = values + np.linalg.solve(precision, pull[..., None])[..., 0]
    covariance = np.linalg.inv(precision[-1])
    return Step(estimates[-1], (covariance + covariance.T) / 2, estimates[:-1])


def patch_steps(request: Request, values: Array, groups: Sequence[Group]) -> list[Step]:
    """Return the step that each patch would take alone, in the order of their numbers."""
    steps = {
        patch: newton_step(request, values, [replace(group, data=group.data[k : k + 1])])
        for group in groups
        for k, patch in enumerate(group.patches)
    }
    return [steps[patch] for patch in sorted(steps)]
