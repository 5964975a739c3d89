"""Maps of noise on footprints of any shape, for tests that need only the geometry."""

import healpy
import numpy as np

from benchmarks.common.full_sky import write_healpix
from tests.support import write_config

NSIDE = 128


def disc(longitude, latitude, radius_deg, nside=NSIDE):
    inside = np.zeros(12 * nside**2, bool)
    centre = healpy.ang2vec(longitude, latitude, lonlat=True)
    inside[healpy.query_disc(nside, centre, np.radians(radius_deg))] = True
    return inside


def tiled_config(folder, inside, **settings):
    noise = np.random.default_rng(0).normal(0, 0.3, (3, len(inside)))
    write_healpix(folder / "sky.fits", np.where(inside, noise, healpy.UNSEEN))
    usual = {
        "grid": {"pixel_arcmin": 30},
        "instrument": {"noise_uk_arcmin": 5, "beam_fwhm_arcmin": 30, "ell_max": 280},
        "data": {"file": "sky.fits", "patches": "auto"},
    }
    return write_config(folder, **usual | settings)
