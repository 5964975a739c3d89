"""The point at which the large scales are solved. Pilot rounds move it to near the data's own.

It is fitted with all that the sky has, whatever the user fits, and so serves any other fit too.
"""

from collections.abc import Sequence

import numpy as np

from lensing_core.infer.estimator.request import SPARE_SIMULATIONS, Request
from lensing_core.infer.large_scales.calibration import Calibration, Solves, fit
from lensing_core.infer.large_scales.fisher import Expansion
from lensing_core.infer.large_scales.forms import Forms
from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.parameters.foregrounds import BetaVariance, ForegroundSetting
from lensing_core.model.parameters.moments import hidden_moments, parameters_of
from lensing_core.model.sphere.setup import A_LENS, SphereSetup
from lensing_core.sky.grid import Array

NEAR = 10.0  # in σ. A pilot's step is good to a tenth, so after a shorter one none need follow.
HIGHEST_SHARE = 0.7  # of the model's ℓ. Above that, coarse pixels may have aliased the sky.
# The σ of priors that only hold what the data say nothing of. Amplitudes have 5 times themselves.
WEAK_PRIORS = {"alpha": 0.5, "beta": 0.3, "correlation": 0.3, "beta_variance": 0.02}
WEAK_A_LENS, WEAK_AMPLITUDE, WEAK_STEPS = 0.2, 5.0, 100


def anchored_parameters(
    request: Request, foregrounds: Foregrounds, bandpasses: Sequence[Bandpass | None]
) -> list[BaseParameter]:
    """Return all that the solves answer for, given a `request`.

    They have every moment of the `foregrounds` that these `bandpasses` can tell apart.
    """
    of_foregrounds: list[BaseParameter] = [*parameters_of(foregrounds)]
    while hidden := hidden_moments(of_foregrounds, foregrounds, bandpasses):
        of_foregrounds.remove(hidden[-1])
    usual = [R] * (R in request.parameters or not request.bands) + [A_LENS, *of_foregrounds]
    return usual + [parameter for parameter in request.parameters if parameter not in usual]


def weights_at(values: Array, expansion: Expansion) -> SphereSetup:
    """Return the setup that weighs the data, at these `values` of an `expansion`.

    Its moments are the config's, so that the user decides how far they are nulled.
    """
    is_moment = [isinstance(parameter, BetaVariance) for parameter in expansion.parameters]
    return expansion.setup_at(np.where(is_moment, expansion.stated, values))


def _weak_sigma(parameter: BaseParameter, value: float) -> float:
    if not isinstance(parameter, ForegroundSetting):
        return WEAK_A_LENS if parameter == A_LENS else WEAK_STEPS * parameter.step
    if parameter.attribute == "amplitude":
        return WEAK_AMPLITUDE * max(value, WEAK_AMPLITUDE)
    return WEAK_PRIORS[parameter.attribute] + value * isinstance(parameter, BetaVariance)


def pilot_step(solves: Solves, weights: SphereSetup, power: Array) -> tuple[Array, float]:
    """Return a better anchor than that of a few `solves`, and how far off that is in σ.

    `power` is that of the data, under the same `weights`.
    """
    expansion = solves.expansion
    pairs = zip(expansion.parameters, expansion.stated, strict=True)
    priors = {p.name: (value, _weak_sigma(p, value)) for p, value in pairs}
    request = Request(expansion.parameters, priors, len(priors) + SPARE_SIMULATIONS)
    top = max(HIGHEST_SHARE * weights.multipoles.ell_max, weights.ell_min + 4)
    forms = Forms(weights, weights.ell_min, min(weights.ell_max, top))
    found = fit(request, Calibration(solves, forms.scores(expansion.at(solves.anchor)[1])), power)
    return found.values, float(np.max(np.abs(found.values - solves.anchor) / found.step.sigma))
