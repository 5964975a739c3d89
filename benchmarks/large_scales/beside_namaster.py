"""The second stage beside NaMaster's purified spectra of the same skies in six bands.

    python -m benchmarks.large_scales.beside_namaster FOLDER PYTHON [--skies 100] [--tapers 5 10]

PYTHON can import pymaster. Both fit the same parameters to the same ℓ, and σ(r) is the scatter of
their estimates. NaMaster's spectra are fitted by least squares, with their Gaussian covariance.
"""

import argparse
import subprocess
from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path

import healpy
import numpy as np
from scipy.linalg import block_diag

from benchmarks.common.timing import SINGLE_THREADED
from benchmarks.large_scales.runs import mocks_of
from benchmarks.large_scales.survey import (
    BANDS,
    DUST,
    ONE_INDEX,
    SYNCHROTRON,
    TOP,
    Survey,
    gaussian_foregrounds,
)
from benchmarks.speed.second_stage import seconds_of_a_simulation
from benchmarks.speed.surveys import SAMPLES
from lensing_core import Bandpass, Theory
from lensing_core.sky.grid import ARCMIN, Array

ELL_MIN, ELL_MAX = 30, 300
EDGES = np.array([2, *range(10, TOP - 9, 10), TOP + 1])
PAIRS = np.array(list(combinations_with_replacement(range(len(BANDS)), 2))).T


def model(changes: dict[str, float]) -> Array:
    """Return BB `[pair, ℓ]` behind the beams, with these `changes` to the parameters."""
    theory = Theory.planck2015()
    tensor, lensing = theory.tensor[2, : TOP + 1], theory.after_lensing[2, : TOP + 1]
    cmb = changes.get("r", 0) * tensor + (1 + changes.get("A_lens", 0)) * lensing
    total = np.tile(cmb, (PAIRS.shape[1], 1))
    for name, one in (("dust", DUST), ("sync", SYNCHROTRON)):
        moved = replace(
            one,
            amplitude=one.amplitude + changes.get(f"A_{name}", 0),
            alpha=one.alpha + changes.get(f"alpha_{name}", 0),
            beta=one.beta + changes.get(f"beta_{name}", 0),
        )
        factors = np.array([moved.factor(Bandpass(ghz)) for ghz in BANDS])
        total += np.outer(factors[PAIRS].prod(axis=0), moved.spectra[2, : TOP + 1])
    beams = np.array([healpy.gauss_beam(fwhm * ARCMIN, TOP) for fwhm, *_ in BANDS.values()])
    return total * beams[PAIRS].prod(axis=0)


def _covariance(mean: Array, modes: float) -> Array:
    """That of one band's spectra, up to a factor that all share."""
    (a, b), matrix = PAIRS, np.zeros((len(BANDS),) * 2)
    matrix[a, b] = matrix[b, a] = mean
    return (matrix[a][:, a] * matrix[b][:, b] + matrix[a][:, b] * matrix[b][:, a]) / modes


def estimates_of_r(spectra: Array, windows: Array) -> Array:
    """Return them, about their mean, from `spectra` `[sky, pair, band]` with these `windows`."""
    used = (EDGES[:-1] >= ELL_MIN) & (EDGES[1:] <= ELL_MAX)
    spectra, step = spectra[..., used].swapaxes(1, 2), 1e-4
    slopes = [windows[used] @ (model({name: step}) - model({})).T / step for name in ONE_INDEX]
    response, mean = np.reshape(slopes, (len(ONE_INDEX), -1)), spectra.mean(axis=0)
    covariance = block_diag(*map(_covariance, mean, np.diff(EDGES**2)[used]))
    weights = np.linalg.solve(covariance, response.T).T
    offsets = (spectra - mean).reshape(len(spectra), -1)
    return np.linalg.solve(weights @ response.T, weights @ offsets.T)[0]


def _row(name: str, seconds: float, estimates: Array) -> None:
    sigma = 1000 * estimates.std(ddof=1)
    error = sigma / np.sqrt(2 * len(estimates) - 2)
    print(f"| {name} | {seconds:.2f} | {sigma:.2f} ± {error:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("python")
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--tapers", type=float, nargs="+", default=[5, 10], help="in degrees")
    arguments = parser.parse_args()
    folder, survey = arguments.folder.absolute(), Survey(SAMPLES)
    stems = [folder / f"skies/{number:03d}" for number in range(arguments.skies)]
    for number, stem in enumerate(stems):
        survey.write(stem, number, gaussian_foregrounds(number))
    print("| Method | Core-seconds for one sky | 1000 σ(r) |\n|---|---|---|")
    for taper in arguments.tapers:
        given, found = folder / "given.npz", folder / f"namaster-{taper:g}.npz"
        if not found.exists():
            files = [[f"{stem}_f{ghz}.fits" for ghz in BANDS] for stem in stems]
            where = {"hits": survey.hits, "pixels": survey.pixels, "taper_deg": np.array(taper)}
            np.savez(given, allow_pickle=False, files=files, edges=EDGES, **where)
            command = arguments.python, Path(__file__).with_name("purified.py"), given, found
            subprocess.run(command, env=SINGLE_THREADED, check=True)
        theirs = np.load(found)
        estimates = estimates_of_r(theirs["spectra"], theirs["windows"])
        _row(f"NaMaster, tapered over {taper:g}°", float(theirs["seconds"]), estimates)
    config = survey.config(stems[0], ell_min=ELL_MIN, ell_max=ELL_MAX, simulations=32)
    summary = mocks_of(config, folder / "ours", survey.patterns(f"{folder}/skies/*"))
    _row("The second stage", seconds_of_a_simulation(), np.array(summary["mock_estimates"])[:, 0])


if __name__ == "__main__":
    main()
