"""Full skies that lenspyx lenses, observed and saved as a survey would release them.

Nothing here shares code with the package's own simulations; only the spectra are ours.
"""

from dataclasses import dataclass
from pathlib import Path

import ducc0
import healpy
import lenspyx
import numpy as np

from lensing_core import Theory
from lensing_core.sky.grid import ARCMIN, Array

INSTRUMENT = {"noise_uk_arcmin": 1, "ell_knee": 100, "beam_fwhm_arcmin": 3, "ell_max": 3000}


@dataclass(frozen=True, eq=False)
class FullSky:
    """Harmonic coefficients, in healpy's order: `lensed` T, E and B in µK, and `kappa`."""

    lensed: Array
    kappa: Array

    @property
    def ell_max(self) -> int:
        return healpy.Alm.getlmax(len(self.kappa))


def gaussian(spectrum: Array, ell_max: int, rng: np.random.Generator) -> Array:
    """Return the harmonic coefficients of a Gaussian field."""
    white = rng.standard_normal(2 * healpy.Alm.getsize(ell_max)).view(complex) / np.sqrt(2)
    white[: ell_max + 1] = np.sqrt(2) * white[: ell_max + 1].real
    return healpy.almxfl(white, np.sqrt(spectrum[: ell_max + 1]), inplace=True)


def lensed_sky(
    r: float, ell_max: int, seed: int, threads: int = 1, theory: Theory | None = None
) -> FullSky:
    """Return a sky with this r, lensed on the sphere. The spectra are by default Planck 2015's."""
    theory, rng = theory or Theory.planck2015(), np.random.default_rng(seed)
    ell = np.arange(ell_max + 1)
    tt, ee, bb, te = (theory.unlensed + r * theory.tensor)[:, : ell_max + 1]
    slope = np.divide(te, ee, out=np.zeros_like(te), where=ee > 0)
    e = gaussian(ee, ell_max, rng)
    t = healpy.almxfl(e, slope) + gaussian(np.maximum(tt - slope * te, 0), ell_max, rng)
    b, phi = gaussian(bb, ell_max, rng), gaussian(theory.potential, ell_max, rng)
    geometry = ("gl", {"lmax": ell_max + 200})
    deflection = healpy.almxfl(phi, np.sqrt(ell * (ell + 1.0)))
    maps = lenspyx.alm2lenmap([t, e, b], deflection, geometry, epsilon=1e-6, nthreads=threads)
    rings = lenspyx.get_geom(geometry)
    lensed_t = rings.adjoint_synthesis(np.array(maps[:1]), 0, ell_max, ell_max, threads)
    lensed_eb = rings.adjoint_synthesis(np.array(maps[1:]), 2, ell_max, ell_max, threads)
    return FullSky(np.concatenate([lensed_t, lensed_eb]), healpy.almxfl(phi, ell * (ell + 1) / 2))


def observed(sky: FullSky, instrument: dict[str, float], seed: int) -> Array:
    """Return T, E and B with the instrument's beam, and the 1/f part of its noise."""
    rng, ell = np.random.default_rng([seed, 1]), np.arange(sky.ell_max + 1)
    beam = healpy.gauss_beam(instrument.get("beam_fwhm_arcmin", 0) * ARCMIN, sky.ell_max)
    knee = (instrument.get("ell_knee", 0) / np.maximum(ell, 1)) ** 3 * (ell >= 2)
    power = (instrument["noise_uk_arcmin"] * ARCMIN) ** 2 * knee
    return np.array(
        [
            healpy.almxfl(signal, beam) + gaussian(factor * power, sky.ell_max, rng)
            for signal, factor in zip(sky.lensed, (1, 2, 2), strict=True)
        ]
    )


def white_noise(level: float, areas: Array | float, shape: tuple[int, ...], seed: int) -> Array:
    """Return T, Q and U noise of `level` µK′ in pixels of these `areas`, in float32."""
    noise = np.random.default_rng([seed, 2]).standard_normal((3, *shape), np.float32)
    noise *= np.float32(level * ARCMIN / np.sqrt(areas))
    noise[1:] *= np.float32(np.sqrt(2))
    return noise


def _stokes(teb: Array, threads: int, **rings: Array) -> Array:
    options = {"lmax": healpy.Alm.getlmax(teb.shape[1]), "nthreads": threads, **rings}
    parts = [(teb[:1], 0), (teb[1:], 2)] if len(teb) == 3 else [(teb, 0)]
    maps = [ducc0.sht.synthesis(alm=a.astype(np.complex64), spin=s, **options) for a, s in parts]
    return np.concatenate(maps)


def healpix_maps(teb: Array, nside: int, threads: int = 1) -> Array:
    """Return T, Q and U (or one scalar) at the centres of HEALPix's pixels, in RING order."""
    return _stokes(teb, threads, **ducc0.healpix.Healpix_Base(nside, "RING").sht_info())


def car_maps(teb: Array, latitudes: Array, columns: int, threads: int = 1) -> Array:
    """Return maps `[component, row, column]` on full rings that start at longitude zero."""
    rings = np.arange(len(latitudes), dtype=np.uint64)
    maps = _stokes(
        teb,
        threads,
        theta=np.pi / 2 - latitudes,
        nphi=np.full_like(rings, columns),
        phi0=np.zeros(len(rings)),
        ringstart=rings * np.uint64(columns),
    )
    return maps.reshape(-1, len(rings), columns)


def write_healpix(path: Path, maps: Array) -> None:
    healpy.write_map(
        path,
        maps,
        coord="C",
        column_units="uK_CMB",
        dtype=np.float32,
        overwrite=True,
        extra_header=[("POLCCONV", "COSMO")],
    )


def survey(folder: Path, r: float, seed: int, threads: int = 1) -> Path:
    """Return the folder of a sky observed with `INSTRUMENT`, which is made if it is not there.

    It holds `healpix.fits` at nside 2048, `car.fits` with pixels of 1.5′ from declination −75° to
    −35°, and the true κ as `kappa.fits`. Pixels sample the sky, and so have no window.
    """
    from pixell import enmap

    folder = folder / f"sky-r{r:g}-seed{seed}"
    if (folder / "complete").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    sky, nside, level = lensed_sky(r, 4600, seed, threads), 2048, INSTRUMENT["noise_uk_arcmin"]
    teb = observed(sky, dict(INSTRUMENT), seed)
    noise = white_noise(level, healpy.nside2pixarea(nside), (12 * nside**2,), seed)
    write_healpix(folder / "healpix.fits", healpix_maps(teb, nside, threads) + noise)
    write_healpix(folder / "kappa.fits", healpix_maps(sky.kappa[None], nside, threads)[0])
    step, columns = 1.5 * ARCMIN, 14400
    latitudes = step * np.arange(-3000, -1400)
    maps = car_maps(teb, latitudes, columns, threads)
    maps += white_noise(level, step**2 * np.cos(latitudes)[:, None], maps.shape[1:], seed + 1)
    wcs = enmap.wcsutils.explicit(
        ctype=["RA---CAR", "DEC--CAR"], crval=[0, 0], cdelt=[-0.025, 0.025], crpix=[7200, 3001]
    )
    eastwards_to_the_left = np.roll(maps, 7200, axis=2)[..., ::-1]
    cards = {"BUNIT": "uK", "POLCCONV": "COSMO"}
    enmap.write_map(str(folder / "car.fits"), enmap.enmap(eastwards_to_the_left, wcs), extra=cards)
    (folder / "complete").touch()
    return folder
