"""How r changes with the choices that were made, against the same change in the simulations.

The simulations give that change as one linear step from the main estimate.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lensing_core.infer.estimator.newton import newton_step
from lensing_core.infer.estimator.ranks import LEVEL
from lensing_core.infer.estimator.request import SPARE_SIMULATIONS, Request
from lensing_core.infer.large_scales.calibration import Calibration, Fit, fit
from lensing_core.infer.large_scales.forms import applied
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.parameters.foregrounds import BetaVariance
from lensing_core.model.sphere.setup import A_LENS
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array, divide

WEAK_PRIOR = 300.0  # in σ of the main fit, for what a part of the data says nothing of
DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Variant:
    """Another way to r, with this `name`.

    Attributes
    ----------
    calibration
        That of all its scores.
    source
        The name under which a dataset has the power that it takes.
    freed, held
        Parameters that it fits though the main fit does not, and those that it holds at a value.
    """

    name: str
    calibration: Calibration
    source: str = "all"
    freed: Sequence[BaseParameter] = ()
    held: Mapping[BaseParameter, float] = field(default_factory=dict)


def of_other_parameters(request: Request, calibration: Calibration) -> Iterator[Variant]:
    """Yield those with and without the moments and `A_lens`, for a `request` and `calibration`."""
    expansion = calibration.expansion
    stated = dict(zip(expansion.parameters, expansion.stated, strict=True))
    moments = [p for p in expansion.parameters if isinstance(p, BetaVariance)]
    if unfitted := [p for p in moments if p not in request.parameters]:
        yield Variant("with moments", calibration, freed=unfitted)
    if fitted := [p for p in moments if p in request.parameters]:
        yield Variant("without moments", calibration, held=dict.fromkeys(fitted, 0.0))
    if A_LENS not in request.parameters and not request.bands:
        yield Variant("with A_lens free", calibration, freed=[A_LENS])
    if A_LENS in request.parameters:
        yield Variant("with A_lens fixed", calibration, held={A_LENS: stated[A_LENS]})


@dataclass(frozen=True, eq=False)
class _Taken:
    """A variant's `r` and `sigma`, and its r for each simulation of the main fit's model.

    `errors` are the changes of that by each error which all simulations share.
    """

    r: float
    sigma: float
    simulated: Array
    errors: Array


def _taken(variant: Variant, main: Fit, power: Array) -> _Taken:
    expansion, request = variant.calibration.expansion, main.request
    kept = [p for p in request.parameters if p not in variant.held]
    values, truth = main.values.copy(), main.values.copy()
    truth[expansion.places_of(request.parameters)] = main.step.estimate
    values[expansion.places_of(list(variant.held))] = list(variant.held.values())
    around = zip(request.names, main.step.estimate, WEAK_PRIOR * main.step.sigma, strict=True)
    priors = {name: (mean, sigma) for name, mean, sigma in around} | dict(request.priors)
    parameters = [*kept, *variant.freed]
    count = len(parameters) + SPARE_SIMULATIONS
    asked = Request(parameters, {p.name: priors[p.name] for p in kept}, count)
    chosen, row = expansion.places_of(parameters), parameters.index(R)
    prediction = variant.calibration.at(main.values)
    response = prediction.responses.mean(axis=0)
    moved = replace(prediction, simulated=prediction.simulated + response @ (values - main.values))
    observed = applied(variant.calibration.forms, power)
    step = newton_step(asked, values[chosen], [moved.group(observed, chosen)])
    of_the_truth = prediction.simulated + response @ (truth - main.values)
    simulated = step.estimate[row] + (of_the_truth - observed)[:, chosen] @ step.gain[row]
    # A simulation's truth would scatter about a prior's mean, and so would the prior's pull on r.
    pulls = dict.fromkeys(request.priors, 0.0)
    for k, parameter in enumerate(parameters):
        if parameter.name in request.priors:
            mean, sigma = request.priors[parameter.name]
            pulls[parameter.name] = step.covariance[row, k] / sigma
            simulated += pulls[parameter.name] * (truth[chosen[k]] - mean) / sigma
    errors = np.concatenate([list(pulls.values()), prediction.errors[:, chosen] @ step.gain[row]])
    if variant.freed or variant.held:  # which may lie too far off for one step
        found = fit(asked, variant.calibration, power, values)
        step = found.step if found.settled else step
    return _Taken(float(step.estimate[row]), float(step.sigma[row]), simulated, errors)


def _chance_of_more(pulls: Array, covariance: Array, simulations: int, seed: int) -> float:
    """That any of some shifts with this covariance lies further out than the largest pull."""
    rng, sizes = generator(seed, Stream.RANKS), np.sqrt(np.diag(covariance))
    correlation = divide(covariance, np.outer(sizes, sizes))
    draws = rng.multivariate_normal(np.zeros(len(pulls)), correlation, DRAWS, method="eigh")
    scales = np.sqrt(rng.chisquare(simulations - 1, DRAWS) / (simulations - 1))
    further = np.count_nonzero(np.abs(draws).max(axis=1) > scales * np.abs(pulls).max())
    return (1 + further) / (1 + DRAWS)


def compared(
    main: Fit,
    calibration: Calibration,
    variants: Sequence[Variant],
    powers: Mapping[str, Array],
    seed: int,
) -> dict[str, Any]:
    """Return `each` variant's r and shift, and the `p_value` of the largest shift that is judged.

    One that only holds a parameter is not judged, since the main fit explains its shift.

    Parameters
    ----------
    main, calibration
        The fit of a dataset, and what that was calibrated by.
    variants, powers
        Those for which the dataset has no power are left out.
    seed
        Of the draws that give p.
    """
    first = _taken(Variant("", calibration), main, powers["all"])
    rows, judged, each = [], [], {}
    for variant in (variant for variant in variants if variant.source in powers):
        taken = _taken(variant, main, powers[variant.source])
        shifts, count = taken.simulated - first.simulated, len(first.simulated)
        own = np.pad(taken.errors, (0, len(first.errors) - len(taken.errors)))
        deviations = (shifts - shifts.mean()) * np.sqrt((1 + 1 / count) / (count - 1))
        row = np.concatenate([deviations, own - first.errors])
        shift, scatter = taken.r - first.r, float(np.linalg.norm(row))
        pull = None if variant.held else float(divide(shift - shifts.mean(), np.array(scatter)))
        each[variant.name] = {"r": taken.r, "sigma": taken.sigma, "shift": shift, "pull": pull}
        each[variant.name] |= {"simulated_shift": shifts.mean(), "simulated_scatter": scatter}
        if pull is not None:
            rows.append(row)
            judged.append(pull)
    p_value = 1.0
    if judged:
        p_value = _chance_of_more(np.array(judged), np.inner(rows, rows), count, seed)
    return {"each": each, "p_value": p_value, "level": LEVEL, "passed": p_value > LEVEL}
