"""The rounds of the estimate: what each measures, and when there have been enough.

A pilot round comes first, with a quarter of the simulations. Each later one fits them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from lensing_core.infer.muse.newton import Group, Measured, Step, newton_step, patch_steps
from lensing_core.infer.muse.nulls import null_tests
from lensing_core.infer.muse.request import SPARE_SIMULATIONS, Request
from lensing_core.model.channels.parameters import ForegroundSetting
from lensing_core.model.parameters import R
from lensing_core.sky.grid import Array, divide

PILOT_SHARE = 4  # the pilot round has one in so many simulations
LEAST_RESPONSES = 10  # simulations that measure H; with few parameters, more can be afforded
LEAST_PILOT_SIMULATIONS = 10
LEAST_PILOT_RESPONSES = 4
LAST_STEP = 0.3  # in σ. The step is still taken, and what it leaves is a few times smaller.
RESPONSE_REACH = 2.0  # in σ of one patch. Further from where H was measured, it is measured anew.


@dataclass(frozen=True)
class Round:
    """It fits so many `simulations`, and measures H, if need be, on the first `responses`."""

    simulations: int
    responses: int
    is_pilot: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    """What a round starts from.

    Attributes
    ----------
    theory, next
        The values of the parameters in the config, and those at which to fit.
    steps
        The length of each step so far, in σ.
    wants_response
        Whether to measure H. If not, the `responses` of each group are scaled from where they were
        measured, `response_at`, by the change in the `spreads` of the scores.
    """

    theory: Array
    next: Array
    steps: Sequence[float] = ()
    wants_response: bool = True
    response_at: Array = field(default_factory=lambda: np.zeros(0))
    responses: Sequence[Array] = ()
    spreads: Sequence[Array] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class State(Plan):
    """The estimate after a round, and the plan of the next unless it is `finished`.

    The scores were taken at the values `evaluated_at`. `patches` has each one's own estimate and σ.
    """

    finished: bool
    evaluated_at: Array
    estimate: Array
    sigma: Array
    covariance: Array
    monte_carlo_error: Array
    monte_carlo_covariance: Array
    patches: Sequence[dict[str, Array]] = ()
    null_tests: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "State":
        """Return the state that `vars` of one has been stored from."""
        found = {own.name: (own.type, content[own.name]) for own in fields(cls)}
        values: dict[str, Any] = {
            name: np.array(v) if kind == Array else v for name, (kind, v) in found.items()
        }
        return cls(**values)


def rounds_for(request: Request, iterations: int) -> list[Round]:
    """Return the most rounds that there may be."""
    count, parameters = request.simulations, len(request.parameters)
    responses = min(count, max(LEAST_RESPONSES, 2 * (count // (4 * parameters + 4))))
    full = Round(count, responses)
    if iterations == 1:
        return [full]
    pilot_size = min(
        count, max(count // PILOT_SHARE, parameters + SPARE_SIMULATIONS, LEAST_PILOT_SIMULATIONS)
    )
    pilot_responses = max(LEAST_PILOT_RESPONSES, 2 * (responses // (2 * PILOT_SHARE)))
    pilot = Round(pilot_size, min(pilot_size, pilot_responses), is_pilot=True)
    return [pilot, *[full] * (iterations - 1)]


def _groups(measured: Sequence[Measured], plan: Plan) -> list[Group]:
    if plan.wants_response:
        return [Group.of(own) for own in measured]
    groups = []
    for own, responses, spread in zip(measured, plan.responses, plan.spreads, strict=True):
        # H and J are both nearly the Fisher matrix, so H changes as J does.
        growth = divide(np.std([one.scores for one in own.simulations], axis=0), np.array(spread))
        groups.append(Group.of(own, np.array(responses) * np.outer(growth, growth)))
    return groups


def ranked_nulls(measured: Sequence[Measured], seed: int) -> dict[str, Any]:
    """Return the outcome of each null test that these measurements hold."""
    groups = [
        (own.patches, [m.nulls for m in own.data], [m.nulls for m in own.simulations])
        for own in measured
    ]
    return null_tests(groups, seed)


def _within_reach(request: Request, values: Array, step: Step) -> Array:
    """The estimate, but with the foregrounds' indices kept near their `values`.

    The data are far from linear in those, so a step from a wrong amplitude overshoots. The other
    parameters go to what is best given the shorter step.
    """
    reach = np.array(
        [p.reach if isinstance(p, ForegroundSetting) else np.inf for p in request.parameters]
    )
    reach, wanted = np.maximum(reach, step.sigma), step.estimate
    held, target = np.zeros(len(values), bool), np.zeros(len(values))
    while np.any(too_far := ~held & (np.abs(wanted - values) > reach)):
        target[too_far] = np.clip(wanted, values - reach, values + reach)[too_far]
        held |= too_far
        change = np.linalg.solve(
            step.covariance[np.ix_(held, held)], (target - step.estimate)[held]
        )
        wanted = step.estimate + step.covariance[:, held] @ change
    return wanted


def next_state(
    request: Request, this: Round, plan: Plan, measured: Sequence[Measured], seed: int
) -> State:
    """Return the state after a round that has followed this `plan`."""
    values, groups = plan.next, _groups(measured, plan)
    step = newton_step(request, values, groups)
    lowest, highest = np.array([(p.lowest, p.highest) for p in request.parameters]).T
    wanted = np.clip(_within_reach(request, values, step), lowest, highest)
    error = np.hypot(step.sigma, step.monte_carlo_error)
    length = float(np.max(np.abs(np.clip(step.estimate, lowest, highest) - values) / error))
    response_at = values if plan.wants_response else plan.response_at
    reach = RESPONSE_REACH * step.sigma * np.sqrt(sum(len(group.data) for group in groups))
    each = [] if this.is_pilot else patch_steps(request, values, groups)
    return State(
        theory=plan.theory,
        next=wanted,
        steps=[*plan.steps, length],
        wants_response=this.is_pilot or bool(np.any(np.abs(wanted - response_at) > reach)),
        response_at=response_at,
        responses=[group.responses for group in groups],
        spreads=[group.simulations.std(axis=0) for group in groups],
        finished=length < LAST_STEP and not this.is_pilot,
        evaluated_at=values,
        estimate=step.estimate,
        sigma=step.sigma,
        covariance=step.covariance,
        monte_carlo_error=step.monte_carlo_error,
        monte_carlo_covariance=step.monte_carlo,
        patches=[{"estimate": own.estimate, "sigma": own.sigma} for own in each],
        null_tests={} if this.is_pilot else ranked_nulls(measured, seed),
    )


def reuses_skies(request: Request, rounds: Sequence[Round]) -> bool:
    """Return whether it pays to make each sky once, in the parts that `Simulated` can keep."""
    return list(request.parameters) == [R] and len(rounds) > 1
