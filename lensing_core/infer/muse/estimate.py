"""The joint estimate in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lensing_core.compute.bars import progress_bar
from lensing_core.infer.muse.iteration import Plan, next_state, reuses_skies, rounds_for
from lensing_core.infer.muse.newton import Measured
from lensing_core.infer.muse.request import Request
from lensing_core.infer.muse.scores import Scorer, fitter
from lensing_core.infer.muse.simulations import InMemory, Simulated
from lensing_core.model.model import Data, Model
from lensing_core.model.observation import model_for
from lensing_core.model.parameters import Parameter
from lensing_core.sky import checks
from lensing_core.sky.grid import Array
from lensing_core.solve.maximize import checked_profile


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """The result of `estimate_parameters`.

    Attributes
    ----------
    names
        Of the parameters, in the order of the arrays. Bands are `phi_0`, `EE_0`, …
    estimate, sigma, covariance
        The errors are those of the sky, the noise and the priors.
    monte_carlo_error
        What the finite number of simulations adds to `sigma`.
    converged
        Whether every fit converged, and the last step was under 0.3σ.
    null_tests
        For "curl", "EB", "TB" and with channels "foregrounds": its `p_value` among the simulations,
        and whether it `passed`.
    """

    names: list[str]
    estimate: Array
    sigma: Array
    covariance: Array
    monte_carlo_error: Array
    converged: bool
    null_tests: dict[str, dict[str, Any]]


def estimate_parameters(
    model: Model,
    data: Data,
    fit: Sequence[str | Parameter] = (),
    *,
    bands: Mapping[str, Sequence[float]] | None = None,
    priors: Mapping[str, Sequence[float]] | None = None,
    simulations: int = 100,
    iterations: int = 6,
    seed: int = 1,
    threads: int = 1,
    progress: bool = True,
) -> ParameterEstimate:
    """Return a joint estimate of parameters and band powers, with f and φ marginalized by MUSE.

    Without a model of foregrounds, an estimate of r holds for a cleaned map only.

    Parameters
    ----------
    model
        The theory that the amplitudes multiply, and the values to start from.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    fit
        Any of "r", "A_phi", "polarization_angle_deg", "polarization_gain" and "beam_scale", or a
        `Parameter` of your own. With channels, also those of the foregrounds, such as "A_dust", and
        those of one channel, such as "beam_scale.f150".
    bands
        Edges in ℓ for any of "phi", and unlensed "EE", "TT" and "BB".
    priors
        The mean and σ of a Gaussian, by the parameter's name.
    simulations
        They give the scores' mean and covariance. The Monte Carlo error is about σ / √simulations.
    iterations
        The most Newton steps.
    seed
        Of the simulations.
    threads
        How many to use.
    progress
        Whether to show a progress bar, on a terminal.
    """
    checks.instance(model, Model, "model")
    data = model.checked_data(data)
    model = model_for(model, data)
    request = Request.of(
        fit,
        bands or {},
        priors or {},
        simulations,
        channels=model.channels,
        other_foregrounds=[own.name for own in model.foregrounds.others],
    )
    request.check(model)
    rounds = rounds_for(request, checks.whole(iterations, "iterations"))
    cache = InMemory() if reuses_skies(request, rounds) else None
    plan = Plan(request.values_in(model), request.values_in(model))
    for number, this in enumerate(rounds):
        profile = checked_profile(model.at(request.moves(plan.next)), threads)
        scorer = Scorer(profile.model, request.parameters, fitter(profile, request.parameters))
        of_data, of_simulations = scorer.of_data(data), []
        with progress_bar(f"round {number}", this.simulations, progress) as show:
            for index in range(this.simulations):
                may_respond = index < rounds[-1].responses
                sky = Simulated(profile.model, seed, index, cache, may_respond, model.r)
                with_response = plan.wants_response and index < this.responses
                of_simulations.append(scorer.of_simulation(sky, with_response))
                show(index + 1, "")
        plan = state = next_state(
            request, this, plan, [Measured([0], [of_data], of_simulations)], seed
        )
        if state.finished:
            break
    return ParameterEstimate(
        names=request.names,
        estimate=state.estimate,
        sigma=state.sigma,
        covariance=state.covariance,
        monte_carlo_error=state.monte_carlo_error,
        converged=state.finished and all(one.converged for one in [of_data, *of_simulations]),
        null_tests=state.null_tests,
    )
