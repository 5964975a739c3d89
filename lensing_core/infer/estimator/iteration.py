"""The rounds of the estimate: what each measures, and when there have been enough.

A pilot round comes first, with a quarter of the simulations. Each later one fits them all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lensing_core.infer.estimator.newton import Estimate, newton_step, patch_steps
from lensing_core.infer.estimator.ranks import null_tests
from lensing_core.infer.estimator.request import SPARE_SIMULATIONS, Request
from lensing_core.infer.estimator.scores import Group
from lensing_core.sky.grid import Array, divide

PILOT_SHARE = 4  # the pilot round has one in so many simulations
LEAST_RESPONSES = 10  # simulations that measure H; with few parameters, more can be afforded
LEAST_PILOT_SIMULATIONS = 10
LEAST_PILOT_RESPONSES = 4
LAST_STEP = 0.3  # in σ. The step is still taken, and what it leaves is a few times smaller.
RESPONSE_REACH = 2.0  # in σ of one patch. Further from where H was measured, it is measured anew.


@dataclass(frozen=True, eq=False)
class Round:
    """What a round measures, and where.

    Attributes
    ----------
    simulations, responding
        How many it fits, and on how many of those it measures H if it `wants_response`.
    is_pilot
        Whether it is the small first round.
    values
        Those of the parameters at which it fits, once it has been started.
    before
        The summary that `conclude` made of the round before; empty for the first.
    """

    simulations: int
    responding: int
    is_pilot: bool = False
    values: Array = field(default_factory=lambda: np.zeros(0))
    before: Mapping[str, Any] = field(default_factory=dict)

    def following(self, summary: Mapping[str, Any]) -> "Round":
        """Return it as the round after the one with this `summary`."""
        return replace(self, values=np.array(summary["next"]), before=summary)

    @property
    def wants_response(self) -> bool:
        return self.before.get("wants_response", True)

    def responds(self, index: int) -> bool:
        """Return whether simulation `index` measures H."""
        return self.wants_response and index < self.responding


def rounds_for(request: Request, iterations: int) -> list[Round]:
    """Return the most rounds that there may be for a `request`, in so many `iterations`."""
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


def _with_earlier_responses(groups: Sequence[Group], before: Mapping[str, Any]) -> list[Group]:
    """H and J are both nearly the Fisher matrix, so H changes as J does."""
    out = []
    for group, responses, spread in zip(
        groups, before["responses"], before["spreads"], strict=True
    ):
        growth = divide(group.simulated.std(axis=0), np.array(spread))
        out.append(replace(group, given_responses=np.array(responses) * np.outer(growth, growth)))
    return out


def _within_reach(request: Request, values: Array, step: Estimate) -> Array:
    """The estimate, but with the foregrounds' indices kept near their `values`.

    The data are far from linear in those, so a step from a wrong amplitude overshoots. The other
    parameters go to what is best given the shorter step.
    """
    reach = np.maximum([parameter.reach for parameter in request.parameters], step.sigma)
    wanted = step.estimate
    held, target = np.zeros(len(values), bool), np.zeros(len(values))
    while np.any(too_far := ~held & (np.abs(wanted - values) > reach)):
        target[too_far] = np.clip(wanted, values - reach, values + reach)[too_far]
        held |= too_far
        change = np.linalg.solve(
            step.covariance[np.ix_(held, held)], (target - step.estimate)[held]
        )
        wanted = step.estimate + step.covariance[:, held] @ change
    return wanted


def next_values(request: Request, values: Array, step: Estimate) -> tuple[Array, float]:
    """Return where a `step` from these `values` of a `request` leads, and its length in σ."""
    lowest, highest = np.array([(p.lowest, p.highest) for p in request.parameters]).T
    error = np.hypot(step.sigma, step.monte_carlo_error)
    length = float(np.max(np.abs(np.clip(step.estimate, lowest, highest) - values) / error))
    return np.clip(_within_reach(request, values, step), lowest, highest), length


def conclude(request: Request, this: Round, groups: Sequence[Group], seed: int) -> dict[str, Any]:
    """Return the summary of a round: its estimate, and unless `finished` what the next one needs.

    Parameters
    ----------
    request, this
        What is estimated, and the round.
    groups
        The scores that it has measured.
    seed
        For the null tests.
    """
    values, before = this.values, this.before
    groups = groups if this.wants_response else _with_earlier_responses(groups, before)
    step = newton_step(request, values, groups)
    wanted, length = next_values(request, values, step)
    response_at = values if this.wants_response else np.array(before["response_at"])
    reach = RESPONSE_REACH * step.sigma * np.sqrt(sum(len(group.data) for group in groups))
    each = [] if this.is_pilot else patch_steps(request, values, groups)
    return {
        "theory": before.get("theory", values),  # the config's values
        "evaluated_at": values,
        **step.as_summary(),
        "patches": [{"estimate": patch.estimate, "sigma": patch.sigma} for patch in each],
        "null_tests": {} if this.is_pilot else null_tests(groups, seed),
        "steps": [*before.get("steps", ()), length],  # in σ
        "finished": length < LAST_STEP and not this.is_pilot,
        "next": wanted,
        "wants_response": this.is_pilot or bool(np.any(np.abs(wanted - response_at) > reach)),
        "response_at": response_at,
        "responses": [group.responses for group in groups],
        "spreads": [group.simulated.std(axis=0) for group in groups],
    }
