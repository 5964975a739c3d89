"""Estimates on masked cut-outs, as JSON: `python -m benchmarks.common.estimates '"CASE"'`.

Other benchmarks run this on the release too, so it keeps to what both have.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from benchmarks.common.timing import delens, foreseen_seconds
from lensing_core import Grid, Instrument, Model, simulate
from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config

INSTRUMENT: dict[str, Any] = {
    "noise_uk_arcmin": 1,
    "ell_knee": 100,
    "beam_fwhm_arcmin": 3,
    "ell_max": 3000,
}
R = 0.01
HOLES_PER_SQUARE_DEGREE = 0.15  # as in the paper
WHOLE_RUNS: dict[str, Any] = {
    "128² QU": (128, "QU"),
    "256² QU": (256, "QU"),
    "512² QU": (512, "QU"),
    "256² TQU": (256, "TQU"),
}
SAMPLED = ", sampled"
MANY_SKIES: dict[str, Any] = {
    "40 skies of 128² QU": (128, "QU"),
    "40 skies of 64² TQU": (64, "TQU"),
    "40 periodic skies of 128² QU": (128, "QU", False),
    "40 periodic skies of 64² TQU": (64, "TQU", False),
}
BANDS = {"phi": [30, 300, 600, 1200], "EE": [30, 700, 1400, 3000]}


def write_cut_outs(
    folder: Path, size: int, fields: str, count: int, is_cut: bool = True, **parameters: Any
) -> Path:
    """Save masked cut-outs of wider skies, or whole periodic ones. Return their config's path."""
    wide = Model(Grid((size + 64 * is_cut,) * 2, 3), fields, Instrument(**INSTRUMENT), r=R)
    for index in range(count):
        np.save(folder / f"{index}.npy", simulate(wide, seed=7, index=index).data[:, :size, :size])
    config = {
        "grid": {"shape": [size, size], "pixel_arcmin": 3},
        "fields": fields,
        "theory": {"r": R},
        "instrument": INSTRUMENT,
        "mask": {"border_deg": 0.5, "holes": round(HOLES_PER_SQUARE_DEGREE * (size / 20) ** 2)},
        "data": {"file": [f"{index}.npy" for index in range(count)], "periodic": not is_cut},
        "parameters": parameters,
    }
    if not is_cut:
        del config["mask"]
    (folder / "run.yaml").write_text(yaml.safe_dump(config))
    return folder / "run.yaml"


def whole_run(folder: Path, size: int, fields: str) -> dict[str, Any]:
    """Time `delens run` for r, once its kernels are compiled and its transforms planned."""
    config = write_cut_outs(folder, size, fields, 1, fit=["r"], simulations=40)
    delens(
        "maximize", config, folder / "0.npy", f"--out={folder}/m.h5", "--set=maximizer.iterations=2"
    )
    forecast = delens("run", config, f"--out={folder}/run", "--dry-run")[1]
    seconds = delens("run", config, f"--out={folder}/run", "--cores=1")[0]
    summary = json.loads((folder / "run/parameters/summary.json").read_text())
    return {
        "seconds": seconds,
        "forecast": foreseen_seconds(forecast),
        "rounds": len(summary["steps"]),
        "r": summary["estimate"][0],
        "sigma": summary["sigma"][0],
    }


def sampled_run(folder: Path, size: int, fields: str) -> dict[str, Any]:
    """Estimate a `whole_run` of two rounds from one task of each kind, without any start-up.

    Such a run fits the main data once. It scores them twice, and 50 simulations: 14 with probes.
    """
    config = load_config(write_cut_outs(folder, size, fields, 1, fit=["r"], simulations=40))
    run = Run(config, folder / "run", analyses_for)

    def seconds(name: str) -> float:
        began = time.process_time()
        if cause := run.perform(Path(name)):
            raise SystemExit(cause)
        return time.process_time() - began

    seconds("spectra.h5"), seconds("data.h5")
    main = seconds("maximum.h5")  # which also plans the transforms
    probed, plain = (seconds(f"parameters/round_0/{index:05d}.h5") for index in (0, 9))
    return {"seconds": main + 14 * probed + 38 * plain, "parts": [main, probed, plain]}


def many_skies(folder: Path, size: int, fields: str, is_cut: bool = True) -> dict[str, Any]:
    """Return the summary of r and bands: one step from the truth, for each of 40 skies."""
    settings = {"fit": ["r"], "bands": BANDS, "simulations": 120, "iterations": 1}
    config = load_config(write_cut_outs(folder, size, fields, 40, is_cut, **settings))
    run = Run(config, folder / "run", analyses_for)
    for path in run.tasks:
        if path.name not in ("maximum.h5", "template.h5") and (cause := run.perform(path)):
            raise SystemExit(cause)
    return run.summary(Path("parameters/summary.json"))


if __name__ == "__main__":
    case = json.loads(sys.argv[1])
    work, cases = (whole_run, WHOLE_RUNS) if case in WHOLE_RUNS else (many_skies, MANY_SKIES)
    if case.endswith(SAMPLED):
        work, cases, case = sampled_run, WHOLE_RUNS, case.removesuffix(SAMPLED)
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(work(Path(scratch), *cases[case])))
