"""Lensed power spectra from unlensed ones, through flat-sky correlation functions.

The method is that of Challinor & Lewis (2005), to second order in the anisotropic part of the
deflections' covariance.
"""

import numpy as np

from lensing_core.sky.grid import Array

ELL_STEP = 4
LARGEST_SEPARATION = np.pi / 16  # lensing hardly changes correlations beyond this


def _even_bessels(x: Array) -> Array:
    """J0, J2, J4, J6 and J8, interpolated from a fine table."""
    from scipy.special import jv

    step = 0.02
    table = jv(np.arange(0, 10, 2)[:, None], np.arange(0, x.max() + 2 * step, step))
    cell = (x / step).astype(int)
    fraction = x / step - cell
    return np.stack([row[cell] + fraction * np.diff(row)[cell] for row in table])


def lense_spectra(unlensed: Array, potential: Array) -> Array:
    """Lense `[TT EE BB TE, ℓ]` by a φ with spectrum `potential`."""
    every = np.arange(unlensed.shape[1])
    ell = np.arange(ELL_STEP / 2, every[-1], ELL_STEP)
    measure = ell * ELL_STEP / (2 * np.pi)
    tt, ee, bb, te = (np.interp(ell, every, row) * measure for row in unlensed)
    power = np.interp(ell, np.arange(len(potential)), potential, right=0) * measure * ell**2
    step = 2.0 / every[-1]
    r = np.arange(step / 2, LARGEST_SEPARATION, step)
    area = 2 * np.pi * r * step * np.sin(np.pi / 2 * np.minimum(4 - 4 * r / r[-1], 1)) ** 2

    j0, j2, j4, j6, j8 = _even_bessels(np.outer(r, ell))
    damping = np.exp(-np.outer((1 - j0) @ power, ell**2 / 2))
    a = np.outer(j2 @ power, ell**2 / 2)
    direct, first, second = damping * (1 + a * a / 4) - 1, damping * a, damping * a * a / 4

    def change(spectrum: Array, same: Array, near: Array, far: Array) -> Array:
        return (area * ((direct * same + first * near + second * far) @ spectrum)) @ same

    plus = change(ee + bb, j0, j2, j4)
    minus = change(ee - bb, j4, (j2 + j6) / 2, (j0 + j8) / 2)
    changes = (
        change(tt, j0, j2, j4),
        (plus + minus) / 2,
        (plus - minus) / 2,
        change(te, j2, (j0 + j4) / 2, (j2 + j6) / 2),
    )
    lensed = unlensed + np.stack([np.interp(every, ell, row) for row in changes]) * (every > 1)
    lensed[:3] = np.maximum(lensed[:3], 0)
    return lensed
