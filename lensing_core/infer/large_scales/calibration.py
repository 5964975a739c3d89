"""From solves at one point, the *anchor*, to the simulations' statistics at any other.

The mean of a statistic is linear in the sky's covariance. Its response to the derivatives of that
at the anchor is measured. What those cannot make up of a change, and the growth of the scatter,
are as on an even sky.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.infer.estimator.iteration import next_values
from lensing_core.infer.estimator.newton import Estimate, newton_step
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.large_scales.fisher import EvenSky, Expansion
from lensing_core.infer.large_scales.forms import applied
from lensing_core.model.sphere.setup import A_LENS
from lensing_core.sky.grid import Array, divide

RIDGE = 1e-3  # added to a correlation matrix, so that statistics which are nearly one stay so
SPAN_RIDGE = 0.01  # the same for derivatives, whose differences would magnify the responses' noise
MOST_STEPS, BOLD_STEPS = 40, 15  # later steps are halved, lest they swing to and fro
SETTLED = 0.01  # in σ


@dataclass(frozen=True, eq=False)
class Solves:
    """The powers of the simulations, in one region and under one set of weights.

    Attributes
    ----------
    expansion, anchor
        All parameters, and their values in the simulations.
    even
        What foresees their statistics.
    simulations, noises
        `[simulation, ...]`: of the datasets, and where there are splits of their noise alone.
    responses
        `[draw, parameter, ...]`, or None to take those of the even sky.
    wholes
        For each whole simulation: the lensing that its template leaves, less the model of that.
    differences
        So many noises are subtracted from each simulation, as the splits' are from the data.
    """

    expansion: Expansion
    anchor: Array
    even: EvenSky
    simulations: Array
    noises: Array | None = None
    responses: Array | None = None
    wholes: Array | None = None
    differences: int = 0


@dataclass(frozen=True, eq=False)
class Prediction:
    """Of some statistics, at some values of the parameters.

    `simulated` is `[simulation, statistic]`, and `responses` is `[draw, statistic, parameter]`.
    `corrections` are what each whole simulation would add to them, and `carried` what each draw of
    the responses would add on the way from the anchor. The means of both have been added.
    """

    simulated: Array
    responses: Array
    corrections: Array
    carried: Array

    @property
    def errors(self) -> Array:
        """`[error, statistic]`: the independent errors of those means, which all simulations share.

        Their products sum to their covariance. Those of the whole simulations come last.
        """
        each = self.carried, self.corrections
        return np.concatenate([(x - x.mean(axis=0)) / np.sqrt(len(x) * (len(x) - 1)) for x in each])

    def group(self, observed: Array, chosen: Sequence[int]) -> Group:
        """Return the `observed` scores beside these, for the parameters that are `chosen`."""
        errors = self.errors[:, chosen]
        return Group(
            [Measurement(observed[chosen])],
            [Measurement(scores) for scores in self.simulated[:, chosen]],
            given_responses=self.responses[:, chosen][:, :, chosen],
            further_scatter=errors.T @ errors,
        )


def _power_of(matrix: Array, exponent: float) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(sizes, 1e-12) ** exponent) @ axes.T


class Calibration:
    """That of the statistics with these `forms`, by some `solves`."""

    def __init__(self, solves: Solves, forms: Array) -> None:
        self.solves, self.forms, self.expansion = solves, forms, solves.expansion
        self._of_a_change = solves.even.responses(forms)
        self._covariance, self._derivatives = solves.expansion.at(solves.anchor)
        self._simulated = applied(forms, solves.simulations)
        if solves.noises is not None and (count := min(solves.differences, len(solves.noises) - 1)):
            noises = applied(forms, solves.noises)
            self._simulated -= np.mean([np.roll(noises, k + 1, 0) for k in range(count)], axis=0)
        foreseen = applied(self._of_a_change, self._derivatives)
        measured = [foreseen] * 2 if solves.responses is None else applied(forms, solves.responses)
        self._unforeseen = np.swapaxes(np.array(measured)[:, : len(foreseen)] - foreseen, 1, 2)
        wholes = solves.wholes
        self._wholes = np.zeros((2, len(forms))) if wholes is None else applied(forms, wholes)

    def foreseen_scatter(self, values: Array) -> Array:
        """Return the covariance of the statistics on an even sky, at these `values`."""
        return self.solves.even.scatter(self.forms, self.expansion.at(values)[0])

    @cached_property
    def _whitening(self) -> tuple[Array, Array, Array]:
        scatter = self.foreseen_scatter(self.solves.anchor)
        sizes = np.sqrt(np.diag(scatter))
        correlation = divide(scatter, np.outer(sizes, sizes)) + RIDGE * np.eye(len(sizes))
        whiten = _power_of(correlation, -0.5) * divide(1.0, sizes)
        return scatter, whiten, sizes[:, None] * _power_of(correlation, 0.5)

    def _growth(self, values: Array) -> Array:
        """The least change that gives the anchor's scatter the covariance at these values."""
        scatter, whiten, colour = self._whitening
        change = whiten @ (self.foreseen_scatter(values) - scatter) @ whiten.T
        return colour @ _power_of(np.eye(len(change)) + change, 0.5) @ whiten

    @cached_property
    def _in_steps(self) -> Array:
        """Forms that give the steps from the anchor which best make up a change of covariance."""
        used = np.reshape(self.forms.any(axis=(0, 2, 3)), (-1, 1, 1))
        scores = self.solves.even.responses(self._derivatives * used)
        fisher = applied(scores, self._derivatives)
        scale = divide(1.0, np.sqrt(np.abs(np.diag(fisher))))
        units = np.outer(scale, scale)
        inverse = units * np.linalg.inv(units * fisher + SPAN_RIDGE * np.eye(len(fisher)))
        return np.tensordot(inverse, scores, 1)

    def _linearized(self, values: Array) -> tuple[Array, Array]:
        """The steps along the anchor's derivatives that stand for these `values`, and their slopes.

        They are the plain differences if the covariance is linear. It is far from that where a
        moment's power follows the dust's amplitude and slope.
        """
        (covariance, derivatives), steps = self.expansion.at(values), values - self.solves.anchor
        rest = covariance - self._covariance - np.tensordot(steps, self._derivatives, 1)
        slopes = applied(self._in_steps, derivatives - self._derivatives).T
        return steps + applied(self._in_steps, rest), np.eye(len(steps)) + slopes

    def at(self, values: Array) -> Prediction:
        """Return the simulations' statistics at these `values` of all parameters."""
        (covariance, derivatives), mean = self.expansion.at(values), self._simulated.mean(axis=0)
        shift = applied(self._of_a_change, covariance - self._covariance)
        steps, slopes = self._linearized(values)
        carried = self._unforeseen @ steps
        responses = self._unforeseen @ slopes + applied(self._of_a_change, derivatives).T
        (of_lensing,) = self.expansion.places_of([A_LENS])
        responses[..., of_lensing] += self._wholes.mean(axis=0)
        corrections = values[of_lensing] * self._wholes
        deviations = (self._simulated - mean) @ self._growth(values).T
        simulated = mean + shift + carried.mean(axis=0) + corrections.mean(axis=0) + deviations
        return Prediction(simulated, responses, corrections, carried)


@dataclass(frozen=True, eq=False)
class Fit:
    """The last `step` of a `request`, from some `values` of all parameters."""

    request: Request
    values: Array
    step: Estimate
    settled: bool


def foreseen_step(
    request: Request, values: Array, response: Array, scatter: Array, excess: Array
) -> Estimate:
    """Return the step of a `request` from some `values`, for scores that are known in closed form.

    They have this `response` and `scatter`, and the data's lie this `excess` above their mean.
    """
    means, responses = [Measurement(0 * excess)] * 2, np.array([response] * 2)
    group = Group([Measurement(excess)], means, given_responses=responses, further_scatter=scatter)
    return newton_step(request, values, [group])


def step_from(values: Array, request: Request, calibration: Calibration, power: Array) -> Estimate:
    """Return one Newton step from some `values`, for a `request` and the `power` of a dataset.

    If the `calibration` has measured no responses, its few simulations give only their mean.
    """
    chosen = calibration.expansion.places_of(request.parameters)
    group = calibration.at(values).group(applied(calibration.forms, power), chosen)
    if calibration.solves.responses is not None:
        return newton_step(request, values[chosen], [group])
    scatter = calibration.foreseen_scatter(values)[np.ix_(chosen, chosen)]
    excess = group.observed[0] - group.simulated.mean(axis=0)
    return foreseen_step(request, values[chosen], group.responses[0], scatter, excess)


def fit(request: Request, calibration: Calibration, power: Array, held: Array | None = None) -> Fit:
    """Return that of a `request` to the `power` of a dataset, by a `calibration` of all scores.

    The other parameters are `held` at these values, or else at the config's.
    """
    chosen = calibration.expansion.places_of(request.parameters)
    values = calibration.expansion.stated if held is None else held.copy()
    wanted = calibration.solves.anchor[chosen]
    for count in range(MOST_STEPS):
        values[chosen] = wanted
        step = step_from(values, request, calibration, power)
        wanted, length = next_values(request, values[chosen], step)
        if length < SETTLED:
            break
        wanted = wanted if count < BOLD_STEPS else (wanted + values[chosen]) / 2
    return Fit(request, values, step, length < SETTLED)
