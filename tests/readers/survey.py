"""A full sky that lenspyx has lensed, at a resolution that the tests can afford."""

import healpy
import numpy as np
from astropy.wcs import WCS

from benchmarks.common import full_sky

NSIDE = 512


class SmallSurvey:
    def __init__(self, folder):
        self.r, self.path = 0.01, folder / "sky.fits"
        self.grid = {"shape": [32, 32], "pixel_arcmin": 10}
        self.instrument = {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 12, "ell_max": 900}
        sky = full_sky.lensed_sky(self.r, ell_max=2400, seed=1)
        self.sky = sky
        self.teb = full_sky.observed(sky, self.instrument, seed=1)
        self.instrument["pixel_window"] = False
        noise = full_sky.white_noise(2, healpy.nside2pixarea(NSIDE), (12 * NSIDE**2,), seed=1)
        full_sky.write_healpix(self.path, full_sky.healpix_maps(self.teb, NSIDE) + noise)
        kappa = healpy.resize_alm(sky.kappa, 2400, 2400, 700, 700)
        self.kappa = full_sky.healpix_maps(kappa[None], NSIDE)[0]

    def kappa_on(self, header):
        y, x = np.indices((header["NAXIS2"], header["NAXIS1"]))
        return healpy.get_interp_val(self.kappa, *WCS(header).wcs_pix2world(x, y, 0), lonlat=True)
