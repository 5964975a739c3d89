"""The χ² verdict on 2,000 small masked TQU simulations, and on an early stop and misstated noise.

python -m benchmarks.fits.verdict FOLDER
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bias.real_sky import run
from benchmarks.common.full_sky import INSTRUMENT
from lensing_core import Grid, Instrument, Model, make_mask, simulate
from lensing_core.analyses.ensemble.validation import exact_p_values
from lensing_core.infer.measures import at_truth
from lensing_core.model.simulation.draws import draw
from lensing_core.solve.profile import Profile

SIDE = 24
CONFIG: dict[str, Any] = {
    "grid": {"shape": [SIDE, SIDE], "pixel_arcmin": 3},
    "fields": "TQU",
    "theory": {"r": 0.05},
    "instrument": INSTRUMENT,
    "mask": {"border_deg": 0.1},
    "workflow": {"job_seconds": 2000},  # such small maps take a tenth of their estimated time
}


def report(name: str, out: Path) -> None:
    found = json.loads((out / "ensemble/summary.json").read_text())
    p_values = ", ".join(f"{p:.2g}" for p in found["p_values"].values())
    print(
        f"| {name} | {found['size']} | {found['at_truth']['z_mean']:+.3f} | {p_values} | "
        f"{max(found['continued_gains']):.2f} | {found['z_mean']:+.2f} | "
        f"{found['z_mean_shifted']:+.2f} ± {found['z_mean_shifted_error']:.2f} | "
        f"{'passed' if found['passed'] else 'failed on ' + ', '.join(found['failed_on'])} |",
        flush=True,
    )


def misstated_ensemble(factor: float) -> str:
    """Return the exact test's p-values for 40 simulations that are fitted with the wrong noise."""
    grid, levels = Grid((SIDE, SIDE), 3), (1, factor)
    instruments: list[dict[str, Any]] = [INSTRUMENT | {"noise_uk_arcmin": n} for n in levels]
    mask = make_mask(grid, **CONFIG["mask"])
    true, stated = (Model(grid, "TQU", Instrument(**i), r=0.05, mask=mask) for i in instruments)
    profile = Profile(stated.setup)
    found = [at_truth(profile, *draw(true.setup, 1, k)) for k in range(40)]
    p_values = exact_p_values(np.array([point.chi2 for point in found]), found[0].dof)
    return f"40 simulations, noise stated × {factor:g}: p = {p_values['mean']:.1g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    folder, cores = arguments.folder.absolute(), arguments.cores
    folder.mkdir(parents=True, exist_ok=True)
    print(
        "| Ensemble | Size | Mean z at the true φ | p: mean, scatter, shape | Continued: gain "
        "| Mean z at the maximum | Less the offset | Verdict |\n" + "|---" * 8 + "|"
    )
    correct = CONFIG | {"ensemble": {"size": arguments.size}}
    report("Correct", run(folder, "correct", correct, cores))
    early = CONFIG | {"ensemble": {"size": 10}, "maximizer": {"iterations": 2}}
    report("Stopped early", run(folder, "early", early, cores))

    # A run's simulations have the noise that it states, so only observed data can show it wrong.
    noisier: dict[str, Any] = INSTRUMENT | {"noise_uk_arcmin": 1.05}
    model = Model(Grid((128, 128), 3), "QU", Instrument(**noisier), r=0.05)
    np.save(folder / "noisier.npy", simulate(model, seed=2).data)
    misstated = CONFIG | {
        "grid": {"shape": [128, 128], "pixel_arcmin": 3},
        "fields": "QU",
        "mask": {},
        "data": {"file": "noisier.npy"},
        "ensemble": {"size": 40},
    }
    report("A 128² QU map with 5% more noise", run(folder, "misstated", misstated, cores))
    print(*map(misstated_ensemble, (0.95, 1.05)), sep="\n")


if __name__ == "__main__":
    main()
