"""The estimates of this checkout beside the latest release's, on the same 40 skies.

    python -m benchmarks.bias.agreement FOLDER

Both use the same 120 simulations. FOLDER keeps the release's estimates, which take the longer.
The release's scores have the mask's mean field in them, which adds to their scatter. The periodic
skies have no mask, and so show what the rest of the fit for inference changes.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common.estimates import MANY_SKIES
from benchmarks.common.release import CHECKOUT, measure, measure_once


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(MANY_SKIES))
    arguments = parser.parse_args()
    (folder := arguments.folder.absolute()).mkdir(parents=True, exist_ok=True)
    print("| Case | Parameter | σ | σ / the release's | Estimates' rms difference / σ |")
    print("|---" * 5 + "|")
    for case in arguments.cases:
        both = (
            measure(CHECKOUT, "common.estimates", case),
            measure_once(folder, "common.estimates", case),
        )
        assert not any(found["not_converged"] for found in both)
        ours, theirs = (
            np.array([[patch["estimate"], patch["sigma"]] for patch in found["patches"]])
            for found in both
        )
        sigma, their_sigma = ours[:, 1].mean(axis=0), theirs[:, 1].mean(axis=0)
        apart = np.sqrt(np.mean((ours[:, 0] - theirs[:, 0]) ** 2, axis=0)) / their_sigma
        for k, name in enumerate(both[0]["names"]):
            cells = f"{sigma[k]:.3g} | {sigma[k] / their_sigma[k]:.3f} | {apart[k]:.3f}"
            print(f"| {case} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
