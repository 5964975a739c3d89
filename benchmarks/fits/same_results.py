"""Does this checkout give the results of an earlier commit, reuse them, and take no longer?

    python -m benchmarks.fits.same_results FOLDER COMMIT [results] [speed]

Run it after a change that should leave all results as they are.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from benchmarks.common.release import CHECKOUT, measure, release_tree
from benchmarks.common.timing import SINGLE_THREADED

PAPER = {"noise_uk_arcmin": 1, "ell_knee": 100, "beam_fwhm_arcmin": 3, "ell_max": 3000}
RUNS: dict[str, dict[str, Any]] = {
    "plain": {
        "grid": {"shape": [64, 64], "pixel_arcmin": 3},
        "instrument": PAPER,
        "also": ["quadratic", "marginal", "other_method"],
        "mean_field": {"quadratic_simulations": 4, "marginal_simulations": 4},
        "ensemble": {"size": 4},
        "r_grid": [0.02, 0.1],
        "r_posterior": {"simulations": 6},
        "parameters": {"fit": ["r", "A_phi", "beam_scale"], "simulations": 12, "iterations": 2},
    },
    "masked TQU": {
        "grid": {"shape": [48, 48], "pixel_arcmin": 4},
        "fields": "TQU",
        "instrument": PAPER | {"beam_fwhm_arcmin": 5, "ell_max": 2500, "ell_x_min": 120},
        "mask": {"border_deg": 0.4, "holes": 2},
        "parameters": {"fit": ["r", "polarization_gain"], "simulations": 8, "iterations": 1},
    },
    "channels with dust": {
        "grid": {"shape": [48, 48], "pixel_arcmin": 8},
        "instrument": {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 10, "ell_max": 1200},
        "mask": {"border_deg": 0.5},
        "channels": {
            "low": {"frequency_ghz": 95, "instrument": {"beam_fwhm_arcmin": 50, "ell_max": 400}},
            "middle": {"frequency_ghz": 150},
            "high": {"frequency_ghz": 220},
        },
        "foregrounds": {"dust": {"amplitude": 28}, "synchrotron": {}},
        "parameters": {"fit": ["r", "A_dust", "beta_dust"], "simulations": 10, "iterations": 2},
    },
}
SMALL_TELESCOPES = {30: (70, 3, 300), 95: (24, 1, 600), 150: (17, 1, 600), 220: (11, 3, 600)}
ONE_CHANNEL = {
    "grid": {"shape": [128, 128], "pixel_arcmin": 3},
    "instrument": PAPER | {"ell_knee": None},
    "mask": {"border_deg": 0.5},
    "parameters": {"fit": ["r"], "simulations": 16, "iterations": 1},
}
FIVE_CHANNELS = ONE_CHANNEL | {
    "channels": {"large": {"frequency_ghz": 150}}
    | {
        f"small{ghz}": {
            "frequency_ghz": ghz,
            "instrument": {"beam_fwhm_arcmin": beam, "noise_uk_arcmin": noise, "ell_max": cut},
        }
        for ghz, (beam, noise, cut) in SMALL_TELESCOPES.items()
    },
    "foregrounds": {"dust": {}, "synchrotron": {}},
}
TURNS, SKIES = 2, 12


def _config(folder: Path, name: str, settings: dict[str, Any]) -> Path:
    path = folder / f"{name}.yaml"
    path.write_text(
        yaml.safe_dump({"fields": "QU", "theory": {"r": 0.05}} | settings, sort_keys=False)
    )
    return path


def _delens(tree: Path, *arguments: object) -> float:
    """Run the command of the package in `tree`, and return the CPU seconds of all its processes."""
    command = [sys.executable, "-P", "-m", "lensing_core", *map(str, arguments)]
    environment = SINGLE_THREADED | {"PYTHONPATH": str(tree)}
    process = subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed.")
    return usage.ru_utime + usage.ru_stime


def _difference(old: Path, new: Path, name: str) -> float:
    """The largest relative rms difference of the arrays in the files of this `name`."""
    differences = [0.0]
    for path in (*old.glob(name), *old.glob(f"patches/*/{name}")):
        with h5py.File(path) as ours, h5py.File(new / path.relative_to(old)) as theirs:
            keys: list[str] = []
            ours.visit(keys.append)
            for key in (k for k in keys if isinstance(ours[k], h5py.Dataset)):
                if not key.startswith("history") and (size := np.linalg.norm(ours[key][()])):
                    differences.append(
                        float(np.linalg.norm(ours[key][()] - theirs[key][()]) / size)
                    )
    return max(differences)


def _shift(old: Path, new: Path) -> float:
    """The largest change of an estimate or of its σ, in σ."""
    before, after = (json.loads((f / "parameters/summary.json").read_text()) for f in (old, new))
    changes = [np.subtract(after[key], before[key]) for key in ("estimate", "sigma")]
    return float(np.max(np.abs(changes) / before["sigma"]))


def _results(folder: Path) -> dict[Path, int]:
    paths = [*folder.rglob("*.h5"), *folder.rglob("summary.json"), *folder.rglob("step_*.json")]
    return {path: path.stat().st_mtime_ns for path in paths}


def results(folder: Path, tree: Path) -> None:
    configs = {name: _config(folder, name, settings) for name, settings in RUNS.items()}
    if not (folder / "example").exists():
        _delens(tree, "example", folder / "example")
    configs["tiles with a tracer"] = folder / "example/survey.yaml"
    print("| Run | Data differ by | Maxima | Estimates, in σ | Results redone |")
    for name, config in configs.items():
        old, new, again = (folder / f"{name}, {which}" for which in ("old", "new", "again"))
        _delens(tree, "run", config, "--out", old, "--cores", 1)
        for path in (new, again):
            shutil.rmtree(path, ignore_errors=True)
        _delens(CHECKOUT, "run", config, "--out", new, "--cores", 1)
        stored = _results(shutil.copytree(old, again))
        _delens(CHECKOUT, "run", config, "--out", again, "--cores", 1)
        redone = len(_results(again).items() - stored.items())
        sizes = [_difference(old, new, "data.h5"), _difference(old, new, "maximum.h5")]
        cells = " | ".join(f"{size:.1g}" for size in (*sizes, _shift(old, new)))
        print(f"| {name} | {cells} | {redone} of {len(stored)} |", flush=True)


def seconds_of_fits(channels: int) -> float:
    """Return the CPU time of a few fits, through the public interface that every commit has."""
    import lensing_core as lc

    def instrument(beam: float, noise: float, cut: float) -> Any:
        return lc.Instrument(noise_uk_arcmin=noise, beam_fwhm_arcmin=beam, ell_max=cut)

    grid, large = lc.Grid((128, 128), 3), instrument(3, 1, 3000)
    options: dict[str, Any] = {"r": 0.05, "mask": lc.make_mask(grid, border_deg=0.5)}
    if channels > 1:
        small = {str(ghz): lc.Channel(instrument(*v), ghz) for ghz, v in SMALL_TELESCOPES.items()}
        large = small | {"large": lc.Channel(large, 150)}
        options["foregrounds"] = lc.Foregrounds(lc.Dust(), lc.Synchrotron())
    model, ends = lc.Model(grid, "QU", large, **options), []
    for data in [lc.simulate(model, index=index).data for index in range(1 + SKIES)]:
        lc.maximize(model, data, mean_field="remove", lensing="interpolation")
        ends.append(time.process_time())
    return ends[-1] - ends[0]  # the first also loads the kernels


def _side_by_side(work: Callable[[Path], float], tree: Path) -> np.ndarray:
    """The seconds of some `work` with this checkout and with a `tree`, summed over all turns."""
    with ThreadPoolExecutor(2) as pool:
        return np.sum([list(pool.map(work, (CHECKOUT, tree))) for _ in range(TURNS)], axis=0)


def _seconds_of_fits(channels: int, package: Path) -> float:
    return measure(package, "fits.same_results", channels)


def _seconds_of_a_run(config: Path, package: Path) -> float:
    shutil.rmtree(out := config.with_name(f"timed-{package.name}"), ignore_errors=True)
    return _delens(package, "run", config, "--out", out, "--cores", 1)


def speed(folder: Path, tree: Path) -> None:
    """The two share one core at the same time, so that a slow spell of it hits both alike."""
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    for package in (CHECKOUT, tree):  # which compiles the kernels
        _seconds_of_a_run(_config(folder, "timed", RUNS["channels with dust"]), package)
    print("| Work | Seconds now | Before | Ratio |")
    for count, settings in ((1, ONE_CHANNEL), (5, FIVE_CHANNELS)):
        works = {
            "fits": partial(_seconds_of_fits, count),
            "whole run": partial(_seconds_of_a_run, _config(folder, "timed", settings)),
        }
        for name, work in works.items():
            now, before = _side_by_side(work, tree) / TURNS
            cells = f"{now:.2f} | {before:.2f} | {now / before:.3f}"
            print(f"| {name}, {count} channels | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("commit")
    parser.add_argument("steps", nargs="*", default=["results", "speed"])
    arguments = parser.parse_args()
    (folder := arguments.folder.absolute()).mkdir(parents=True, exist_ok=True)
    for step in arguments.steps:
        {"results": results, "speed": speed}[step](folder, release_tree(folder, arguments.commit))


if __name__ == "__main__":
    if len(sys.argv) == 2 and sys.argv[1].isdigit():  # as `measure` calls it
        print(seconds_of_fits(int(sys.argv[1])))
    else:
        main()
