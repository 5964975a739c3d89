"""r and the foregrounds' parameters, from cut-outs of dusty skies that lenspyx has lensed.

    python -m benchmarks.bias.dusty_sky FOLDER [CASE …]

The foregrounds are drawn on the sphere, and scaled in frequency by the formulas here. The config
starts from wrong amplitudes and a wrong β.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import yaml

from benchmarks.bias.real_sky import centres
from benchmarks.common.full_sky import (
    gaussian,
    healpix_maps,
    lensed_sky,
    white_noise,
    write_healpix,
)
from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config
from lensing_core.sky.grid import ARCMIN, Array

# GHz, FWHM in arcminutes, and µK′ in T.
CHANNELS = {"f040": (40, 20, 4), "f150": (150, 6, 1), "f220": (220, 6, 4)}
CASES = {
    "dusty": {"r": 0.01, "A_dust": 28.0, "beta_dust": 1.5, "A_sync": 3.0},
    "no tensors": {"r": 0.0, "A_dust": 4.4, "beta_dust": 1.5, "A_sync": 3.0},
}


def in_cmb_units(radiance: Any, ghz: float, pivot: float) -> float:
    def per_kelvin(ghz: float) -> float:
        y = ghz / 56.79
        return radiance(ghz) / (ghz**4 * np.exp(y) / np.expm1(y) ** 2)

    return per_kelvin(ghz) / per_kelvin(pivot)


def foreground(amplitude: float, ell_max: int, rng: np.random.Generator) -> Array:
    """Return T, E and B at the pivot."""
    ell = np.maximum(np.arange(ell_max + 1.0), 1)
    bb = amplitude * (ell / 80) ** -0.6 * 2 * np.pi / (ell * (ell + 1)) * (ell > 1)
    return np.array([gaussian(factor * bb, ell_max, rng) for factor in (0, 2, 1)])


def channel_skies(
    cmb: Array, truth: dict[str, float], nside: int, seed: int
) -> Iterator[tuple[str, Array, dict[str, Any]]]:
    """Yield each channel's name, its T, E and B without noise, and its section of the config.

    Below nside 1024, the beams and the noise grow with the pixels.
    """
    ell_max, rng = healpy.Alm.getlmax(cmb.shape[1]), np.random.default_rng([seed, 9])
    dust, synchrotron = (foreground(truth[name], ell_max, rng) for name in ("A_dust", "A_sync"))
    for name, (ghz, fwhm, level) in CHANNELS.items():
        fwhm, level = fwhm * 1024 // nside, level * 1024 // nside
        of_dust = in_cmb_units(
            lambda f: f ** (3 + truth["beta_dust"]) / np.expm1(f / 408.4), ghz, 353
        )
        sky = cmb + of_dust * dust + in_cmb_units(lambda f: f**-1.1, ghz, 23) * synchrotron
        beam = healpy.gauss_beam(fwhm * ARCMIN, ell_max)
        section = {
            "frequency_ghz": ghz,
            "data": {"file": f"{name}.fits"},
            "instrument": {"noise_uk_arcmin": level, "beam_fwhm_arcmin": fwhm},
        }
        yield name, np.array([healpy.almxfl(row, beam) for row in sky]), section


def write_survey(folder: Path, truth: dict[str, float], nside: int, seed: int) -> dict[str, Any]:
    """Save a HEALPix map for each channel, and return the config's `channels`."""
    cmb, channels = lensed_sky(truth["r"], int(2.6 * nside), seed).lensed, {}
    for number, (name, sky, section) in enumerate(channel_skies(cmb, truth, nside, seed)):
        maps, level = healpix_maps(sky, nside), section["instrument"]["noise_uk_arcmin"]
        maps += white_noise(level, healpy.nside2pixarea(nside), maps.shape[1:], 10 * seed + number)
        write_healpix(folder / f"{name}.fits", maps)
        channels[name] = section
    return channels


def write_config(
    folder: Path, channels: dict[str, Any], nside: int, size: int, patches: int, **parameters: Any
) -> Path:
    """The pixels are as large as the maps allow."""
    pixel = 6.0 * 1024 / nside
    config = {
        "grid": {"shape": [size, size], "pixel_arcmin": pixel},
        "fields": "QU",
        "theory": {"r": 0.03},
        "instrument": {"ell_max": 1.6 * nside, "pixel_window": False},
        "data": {"patches": centres(size * pixel / 60, patches)},
        "channels": channels,
        "foregrounds": {"dust": {"amplitude": 10, "beta": 1.7}, "synchrotron": {"amplitude": 1.5}},
        "parameters": {"fit": ["r", "A_dust", "beta_dust", "A_sync"], **parameters},
    }
    (folder / "run.yaml").write_text(yaml.safe_dump(config))
    return folder / "run.yaml"


def estimate(config: Path) -> dict[str, Any]:
    """Return the summary of a run, made here and without the fits for maps."""
    run = Run(load_config(config), config.parent / "run", analyses_for)
    run.check()
    run.save_notes()
    for path in run.tasks:
        if path.name not in ("maximum.h5", "template.h5") and (cause := run.perform(path)):
            raise SystemExit(cause)
    return run.summary(Path("parameters/summary.json"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    print("| Case | Parameter | Truth | All patches | Bias / error | σ of one | Scatter / σ |")
    print("|---" * 7 + "|")
    for case in arguments.cases:
        (folder := arguments.folder / case).mkdir(parents=True, exist_ok=True)
        if not (folder / "run.yaml").exists():
            channels = write_survey(folder, CASES[case], 1024, 1 + list(CASES).index(case))
            write_config(folder, channels, 1024, 48, 48, simulations=60)
        found = estimate(folder / "run.yaml")
        each, sigma = (
            np.array([own[k] for own in found["patches"]]) for k in ("estimate", "sigma")
        )
        errors = np.hypot(found["sigma"], found["monte_carlo_error"])
        for k, name in enumerate(found["names"]):
            truth, value, one = CASES[case][name], found["estimate"][k], sigma[:, k].mean()
            print(
                f"| {case} | {name} | {truth:g} | {value:.4g} ± {errors[k]:.2g} | "
                f"{(value - truth) / errors[k]:+.1f} | {one:.2g} | "
                f"{each[:, k].std(ddof=1) / one:.2f} |"
            )
        steps, p_value = np.round(found["steps"], 2), found["null_tests"]["foregrounds"]["p_value"]
        left = len(found["not_converged"])
        print(
            f"Steps in σ: {steps}. Foreground test: p = {p_value:.2g}. Unsettled: {left}.",
            flush=True,
        )


if __name__ == "__main__":
    main()
