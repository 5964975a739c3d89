"""The marginal maximum φ_M, of χ²(φ) + ln det(R L C L† R† + N).

The score of a likelihood has zero mean. So the determinant's gradient at φ is minus the mean
gradient of χ²'s f and data terms, over data simulated with that same φ.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lensing_core.errors import InputError
from lensing_core.estimate.lbfgs import Lbfgs
from lensing_core.estimate.maximize import initial_state, stopwatch
from lensing_core.estimate.profile import Profile
from lensing_core.estimate.result import Maximum
from lensing_core.estimate.search import Search, State
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.model import Model
from lensing_core.model.observation import model_for
from lensing_core.model.skies import skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array

MAX_ROUNDS = 12
SETTLED = 0.1  # of the χ² by which the simulations' own noise moves the maximum


def determinant_gradient(
    profile: Profile, x: Array, generators: Iterable[np.random.Generator], dtype: np.dtype
) -> tuple[Array, float]:
    """Half the gradient of ln det with respect to whitened φ, and its Monte Carlo error as a χ²."""
    model, grid = profile.model, profile.grid
    phi = profile.phi(x)
    total, squares, count = np.zeros_like(x), 0.0, 0
    for rng in generators:
        data = skies(model, rng, phi).data(rng)
        likelihood = Likelihood(model, data, dtype, profile.threads)
        sample = x - profile.settle(likelihood, x, 3e-5 * model.dof).gradient
        total += sample
        squares += dot(grid, sample, profile.inverse_hessian(sample))
        count += 1
    mean = total / count
    return mean, (squares / count - dot(grid, mean, profile.inverse_hessian(mean))) / (count - 1)


def marginal_search(
    profile: Profile, data: Array, search: Search, simulations: int, seed: int, index: int
) -> Maximum:
    """Alternate between the determinant's gradient and the maximum with that gradient held fixed.

    The same random numbers serve every round, so the rounds converge to a fixed point.
    """
    elapsed, state = stopwatch(), initial_state(profile)

    def tilt_at(x: Array) -> tuple[Array, float]:
        draws = (generator(seed, Stream.DETERMINANT, index, k) for k in range(simulations))
        return determinant_gradient(profile, x, draws, np.dtype(np.float32))

    tilt, noise = tilt_at(state.x)
    for _ in range(MAX_ROUNDS):
        loose = replace(search, tolerance=max(search.tolerance, SETTLED * noise / 4))
        solver = Lbfgs(profile, data, loose, state, elapsed, tilt)
        result = solver.run()
        state = State(
            solver.point.x, solver.point.u, (), tuple(solver.moves), tuple(solver.changes)
        )
        previous, (tilt, noise) = tilt, tilt_at(state.x)
        gap = dot(profile.grid, tilt - previous, profile.inverse_hessian(tilt - previous))
        if settled := gap < max(SETTLED * noise, search.tolerance):
            break
    return replace(result, converged=result.converged and settled, chi2_gap=gap, seconds=elapsed())


def maximize_marginal(
    model: Model, data: Array, *, simulations: int = 20, seed: int = 1, threads: int = 1
) -> Maximum:
    """Maximize P(φ | d). The fields are the Wiener filter at φ_M, and χ² leaves out ln det.

    The estimate's noise power grows by about 1 / `simulations`.
    """
    if simulations < 2:
        raise InputError(f"simulations must be at least 2, not {simulations}.")
    data = model.checked(data)
    profile = Profile(model_for(model, data), threads)
    return marginal_search(profile, data, Search(300), simulations, seed, 0)
