"""The sampler's cost per effective sample, and the default's bias against the exact reference.

    python -m benchmarks.speed.sampler [CASE …] [--gradients N]

A case is a size, with "m" for a border and holes and "h" for the reference too: 128, 128m, 64mh, …
"""

import argparse
import time
import warnings

import numpy as np

from benchmarks.common.timing import paper_model
from lensing_core import Model, Samples, Simulation, convergence, maximize, sample, simulate

NAMES = ("r", "A_phi")
GOAL = 400  # effective samples, for the core-hours


def measure(case: str, method: str, gradients: int) -> Samples:
    size = int(case.rstrip("mh"))
    mask = (size / 256, round(6 * (size / 128) ** 2)) if "m" in case else (0, 0)
    model = paper_model(size, "QU", *mask)
    sky, began = simulate(model), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it is meant to end at the cap
        found = sample(
            model,
            sky.data,
            chains=2,
            effective_samples=10**5,
            max_gradients=gradients,
            method=method,  # type: ignore[arg-type]
        )
    seconds, each = time.process_time() - began, [found.summary[name] for name in NAMES]
    hours = GOAL * seconds / min(own["ess"] for own in each) / 3600
    cells = [
        case,
        method,
        found.gradients,
        *(f"{own['mean']:.4f} ± {own['sd']:.4f}" for own in each),
        *(f"{found.gradients / own['ess']:.0f}" for own in each),
        f"{max(own['r_hat'] for own in each):.3f}",
        found.rejected,
        f"{1e3 * seconds / found.gradients:.0f}",
        f"{hours:.2f}",
    ]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if "m" in case and method == "langevin":
        print_mean_fields(model, sky, found)
    return found


def print_mean_fields(model: Model, sky: Simulation, found: Samples) -> None:
    true, best = convergence(model.grid, np.array([sky.phi, maximize(model, sky.data).phi]))
    maps = {"truth": true, "posterior mean": found.maps["kappa_mean"], "joint maximum": best}
    means = [f"{name} {np.average(m, weights=model.window):+.4f}" for name, m in maps.items()]
    spread = np.std([np.average(m, weights=model.window) for m in found.maps["kappa_samples"]])
    print(f"Mean κ where there are data: {', '.join(means)}. Samples scatter by {spread:.4f}.")


def compare(default: Samples, reference: Samples) -> None:
    for name in NAMES:
        ours, exact = default.summary[name], reference.summary[name]
        error = np.sqrt(1 / ours["ess"] + 1 / exact["ess"])
        print(
            f"{name}: the default lies {(ours['mean'] - exact['mean']) / exact['sd']:+.2f} ± "
            f"{error:.2f}σ from the reference, with {ours['sd'] / exact['sd']:.2f} of its width.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["48mh", "128h", "128m", "256", "256m"])
    parser.add_argument("--gradients", type=int, default=8000, help="of both chains together")
    arguments = parser.parse_args()
    print(
        "| Case | Method | Gradients | r | A_phi | Per sample of r | Of A_phi | R̂ | Rejected "
        f"| ms each | Core-hours for {GOAL} |\n" + "|---" * 11 + "|"
    )
    for case in arguments.cases:
        default = measure(case, "langevin", arguments.gradients)
        if "h" in case:
            compare(default, measure(case, "hmc", arguments.gradients))


if __name__ == "__main__":
    main()
