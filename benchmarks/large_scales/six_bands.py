"""The Simons Observatory's six bands: σ(r), noise that is not the config's, and PySM's dust.

    python -m benchmarks.large_scales.six_bands FOLDER SAMPLES [STEP ...]

SAMPLES has its hits and PySM's d1s1 sky. The steps are gaussian, splits, signs, moments,
weighted, faintest and cleancmb. A shift is between skies with the same CMB and noise. No channel
serves lensing.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from benchmarks.common.timing import delens
from benchmarks.large_scales.runs import mocks_of
from benchmarks.large_scales.survey import (
    BANDS,
    MOMENTS,
    ONE_INDEX,
    SPLITS,
    Foregrounds,
    PySM,
    Survey,
    gaussian_foregrounds,
)
from lensing_core.sky.grid import Array

SKIES, PAIRS, DRAWS, TRIALS = 64, 4, 4, 10
FITS = {"one index": ONE_INDEX, "moments": ONE_INDEX + MOMENTS}
CLEANCMB = zip((35, 21, 2.6, 3.3, 6.3, 16), (30, 30, 50, 50, 70, 100), strict=True)  # in T; knees


def _fitted(config: Path, patterns: dict[str, Any], fit: list[str]) -> dict[str, Any]:
    return mocks_of(config, config.with_suffix(""), patterns, f"large_scales.fit={json.dumps(fit)}")


def _r(found: dict[str, Any], key: str = "estimates") -> Array:
    return 1000 * np.array(found[f"mock_{key}"])[:, 0]


def _mean(values: Array) -> str:
    return f"{values.mean():+.2f} ± {values.std(ddof=1) / len(values) ** 0.5:.2f}"


def _failures(found: dict[str, Any], skies: slice = slice(None)) -> str:
    p_values = np.array(found["mock_variants_p_values"])[skies]
    return f"{np.sum(p_values <= found['variants']['level'])} of {len(p_values)} fail the variants"


def _worst_pass(found: dict[str, Any], skies: slice) -> str:
    """The true r is zero."""
    passed = np.array(found["mock_variants_p_values"])[skies] > found["variants"]["level"]
    pulls = np.abs(_r(found) / _r(found, "sigmas"))[skies][passed]
    return f" Those that pass lie within {pulls.max():.1f}σ of the truth." if passed.any() else ""


def _scatter(name: str, found: dict[str, Any]) -> None:
    r, sigma = _r(found)[:SKIES], np.median(_r(found, "sigmas")[:SKIES])
    print(
        f"{name}: 1000 r = {_mean(r)}, σ = {sigma:.2f}, and the scatter is "
        f"{r.std(ddof=1) / sigma:.2f} σ. {_failures(found, slice(SKIES))}.",
        flush=True,
    )


def _gaussian_run(survey: Survey, folder: Path) -> tuple[Path, dict[str, Any]]:
    """After the skies of the config come a few of their twins with more noise."""
    survey.write(folder / "gaussian", SKIES, gaussian_foregrounds(SKIES))
    for k in range(SKIES):
        survey.write(folder / f"skies/gaussian_a{k:02d}", k, sky := gaussian_foregrounds(k))
        if k < 2 * PAIRS:
            survey.noisier(1.2, 1.5).write(folder / f"skies/gaussian_b{k:02d}", k, sky)
    return survey.config(folder / "gaussian"), survey.patterns(f"{folder}/skies/gaussian_*")


def gaussian(survey: Survey, folder: Path) -> None:
    config, patterns = _gaussian_run(survey, folder)
    for name, fit in FITS.items():  # `splits` reuses the last
        _scatter(name, found := _fitted(config, patterns, fit))
        shifts = (_r(found)[SKIES:] - _r(found)[: 2 * PAIRS]) / np.median(_r(found, "sigmas"))
        print(f"  Without splits, the wrong noise shifts r by {_mean(shifts)} σ.")
    print(f"A solve takes {found['solver_steps']} steps.")


def splits(survey: Survey, folder: Path) -> None:
    """The noise is 20% above the config's, and its knees 50%."""
    real, stem = survey.noisier(1.2, 1.5), folder / "splits"
    real.write(stem, SKIES, gaussian_foregrounds(SKIES), split=True)
    config = survey.config(stem, True, fit=[*FITS["moments"], "dust_sync_correlation"])
    seconds, said = delens("run", config, f"--out={stem}", "--cores=1")
    print(said, f"Eleven parameters took {seconds / 3600:.2f} core-hours.", flush=True)
    for k in range(SKIES):
        real.write(folder / f"skies/splits_{k:02d}", k, gaussian_foregrounds(k), split=True)
    patterns = survey.patterns(f"{folder}/skies/splits_*", split=True)
    _scatter("moments", found := _fitted(config, patterns, FITS["moments"]))
    twins = _fitted(*_gaussian_run(survey, folder), FITS["moments"])
    shifts = (_r(found) - _r(twins)[:SKIES]) / np.median(_r(found, "sigmas"))
    print(f"  With splits, the wrong noise shifts r by {_mean(shifts)} σ.", flush=True)


def signs(survey: Survey, folder: Path) -> None:
    """The same shift without its scatter, from one sky and one calibration. It follows `splits`.

    The splits' noises get eight patterns of signs, over which products of unlike ones cancel.
    """
    for name, one in {"a": survey, "b": survey.noisier(1.2, 1.5)}.items():
        for k, row in enumerate(hadamard(2 * SPLITS)[:, -SPLITS:]):
            stem = folder / f"skies/signs_{name}{k}"
            replace(one, signs=tuple(row)).write(stem, 0, gaussian_foregrounds(0), split=True)
    patterns = survey.patterns(f"{folder}/skies/signs_*", split=True)
    found = _fitted(folder / "splits.yaml", patterns, FITS["moments"])
    right, wrong = _r(found).reshape(2, -1).mean(axis=1) / np.median(_r(found, "sigmas"))
    print(f"With splits, the wrong noise shifts r by {wrong - right:+.3f}σ.", flush=True)


def _with_twins(
    survey: Survey, stem: Path, skies: dict[str, list[Foregrounds]]
) -> tuple[dict[str, Any], dict[str, slice]]:
    """Save some kinds of skies as mocks. Return their patterns, and where each kind stands.

    All follow once more with their foregrounds negated. The mean of the two is free of the
    foregrounds' chance correlation with the CMB and the noise, which would hide a shift.
    """
    places, count, total = {}, 0, sum(map(len, skies.values()))
    for kind, each in skies.items():
        for k, sky in enumerate(each):
            negated = {ghz: -modes for ghz, modes in sky.items()}
            for number, one in ((count + k, sky), (total + count + k, negated)):
                survey.write(stem.parent / f"skies/{stem.name}_{number:02d}", k, one)
        places[kind], count = slice(count, count + len(each)), count + len(each)
    return survey.patterns(f"{stem.parent}/skies/{stem.name}_*"), places


def _shifts(name: str, found: dict[str, Any], places: dict[str, slice]) -> None:
    r, sigmas = (_r(found, key).reshape(2, -1).mean(axis=0) for key in ("estimates", "sigmas"))
    twins, sigma = r[places["twin"]], np.median(sigmas[places["twin"]])
    print(
        f"{name}: σ = {sigma:.2f} for the twins, and {1000 * found['sigma'][0]:.2f} for the data."
    )
    for kind, place in places.items():
        shifts = r[place][: len(twins)] - twins[: len(r[place])]
        print(
            f"  {kind}: 1000 r shifts by {_mean(shifts)}, or {shifts.mean() / sigma:+.2f}σ. Its σ "
            f"is {np.median(sigmas[place]):.2f}, and {_failures(found, place)}."
            f"{_worst_pass(found, place)}",
            flush=True,
        )


def moments(survey: Survey, folder: Path) -> None:
    pysm, stem = PySM(survey.samples), folder / "d1s1"
    survey.write(stem, SKIES, pysm.d1s1)
    skies = {"twin": [pysm.fixed_indices()] * PAIRS, "d1s1": [pysm.d1s1] * PAIRS}
    skies["0.1 more"] = [pysm.varying(0.1, draw) for draw in range(DRAWS)]
    skies["0.2 more"] = [pysm.varying(0.2, draw) for draw in range(TRIALS)]
    patterns, places = _with_twins(survey, stem, skies)
    for name, fit in FITS.items():
        _shifts(name, _fitted(survey.config(stem), patterns, fit), places)


def weighted(survey: Survey, folder: Path) -> None:
    """d1s1 once more, with a small variance of β_dust in the weights."""
    pysm, stem = PySM(survey.samples), folder / "weighted"
    survey.write(stem, SKIES, pysm.d1s1)
    skies = {"twin": [pysm.fixed_indices()] * 2, "d1s1": [pysm.d1s1] * 2}
    patterns, places = _with_twins(survey, stem, skies)
    config, variance = (
        survey.config(stem, fit=FITS["moments"]),
        "foregrounds.dust.beta_variance=0.01",
    )
    _shifts("moments", mocks_of(config, stem, patterns, variance), places)


def faintest(survey: Survey, folder: Path) -> None:
    pysm, stem = PySM(survey.samples), folder / "faintest"
    survey.write(stem, SKIES, pysm.varying(0.1, DRAWS))
    skies = {"twin": [pysm.fixed_indices()] * PAIRS, "d1s1": [pysm.d1s1] * PAIRS}
    skies["0.1 more"] = [pysm.varying(0.1, draw) for draw in range(DRAWS)]
    patterns, places = _with_twins(survey, stem, skies)
    for name, fit in FITS.items():
        _shifts(name, _fitted(survey.config(stem, faintest=0.6), patterns, fit), places)


def cleancmb(survey: Survey, folder: Path) -> None:
    """At the noise, the range of ℓ and the fixed lensing of CleanCMB.jl's published fits."""
    pairs = zip(BANDS.items(), CLEANCMB, strict=True)
    bands = {g: (band[0], 2**0.5 * level, knee, band[3]) for (g, band), (level, knee) in pairs}
    survey = replace(survey, bands=bands, stated_at=np.mean(survey.hits**2) / survey.hits.mean())
    pysm, stem = PySM(survey.samples), folder / "cleancmb"
    survey.write(stem, SKIES, pysm.d1s1)
    skies = {"twin": [pysm.fixed_indices()] * PAIRS, "d1s1": [pysm.d1s1] * PAIRS}
    patterns, places = _with_twins(survey, stem, skies)
    for name, fit in FITS.items():
        config = survey.config(stem, ell_max=261, simulations=48)
        _shifts(name, _fitted(config, patterns, [p for p in fit if p != "A_lens"]), places)


STEPS = gaussian, splits, signs, moments, weighted, faintest, cleancmb


def main() -> None:
    steps = {step.__name__: step for step in STEPS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("samples", type=Path)
    parser.add_argument("steps", nargs="*", default=list(steps))
    arguments = parser.parse_args()
    for step in arguments.steps:
        steps[step](Survey(arguments.samples.absolute()), arguments.folder.absolute())


if __name__ == "__main__":
    main()
