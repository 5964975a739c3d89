"""Bias and scatter of the joint estimate, on cut-outs of a lenspyx sky unlike the config's theory.

    python -m benchmarks.bias.parameter_bias FOLDER

FOLDER keeps the sky and the run, so the benchmark can be stopped and resumed.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np

from benchmarks.bias.real_sky import centres, run
from benchmarks.common import full_sky
from lensing_core import Theory, store
from lensing_core.infer.estimator.band_powers import BandPowers

SIZE, PIXEL_ARCMIN, NSIDE, SKY_ELL_MAX = 48, 6, 1024, 3000
INSTRUMENT = {"noise_uk_arcmin": 1, "ell_knee": 100, "beam_fwhm_arcmin": 5, "ell_max": 1500}
R, A_PHI, ANGLE_DEG, TILT = 0.05, 1.3, 0.5, 0.15
BANDS = {"phi": [0, 250, 500, 3000], "EE": [0, 500, 900, 1200, 3000]}


def true_theory() -> Theory:
    planck = Theory.planck2015()
    tilt = (np.maximum(np.arange(planck.unlensed.shape[1]), 30) / 700) ** TILT
    factors = np.array([tilt**0, tilt, tilt, tilt**0.5])
    return replace(planck, unlensed=factors * planck.unlensed, potential=A_PHI * planck.potential)


def observed_sky(folder: Path, threads: int) -> Path:
    """Return the HEALPix map, which is made if it is not there."""
    if not (path := folder / "tilted.fits").exists():
        sky = full_sky.lensed_sky(R, SKY_ELL_MAX, 3, threads, true_theory())
        maps = full_sky.healpix_maps(full_sky.observed(sky, dict(INSTRUMENT), 3), NSIDE, threads)
        turned = (maps[1] + 1j * maps[2]) * np.exp(2j * np.radians(ANGLE_DEG))
        maps[1], maps[2] = turned.real, turned.imag
        area, level = healpy.nside2pixarea(NSIDE), INSTRUMENT["noise_uk_arcmin"]
        full_sky.write_healpix(path, maps + full_sky.white_noise(level, area, maps.shape[1:], 3))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--patches", type=int, default=120)
    parser.add_argument("--simulations", type=int, default=140)
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    (folder := arguments.folder.absolute()).mkdir(parents=True, exist_ok=True)
    config = {
        "grid": {"shape": [SIZE, SIZE], "pixel_arcmin": PIXEL_ARCMIN},
        "fields": "QU",
        "theory": {"r": 0},
        "instrument": INSTRUMENT | {"pixel_window": False},
        "data": {
            "file": str(observed_sky(folder, arguments.cores)),
            "patches": centres(SIZE * PIXEL_ARCMIN / 60, arguments.patches),
        },
        "parameters": {
            "fit": ["r", "polarization_angle_deg"],
            "bands": BANDS,
            "simulations": arguments.simulations,
        },
        "workflow": {"job_seconds": 120},
    }
    out = run(folder, "parameters", config, arguments.cores) / "parameters"
    summary, theory = json.loads((out / "summary.json").read_text()), true_theory()
    bands = BandPowers(**store.read(out / "band_powers.h5").arrays)
    truth = [R, ANGLE_DEG, *bands.predicted({"phi": theory.potential, "EE": theory.unlensed[1]})]
    each = np.array([[patch["estimate"], patch["sigma"]] for patch in summary["patches"]])
    scatter, sigma = each[:, 0].std(axis=0, ddof=1), each[:, 1].mean(axis=0)
    error = np.hypot(summary["sigma"], summary["monte_carlo_error"])
    bias = np.subtract(summary["estimate"], truth)
    print("| Parameter | Truth | All patches | σ of one | Bias / σ | Bias / error | Scatter / σ |")
    print("|---" * 7 + "|")
    for k, name in enumerate(summary["names"]):
        print(
            f"| {name} | {truth[k]:.3f} | {summary['estimate'][k]:.3f} ± {error[k]:.3f} "
            f"| {sigma[k]:.3f} | {bias[k] / sigma[k]:+.2f} | {bias[k] / error[k]:+.1f} "
            f"| {scatter[k] / sigma[k]:.2f} |"
        )
    print(f"Steps, in σ: {np.round(summary['steps'], 2)}; converged: {summary['converged']}.")
    print(f"Fits that did not converge: {len(summary['not_converged'])}.")
    for name, test in summary["null_tests"].items():
        low = np.mean(np.array(test["patches"]) <= 0.1)
        print(f"{name}: p = {test['p_value']:.2f} in all; {low:.0%} of the patches have p ≤ 0.1.")


if __name__ == "__main__":
    main()
