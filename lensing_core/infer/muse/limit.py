"""The upper limit on r from the joint estimate on patches, which knows σ at one r alone."""

from typing import Any

import numpy as np

from lensing_core.infer.efficiency import HIGHEST_ELL_OF_R, Forecast
from lensing_core.infer.estimator.grid import Curve
from lensing_core.model.spectra.theory import BB, Theory

POINTS, REACH_SIGMAS = 5, 6.0
NOISES = np.geomspace(1e-4, 1e8, 120)  # in units of lensing's B, which is white on these scales


def limit_on_r(
    estimate: float,
    sigma: float,
    measured_at: float,
    theory: Theory,
    sky_fraction: float,
    lowest_ell: float,
) -> dict[str, Any]:
    """Return `Curve.with_the_limit`. σ grows as under the white noise that would give this σ.

    Parameters
    ----------
    estimate, sigma, measured_at
        r, its error with all else marginalized, and the r at which that holds.
    theory
        Has the spectra.
    sky_fraction, lowest_ell
        Of the patches.
    """

    def foreseen(r: float, noise: float) -> float:
        tables = theory.after_lensing[BB], theory.tensor[BB], np.full(HIGHEST_ELL_OF_R, 1e30)
        return Forecast(*tables, r).sigma(noise, lowest_ell) / sky_fraction**0.5

    noise = float(np.interp(sigma, [foreseen(measured_at, one) for one in NOISES], NOISES))
    r = np.linspace(0, max(estimate, measured_at) + REACH_SIGMAS * sigma, POINTS)
    sigmas = sigma * np.array([foreseen(one, noise) for one in r]) / foreseen(measured_at, noise)
    return Curve(r, np.full(POINTS, estimate), sigmas, np.zeros((0, POINTS))).with_the_limit()
