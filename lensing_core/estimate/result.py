"""What a maximizer returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from lensing_core.estimate.profile import Point, Profile, r_score
from lensing_core.lensing.flow import Flow
from lensing_core.model.likelihood import Likelihood
from lensing_core.sky.bands import Bands
from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array, divide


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
    """`phi` is `[y, x]` in rad²; `unlensed` and `lensed` are `[component, y, x]` in µK.

    `chi2_gap` estimates how far χ² is above its optimum. `r_score` is −½ ∂χ²/∂r. `steps` is that
    of the lensing operator. `history` has one row per iteration, and the bands' `ell`.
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

    @property
    def chi2(self) -> float:
        return self.chi2_data + self.chi2_f + self.chi2_phi

    @property
    def z(self) -> float:
        """χ² − dof, in units of its expected scatter."""
        return (self.chi2 - self.dof) / (2 * self.dof) ** 0.5


def gradient_power(profile: Profile, bands: Bands, whitened: Array) -> Array:
    modes = whitened * divide(1.0, profile.phi_root)
    return bands.mode_power(modes, modes)


def columns(history: Sequence[Iteration]) -> dict[str, Array]:
    names = [field.name for field in fields(Iteration)]
    return {name: np.array([getattr(row, name) for row in history]) for name in names}


def finish(
    profile: Profile, data: Array, point: Point, history: Sequence[Iteration],
    converged: bool, gap: float, elapsed: Callable[[], float],
) -> Maximum:  # fmt: skip
    """Make the maps and χ² of the last point anew, in float64."""
    grid, double, steps = profile.grid, np.dtype(float), int(point.flow.steps)
    u = point.u.astype(complex)
    unlensed = profile.wiener.colouring.apply(u)
    lensed = Flow(profile.deflection(point.x, double), steps).apply(unlensed)
    data_term, _ = Likelihood(profile.model, data, double, profile.threads).evaluate(lensed)
    return Maximum(
        phi=profile.phi(point.x),
        unlensed=unlensed,
        lensed=lensed,
        chi2_data=data_term,
        chi2_f=dot(grid, u, u),
        chi2_phi=dot(grid, point.x, point.x),
        dof=profile.model.dof,
        converged=bool(converged),
        chi2_gap=float(gap),
        r_score=r_score(profile.model, point.weighted_field),
        steps=steps,
        history=columns(history) | {"ell": Bands.covering(grid).ell},
        seconds=elapsed(),
    )
