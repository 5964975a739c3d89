"""Small maps of the sphere for the second stage. healpy makes their skies."""

import healpy
import numpy as np
from scipy import sparse

from benchmarks.common.full_sky import gaussian
from benchmarks.large_scales.deep import cubic_off_each_ring
from benchmarks.large_scales.runs import write_config, write_pixels
from lensing_core import Theory

NSIDE, TOP, FWHM, NOISE, TRUE_R = 16, 40, 500.0, 0.5, 0.1
PIXELS = healpy.query_disc(NSIDE, healpy.ang2vec(0, -35, lonlat=True), np.radians(50))
SETTINGS = {
    "fields": "QU",
    "theory": {"r": TRUE_R},
    "data": {"file": "sky.fits"},
    "instrument": {"noise_uk_arcmin": 8 * NOISE, "beam_fwhm_arcmin": FWHM, "pixel_window": False},
    "large_scales": {"ell_min": 2, "ell_max": 32, "simulations": 16, "iterations": 1},
}


def modes(seed, r=TRUE_R, fwhm=FWHM, top=TOP):
    rng, theory = np.random.default_rng(seed), Theory.planck2015()
    beam = healpy.gauss_beam(np.radians(fwhm / 60), top)
    spectra = (theory.after_lensing + r * theory.tensor)[:3]
    return np.array([healpy.almxfl(gaussian(row, top, rng), beam) for row in spectra])


def noise(seed, level=SETTINGS["instrument"]["noise_uk_arcmin"]):
    sigma = 2**0.5 * level / healpy.nside2resol(NSIDE, arcmin=True)
    return sigma * np.random.default_rng([1, seed]).standard_normal((2, len(PIXELS)))


def observed(seed, **sky):
    return healpy.alm2map(modes(seed, **sky), NSIDE)[1:, PIXELS] + noise(seed)


def save(path, maps):
    write_pixels(path, NSIDE, PIXELS, maps)


def save_matrix(path):
    matrix = cubic_off_each_ring(NSIDE, PIXELS)
    sparse.save_npz(path, matrix)
    places = np.r_[PIXELS, PIXELS + 12 * NSIDE**2]
    return lambda maps: (matrix[places][:, places] @ maps.ravel()).reshape(2, -1)


def config_in(folder, **changes):
    """With the map of sky 0, unless the folder has one."""
    if not (folder / "sky.fits").exists():
        save(folder / "sky.fits", observed(0))
    merged = {
        key: SETTINGS.get(key, {}) | value if isinstance(value, dict) else value
        for key, value in changes.items()
    }
    return write_config(folder / "run.yaml", SETTINGS | merged)


def of_dust(seed, dust):
    """Q and U in all pixels at its pivot, behind the beam."""
    rng, beam = np.random.default_rng([2, seed]), healpy.gauss_beam(np.radians(FWHM / 60), TOP)
    teb = [healpy.almxfl(gaussian(row, TOP, rng), beam) for row in dust.spectra[:3]]
    return healpy.alm2map(teb, NSIDE)[1:, PIXELS]


def slow_noise(seed, level, knee):
    """1/f noise with the usual slope of 3."""
    rng, ell = np.random.default_rng([3, seed]), np.arange(TOP + 1)
    power = 2 * np.radians(level / 60) ** 2 * (knee / np.maximum(ell, 2)) ** 3 * (ell >= 2)
    return healpy.alm2map([gaussian(power, TOP, rng) for _ in range(3)], NSIDE)[1:, PIXELS]
