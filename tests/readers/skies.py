"""Skies that pixell lenses and writes, and FITS files as other programs save them."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits

from lensing_core import Theory

PIXEL = np.radians(3 / 60)


@cache
def pixell_sky(size, seed=0, fine=3):
    """Beam-smoothed T, Q, U and κ as enmaps at 3′, lensed by interpolation on a finer grid."""
    enmap, lensing = pytest.importorskip("pixell.enmap"), pytest.importorskip("pixell.lensing")
    theory, side = Theory.planck2015(), size * PIXEL
    box = np.array([[-1, 1], [1, -1]]) * side / 2  # right ascension falls with x, as usual
    shape, wcs = enmap.geometry(box, shape=(fine * size, fine * size), proj="car")
    spectra = np.zeros((3, 3, len(theory.potential)))
    spectra[0, 0], spectra[1, 1], spectra[2, 2], spectra[0, 1] = theory.unlensed
    spectra[1, 0] = spectra[0, 1]
    unlensed = enmap.rand_map((3, *shape), wcs, spectra, seed=seed)
    phi = enmap.rand_map(shape, wcs, theory.potential, seed=seed + 1)
    ell, resolved = phi.modlmap(), np.abs(phi.lmap()).max(axis=0) < 0.999 * np.pi / PIXEL
    shift = phi.pixmap() + enmap.grad_pix(phi)
    lensed = lensing.displace_map(unlensed, shift, order=5, border="cyclic")
    beam = np.exp(-((ell * PIXEL) ** 2) / (16 * np.log(2))) * resolved
    coarse = enmap.geometry(box, shape=(size, size), proj="car")[1]
    middle = np.s_[..., fine // 2 :: fine, fine // 2 :: fine]
    maps = enmap.ifft(enmap.fft(lensed) * beam).real[middle]
    kappa = enmap.ifft(enmap.fft(phi) * ell**2 / 2 * resolved).real[middle]
    return enmap.enmap(np.array(maps), coarse), enmap.enmap(np.array(kappa), coarse)


def header(shape, projection="CAR", steps=(-0.05, 0.05), dec=0.0, **cards):
    out = fits.Header()
    for axis, name, length, step, centre in zip(
        (1, 2), ("RA---", "DEC--"), shape[::-1], steps, (30.0, dec), strict=False
    ):
        values = {
            "CTYPE": name + projection,
            "CRPIX": (length + 1) / 2,
            "CDELT": step,
            "CRVAL": centre,
            "CUNIT": "deg",
        }
        out.update({f"{key}{axis}": value for key, value in values.items()})
    out.update(cards)
    return out


def write_fits(path, values, **options):
    fits.writeto(path, values, header(values.shape, **options), overwrite=True)
    return path
