"""Simulation-based calibration of the sampler (Talts et al. 2018), and its coverage on a real sky.

    python -m benchmarks.bias.calibration ranks [--datasets 100] [--without-determinant]
    python -m benchmarks.bias.calibration coverage FOLDER [--datasets 60] [--pixel 4]
    python -m benchmarks.bias.calibration gaussian

If the truth is drawn from the prior, its rank among the posterior's samples is uniform.
"""

import argparse
import math
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from unittest import mock

import healpy
import numpy as np
import yaml
from scipy import stats

from benchmarks.bias.real_sky import centres
from benchmarks.common import full_sky
from lensing_core import (
    Grid,
    Instrument,
    Model,
    Theory,
    make_mask,
    maximize,
    sample,
    simulate,
    to_teb,
)
from lensing_core.config.loading import load_config
from lensing_core.infer.sampling import density
from lensing_core.infer.sampling.chain import Sampler
from lensing_core.model.parameters.catalogue import A_PHI, R
from lensing_core.readers.problem import Problem
from lensing_core.sky.fourier import to_modes
from lensing_core.sky.grid import Array

LIMITS = np.array([[0.0, 0.5], [0.3, 1.5]])  # low and high, of r and A_phi
MODES = ((0, 1), (2, 1), (3, 4))
NAMES = ("r", "A_phi", *(f"φ{mode}" for mode in MODES))
DRAWS = 70  # of each dataset; they are correlated, which widens the ranks a little
SKY_R = np.linspace(0, 0.3, 7)[1::2]  # the middles of three equal parts of the prior


def without_determinant() -> AbstractContextManager[Any]:
    """Drop ln det K, the determinant that the field's change of variable brings."""
    return mock.patch.object(density.blocks, "log_determinant", return_value=0.0)


def small_model() -> Model:
    grid = Grid((24, 24), 10)
    instrument = Instrument(noise_uk_arcmin=1, beam_fwhm_arcmin=8, ell_max=1000)
    return Model(grid, "QU", instrument, r=0.15, mask=make_mask(grid, border_deg=0.3, holes=1))


def ranks_of(model: Model, index: int, draws: int = DRAWS) -> Array:
    """Return the truth's ranks, from 0 to 1."""
    rng, grid = np.random.default_rng([5, index]), model.grid
    r, amplitude = rng.uniform(*LIMITS)
    truth = simulate(model.at({R: r, A_PHI: amplitude}), seed=5, index=index)
    sampler = Sampler(model.setup, model.setup.split(truth.data), [R, A_PHI], LIMITS, seed=index)
    best = maximize(model, truth.data).phi
    rows: list[list[float]] = []
    chain = sampler.start(0, best)
    while len(rows) < draws:
        sampler.advance(chain)
        if chain.record.rows:
            position = chain.walker.point.position
            phi = sampler.density.phi_scale(position.scalars) * position.modes[-1]
            rows.append([*chain.record.rows[-1][2:], *(phi[mode].real for mode in MODES)])
    true = [r, amplitude, *(to_modes(grid, truth.phi)[mode].real for mode in MODES)]
    return (np.sum(np.array(rows) < true, axis=0) + rng.uniform(size=len(true))) / (draws + 1)


def calibrate(datasets: int) -> None:
    model = small_model()
    ranks = np.array([ranks_of(model, k) for k in range(datasets)])
    print("| Quantity | Ranks in five bins | p (Kolmogorov–Smirnov) | In the central 68% |")
    print("|---" * 4 + "|")
    for name, own in zip(NAMES, ranks.T, strict=True):
        counts, p = np.histogram(own, 5, (0, 1))[0], stats.kstest(own, "uniform").pvalue
        print(f"| {name} | {counts} | {p:.2g} | {np.mean(np.abs(own - 0.5) < 0.3413):.0%} |")


def instrument_for(pixel: float) -> dict[str, float]:
    return full_sky.INSTRUMENT | {"beam_fwhm_arcmin": 0.8 * pixel, "ell_max": 9000 / pixel}


def sky_with(folder: Path, number: int, pixel: float) -> Path:
    if not (path := folder / f"sky-{pixel:g}-{number}.fits").exists():
        instrument, nside = instrument_for(pixel), 2 ** math.ceil(math.log2(5000 / pixel))
        sky = full_sky.lensed_sky(SKY_R[number], round(instrument["ell_max"]) + 1100, 10 + number)
        maps = full_sky.healpix_maps(full_sky.observed(sky, instrument, number), nside)
        noise = full_sky.white_noise(1, healpy.nside2pixarea(nside), maps.shape[1:], number)
        full_sky.write_healpix(path, maps + noise)
    return path


def coverage(folder: Path, datasets: int, pixel: float) -> None:
    """The skies' r are spread over the prior, as an interval's coverage presumes."""
    folder.mkdir(parents=True, exist_ok=True)
    ranks, widths = [], []
    for index, centre in enumerate(centres(0.67 * pixel, datasets)):
        number = index % len(SKY_R)
        config = {
            "grid": {"shape": [40, 40], "pixel_arcmin": pixel},
            "fields": "QU",
            "theory": {"r": 0.15},
            "instrument": instrument_for(pixel) | {"pixel_window": False},
            "data": {"file": str(sky_with(folder, number, pixel)), "patches": [centre]},
            "seed": index,
        }
        (folder / "patch.yaml").write_text(yaml.safe_dump(config))
        problem = Problem(load_config(folder / "patch.yaml"))
        sampler = Sampler(problem.model.setup, problem.data, [R, A_PHI], LIMITS, seed=index)
        chain = sampler.start(0, maximize(problem.model, problem.data.maps).phi)
        while len(chain.record.rows) < DRAWS:
            sampler.advance(chain)
        draws = np.array(chain.record.rows)[:, 2:]
        ranks.append(np.mean(draws < [SKY_R[number], 1], axis=0))
        widths.append(draws.std(axis=0))
    for name, own, width in zip(NAMES, np.transpose(ranks), np.mean(widths, axis=0), strict=False):
        print(
            f"{name}: the 68% interval covers the truth in {np.sum(np.abs(own - 0.5) < 0.3413)} of "
            f"{datasets} patches. Its mean rank is {own.mean():.2f} ± {stats.sem(own):.2f}, "
            f"and σ is {width:.3f}."
        )


def gaussian() -> None:
    """Without lensing or a mask, the likelihood of r is a product over modes."""
    planck, grid = Theory.planck2015(), Grid((24, 24), 30)
    theory = Theory(planck.unlensed, 1e-8 * planck.potential, planck.tensor, planck.unlensed)
    model = Model(grid, "QU", Instrument(noise_uk_arcmin=4), theory=theory, r=0.01)
    data, r = simulate(model).data, np.linspace(0, 0.3, 3001)
    power = np.abs(to_modes(grid, to_teb(grid, data))) ** 2
    scalar, tensor = (
        np.array([grid.variance(row) for row in table[1:3]])
        for table in (theory.unlensed, theory.tensor)
    )
    total = scalar + r[:, None, None, None] * tensor + 2 * (4 / grid.pixel_arcmin) ** 2
    log = -np.sum(grid.multiplicity * (power / total + np.log(total)), axis=(1, 2, 3)) / 2
    mean = np.average(r, weights=np.exp(log - log.max()))
    sigma = np.sqrt(np.average((r - mean) ** 2, weights=np.exp(log - log.max())))
    found = sample(model, data, ["r"], chains=2, effective_samples=1500).summary["r"]
    print(
        f"Exactly, r = {mean:.4f} ± {sigma:.4f}. With {found['ess']:.0f} effective samples, their "
        f"mean lies {(found['mean'] - mean) / sigma:+.3f}σ from it, and their width is "
        f"{found['sd'] / sigma:.3f} of it."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", choices=["ranks", "coverage", "gaussian"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--datasets", type=int)
    parser.add_argument("--pixel", type=float, default=4, help="of the cut-outs, in arcminutes")
    parser.add_argument("--without-determinant", action="store_true")
    arguments = parser.parse_args()
    if arguments.test == "coverage":
        coverage(arguments.folder.absolute(), arguments.datasets or 60, arguments.pixel)
    elif arguments.test == "gaussian":
        gaussian()
    elif arguments.without_determinant:
        with without_determinant():
            calibrate(arguments.datasets or 100)
    else:
        calibrate(arguments.datasets or 100)


if __name__ == "__main__":
    main()
