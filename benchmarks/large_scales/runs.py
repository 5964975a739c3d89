"""Runs of the large scales alone, in this process."""

import json
from pathlib import Path
from typing import Any

import yaml
from astropy.io import fits

from lensing_core.analyses import analyses_for
from lensing_core.analyses.large_scales.summary import SUMMARY
from lensing_core.campaign.run import checked_runs
from lensing_core.config.loading import load_config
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


def second_stage(config: Path, out: Path, *changes: str) -> dict[str, Any]:
    """Return `large_scales/summary.json`, which is made without the rest of the run."""
    run = checked_runs(load_config(config, changes), out, analyses_for, on_cluster=False)[""]
    needed, waiting = set(), [SUMMARY]
    while waiting:
        if (path := waiting.pop()) not in needed:
            needed.add(path)
            waiting += run.tasks[path].needs
    for task in (task for task in run.tasks.values() if task.path in needed):
        if cause := run.perform(task.path):
            raise RuntimeError(f"{task.path}: {cause}")
    return run.summary(SUMMARY)


def mocks_of(config: Path, out: Path, patterns: dict[str, Any], *changes: str) -> dict[str, Any]:
    """As `second_stage`, with these `patterns` as the mocks of each channel, by name."""
    mocks = [f"{f'channels.{n}.' * bool(n)}mocks={json.dumps(p)}" for n, p in patterns.items()]
    return second_stage(config, out, *mocks, *changes)
