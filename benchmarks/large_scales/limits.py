"""How often the upper limit covers the truth, and how often right skies fail the variants.

    python -m benchmarks.large_scales.limits FOLDER

Healpy makes three bands with dust, on a third of the sky. The dust's amplitude and index are free.
"""

import argparse
from pathlib import Path

import healpy
import numpy as np

from benchmarks.common.full_sky import gaussian, healpix_maps
from benchmarks.large_scales.runs import mocks_of, second_stage, write_config, write_pixels
from lensing_core import Bandpass, Dust, Theory
from lensing_core.sky.grid import ARCMIN

NSIDE, TOP, FWHM_ARCMIN, SKIES = 32, 95, 240.0, 200
NOISE_UK_ARCMIN = {95: 5.0, 150: 5.0, 280: 40.0}
DUST = Dust(amplitude=2.0, alpha=-0.2)
PIXELS = healpy.query_disc(NSIDE, (0, 0, -1), np.radians(70))


def write_sky(stem: Path, number: int, r: float) -> None:
    rng, theory = np.random.default_rng([36, number]), Theory.planck2015()
    spectra = (theory.after_lensing + r * theory.tensor)[:3], DUST.spectra[:3]
    beam = healpy.gauss_beam(FWHM_ARCMIN * ARCMIN, TOP)
    cmb, dust = (
        healpix_maps(np.array([healpy.almxfl(gaussian(row, TOP, rng), beam) for row in one]), NSIDE)
        for one in spectra
    )
    for ghz, level in NOISE_UK_ARCMIN.items():
        noise = rng.normal(0, 2**0.5 * level / healpy.nside2resol(NSIDE, True), (2, len(PIXELS)))
        sky = (cmb + DUST.factor(Bandpass(ghz)) * dust)[1:, PIXELS]
        write_pixels(Path(f"{stem}_{ghz}.fits"), NSIDE, PIXELS, sky + noise)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.absolute()
    write_sky(folder / "data", 2 * SKIES, 0.0)
    channels = {
        f"f{ghz}": {
            "frequency_ghz": ghz,
            "data": {"file": f"data_{ghz}.fits"},
            "instrument": {"noise_uk_arcmin": level},
        }
        for ghz, level in NOISE_UK_ARCMIN.items()
    }
    settings = {
        "fields": "QU",
        "use": ["large_scales"],
        "instrument": {"beam_fwhm_arcmin": FWHM_ARCMIN, "pixel_window": False},
        "channels": channels,
        "foregrounds": {"dust": {"amplitude": DUST.amplitude, "alpha": DUST.alpha}},
        "large_scales": {"fit": ["r", "A_dust", "beta_dust"], "ell_min": 20, "ell_max": 70},
    }
    config = write_config(folder / "run.yaml", settings)
    sigma = second_stage(config, folder / "run")["sigma_at_the_config"][0]
    truths = np.repeat([0, 3 * sigma], SKIES)
    for number, r in enumerate(truths):
        write_sky(folder / f"skies/{number:03d}", number, r)
    patterns = {f"f{ghz}": f"{folder}/skies/*_{ghz}.fits" for ghz in NOISE_UK_ARCMIN}
    found = mocks_of(config, folder / "run", patterns)
    covered = np.reshape(found["mock_upper_limits"] > truths, (2, -1)).mean(axis=1)
    failed = np.reshape(found["mock_variants_p_values"], (2, -1)) <= found["variants"]["level"]
    for r, share, failures in zip(truths[::SKIES], covered, failed, strict=True):
        print(f"r = {r:.4f}: {share:.1%} of the limits cover it, and {failures.sum()} skies fail.")


if __name__ == "__main__":
    main()
