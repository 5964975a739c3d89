"""Ragged footprints on a sky that lenspyx has lensed, saved as a survey would release them."""

from pathlib import Path

import healpy
import numpy as np

from benchmarks.common.full_sky import (
    FullSky,
    healpix_maps,
    lensed_sky,
    observed,
    white_noise,
    write_healpix,
)
from lensing_core.sky.grid import Array

INSTRUMENT = {"noise_uk_arcmin": 1, "beam_fwhm_arcmin": 3}
NSIDE, TRUE_R = 2048, 0.003
HOLES_PER_DEG2, HOLE_ARCMIN = 0.05, 6.0


def ragged_mask(nside: int, area_deg2: float, centre: tuple[float, float] = (0, -60)) -> Array:
    """Return a HEALPix mask of 0 and 1, with bays, capes and holes for point sources."""
    middle = healpy.ang2vec(*centre, lonlat=True)
    radius = np.radians(np.sqrt(area_deg2 / np.pi))
    near = healpy.query_disc(nside, middle, 1.5 * radius)
    directions = np.array(healpy.pix2vec(nside, near))
    east = healpy.ang2vec(centre[0] + 90, 0, lonlat=True)
    bearing = np.arctan2(np.cross(middle, east) @ directions, east @ directions)
    waves = ((2, 0.15, 0.0), (3, 0.08, 1.0), (7, 0.05, 2.0), (17, 0.02, 0.5))
    outline = 1 + sum(size * np.cos(count * bearing + phase) for count, size, phase in waves)
    distance = np.arccos(np.clip(middle @ directions, -1, 1)) / outline
    mask = np.zeros(12 * nside**2, np.float32)
    kept = near[np.argsort(distance)[: round(area_deg2 / healpy.nside2pixarea(nside, True))]]
    mask[kept] = 1
    for pixel in np.random.default_rng(0).choice(kept, round(HOLES_PER_DEG2 * area_deg2)):
        hole = healpy.query_disc(nside, healpy.pix2vec(nside, pixel), np.radians(HOLE_ARCMIN / 60))
        mask[hole] = 0
    return mask


def write_mask(path: Path, mask: Array) -> None:
    healpy.write_map(path, mask, coord="C", dtype=np.float32, overwrite=True)


def deep_sky(folder: Path) -> Path:
    """Return a folder with `sky.fits`, the true `kappa.fits`, and `truth.npz` with harmonics."""
    folder = folder / "deep-sky"
    if (folder / "truth.npz").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    sky = lensed_sky(TRUE_R, 4400, seed=24)
    noise = white_noise(1, healpy.nside2pixarea(NSIDE), (12 * NSIDE**2,), 24)
    noise += healpix_maps(observed(sky, dict(INSTRUMENT), 24), NSIDE)
    write_healpix(folder / "sky.fits", noise)
    write_mask(folder / "kappa.fits", healpix_maps(sky.kappa[None], NSIDE)[0])
    single = np.complex64
    np.savez(folder / "truth.npz", lensed=sky.lensed.astype(single), kappa=sky.kappa.astype(single))
    return folder


def deep_truth(folder: Path, ell_max: int) -> FullSky:
    """Return the sky of `deep_sky` before any beam and noise, up to `ell_max`."""
    truth = np.load(deep_sky(folder) / "truth.npz")
    rows = [*truth["lensed"], truth["kappa"]]
    top = healpy.Alm.getlmax(len(rows[0]))
    *lensed, kappa = (
        healpy.resize_alm(r.astype(complex), top, top, ell_max, ell_max) for r in rows
    )
    return FullSky(np.array(lensed), kappa)
