"""Several parameters at once, by one Newton step of MUSE (Millea & Seljak 2021).

With s the scores at the data's maximum, m and J their mean and covariance over simulations, and H
their response to the true parameters, the estimate is θ + H⁻¹ (s − m), of covariance H⁻¹ J H⁻ᵀ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.errors import NumericalError
from lensing_core.infer.muse import jackknife_error
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter
from lensing_core.model.simulation.skies import skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array


def simulated(model: Model, seed: int, index: int) -> Array:
    """Return the data of our simulation `index`, whose random numbers suit every model."""
    rng = generator(seed, Stream.SCORE, index)
    return skies(model, rng, index).data(rng)


def probes(
    model: Model, parameter: Parameter, seed: int, index: int
) -> Iterator[tuple[float, Array]]:
    """Yield weights and data, whose weighted scores sum to one column of H."""
    if added := parameter.added_power(model):
        step, spectra = added
        rng = generator(seed, Stream.SCORE, index)
        lenses = skies(model, rng, index)
        data, change = lenses.data(rng), lenses.response(spectra, rng)
        # Added and subtracted, the new modes leave no linear term, which is mostly noise.
        yield from [(-1 / step, data), (0.5 / step, data + change), (0.5 / step, data - change)]
        return
    value = parameter.value_in(model)
    low, high = max(value - parameter.step, parameter.lowest), value + parameter.step
    for sign, end in ((-1, low), (1, high)):
        yield sign / (high - low), simulated(model.at({parameter: end}), seed, index)


@dataclass(frozen=True, eq=False)
class PatchScores:
    """The scores `[parameter]` of a patch's `data`, and `[simulation, parameter]` of simulations.

    `responses[k, i, j]` is ∂s_i/∂θ_j of simulation k, for the first few.
    """

    data: Array
    simulations: Array
    responses: Array


@dataclass(frozen=True, eq=False)
class JointEstimate:
    """`covariance` leaves out the `monte_carlo_error`, which is that of the estimate."""

    estimate: Array
    covariance: Array
    monte_carlo_error: Array


def _response(patches: Sequence[PatchScores], left_out: int | None) -> Array:
    kept = [k for k in range(len(patches[0].responses)) if k != left_out]
    return np.sum([patch.responses[kept].mean(axis=0) for patch in patches], axis=0)


def _step(patches: Sequence[PatchScores], left_out: int | None = None) -> Array:
    kept = np.arange(len(patches[0].simulations)) != left_out
    excess = np.sum([p.data - p.simulations[kept].mean(axis=0) for p in patches], axis=0)
    return np.linalg.solve(_response(patches, left_out), excess)


def joint_estimate(values: Array, patches: Sequence[PatchScores]) -> JointEstimate:
    """Return the estimate from disjoint patches, whose scores were all taken at `values`."""
    response = _response(patches, None)
    scale = np.sqrt(np.abs(np.diag(response)))
    if not np.all(np.diag(response) > 0) or np.linalg.cond(response / np.outer(scale, scale)) > 1e6:
        raise NumericalError(
            "The simulations' scores do not respond to each parameter on its own. These data say "
            "too little about one of them: fit fewer, or raise parameters.simulations."
        )
    inverse = np.linalg.inv(response)
    scatter = np.sum([np.atleast_2d(np.cov(patch.simulations.T)) for patch in patches], axis=0)
    count = len(patches[0].simulations)
    without_one = [_step(patches, k) for k in range(count)]
    return JointEstimate(
        estimate=values + _step(patches),
        covariance=inverse @ scatter @ inverse.T,
        monte_carlo_error=jackknife_error(np.array(without_one)),
    )
