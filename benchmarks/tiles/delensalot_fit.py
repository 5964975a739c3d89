"""delensalot's iterated φ for a masked map: `python delensalot_fit.py SKY MASK OUT ITERATIONS`.

OUT holds `spectra.npz`, and after each iteration gets κ and the CPU seconds so far.
This does not import the package, so it may run in another Python environment.

The settings are delensalot's defaults for masked polarization, but cheaper: our range of ℓ, only
the rings that cross the footprint, looser lensing, and an isotropic filter for the quadratic start.
"""

import sys
import time
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from delensalot.core.cg import cd_solve
from delensalot.core.iterator import cs_iterator, steps
from delensalot.core.opfilt.MAP_opfilt_aniso_p import alm_filter_ninv_wl
from lenspyx.remapping import deflection
from lenspyx.remapping.utils_geom import Geom
from plancklens import qest, qresp
from plancklens.utils import cli as inverse

ARCMIN = np.pi / 10800
NSIDE, NOISE, FWHM = 2048, np.sqrt(2) * ARCMIN, 3 * ARCMIN
DATA_ELL, UNLENSED_ELL, PHI_ELL, LOWEST_B = 2600, 3000, 2600, 200
CG_TOLERANCE, LENSING_ACCURACY, STEP = 1e-5, 1e-7, 0.5
MOST_CG_STEPS = 25  # of each solve, which starts from the last. Its default has no limit.
ELL = np.arange(DATA_ELL + 1)
BEAMS = {"e": healpy.gauss_beam(FWHM, DATA_ELL) * (ELL >= 2)}
BEAMS["b"] = BEAMS["e"] * (ELL >= LOWEST_B)


def filters_and_response(spectra: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    filters = {
        2 * name: inverse(spectra[2 * name][ELL] + NOISE**2 * inverse(beam**2)) * (beam > 0)
        for name, beam in BEAMS.items()
    }
    found = qresp.get_response("p_p", DATA_ELL, "p", spectra, spectra, filters, lmax_qlm=PHI_ELL)
    return filters, found[0]


def quadratic_start(stokes: Any, mask: Any, lensed: dict[str, Any], prior: Any) -> tuple[Any, Any]:
    """Return a Wiener-filtered φ and E, from the map under a smoothed mask."""
    blurred = healpy.smoothing(mask, 30 * ARCMIN, lmax=1000, iter=0)
    window = mask * np.clip(2 * blurred - 1, 0, 1) ** 2
    e, b = healpy.map2alm_spin(window * stokes, 2, DATA_ELL)
    filters, response = filters_and_response(lensed)
    weighted = {
        name: healpy.almxfl(values, filters[2 * name] * inverse(BEAMS[name]))
        for name, values in (("e", e), ("b", b))
    }
    found = qest.eval_qe("p_p", DATA_ELL, lensed, weighted.get, NSIDE, PHI_ELL, verbose=False)[0]
    unlensed_e = healpy.almxfl(weighted["e"], lensed["ee"])
    return (
        healpy.almxfl(found, prior / (1 + prior * response)),
        healpy.resize_alm(unlensed_e, DATA_ELL, DATA_ELL, UNLENSED_ELL, UNLENSED_ELL),
    )


def main() -> None:
    sky, mask_file, out = map(Path, sys.argv[1:4])
    stokes, mask = healpy.read_map(sky, (1, 2), float), healpy.read_map(mask_file, dtype=float)
    tables = np.load(out / "spectra.npz")
    lensed, unlensed = ({"ee": tables[k][1], "bb": tables[k][2]} for k in ("lensed", "unlensed"))
    prior = tables["potential"][: PHI_ELL + 1] * (np.arange(PHI_ELL + 1) >= 5)
    phi, first_e = quadratic_start(stokes, mask, lensed, prior)

    theta = healpy.pix2ang(NSIDE, np.flatnonzero(mask)[[0, -1]])[0]
    rings = Geom.get_healpix_geometry(NSIDE).restrict(theta[0] - 1e-6, theta[1] + 1e-6, False)
    used = slice(int(rings.ofs.min()), int(rings.ofs.min() + rings.npix()))
    rings = rings.restrict(0, np.pi, False, update_ringstart=True)
    wider = theta + np.radians([-5, 5])
    lenses = Geom.get_thingauss_geometry(UNLENSED_ELL, 3).restrict(*wider, False, True)
    lensing = deflection(lenses, 0 * phi, PHI_ELL, numthreads=1, epsilon=LENSING_ACCURACY)
    weights = [mask[used] * healpy.nside2pixarea(NSIDE) / NOISE**2]
    limits = (UNLENSED_ELL,) * 2, (DATA_ELL,) * 2
    wiener = alm_filter_ninv_wl(rings, weights, lensing, BEAMS["e"], *limits, 1, None, BEAMS["b"])
    chain = [0, ["diag_cl"], UNLENSED_ELL, NSIDE, MOST_CG_STEPS, CG_TOLERANCE, cd_solve.tr_cg]
    iterator = cs_iterator.iterator_cstmf(
        lib_dir=str(out / "work"),
        h="p",
        lm_max_dlm=(PHI_ELL, PHI_ELL),
        dat_maps=(mask * stokes)[:, used],
        plm0=phi,
        mf0=0 * phi,
        pp_h0=filters_and_response(unlensed)[1],
        cpp_prior=prior,
        cls_filt=unlensed,
        ninv_filt=wiener,
        k_geom=lenses,
        chain_descr=None,
        stepper=steps.nrstep(PHI_ELL, PHI_ELL, STEP),
        wflm0=lambda: first_e,
    )
    to_kappa = np.arange(PHI_ELL + 1) * np.arange(1, PHI_ELL + 2) / 2
    for number in range(int(sys.argv[4]) + 1):
        iterator.chain_descr = [[*chain, cd_solve.cache_mem()]]
        iterator.iterate(number, "p")
        kappa = healpy.almxfl(iterator.get_hlm(number, "p"), to_kappa)
        np.savez(out / f"{number}.npz", kappa=kappa, seconds=time.process_time())


if __name__ == "__main__":
    main()
