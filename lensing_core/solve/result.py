"""What a maximizer returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import lru_cache

import numpy as np

from lensing_core.lensing.remap import Remap, lensing
from lensing_core.model.flat.gradients import Gradients
from lensing_core.model.flat.whitened import DOUBLE, WhitenedPosterior
from lensing_core.model.parameters.catalogue import R
from lensing_core.sky.bands import Bands
from lensing_core.sky.fourier import dot, to_maps
from lensing_core.sky.grid import Array
from lensing_core.solve.profile import Point, Profile

_bands = lru_cache(1)(Bands.covering)


@dataclass(frozen=True, eq=False)
class Iteration:
    """χ² under the true and the cooling covariance, and band powers of ½ ∂χ²/∂φ."""

    chi2: float
    chi2_cooling: float
    cg_steps: int
    gradient_power: Array
    seconds: float


@dataclass(frozen=True, eq=False)
class Maximum:
    """The maximum of a posterior.

    Attributes
    ----------
    phi
        The lensing potential, `[y, x]` in rad².
    unlensed, lensed
        The field before and after lensing, `[component, y, x]` in µK.
    chi2_data, chi2_f, chi2_phi
        The terms of χ²: the data's, and those of the priors on f and φ.
    dof
        The degrees of freedom of χ².
    converged
        Whether the maximizer reached its tolerance.
    chi2_gap
        An estimate of how far χ² is above its optimum.
    r_score
        −½ ∂χ²/∂r.
    steps
        The number of RK4 steps of the lensing operator; 0 for interpolation.
    seconds
        Of the whole solve, without compilation and FFT planning.
    history
        For each iteration: `chi2`, `chi2_cooling`, `cg_steps`, `seconds`, and `gradient_power` in
        the bands at `ell`.
    foregrounds
        Q and U of "dust" and "synchrotron" at their pivot frequencies, in µK, if there are any.
    slopes
        The gradients that a `Parameter` needs for its score.
    """

    phi: Array
    unlensed: Array
    lensed: Array
    chi2_data: float
    chi2_f: float
    chi2_phi: float
    dof: int
    converged: bool
    chi2_gap: float
    r_score: float
    steps: int
    seconds: float
    history: dict[str, Array]
    slopes: Gradients | None = field(default=None, repr=False)
    foregrounds: dict[str, Array] = field(default_factory=dict)

    @property
    def chi2(self) -> float:
        """The sum of the three terms."""
        return self.chi2_data + self.chi2_f + self.chi2_phi

    @property
    def z(self) -> float:
        """χ² − dof, in units of its expected scatter √(2 dof)."""
        return (self.chi2 - self.dof) / (2 * self.dof) ** 0.5


@dataclass(frozen=True)
class Outcome:
    """How a search ended. `gap` estimates how far χ² is above its optimum."""

    history: Sequence[Iteration]
    converged: bool
    gap: float


def gradient_power(profile: Profile, whitened: Array) -> Array:
    """Return the band powers of a gradient in φ, given that in x."""
    modes = whitened * profile.phi_prior.inverse_root
    return _bands(profile.grid).mode_power(modes, modes)


def columns(history: Sequence[Iteration]) -> dict[str, Array]:
    """Return each entry of the iterations in a `history` as one array, by its name."""
    names = [entry.name for entry in fields(Iteration)]
    return {name: np.array([getattr(row, name) for row in history]) for name in names}


def finish(
    profile: Profile,
    posterior: WhitenedPosterior,
    point: Point,
    outcome: Outcome,
    elapsed: Callable[[], float],
) -> Maximum:
    """Return the maximum at the last `point`, with its maps and χ² made anew in float64.

    The search was on the `profile` of a `posterior`, had this `outcome`, and has `elapsed()`
    seconds.
    """
    grid, steps, u = profile.grid, point.flow.steps, point.u.astype(complex)
    cmb, foregrounds = posterior.prior.modes(u)
    phi, unlensed = profile.phi_prior.colour(point.x), to_maps(grid, cmb, profile.threads)
    lensed = lensing(profile.phi_prior.deflection(point.x, DOUBLE), steps).apply(unlensed)
    gradients = posterior.gradients(point.field, u, lensed, phi)
    return Maximum(
        phi=phi,
        unlensed=unlensed,
        lensed=lensed,
        chi2_data=posterior.likelihood(DOUBLE).chi2(gradients.channels.sky())
        + posterior.tracer_term(profile.phi_prior.root * point.x)[0],
        chi2_f=dot(grid, u, u),
        chi2_phi=dot(grid, point.x, point.x),
        dof=profile.setup.dof,
        converged=bool(outcome.converged),
        chi2_gap=float(outcome.gap),
        r_score=gradients.score(R),
        steps=0 if steps == Remap.steps else int(steps),
        history=columns(outcome.history) | {"ell": _bands(grid).ell.copy()},
        seconds=elapsed(),
        slopes=gradients,
        foregrounds=profile.setup.sky.foregrounds.by_name(to_maps(grid, foregrounds)),
    )
