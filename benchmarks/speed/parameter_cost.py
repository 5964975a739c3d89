"""Core-seconds of the joint estimate: of r alone, of twenty parameters, and of r on a grid.

python -m benchmarks.speed.parameter_cost FOLDER
"""

import argparse
import time
from pathlib import Path

from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config

NO_GRID = ["r_grid=null", "r_posterior=null"]
TWENTY = (
    "parameters={fit: [r, polarization_angle_deg, polarization_gain, beam_scale], "
    "priors: {polarization_gain: [1, 0.01], beam_scale: [1, 0.02]}, "
    "bands: {phi: [30, 250, 400, 550, 700, 900, 1200], "
    "EE: [30, 450, 700, 950, 1200, 1500, 1800, 2100, 2400, 2700, 3000]}}"
)
CASES = {
    "r alone": ("parameters", [*NO_GRID, "parameters={fit: [r]}"]),
    "twenty parameters": ("parameters", [*NO_GRID, TWENTY]),
    "r on a grid of five": ("r_posterior", []),
}


def timed(run: Run, name: str) -> float:
    """Do the run here, and return the seconds of the tasks whose results are in folder `name`."""
    seconds = 0.0
    for path in run.tasks:
        began = time.process_time()
        if path.parts[0] != "r_slice" and (cause := run.perform(path)):
            raise SystemExit(cause)
        seconds += (time.process_time() - began) * (path.parts[0] == name)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one: finished work would not be timed")
    parser.add_argument("--size", type=int, default=128)
    arguments = parser.parse_args()
    size, first = f"grid.shape=[{arguments.size}, {arguments.size}]", 0.0
    print("| Estimate | Core-seconds | Over r alone | r | Monte Carlo error | Steps |")
    print("|---" * 6 + "|")
    for number, (case, (name, changes)) in enumerate(CASES.items()):
        config = load_config("r-posterior", [size, "mask.border_deg=0.25", *changes])
        run = Run(config, arguments.folder / str(number), analyses_for)
        seconds = timed(run, name)
        first, found = first or seconds, run.summary(Path(name, "summary.json"))
        estimate, sigma, error = (
            found[key][0] if name == "parameters" else found[key]
            for key in ("estimate", "sigma", "monte_carlo_error")
        )
        print(
            f"| {case} | {seconds:.0f} | {seconds / first:.2f} | {estimate:.3f} ± {sigma:.3f} "
            f"| {error:.4f} | {len(found.get('steps', ())) or ''} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
