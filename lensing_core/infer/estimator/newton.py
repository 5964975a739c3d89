"""One Newton step of MUSE.

With s the scores at the data's maximum, m and J their mean and covariance over simulations, and H
their response to the true parameters, the estimate is θ + H⁻¹ (s − m), of covariance H⁻¹ J H⁻ᵀ.
That is a Gaussian likelihood of precision Hᵀ J⁻¹ H, which any Gaussian priors then multiply.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensing_core.errors import NumericalError
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group
from lensing_core.sky.grid import Array, divide

LEAST_VARIANCE = 1e-10  # of a combination of normalized scores. Below it, they are dependent.
LARGEST_CONDITION = 1e10  # of the normalized precision


@dataclass(frozen=True, eq=False)
class Estimate:
    """`covariance` is what the sky and the noise give.

    `without_one` is `[simulation, parameter]`: the estimate with each simulation left out in turn.
    `gain` is how the estimate changes with the scores, and `sigma_error` the error of `sigma`.
    """

    estimate: Array
    covariance: Array
    without_one: Array
    gain: Array
    sigma_error: Array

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

    def as_summary(self) -> dict[str, Array]:
        return {
            "estimate": self.estimate,
            "sigma": self.sigma,
            "sigma_error": self.sigma_error,
            "covariance": self.covariance,
            "monte_carlo_error": self.monte_carlo_error,
            "monte_carlo_covariance": self.monte_carlo,
        }


def jackknife_error(values: Array) -> Array:
    """Return an estimate's error, from its `values` `[k, ...]` with each sample k left out."""
    return np.sqrt((len(values) - 1) * np.var(values, axis=0))


def _mean_without_each(values: Array, count: int) -> Array:
    """The mean of `values` `[k, ...]` without each of `count` simulations, and then with all."""
    out = np.repeat(values.mean(axis=0, keepdims=True), count + 1, axis=0)
    out[: len(values)] = (values.sum(axis=0) - values) / (len(values) - 1)
    return out


def least_measured(precision: Array) -> tuple[Array, Array]:
    """Return a normalized `precision`'s rising eigenvalues, and each weight in the first mode."""
    scale = divide(1.0, np.sqrt(np.diag(precision)))
    sizes, directions = np.linalg.eigh(precision * np.outer(scale, scale))
    return sizes, np.abs(directions[:, 0])


class UnmeasuredError(NumericalError):
    """The scores cannot tell the parameters of these `names` apart."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(
            f"The simulations' scores do not respond to {', '.join(names)} on their own. These "
            "data say too little about them: fit fewer, add a prior, or use more simulations."
        )
        self.names = names


def _refuse_the_unmeasured(names: Sequence[str], precision: Array) -> None:
    sizes, weights = least_measured(precision)
    if sizes[0] * LARGEST_CONDITION <= sizes[-1]:
        each = zip(names, weights, strict=True)
        raise UnmeasuredError([name for name, weight in each if weight > weights.max() / 5])


def newton_step(request: Request, values: Array, groups: Sequence[Group]) -> Estimate:
    """Return the estimate from disjoint patches, whose scores were all taken at `values`.

    The `request` has the parameters and their priors, and the `groups` have the scores.
    """
    count = len(groups[0].simulated)
    excess = sum(
        group.observed.sum(axis=0) - len(group.data) * _mean_without_each(group.simulated, count)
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
    gradient = np.einsum("kij,kj->ki", weight, excess) + prior_precision * (prior_mean - values)
    estimates = values + np.linalg.solve(precision, gradient[..., None])[..., 0]
    covariances = np.linalg.inv(precision)
    covariance, gain = (covariances[-1] + covariances[-1].T) / 2, covariances[-1] @ weight[-1]
    sigmas = np.sqrt(np.abs(np.einsum("kii->ki", covariances)))
    from_the_scatter = np.diag(gain @ scatter @ gain.T) / sigmas[-1] / np.sqrt(2 * (count - 1))
    sigma_error = np.hypot(from_the_scatter, jackknife_error(sigmas[:-1]))
    return Estimate(estimates[-1], covariance, estimates[:-1], gain, sigma_error)


def patch_steps(request: Request, values: Array, groups: Sequence[Group]) -> list[Estimate]:
    """Return the step that each patch would take alone, in the order of their numbers."""
    steps = {
        patch: newton_step(request, values, [replace(group, data=group.data[k : k + 1])])
        for group in groups
        for k, patch in enumerate(group.patches)
    }
    return [steps[patch] for patch in sorted(steps)]
