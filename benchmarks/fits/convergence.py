"""Is "converged" true? `python -m benchmarks.fits.convergence ["512² TQU" …]`.

Each maximum is continued in float64 with a tolerance 100 times tighter, and redone from the true φ.
The case "scores" compares the scores of the fit for inference with those of a tight fit.
"""

import sys
from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.common.timing import CASES, paper_model
from lensing_core import Maximum, Model, maximize, simulate
from lensing_core.infer.muse.scores import Scorer, fitter
from lensing_core.model.data import Data
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import R, bands_between
from lensing_core.model.simulation.draws import draw
from lensing_core.solve.profile import Profile

SKIES = {(128, "QU", 0.5, 6): 20, (96, "TQU", 0.5, 3): 12}
BANDS = [
    *bands_between("phi", np.array([30, 300, 1200])),
    *bands_between("EE", np.array([30, 700, 3000])),
]


def maxima(names: Sequence[str]) -> None:
    print(
        "| Case | χ² | Continued: Δχ² | From the true φ: Δχ² | All converged |\n" + "|---" * 5 + "|"
    )
    for name in names:
        model = paper_model(*CASES[name])
        sky = simulate(model)
        first = maximize(model, sky.data)
        tight = maximize(model, sky.data, start=first.phi, tolerance=0.005, precision="float64")
        other = maximize(model, sky.data, start=sky.phi)
        print(
            f"| {name} | {first.chi2:.1f} | {tight.chi2 - first.chi2:+.2f} | "
            f"{other.chi2 - first.chi2:+.2f} | {all(m.converged for m in (first, tight, other))} |",
            flush=True,
        )


def _fit_tightly(model: Model, data: Data) -> Maximum:
    return maximize(model, data.maps, tolerance=0.05, mean_field="remove", lensing="interpolation")


def scores() -> None:
    """Print the mean and the scatter of each score's distance, in units of the score's scatter."""
    every: list[BaseParameter] = [R, *BANDS]
    print("| Case | Skies | Fitted | " + " | ".join(own.name for own in every) + " |")
    print("|---" * (3 + len(every)) + "|")
    for case, count in SKIES.items():
        model = paper_model(*case)
        profile, skies = Profile(model.setup), [draw(model.setup, 1, k)[0] for k in range(count)]
        fit = partial(_fit_tightly, model)
        tightly = Scorer(model.setup, every, fit)
        tight = np.array([tightly.of_data(data, with_nulls=False).scores for data in skies])
        for name, fitted in (("r", every[:1]), ("r and bands", every)):
            scorer = Scorer(model.setup, fitted, fitter(profile, fitted))
            found = np.array([scorer.of_data(data, with_nulls=False).scores for data in skies])
            own = tight[:, : len(fitted)]
            distances = (found - own) / own.std(axis=0, ddof=1)
            cells = [f"{column.mean():+.2f} ± {column.std(ddof=1):.2f}" for column in distances.T]
            cells += [""] * (len(every) - len(fitted))
            print(
                f"| {case[0]}² {case[1]} masked | {count} | {name} | " + " | ".join(cells) + " |",
                flush=True,
            )


if __name__ == "__main__":
    wanted = sys.argv[1:] or [*CASES, "scores"]
    if cases := [name for name in wanted if name != "scores"]:
        maxima(cases)
    if "scores" in wanted:
        scores()
