"""The joint estimate in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lensing_core.compute.bars import progress_bar
from lensing_core.infer.estimator.iteration import conclude, rounds_for
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group
from lensing_core.infer.muse.scores import Scorer, fitter
from lensing_core.infer.muse.simulations import InMemory, Simulated, reuses_skies
from lensing_core.infer.muse.visibility import check_request
from lensing_core.model.data import UserData
from lensing_core.model.flat.observation import setup_for
from lensing_core.model.model import Model, setup_of
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.moments import with_fitted
from lensing_core.sky import checks
from lensing_core.sky.grid import Array
from lensing_core.solve.profile import Profile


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
    data: UserData,
    fit: Sequence[str | BaseParameter] = (),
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
    maps = setup_of(model).checked(data)
    setup = setup_for(model.setup, maps)
    request = Request.of(
        fit,
        bands or {},
        priors or {},
        simulations,
        channels=model.channels,
        foregrounds=model.foregrounds,
    )
    if (with_moments := with_fitted(model.foregrounds, request.names)) != model.foregrounds:
        setup = setup.with_sky(foregrounds=with_moments)
    check_request(request, setup)
    rounds, parameters = (
        rounds_for(request, checks.whole(iterations, "iterations")),
        request.parameters,
    )
    cache = InMemory() if reuses_skies(parameters, rounds) else None
    found: dict[str, Any] = {}
    for number, this in enumerate(rounds):
        this = this.following(found) if found else replace(this, values=request.values_of(setup))
        profile = Profile(setup.at(request.moves(this.values)), checks.thread_count(threads))
        scorer = Scorer(profile.setup, parameters, fitter(profile, parameters))
        of_data, of_simulations = scorer.of_data(maps), []
        with progress_bar(f"round {number}", this.simulations, progress) as show:
            for index in range(this.simulations):
                may_respond = index < rounds[-1].responding
                sky = Simulated(profile.setup, seed, index, cache, may_respond, model.r)
                of_simulations.append(scorer.of_simulation(sky, this.responds(index)))
                show(index + 1, "")
        found = conclude(request, this, [Group([of_data], of_simulations)], seed)
        if found["finished"]:
            break
    shown = ("estimate", "sigma", "covariance", "monte_carlo_error", "null_tests")
    converged = found["finished"] and all(one.converged for one in [of_data, *of_simulations])
    return ParameterEstimate(request.names, converged=converged, **{k: found[k] for k in shown})
