"""The joint maximum of the posterior over f and φ."""

from dataclasses import replace
from typing import Literal

import numpy as np

from lensing_core.compute.memory import reusing_arrays_of
from lensing_core.errors import InputError
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import checked_flow
from lensing_core.model.data import UserData
from lensing_core.model.flat.whitened import WhitenedPosterior
from lensing_core.model.model import Model, setup_of
from lensing_core.model.simulation.draws import draw_periodic
from lensing_core.model.streams import Stream
from lensing_core.sky import checks
from lensing_core.sky.grid import Array
from lensing_core.solve.cooling import Calibration, Cooling
from lensing_core.solve.coordinate import CoordinateDescent
from lensing_core.solve.lbfgs.optimizer import Lbfgs
from lensing_core.solve.profile import Profile
from lensing_core.solve.result import Maximum
from lensing_core.solve.search import DEFAULT_ITERATIONS, Search, Snapshot, stopwatch


def starting_at(profile: Profile, phi: Array | None = None) -> Snapshot:
    """Return the start of a search on a `profile` from `phi`, which is zero if left out."""
    if phi is None:
        x = np.zeros(profile.grid.ell.shape, complex)
    else:
        checked_flow(Deflection.of_map(profile.grid, phi), None)
        x = profile.phi_prior.whiten(np.asarray(phi))
    return Snapshot(x, profile.wiener.prior.zero(np.dtype(np.float32)))


def calibrate(
    model: Model, *, iterations: int = 50, psi: bool = True, seed: int = 1, threads: int = 1
) -> Cooling:
    """Return the cooling weights of Algorithm 1, measured on one simulation.

    Parameters
    ----------
    model
        The weights hold for its mask, instrument and r.
    iterations, psi
        As the maximization will have them.
    seed
        Of the simulation, which is one that `simulate` never returns.
    threads
        How many to use.
    """
    search = Search(iterations=iterations, psi=psi)
    return calibrate_with(Profile(setup_of(model), checks.thread_count(threads)), search, seed)


def calibrate_with(
    profile: Profile, search: Search, seed: int, saved: Snapshot | None = None
) -> Cooling:
    """Return the cooling weights for a `search` on a `profile`, from a `seed`'s simulation.

    Its snapshots hold the weights so far, so that it can go on from one that was `saved`.
    """
    profile.setup.only_channel("Algorithm 1")
    data, truth = draw_periodic(profile.setup, seed, Stream.COOLING)
    schedule = Calibration(profile.setup, truth, search.iterations)
    if saved:
        schedule.restore(saved.details)

    def observe(snapshot: Snapshot) -> None:
        search.observer(replace(snapshot, details={**snapshot.details, **schedule.state()}))

    watched = replace(search, observer=observe)
    descent = CoordinateDescent(profile, profile.posterior(data), watched, schedule)
    descent.cool(saved or starting_at(profile))
    return schedule.cooling


def run_search(
    profile: Profile,
    posterior: WhitenedPosterior,
    search: Search,
    start: Snapshot,
    cooling: Cooling | None = None,
) -> Maximum:
    """Run Algorithm 1 if there are `cooling` weights, and L-BFGS if not.

    It follows the `search`'s options from a `start`, on the `profile` of one `posterior`.
    """
    if cooling is None:
        with reusing_arrays_of(start.u.nbytes):
            return Lbfgs(profile, posterior, search, start).run()
    profile.setup.only_channel("Algorithm 1")
    if len(cooling.weights) != search.iterations:
        raise InputError(
            f"The cooling has {len(cooling.weights)} iterations, not {search.iterations}."
        )
    descent = CoordinateDescent(
        profile, posterior, search, lambda step, flow: (cooling.ell, cooling.weights[step])
    )
    return descent.finish(descent.cool(start))


def maximize(
    model: Model,
    data: UserData,
    *,
    method: Literal["lbfgs", "coordinate"] = "lbfgs",
    start: Array | None = None,
    iterations: int | None = None,
    tolerance: float = 0.5,
    cooling: Cooling | None = None,
    psi: bool = True,
    steps: int | None = None,
    precision: Literal["mixed", "float64"] = "mixed",
    mean_field: Literal["keep", "remove"] = "keep",
    lensing: Literal["lenseflow", "interpolation"] = "lenseflow",
    threads: int = 1,
) -> Maximum:
    """Return the maximum of P(f, φ | d) over the unlensed field and φ.

    Parameters
    ----------
    model
        The priors and the instrument.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    method
        "lbfgs", or "coordinate" for the paper's Algorithm 1.
    start
        The φ to start from, `[y, x]` in rad²; left out, zero.
    iterations
        The most for "lbfgs" (300), or the number for "coordinate" (50).
    tolerance
        How close in χ² "lbfgs" gets to the optimum.
    cooling
        The weights of Algorithm 1; left out, they are calibrated first.
    psi
        Whether Algorithm 1 adds its second search direction, for a border mask.
    steps
        The number of RK4 steps of LenseFlow; left out, it follows φ.
    precision
        "mixed" works in float32 while that suffices. The final χ² is always in float64.
    mean_field
        "keep" gives the paper's joint maximum. "remove" holds off the negative κ that a mask or an
        uneven depth gives it, which also makes wide maps much cheaper to fit.
    lensing
        "lenseflow", or "interpolation", which is faster and differs near the Nyquist frequency.
    threads
        How many to use.
    """
    if method not in tuple(DEFAULT_ITERATIONS):
        raise InputError(f"method is 'lbfgs' or 'coordinate', not {method!r}.")
    if cooling is not None:
        checks.instance(cooling, Cooling, "cooling")
        if method == "lbfgs":
            raise InputError("Cooling weights go with method='coordinate' only.")
    if iterations is None:
        iterations = len(cooling.weights) if cooling else DEFAULT_ITERATIONS[method]
    search = Search(
        iterations=iterations,
        tolerance=tolerance,
        steps=steps,
        precision=precision,
        psi=psi,
        mean_field=mean_field,
        lensing=lensing,
    )
    if method == "coordinate" and (mean_field, lensing) != ("keep", "lenseflow"):
        raise InputError("mean_field and lensing go with method='lbfgs' only.")
    profile = Profile(setup_of(model), checks.thread_count(threads))
    posterior = profile.posterior(profile.setup.checked(data))
    snapshot = starting_at(profile, start)
    if method == "coordinate" and cooling is None:
        cooling = calibrate_with(profile, replace(search, steps=None), seed=1)
        search = replace(search, elapsed=stopwatch())
    return run_search(profile, posterior, search, snapshot, cooling)
