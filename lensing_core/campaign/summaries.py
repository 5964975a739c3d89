"""The collected results of a run: its ensemble, its slice in r and its posterior of r."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.campaign import layout
from lensing_core.campaign.collect import dask_client, map_files, overlap, reduce_files
from lensing_core.campaign.validation import place, validate
from lensing_core.campaign.work import Worker
from lensing_core.errors import InputError
from lensing_core.estimate.muse import ScoreTable
from lensing_core.files import store
from lensing_core.files.config import Config
from lensing_core.files.results import Content
from lensing_core.sky.bands import Bands
from lensing_core.sky.grid import Array

TERMS = ("chi2", "chi2_data", "chi2_f", "chi2_phi")


def _summary(content: dict[str, Any]) -> Content:
    return Content("summary", {}, content)


def _attributes(path: Path) -> dict[str, Any]:
    return store.read(path, names=()).attributes


def collect_members(client: Any, paths: list[Path]) -> dict[str, Array]:
    sums = reduce_files(client, paths)
    masked = "gradient_at_truth" in sums.totals
    overlaps = map_files(client, overlap, paths, sums) if masked else np.zeros(len(paths))
    return sums.columns() | sums.means() | {"overlaps": np.array(overlaps)}


def ensemble_statistics(worker: Worker) -> Content:
    """Means over all members, and for each estimator over the members that have baselines."""
    section = worker.config.ensemble
    assert section

    def paths(count: int, estimator: str) -> list[Path]:
        return [worker.folder / layout.member(k, estimator) for k in range(count)]

    compared = min(section.baselines, section.size)
    with dask_client(worker.config.workflow, worker.solver.threads) as client:
        arrays = collect_members(client, paths(section.size, "joint"))
        for name in ("joint", *layout.BASELINES) if compared else ():
            sums = reduce_files(client, paths(compared, name))
            arrays |= {f"{name}/{key}": v for key, v in (sums.means() | sums.columns()).items()}
    arrays["ell"] = Bands.covering(worker.problem.grid).ell
    return Content("ensemble", arrays, {"dof": worker.problem.model.dof, "baselines": compared})


def ensemble_summary(worker: Worker) -> Content:
    record = store.read(worker.folder / layout.ENSEMBLE_STATISTICS)
    chi2 = record["chi2"]
    content = validate(chi2, record.attributes["dof"], record["converged"], record["overlaps"])
    content |= {name: record[name] for name in TERMS} | {"seconds": record["seconds"].sum()}
    if worker.config.data.file:
        content["data"] = place(_attributes(worker.folder / layout.MAXIMUM)["chi2"], chi2)
    return _summary(content)


def r_slice(worker: Worker) -> Content:
    grid = np.array(worker.config.r_grid)
    with dask_client(worker.config.workflow) as client:
        paths = [worker.folder / layout.slice_point(r) for r in worker.config.r_grid]
        points = map_files(client, _attributes, paths)
    table = {name: np.array([p[name] for p in points]) for name in (*TERMS, "logdet", "converged")}
    total = table["chi2"] + table["logdet"]
    singular = np.isneginf(total)
    return _summary(
        {"r": grid, **table, "total": total, "singular": singular, "best_r": grid[total.argmin()]}
    )


def _scores(path: Path) -> tuple[dict[str, Array], bool]:
    record = store.read(path, ["score"])
    return record.arrays, record.attributes["converged"]


def collect_scores(config: Config, folder: Path) -> tuple[dict[str, Array], list[str]]:
    """Scores `[data and simulations, r, at r or raised]` by kind, and the unconverged files."""
    assert config.r_posterior
    indices = (None, *range(config.r_posterior.simulations))
    names = [layout.score(r, k) for k in indices for r in config.r_grid]
    with dask_client(config.workflow) as client:
        rows = map_files(client, _scores, [folder / name for name in names])
    shape = (len(indices), len(config.r_grid), 2)
    scores = {kind: np.reshape([row[kind] for row, _ in rows], shape) for kind in rows[0][0]}
    return scores, [str(name) for name, (_, done) in zip(names, rows, strict=True) if not done]


def _posterior(grid: Array, scores: Array) -> dict[str, Any]:
    found = asdict(ScoreTable(grid, *scores[1:].T).posterior(scores[0, :, 0]))
    curve = {name: found.pop(name) for name in ("r", "log_posterior")}
    on_grid = np.interp(grid, curve["r"], curve["log_posterior"])
    return found | {"r": grid, "log_posterior": on_grid, "curve": curve}


def r_posterior(worker: Worker) -> Content:
    grid = np.array(worker.config.r_grid)
    scores, not_converged = collect_scores(worker.config, worker.folder)
    content = _posterior(grid, scores["delensed"])
    content |= {"simulations": len(scores["delensed"]) - 1, "not_converged": not_converged}
    try:
        content["no_delensing"] = _posterior(grid, scores["no_delensing"])
    except InputError:  # only the comparison is lost
        content["no_delensing"] = None
    return _summary(content)
