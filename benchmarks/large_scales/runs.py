"""Many skies through one run of the large scales, each by the data's path."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from astropy.io import fits

from lensing_core import store
from lensing_core.analyses import analyses_for
from lensing_core.analyses.large_scales.summary import SUMMARY
from lensing_core.campaign.run import Run, checked_runs
from lensing_core.campaign.tasks import Task
from lensing_core.config.loading import load_config
from lensing_core.infer.large_scales.scores import TOGETHER
from lensing_core.sky.grid import Array


def write_config(path: Path, settings: dict[str, Any]) -> Path:
    path.write_text(yaml.safe_dump(json.loads(json.dumps(settings, default=str)), sort_keys=False))
    return path


def write_pixels(path: Path, nside: int, pixels: Array, maps: Array, order: str = "RING") -> None:
    """Save Q and U, with any I before them, in µK at some HEALPix `pixels`."""
    names = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")[-len(maps) :]
    columns = [fits.Column(n, "D", "uK_CMB", array=v) for n, v in zip(names, maps, strict=True)]
    table = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "J", array=pixels), *columns])
    table.header.update(PIXTYPE="HEALPIX", ORDERING=order, NSIDE=nside, COORDSYS="C")
    table.header.update(INDXSCHM="EXPLICIT", OBJECT="PARTIAL", POLCCONV="COSMO")
    path.parent.mkdir(parents=True, exist_ok=True)
    table.writeto(path, overwrite=True)


def _made(config: Path, out: Path, changes: Sequence[str], paths: Sequence[Path]) -> Run:
    """Make the results at these `paths` and all that they need, in this process."""
    run = checked_runs(load_config(config, changes), out, analyses_for, on_cluster=False)[""]
    needed, waiting = set(), list(paths)
    while waiting:
        if (path := waiting.pop()) not in needed:
            needed.add(path)
            waiting += run.tasks[path].needs
    for task in sorted((t for t in run.tasks.values() if t.path in needed), key=_turn):
        if cause := run.perform(task.path):
            raise RuntimeError(f"{task.path}: {cause}")
    return run


def _turn(task: Task) -> int:
    """The tiles' fits come before the solves, so that each set of inputs is read once."""
    return int("round_" in str(task.path) or task.rule.name == "steps")


def second_stage(config: Path, out: Path, *changes: str) -> dict[str, Any]:
    """Return `large_scales/summary.json`, which is made without the rest of the run."""
    return _made(config, out, changes, [SUMMARY]).summary(SUMMARY)


def estimates_of(config: Path, out: Path, patterns: dict[str, str], count: int) -> Array:
    """Return `[sky, parameter]` for `count` other skies, with the calibration of the run in `out`.

    That run has one step and no priors. `patterns` give the skies' files for each channel by name.
    They are measured as mocks, in a copy of the run.
    """
    first = store.read_json(out / "large_scales/step_0.json")
    copy = out.with_name(f"{out.name}-mocks")
    if not copy.exists():
        shutil.copytree(out, copy)
    changes = [
        f"{f'channels.{name}.' * bool(name)}simulations.files={pattern}"
        for name, pattern in patterns.items()
    ]
    paths = [Path(f"large_scales/round_0/{k:05d}.h5") for k in range(0, count, TOGETHER)]
    run = _made(config, copy, [*changes, f"large_scales.simulations={count}"], paths)
    if not all(run.read(path)["converged"].all() for path in paths):
        print("Some of the fits or solves did not converge.")
    scores = [run.read(path)["scores"] for path in paths]
    excess = np.concatenate(scores) - store.read(out / "large_scales/round_0/data.h5")["scores"]
    return first["estimate"] + np.linalg.solve(np.mean(first["responses"][0], axis=0), excess.T).T
