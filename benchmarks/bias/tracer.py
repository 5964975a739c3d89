"""What a tracer of κ gains, what it costs, and whether its fitted amplitude is right.

    python -m benchmarks.bias.tracer FOLDER [left] [wrong] [gain]

The tracer has a correlation of 0.7 at 60 ≤ L < 1500. FOLDER is that of `benchmarks.tiles.deep`,
whose lenspyx sky serves the first two steps. The last one uses our own simulations.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import yaml

from benchmarks.bias.dusty_sky import estimate
from benchmarks.bias.real_sky import centres
from benchmarks.common.footprints import TRUE_R, deep_truth, write_mask
from benchmarks.common.full_sky import FullSky, gaussian, healpix_maps, white_noise, write_healpix
from lensing_core import Grid, Instrument, Model, Theory, Tracer, convergence, make_mask
from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config
from lensing_core.infer.estimator.newton import jackknife_error
from lensing_core.infer.muse.scores import Scorer, fitter
from lensing_core.infer.muse.simulations import Simulated
from lensing_core.model.parameters.catalogue import R
from lensing_core.sky import padding, sphere
from lensing_core.sky.bands import Bands
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.solve.profile import Profile

RHO, LOW, HIGH, NOISES = 0.7, 60, 1500, (3, 6)
ELL = np.arange(2001)
KAPPA = (ELL * (ELL + 1.0)) ** 2 / 4 * Theory.planck2015().potential[ELL]
WRONG = 1.2  # the file's cross-spectrum over the true one


def write_tracer(folder: Path, kappa: Array, nside: int, factor: float = 1.0) -> dict[str, Any]:
    """Save a tracer of this κ, and spectra whose cross is `factor` times the true one."""
    known = healpy.Alm.getlmax(len(kappa))
    top = min(known, ELL[-1], int(2.4 * nside))
    noise = gaussian(KAPPA * (RHO**-2 - 1), top, np.random.default_rng(25))
    traced = healpy.resize_alm(kappa, known, known, top, top) + noise
    write_mask(folder / "tracer.fits", healpix_maps(traced[None], nside)[0])
    np.savetxt(folder / "tracer.txt", np.transpose([ELL, KAPPA / RHO**2, factor * KAPPA])[2:])
    limits = {"ell_min": LOW, "ell_max": min(HIGH, 1.6 * nside)}
    return {"file": "tracer.fits", "spectra_file": "tracer.txt", **limits}


def write_sky(folder: Path, sky: FullSky, nside: int, noise: float) -> dict[str, Any]:
    """Save the sky as observed with a 3′ beam, and return what a config says of that."""
    beam = healpy.gauss_beam(3 * ARCMIN, sky.ell_max)
    maps = healpix_maps(np.array([healpy.almxfl(row, beam) for row in sky.lensed]), nside)
    maps += white_noise(noise, healpy.nside2pixarea(nside), maps.shape[1:], 25)
    write_healpix(folder / "sky.fits", maps)
    return {"noise_uk_arcmin": noise, "beam_fwhm_arcmin": 3, "pixel_window": False}


def _against_the_truth(run: Run, true_b: Array, true_kappa: Array) -> tuple[float, float]:
    """The share of B that the templates leave, and κ's correlation, 1° clear of the edges."""
    sums = np.zeros(5)
    for patch in run.patches:
        problem = run.problem(patch.number)
        grid, plane = problem.patch, problem.geometry.plane(problem.patch.shape)
        angles = np.degrees(sphere.angles_of(plane.directions(sphere.pixel_centres(grid))))
        b, kappa = (healpy.get_interp_val(m, *angles, lonlat=True) for m in (true_b, true_kappa))
        template = padding.crop(run.read(patch.folder / "template.h5")["b_template"], grid.shape)
        phi = run.read(patch.folder / "maximum.h5")["phi"]
        found = padding.crop(convergence(patch.grid, phi), grid.shape)
        window = make_mask(grid, border_deg=0.5, taper_arcmin=60)
        of_b, of_kappa = Bands(grid, np.array([30, 300])), Bands(grid, np.array([100, 600]))
        sums[:2] += [of_b.power(own, window=window)[0] for own in (b, b - template)]
        sums[2:] += [of_kappa.power(own, window=window)[0] for own in (kappa, found, kappa - found)]
    theory, ell = Theory.planck2015(), np.arange(30, 300)
    tensor = TRUE_R * ell @ theory.tensor[2][ell]
    share = tensor / (tensor + ell @ theory.after_lensing[2][ell])  # which no template removes
    correlation = (sums[2] + sums[3] - sums[4]) / 2 / np.sqrt(sums[2] * sums[3])
    return (sums[1] / sums[0] - share) / (1 - share), correlation


def left(folder: Path) -> None:
    (out := folder / "tracer-left").mkdir(exist_ok=True)
    sky, coarse = deep_truth(folder, 3600), deep_truth(folder, 1000)
    truths = [healpix_maps(own[None], 2048)[0] for own in (coarse.lensed[2], coarse.kappa)]
    tracer = write_tracer(out, sky.kappa, 1024)
    print("| Noise | Tracer | Lensing BB left | As reported | κ's correlation |")
    for noise in NOISES:
        config = {
            "grid": {"shape": [192, 192], "pixel_arcmin": 3},
            "fields": "QU",
            "theory": {"r": TRUE_R},
            "instrument": write_sky(out, sky, 2048, noise) | {"ell_max": 3000},
            "data": {"file": "sky.fits", "patches": centres(9.6, 8)},
            "maximizer": {"mean_field": "remove", "lensing": "interpolation"},
        }
        for own in (config, config | {"tracer": tracer}):
            (out / "run.yaml").write_text(yaml.safe_dump(own))
            run = Run(load_config(out / "run.yaml"), out / "run", analyses_for)
            for path in run.tasks:
                if cause := run.perform(path):
                    raise SystemExit(cause)
            share, correlation = _against_the_truth(run, *truths)
            said = next(one.claim for analysis in run.analyses for one in analysis.answers(run))
            print(f"| {noise} | {'tracer' in own} | {share:.3f} | {said} | {correlation:.3f} |")
            print([one for a in run.analyses for one in a.verdicts(run)], flush=True)


def write_wrong(
    out: Path, sky: FullSky, nside: int, size: int, count: int, **settings: Any
) -> Path:
    """Return a config of `count` cut-outs, whose tracer has the wrong cross-spectrum."""
    pixel = 6144 / nside
    config = {
        "grid": {"shape": [size, size], "pixel_arcmin": pixel},
        "fields": "QU",
        "theory": {"r": 0.01},
        "instrument": write_sky(out, sky, nside, 3) | {"ell_max": 1.6 * nside},
        "data": {"file": "sky.fits", "patches": centres(size * pixel / 60, count)},
        "tracer": write_tracer(out, sky.kappa, nside, WRONG),
        "parameters": {"fit": ["r", "A_tracer"], **settings},
    }
    (out / "run.yaml").write_text(yaml.safe_dump(config))
    return out / "run.yaml"


def wrong(folder: Path) -> None:
    (out := folder / "tracer-wrong").mkdir(exist_ok=True)
    found = estimate(write_wrong(out, deep_truth(folder, 2400), 1024, 64, 48, simulations=100))
    each, sigma = (np.array([own[k] for own in found["patches"]]) for k in ("estimate", "sigma"))
    errors = np.hypot(found["sigma"], found["monte_carlo_error"])
    print("| Parameter | Truth | All patches | Bias / error | σ of one | Scatter / σ |")
    for k, truth in enumerate((TRUE_R, 1 / WRONG)):
        value, one = found["estimate"][k], sigma[:, k].mean()
        print(
            f"| {found['names'][k]} | {truth:.3g} | {value:.4f} ± {errors[k]:.4f} | "
            f"{(value - truth) / errors[k]:+.1f} | {one:.2g} | {each[:, k].std(ddof=1) / one:.2f} |"
        )
    print(f"Steps in σ: {np.round(found['steps'], 2)}. Unsettled: {len(found['not_converged'])}.")


def gain(count: int = 100, responses: int = 20) -> None:
    grid, tracer = Grid((128, 128), 3), Tracer(KAPPA / RHO**2, KAPPA, ell_min=LOW, ell_max=HIGH)
    print("| Noise | σ(r) without | With | Ratio | Seconds without | With | Ratio |")
    for noise in NOISES:
        instrument = Instrument(noise_uk_arcmin=noise, beam_fwhm_arcmin=3, ell_max=3000)
        plain = Model(grid, "QU", instrument, r=0.01, mask=make_mask(grid, border_deg=0.5))
        models = [plain, replace(plain, tracer=tracer)]
        scorers = [Scorer(model.setup, [R], fitter(Profile(model.setup), [R])) for model in models]
        values, slopes, seconds = np.zeros((3, 2, count))
        for index in range(count):  # in turns, and on the same skies
            for k, scorer in enumerate(scorers):
                sky = Simulated(scorer.setup, 1, index)
                data, began = sky.data, time.process_time()
                found = scorer.of_data(data, with_nulls=False)
                values[k, index], seconds[k, index] = found.scores[0], time.process_time() - began
                assert found.converged
                if index < responses:
                    slopes[k, index] = np.sum(np.array(scorer.of_simulation(sky, True).response))
        kept = [np.arange(count) != k for k in range(count + 1)]
        *others, sigma = (
            values[:, k].std(axis=1, ddof=1) / slopes[:, :responses][:, k[:responses]].mean(axis=1)
            for k in kept
        )
        error, cost = (
            jackknife_error(np.divide(*np.transpose(others)[::-1])),
            seconds[:, 1:].mean(1),
        )
        print(
            f"| {noise} | {sigma[0]:.4f} | {sigma[1]:.4f} | {sigma[1] / sigma[0]:.2f} ± {error:.2f}"
            f" | {cost[0]:.3f} | {cost[1]:.3f} | {cost[1] / cost[0]:.2f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("steps", nargs="*", default=["left", "wrong", "gain"])
    arguments = parser.parse_args()
    for step in arguments.steps:
        if step == "gain":
            gain()
        else:
            {"left": left, "wrong": wrong}[step](arguments.folder)


if __name__ == "__main__":
    main()
