"""The rounds of the estimate: what each measures, and when there have been enough.

A first round scouts, with a quarter of the simulations. The second fits them all afresh, and later
ones start each fit from its last maximum. Data and simulations always start alike, so that whatever
the solver leaves undone cancels between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensing_core.infer.joint.newton import Group, newton_step
from lensing_core.infer.joint.nulls import null_tests
from lensing_core.infer.joint.request import SPARE_SIMULATIONS, Request
from lensing_core.infer.joint.scores import Measurement
from lensing_core.sky.grid import Array, divide

SCOUTING_SHARE = 4  # one in so many simulations scouts
LEAST_RESPONSES = 10  # simulations that measure H; with few parameters, more can be afforded
LEAST_SCOUTS = 10
LEAST_SCOUTING_RESPONSES = 4
WARM_SHARE = 0.25
LEAST_WARM_SHARE = 0.004  # of the tolerance. Below it, float32 would no longer do.
LAST_STEP = 0.3  # in σ. The step is still taken, and what it leaves is a few times smaller.
RESPONSE_REACH = 2.0  # in σ of one patch. Further from where H was measured, it is measured anew.

State = dict[str, Any]  # all that a round hands on, in a form that JSON can hold


@dataclass(frozen=True)
class Round:
    """It fits so many `simulations`, and measures H, if need be, on the first `responses`."""

    simulations: int
    responses: int
    is_scouting: bool = False
    is_warm: bool = False

    def tolerance_share(self, patches: int) -> float:
        """A step of 1σ moves a maximum by a Δχ² of only about 1 / `patches`.

        A refit to the usual tolerance would not follow that, and the steps would swing about.
        """
        return max(WARM_SHARE / patches, LEAST_WARM_SHARE) if self.is_warm else 1.0


@dataclass(frozen=True, eq=False)
class Measured:
    """The `data` of the `patches` that share these `simulations`."""

    patches: Sequence[int]
    data: Sequence[Measurement]
    simulations: Sequence[Measurement]


def rounds_for(request: Request, iterations: int) -> list[Round]:
    """Return the most rounds that there may be."""
    count, parameters = request.simulations, len(request.parameters)
    responses = min(count, max(LEAST_RESPONSES, 2 * (count // (4 * parameters + 4))))
    full = Round(count, responses)
    if iterations == 1:
        return [full]
    scouts = min(count, max(count // SCOUTING_SHARE, parameters + SPARE_SIMULATIONS, LEAST_SCOUTS))
    scouting_responses = max(LEAST_SCOUTING_RESPONSES, 2 * (responses // (2 * SCOUTING_SHARE)))
    scouting = Round(scouts, min(scouts, scouting_responses), is_scouting=True)
    return [scouting, full, *[Round(count, responses, is_warm=True)] * (iterations - 2)]


def first_state(values: Array) -> State:
    """Return what the first round starts from."""
    return {"theory": values, "next": values, "wants_response": True, "steps": []}


def _groups(measured: Sequence[Measured], before: State) -> list[Group]:
    groups = []
    for number, own in enumerate(measured):
        simulations = np.array([found.scores for found in own.simulations])
        if before["wants_response"]:
            responses = np.array([m.response for m in own.simulations if m.response is not None])
        else:  # H and J are both nearly the Fisher matrix, so H changes as J does
            growth = divide(simulations.std(axis=0), np.array(before["spreads"][number]))
            responses = np.array(before["responses"][number]) * np.outer(growth, growth)
        groups.append(Group(np.array([found.scores for found in own.data]), simulations, responses))
    return groups


def _each_patch(
    request: Request, values: Array, measured: Sequence[Measured], groups: Sequence[Group]
) -> list[dict[str, Array]]:
    """One step from the common values, with the data of one patch alone."""
    steps = {
        patch: newton_step(request, values, [group.patch(k)])
        for own, group in zip(measured, groups, strict=True)
        for k, patch in enumerate(own.patches)
    }
    return [{"estimate": steps[p].estimate, "sigma": steps[p].sigma} for p in sorted(steps)]


def ranked_nulls(measured: Sequence[Measured], seed: int) -> dict[str, Any]:
    """Return the outcome of each null test that these measurements hold."""
    groups = [
        (own.patches, [m.nulls for m in own.data], [m.nulls for m in own.simulations])
        for own in measured
    ]
    return null_tests(groups, seed)


def next_state(
    request: Request, this: Round, before: State, measured: Sequence[Measured], seed: int
) -> State:
    """Return the estimate after a round, and what the next should do unless it is `finished`."""
    values, groups = np.array(before["next"]), _groups(measured, before)
    step = newton_step(request, values, groups)
    lowest, highest = np.array([(p.lowest, p.highest) for p in request.parameters]).T
    wanted = np.clip(step.estimate, lowest, highest)
    error = np.hypot(step.sigma, step.monte_carlo_error)
    length = float(np.max(np.abs(wanted - values) / error))
    response_at = values if before["wants_response"] else np.array(before["response_at"])
    reach = RESPONSE_REACH * step.sigma * np.sqrt(sum(len(group.data) for group in groups))
    state = {
        "finished": length < LAST_STEP and not this.is_scouting,
        "theory": before["theory"],
        "evaluated_at": values,
        "estimate": step.estimate,
        "sigma": step.sigma,
        "covariance": step.covariance,
        "monte_carlo_error": step.monte_carlo_error,
        "monte_carlo_covariance": step.monte_carlo,
        "steps": [*before["steps"], length],
        "next": wanted,
        "wants_response": this.is_scouting or bool(np.any(np.abs(wanted - response_at) > reach)),
        "response_at": response_at,
        "responses": [group.responses for group in groups],
        "spreads": [group.simulations.std(axis=0) for group in groups],
    }
    if not this.is_scouting:
        state["patches"] = _each_patch(request, values, measured, groups)
        state["null_tests"] = ranked_nulls(measured, seed)
    return state
