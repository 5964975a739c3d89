"""The joint maximum of the posterior over f and φ."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from lensing_core.errors import InputError
from lensing_core.estimate.cooling import Cooling
from lensing_core.estimate.coordinate import Calibration, CoordinateDescent, follow
from lensing_core.estimate.lbfgs import Lbfgs
from lensing_core.estimate.profile import Profile
from lensing_core.estimate.result import Maximum
from lensing_core.estimate.search import Search, State
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import checked_flow
from lensing_core.model.model import Model
from lensing_core.model.simulation import draw_periodic
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.compiled import clock
from lensing_core.sky.grid import Array

DEFAULT_ITERATIONS = {"lbfgs": 300, "coordinate": 50}


def stopwatch(already: float = 0.0) -> Callable[[], float]:
    began = clock.now() - already
    return lambda: clock.now() - began


def initial_state(profile: Profile, phi: Array | None = None) -> State:
    if phi is None:
        phi = np.zeros(profile.grid.shape)
    checked_flow(Deflection.of_map(profile.grid, phi), None)
    return State(profile.whitened(phi), profile.wiener.zero(np.dtype(np.float32)))


def calibrate(
    model: Model, *, iterations: int = 50, psi: bool = True, seed: int = 1, threads: int = 1
) -> Cooling:
    """Measure the cooling weights of Algorithm 1, on a simulation that `simulate` never returns."""
    return calibrate_with(Profile(model, threads), Search(iterations, psi=psi), seed)


def calibrate_with(profile: Profile, search: Search, seed: int) -> Cooling:
    truth = draw_periodic(profile.model, generator(seed, Stream.COOLING))
    schedule = Calibration(profile, truth, search.iterations)
    CoordinateDescent(profile, truth.data, search, schedule).cool(
        initial_state(profile), stopwatch()
    )
    return schedule.cooling


def run_search(
    profile: Profile, data: Array, search: Search, state: State, cooling: Cooling | None,
    elapsed: Callable[[], float],
) -> Maximum:  # fmt: skip
    """Algorithm 1 if there are cooling weights, and L-BFGS if not."""
    if cooling is None:
        return Lbfgs(profile, data, search, state, elapsed).run()
    if len(cooling.weights) != search.iterations:
        raise InputError(
            f"The cooling has {len(cooling.weights)} iterations, not {search.iterations}."
        )
    descent = CoordinateDescent(profile, data, search, follow(cooling))
    return descent.finish(descent.cool(state, elapsed), elapsed)


def maximize(
    model: Model,
    data: Array,
    *,
    method: Literal["lbfgs", "coordinate"] = "lbfgs",
    start: Array | None = None,
    iterations: int | None = None,
    tolerance: float = 0.5,
    cooling: Cooling | None = None,
    psi: bool = True,
    steps: int | None = None,
    precision: Literal["mixed", "float64"] = "mixed",
    threads: int = 1,
) -> Maximum:
    """Maximize P(f, φ | d), for `data` from `simulate` or `fill_in`, from φ = `start` or zero.

    "lbfgs" stops when χ² is within `tolerance` of the optimum, or after `iterations` (300).
    "coordinate" is the paper's Algorithm 1. It makes `iterations` (50) iterations with the weights
    `cooling`, which it calibrates if need be; `psi` adds the second search direction for a border.
    `steps` fixes the number of RK4 steps, which otherwise follows φ.
    """
    if method not in DEFAULT_ITERATIONS:
        raise InputError(f"method is 'lbfgs' or 'coordinate', not {method!r}.")
    if method == "lbfgs" and cooling is not None:
        raise InputError("Cooling weights go with method='coordinate' only.")
    if iterations is None:
        iterations = len(cooling.weights) if cooling else DEFAULT_ITERATIONS[method]
    search = Search(iterations, tolerance, steps, precision, psi)
    data = model.checked(data)
    if method == "coordinate" and cooling is None:
        cooling = calibrate(model, iterations=iterations, psi=psi, threads=threads)
    elapsed = stopwatch()
    profile = Profile(model, threads)
    return run_search(profile, data, search, initial_state(profile, start), cooling, elapsed)
