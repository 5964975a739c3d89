"""The Fisher limit on r with iterated delensing, after Smith et al. (2012), arXiv:1010.0048.

It is for the flat sky, and shares only the spectra with the package.
"""

import numpy as np

from lensing_core import Theory
from lensing_core.sky.grid import ARCMIN, Array

STEP = 12.0  # in ℓ, of the plane over which modes are summed
LOWEST_ELL, HIGHEST_ELL = 20, 3000


def _convolved(first: Array, second: Array) -> Array:
    """∫ d²ℓ′ / (2π)² first(ℓ′) second(ℓ − ℓ′), on the plane."""
    product = np.fft.rfft2(first) * np.fft.rfft2(second)
    return np.fft.irfft2(product, first.shape) * (STEP / (2 * np.pi)) ** 2


def iterated(noise: Array) -> tuple[Array, Array]:
    """Return the lensing BB that EB's estimator leaves in the end, and its 1 / N_φ.

    They are tables in ℓ, as is the `noise` in E.
    """
    theory, axis = Theory.planck2015(), STEP * np.fft.fftfreq(1024, 1 / 1024)
    y, x = np.meshgrid(axis, axis, indexing="ij")
    ell, angle = np.hypot(x, y), np.arctan2(y, x)
    ee, phi, noisy = (
        np.interp(ell, np.arange(len(table)), table, right=0)
        for table in (theory.unlensed[1], theory.potential, noise)
    )
    seen = (ell >= LOWEST_ELL) & (ell < HIGHEST_ELL)
    known_e = seen * ee**2 / np.where(seen, ee + noisy, 1)
    # sin² 2(α − β) is a sum of products of a function of each angle.
    turns = [(0.5, np.ones_like(ell)), (-0.5, np.cos(4 * angle)), (-0.5, np.sin(4 * angle))]
    terms = [(weight, turn, a * b) for weight, turn in turns for a in (x, y) for b in (x, y)]

    def b_power(of_e: Array, of_phi: Array) -> Array:
        return np.sum([w * t * _convolved(t * ab * of_e, ab * of_phi) for w, t, ab in terms], 0)

    left = lensing = b_power(ee, phi)
    for _ in range(12):
        of_b = seen / np.where(seen, left + noisy, 1)
        parts = [w * ab * _convolved(t * ab * known_e, t * of_b) for w, t, ab in terms]
        precision = np.sum(parts, 0)
        left = lensing - b_power(known_e, phi**2 * precision / (1 + phi * precision))
    left, precision = (
        np.interp(np.arange(len(noise)), axis[1:512], own[0, 1:512]) for own in (left, precision)
    )
    return left, precision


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
    ell = np.arange(HIGHEST_ELL + 1)
    noise, tensor = _noise(noise_uk_arcmin, beam_fwhm_arcmin), Theory.planck2015().tensor[2][ell]
    share = tensor / (r * tensor + iterated(noise)[0] + noise)
    return float((area_deg2 / 41253 * np.sum(((ell + 0.5) * share**2)[LOWEST_ELL:])) ** -0.5)
