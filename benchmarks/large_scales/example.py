"""Is the example's r biased? The skies of the next seeds are its mocks.

    python -m benchmarks.large_scales.example FOLDER [--skies 24]

They pass through the example's own config and calibration. The benchmark can be resumed.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.large_scales.runs import mocks_of
from lensing_core.example import design
from lensing_core.example.files import CONFIG, SEED, true_values, write_survey


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--skies", type=int, default=24)
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    for index in range(1 + arguments.skies):
        own = folder / f"mocks/{index:03d}" if index else folder
        if not (own / CONFIG).exists():
            write_survey(own, seed=SEED + index)
    mocks = folder / "mocks/*"
    patterns: dict[str, object] = {design.LARGE.name: f"{mocks}/large/map.fits"}
    for band in design.SMALL:
        splits = [f"{mocks}/small/{band.name}_{split}.fits" for split in range(design.SPLITS)]
        patterns[band.name] = {"splits": splits}
    tracers = f"tracer.mocks={mocks}/tracer/cib.fits"
    summary = mocks_of(folder / CONFIG, folder / "results", patterns, tracers)
    estimates, sigmas = np.array(summary["mock_estimates"]), np.array(summary["mock_sigmas"])
    print("| Parameter | True | The example | Its mocks | Their scatter / σ |\n" + "|---" * 5 + "|")
    for index, name in enumerate(summary["names"]):
        found, scatter = estimates[:, index], estimates[:, index].std(ddof=1)
        print(
            f"| {name} | {true_values()[name]:g} "
            f"| {summary['estimate'][index]:.4f} ± {summary['sigma'][index]:.4f} "
            f"| {found.mean():.4f} ± {scatter / np.sqrt(len(found)):.4f} "
            f"| {scatter / sigmas[:, index].mean():.2f} |"
        )
    covered = np.array(summary["mock_upper_limits"]) >= design.TRUE_R
    print(f"{covered.sum()} of {len(covered)} limits cover the true r.")


if __name__ == "__main__":
    main()
