"""The Fisher limit on r with iterated delensing, on a sky without edges."""

import numpy as np

from lensing_core import Theory
from lensing_core.infer.efficiency import Forecast
from lensing_core.infer.forecast.lensing import NODES, LensingForecast, at_nodes
from lensing_core.sky.grid import ARCMIN, Array

LOWEST_ELL, HIGHEST_ELL = 20, 3000


def iterated(noise: Array) -> tuple[Array, Array]:
    """Return the lensing BB that is left in the end, and 1 / N_φ.

    They are tables in ℓ, as is the `noise` in E.
    """
    theory, ell = Theory.planck2015(), np.arange(len(noise))
    precision = at_nodes(1 / noise) * (NODES > LOWEST_ELL)
    found = LensingForecast(theory).iterated(precision, precision)
    left = np.interp(ell, NODES, found.left) * theory.after_lensing[2, ell]
    return left, np.interp(ell, NODES, found.precision / NODES**4) * ell**4.0


def _noise(noise_uk_arcmin: float, beam_fwhm_arcmin: float) -> Array:
    ell = np.arange(HIGHEST_ELL + 1)
    blur = np.exp((ell * beam_fwhm_arcmin * ARCMIN) ** 2 / (8 * np.log(2)))
    return 2 * (noise_uk_arcmin * ARCMIN) ** 2 * blur


def kappa_correlation(low: int, high: int, **instrument: float) -> float:
    """Return the correlation with the truth at low < L < high that a sky without edges allows."""
    ell = np.arange(low + 1, high)
    phi, precision = Theory.planck2015().potential[ell], iterated(_noise(**instrument))[1][ell]
    return float(np.average(phi * precision / (1 + phi * precision), weights=ell**5.0 * phi) ** 0.5)


def sigma_r(area_deg2: float, r: float, noise_uk_arcmin: float, beam_fwhm_arcmin: float) -> float:
    """Return the least σ(r) from B at ℓ ≥ 20. The noise is that in T."""
    noise = _noise(noise_uk_arcmin, beam_fwhm_arcmin)
    forecast = Forecast(iterated(noise)[0], Theory.planck2015().tensor[2], 1 / noise, r)
    return forecast.sigma(1.0, LOWEST_ELL) / (area_deg2 / 41253) ** 0.5
