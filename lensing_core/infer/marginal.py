"""The marginal maximum φ_M, of χ²(φ) + ln det(R L C L† R† + N).

The score of a likelihood has zero mean. So the determinant's gradient at φ is minus the mean
gradient of χ²'s f and data terms, over data simulated with that same φ.

Under a mask, that maximum is not the posterior's mean. The data fix the other modes of φ more or
less tightly as the mean κ changes, which skews the posterior along it, by about an eighth of the
joint maximum's mean field. That *skew* is measured on a few simulations and taken out.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lensing_core.model.data import Data, UserData
from lensing_core.model.flat.observation import setup_for
from lensing_core.model.model import Model, setup_of
from lensing_core.model.simulation.skies import skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import checks
from lensing_core.sky.grid import Array
from lensing_core.solve.lbfgs.optimizer import Lbfgs
from lensing_core.solve.maximize import starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.result import Maximum, Outcome, finish
from lensing_core.solve.search import Search, Snapshot

MOST_ROUNDS = 12  # five are usual
SETTLED = 0.1  # of the χ² by which the simulations' own noise moves the maximum
TOLERANCE_PER_DOF = 3e-5  # of each simulation's Wiener filter, far below that noise
FINAL_SHARE = 0.01  # of the tolerance, for the Wiener filter at the final φ
SIMULATIONS_PER_SKEW = 4  # so many of the determinant's simulations for each that measures the skew


def determinant_gradient(
    profile: Profile, x: Array, generators: Iterable[np.random.Generator], dtype: np.dtype
) -> tuple[Array, float]:
    """Half the gradient of ln det with respect to whitened φ, and its Monte Carlo error as a χ²."""
    setup, phi = profile.setup, profile.phi_prior.colour(x)
    total, squares, count = np.zeros_like(x), 0.0, 0
    for index, rng in enumerate(generators):
        posterior = profile.posterior(skies(setup, rng, index, phi).data(rng))
        sample = x - profile.settle(posterior, x, dtype, TOLERANCE_PER_DOF * setup.dof).gradient
        total += sample
        squares += profile.curvature.gain(sample)
        count += 1
    mean = total / count
    return mean, (squares / count - profile.curvature.gain(mean)) / (count - 1)


def _skew(
    profile: Profile, search: Search, gradient: Array, generators: Iterable[np.random.Generator]
) -> float:
    """Return the mean amount of mean field in the errors of simulations' marginal maxima.

    The determinant's `gradient` at φ = 0 serves for all: their mean κ hardly moves after that.
    """
    quiet, errors = replace(search, observer=lambda snapshot: None), []
    for index, rng in enumerate(generators):
        data, truth = skies(profile.setup, rng, index).simulation(rng)
        solver = Lbfgs(profile, profile.posterior(data), quiet, starting_at(profile), gradient)
        error = profile.phi_prior.whiten(solver.run().phi - truth.phi)
        errors.append(profile.curvature.mean_field_in(error))
    return float(np.mean(errors))


def _without_skew(
    profile: Profile, data: Data, x: Array, skew: float, search: Search, found: Maximum
) -> Maximum:
    """Return what was `found` at `x`, moved back along the mean field and filtered there."""
    posterior, moved = profile.posterior(data), x - skew * profile.curvature.mean_field
    point = profile.settle(posterior, moved, search.dtype, FINAL_SHARE * search.tolerance)
    outcome = Outcome((), found.converged and point.solved, found.chi2_gap)
    return replace(
        finish(profile, posterior, point, outcome, search.elapsed), history=found.history
    )


def marginal_search(
    profile: Profile,
    data: Data,
    search: Search,
    saved: Snapshot | None = None,
    *,
    simulations: int,
    seed: int,
    index: int,
) -> Maximum:
    """Alternate between the determinant's gradient and the maximum with that gradient held fixed.

    The same random numbers serve every round, so the rounds converge to a fixed point. Its
    snapshots hold the round and its gradient, so that it can go on from one that was `saved`. The
    `search` is on the `profile` of these `data`. The gradient takes so many `simulations`, which
    follow from the `seed` and the data's `index`.
    """

    def gradient_at(x: Array) -> tuple[Array, float]:
        draws = (generator(seed, Stream.DETERMINANT, index, k) for k in range(simulations))
        return determinant_gradient(profile, x, draws, search.dtype)

    def observe(snapshot: Snapshot) -> None:
        state = {"round": number, "determinant_gradient": gradient, "noise": noise, "skew": skew}
        search.observer(replace(snapshot, details={**snapshot.details, **state}))

    start, skew = saved or starting_at(profile), 0.0
    if saved:
        gradient, noise = saved.details["determinant_gradient"], float(saved.details["noise"])
        skew = float(saved.details["skew"])
    else:
        gradient, noise = gradient_at(start.x)
        if profile.curvature.has_mean_field:
            count = max(2, simulations // SIMULATIONS_PER_SKEW)
            draws = (generator(seed, Stream.SKEW, index, k) for k in range(count))
            skew = _skew(profile, search, gradient, draws)
    posterior = profile.posterior(data)
    for number in range(int(start.details.get("round", 0)), MOST_ROUNDS):  # noqa: B007
        observe(start)
        tolerance = max(search.tolerance, SETTLED * noise / 4)
        loose = replace(search, tolerance=tolerance, observer=observe)
        solver = Lbfgs(profile, posterior, loose, start, determinant_gradient=gradient)
        result = solver.run()
        end = solver.state.snapshot()
        start = Snapshot(end.x, end.u, moves=end.moves, changes=end.changes)
        previous = gradient
        gradient, noise = gradient_at(start.x)
        gap = profile.curvature.gain(gradient - previous)
        if settled := gap < max(SETTLED * noise, search.tolerance):
            break
    result = replace(result, converged=result.converged and settled, chi2_gap=gap)
    if skew:
        result = _without_skew(profile, data, start.x, skew, search, result)
    return replace(result, seconds=search.elapsed())


def maximize_marginal(
    model: Model, data: UserData, *, simulations: int = 20, seed: int = 1, threads: int = 1
) -> Maximum:
    """Return the maximum of P(φ | d), corrected so that it has no mean field from the mask.

    Its fields are the Wiener filter at that φ, and its χ² leaves out the determinant.

    Parameters
    ----------
    model
        The priors and the instrument.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    simulations
        For the determinant's gradient. The estimate's noise power grows by about their inverse.
    seed
        Of those simulations.
    threads
        How many to use.
    """
    simulations = checks.whole(simulations, "simulations", 2)
    setup_of(model).only_channel("The marginal maximum")
    maps = model.setup.checked(data)
    profile = Profile(setup_for(model.setup, maps), checks.thread_count(threads))
    return marginal_search(profile, maps, Search(), simulations=simulations, seed=seed, index=0)
