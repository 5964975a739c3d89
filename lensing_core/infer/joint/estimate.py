"""The joint estimate in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lensing_core.infer.joint.iteration import Measured, first_state, next_state, rounds_for
from lensing_core.infer.joint.request import Request
from lensing_core.infer.joint.scores import Fitter, Measurement, Scorer, Start
from lensing_core.model.model import Model
from lensing_core.model.observation import model_for
from lensing_core.model.parameters import Parameter
from lensing_core.sky import checks
from lensing_core.sky.grid import Array
from lensing_core.solve.maximize import checked_profile, run_search, starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.result import Maximum
from lensing_core.solve.search import Search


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
        For "curl", "EB" and "TB": its `p_value` among the simulations, and whether it `passed`.
    """

    names: list[str]
    estimate: Array
    sigma: Array
    covariance: Array
    monte_carlo_error: Array
    converged: bool
    null_tests: dict[str, dict[str, Any]]


def fitter(profile: Profile, tolerance: float = Search.tolerance) -> Fitter:
    """Return a function that finds maxima under the profile's model."""

    def fit(data: Array, start: Start | None, share: float) -> Maximum:
        snapshot = starting_at(profile, *start or ())
        search = Search(tolerance=share * tolerance)
        return run_search(profile, profile.posterior(data), search, snapshot)

    return fit


def estimate_parameters(
    model: Model,
    data: Array,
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

    Parameters
    ----------
    model
        The theory that the amplitudes multiply, and the values to start from.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    fit
        Any of "r", "A_phi", "polarization_angle_deg", "polarization_gain" and "beam_scale", or a
        `Parameter` of your own.
    bands
        Edges in ℓ for any of "phi", and unlensed "EE" and "TT".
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
    from tqdm.auto import tqdm

    checks.instance(model, Model, "model")
    data = model.checked(data)
    model = model_for(model, data)
    request = Request.of(fit, bands or {}, priors or {}, simulations)
    request.check(model)
    state = first_state(request.values_in(model))
    found: dict[int | None, Measurement] = {}
    for number, this in enumerate(rounds_for(request, checks.whole(iterations, "iterations"))):
        profile = checked_profile(model.at(request.moves(state["next"])), threads)
        scorer = Scorer(profile.model, request.parameters, fitter(profile), this.tolerance_share(1))
        starts = {index: found[index].start for index in found if this.is_warm}
        found = {None: scorer.of_data(data, starts.pop(None, None))}
        indices = range(this.simulations)
        for index in tqdm(indices, f"round {number}", disable=None if progress else True):
            with_response = state["wants_response"] and index < this.responses
            found[index] = scorer.of_simulation(seed, index, starts.pop(index, None), with_response)
        measured = Measured([0], [found[None]], [found[index] for index in indices])
        state = next_state(request, this, state, [measured], seed)
        if state["finished"]:
            break
    return ParameterEstimate(
        names=request.names,
        estimate=state["estimate"],
        sigma=state["sigma"],
        covariance=state["covariance"],
        monte_carlo_error=state["monte_carlo_error"],
        converged=state["finished"] and all(one.converged for one in found.values()),
        null_tests=state["null_tests"],
    )
