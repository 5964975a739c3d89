"""The Simons Observatory's six bands and hits, on Gaussian skies that healpy makes.

python -m benchmarks.large_scales.six_bands FOLDER HITS

HITS is the map of its small telescopes' planned hits, at nside 128. No channel serves lensing.
"""

import argparse
from pathlib import Path

import healpy
import numpy as np

from benchmarks.common.full_sky import gaussian, healpix_maps
from benchmarks.large_scales.runs import estimates_of, second_stage, write_config, write_pixels
from lensing_core import Bandpass, Dust, Synchrotron, Theory
from lensing_core.sky.grid import ARCMIN, Array

NSIDE, TOP, SKIES, SIMULATIONS = 128, 383, 64, 64
BANDS = {  # GHz: FWHM in ′, the noise in Q in µK′, the knee and its slope
    27: (91, 33, 15, 2.4),
    39: (63, 22, 15, 2.4),
    93: (30, 2.5, 25, 2.5),
    145: (17, 2.8, 25, 3),
    225: (11, 5.5, 35, 3),
    280: (9, 14, 40, 3),
}
FOREGROUNDS = (Dust(28, -0.16, 1.54), Synchrotron(1.6, -0.93, -3.0))
FIT = ["r", "A_lens", "A_dust", "alpha_dust", "beta_dust", "A_sync", "alpha_sync", "beta_sync"]


def write_sky(folder: Path, number: int, pixels: Array, depth: Array) -> None:
    """`depth` is the weight of each of the `pixels`, over that at which the noise is as stated."""
    rng, ell = np.random.default_rng([34, number]), np.arange(TOP + 1)

    def drawn(spectra: Array) -> Array:
        return np.array([gaussian(spectrum, TOP, rng) for spectrum in spectra])

    def seen(eb: Array) -> Array:
        return healpix_maps(np.concatenate([0 * eb[:1], eb]), NSIDE)[1:, pixels]

    cmb = drawn(Theory.planck2015().after_lensing[1:3])
    others = [drawn(component.spectra[1:3]) for component in FOREGROUNDS]
    for ghz, (fwhm, level, knee, slope) in BANDS.items():
        pairs = zip(FOREGROUNDS, others, strict=True)
        sky = cmb + sum(component.factor(Bandpass(ghz)) * eb for component, eb in pairs)
        beam = healpy.gauss_beam(fwhm * ARCMIN, TOP)
        slow = (level * ARCMIN) ** 2 * (knee / np.maximum(ell, 1)) ** slope * (ell >= 2)
        white = level / healpy.nside2resol(NSIDE, True) * rng.standard_normal((2, len(pixels)))
        noise = (white + seen(drawn(np.array([slow, slow])))) / np.sqrt(depth)
        maps = seen(np.array([healpy.almxfl(row, beam) for row in sky])) + noise
        name = f"skies/f{ghz}_{number:03d}.fits" if number else f"f{ghz}.fits"
        write_pixels(folder / name, NSIDE, pixels, maps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("hits", type=Path)
    arguments = parser.parse_args()
    folder, hits = arguments.folder.absolute(), healpy.read_map(arguments.hits, dtype=float)
    pixels, stated_at = np.flatnonzero(hits > 0.02 * hits.max()), 10 * hits.mean()
    for number in range(SKIES + 1):
        write_sky(folder, number, pixels, hits[pixels] / stated_at)
    at_mean_hits = np.sqrt(stated_at / hits[hits > 0].mean() / 2)  # and in T, as a config has it
    channels = {
        f"f{ghz}": {
            "frequency_ghz": ghz,
            "data": {"file": f"f{ghz}.fits"},
            "instrument": {
                "beam_fwhm_arcmin": fwhm,
                "noise_uk_arcmin": level * at_mean_hits,
                "ell_knee": knee,
                "alpha_knee": slope,
            },
        }
        for ghz, (fwhm, level, knee, slope) in BANDS.items()
    }
    depth = {"hits_file": arguments.hits.absolute(), "depth_frame": "equatorial"}
    settings = {
        "fields": "QU",
        "use": ["large_scales"],
        "instrument": depth | {"pixel_window": False},
        "channels": channels,
        "foregrounds": {component.name: vars(component) for component in FOREGROUNDS},
        "large_scales": {"fit": FIT, "simulations": SIMULATIONS, "iterations": 1},
    }
    config = write_config(folder / "run.yaml", settings)
    found = second_stage(config, folder / "run")
    print(
        f"σ(r) = {found['sigma'][0]:.5f}, with {found['solver_steps']} steps a solve.", flush=True
    )
    patterns = {name: f"{folder}/skies/{name}_*.fits" for name in channels}
    values = estimates_of(config, folder / "run", patterns, SKIES)
    print("| Parameter | Truth | Mean | σ | Scatter / σ |")
    for name, truth, sigma, each in zip(
        FIT, found["theory"], found["sigma"], values.T, strict=True
    ):
        error = np.sqrt(each.var(ddof=1) / SKIES + sigma**2 / SIMULATIONS)
        scatter = each.std(ddof=1) / sigma
        mean = f"{each.mean():.4g} ± {error:.2g}"
        print(f"| {name} | {truth:g} | {mean} | {sigma:.3g} | {scatter:.2f} |")


if __name__ == "__main__":
    main()
