"""Bias and scatter of r on cut-outs of a sky that lenspyx has lensed, through `delens run`.

    python -m benchmarks.bias.real_sky FOLDER [CASE …]

FOLDER keeps the skies (1 GB each) and the runs, so the benchmark can be stopped and resumed.
"""

import argparse
import json
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from benchmarks.common.full_sky import INSTRUMENT, survey

BORDER = {"border_deg": 0.5}


@dataclass(frozen=True)
class Case:
    size: int
    patches: int
    simulations: int
    mask: dict[str, Any] = field(default_factory=dict)
    r: float = 0.01
    fields: str = "QU"
    r_grid: tuple[float, ...] = (0, 0.02)
    pixel_arcmin: float = 3


CASES = {
    "border": Case(128, 64, 48, BORDER),
    "padding": Case(128, 48, 32, r=0.0),
    "ragged": Case(64, 48, 48, {"file": "ragged.npy"}, pixel_arcmin=6),
    "wide": Case(256, 24, 24, BORDER),
    "temperature": Case(64, 32, 24, BORDER, fields="TQU", r_grid=(0, 0.1)),
}


def centres(width_deg: float, count: int) -> list[dict[str, float]]:
    """Return the first `count` centres of a spiral that covers the sphere, far enough apart."""
    total = int(41253 / (1.75 * width_deg) ** 2)
    assert count <= total, "so many patches would overlap"
    # Any number of them is spread over all declinations, and more patches keep the first ones.
    index = np.random.default_rng(0).permutation(total)[:count]
    longitude = (index * 180 * (3 - np.sqrt(5))) % 360
    latitude = np.degrees(np.arcsin(1 - 2 * (index + 0.5) / total))
    pairs = zip(longitude.round(3).tolist(), latitude.round(3).tolist(), strict=True)
    return [{"ra_deg": ra, "dec_deg": dec} for ra, dec in pairs]


def ragged_mask(size: int) -> np.ndarray:
    """Return a sharp, wavy outline that touches the patch's edges, with three holes."""
    y, x = (np.indices((size, size)) - (size - 1) / 2) / (size / 2)
    angle = np.arctan2(y, x)
    outline = (
        0.95 + 0.12 * np.sin(3 * angle + 1) + 0.08 * np.sin(7 * angle) + 0.04 * np.sin(19 * angle)
    )
    holes = [np.hypot(y - b, x - a) < 0.05 for a, b in ((0.3, 0.2), (-0.5, 0.1), (0.1, -0.6))]
    return (np.hypot(x, y) < outline) & ~np.any(holes, axis=0)


def run(folder: Path, name: str, config: dict[str, Any], cores: int) -> Path:
    """Save the config, run it as a user would, and return the run's folder."""
    path, out = folder / f"{name}.yaml", folder / name
    path.write_text(yaml.safe_dump(config))
    command = [
        sys.executable,
        "-m",
        "lensing_core",
        "run",
        path,
        f"--out={out}",
        f"--cores={cores}",
    ]
    with (folder / f"{name}.log").open("w") as log:
        subprocess.run(list(map(str, command)), check=True, stdout=log, stderr=log)
    return out


def config_of(case: Case, sky: Path) -> dict[str, Any]:
    return {
        "grid": {"shape": [case.size, case.size], "pixel_arcmin": case.pixel_arcmin},
        "fields": case.fields,
        "theory": {"r": 0},
        "instrument": INSTRUMENT | {"pixel_window": False, "ell_max": 9000 / case.pixel_arcmin},
        "mask": case.mask,
        "data": {
            "file": str(sky / "healpix.fits"),
            "patches": centres(case.size * case.pixel_arcmin / 60, case.patches),
        },
        "r_grid": list(case.r_grid),
        "r_posterior": {"simulations": case.simulations},
        "workflow": {"job_seconds": 120},
    }


HEADER = (
    "| Case | Patches | True r | Mean estimate | Bias / error | Combined | Scatter | Quoted σ "
    "| Scatter / σ | Within 1σ | Not converged |\n" + "|---" * 11 + "|"
)


def row(name: str, true_r: float, out: Path) -> str:
    """The error of the mean has the scatter's part, and that of the shared simulations."""
    summary = json.loads((out / "r_posterior/summary.json").read_text())
    estimates, sigmas = np.array([[p["estimate"], p["sigma"]] for p in summary["patches"]]).T
    mean, scatter = estimates.mean(), estimates.std(ddof=1)
    error = np.hypot(scatter / np.sqrt(len(estimates)), summary["monte_carlo_error"])
    cells = [
        name,
        len(estimates),
        f"{true_r:g}",
        f"{mean:.4f} ± {error:.4f}",
        f"{(mean - true_r) / error:+.1f}",
        f"{summary['estimate']:.4f} ± {summary['sigma']:.4f}",
        f"{scatter:.4f}",
        f"{sigmas.mean():.4f}",
        f"{scatter / sigmas.mean():.2f}",
        f"{np.mean(np.abs(estimates - true_r) < sigmas):.0%}",
        len(summary["not_converged"]),
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    print(HEADER)
    for name in arguments.cases:
        case = CASES[name]
        sky = survey(folder, case.r, seed=1 if case.r else 2, threads=arguments.cores)
        np.save(folder / "ragged.npy", ragged_mask(CASES["ragged"].size))
        print(
            row(name, case.r, run(folder, name, config_of(case, sky), arguments.cores)), flush=True
        )


if __name__ == "__main__":
    main()
