"""From the scores of every patch and simulation to `r_posterior/summary.json`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.analyses.r_posterior.scores import score_path
from lensing_core.campaign.collect import dask_client, map_files
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.errors import NumericalError
from lensing_core.infer.muse import RPosterior, ScoreTable, combine
from lensing_core.report.caveats import caveats_on_r
from lensing_core.sky.grid import Array
from lensing_core.store.results import Content

SUMMARY = Path("r_posterior/summary.json")
OF_EACH_PATCH = ("estimate", "sigma", "monte_carlo_error", "position", "upper_limit")


def _read_score(path: Path) -> tuple[dict[str, Array], bool]:
    record = store.read(path, ["score"])
    return record.arrays, record.attributes["converged"]


@dataclass(frozen=True, eq=False)
class Scores:
    """Every score of a run, by the path of its file. A kind is "delensed" or "no_delensing"."""

    config: Config
    patches: Sequence[Patch]
    by_path: dict[Path, tuple[dict[str, Array], bool]]

    @classmethod
    def read(cls, config: Config, patches: Sequence[Patch], folder: Path) -> "Scores":
        assert config.r_posterior
        paths = [
            score_path(patch, r, index)
            for patch in patches
            for index in (None, *range(config.r_posterior.simulations))
            for r in config.r_grid
            if index is None or patch.leader == patch.number
        ]
        with dask_client(config.workflow) as client:
            rows = map_files(client, _read_score, [folder / path for path in paths])
        return cls(config, patches, dict(zip(paths, rows, strict=True)))

    def _across_the_grid(self, kind: str, patch: Patch, index: int | None) -> Array:
        """`[r, at r or raised]`."""
        paths = (score_path(patch, r, index) for r in self.config.r_grid)
        return np.array([self.by_path[path][0][kind] for path in paths])

    def table(self, kind: str, leader: Patch) -> ScoreTable:
        assert self.config.r_posterior
        indices = range(self.config.r_posterior.simulations)
        scores = np.array([self._across_the_grid(kind, leader, k) for k in indices])
        has_mocks = self.config.simulations and self.config.simulations.files
        at_r, raised = scores.T
        least_r = self.config.theory.r if has_mocks else 0.0
        return ScoreTable(np.array(self.config.r_grid), at_r, raised, least_r)

    def of_patches(self, kind: str) -> list[tuple[ScoreTable, Array]]:
        """Return each patch's table of simulations, and the scores of its data."""
        tables = {p.number: self.table(kind, p) for p in self.patches if p.leader == p.number}
        return [
            (tables[p.leader], self._across_the_grid(kind, p, None)[:, 0]) for p in self.patches
        ]


def _entries(grid: Array, posterior: RPosterior) -> dict[str, Any]:
    found = asdict(posterior)
    curve = {name: found.pop(name) for name in ("r", "log_posterior")}
    on_grid = np.interp(grid, curve["r"], curve["log_posterior"])
    return found | {"r": grid, "log_posterior": on_grid, "curve": curve}


def _posterior(scores: Scores, kind: str) -> dict[str, Any]:
    grid, pairs = np.array(scores.config.r_grid), scores.of_patches(kind)
    posteriors = [table.posterior(data) for table, data in pairs]
    each = [
        {name: getattr(posterior, name) for name in OF_EACH_PATCH}
        | {"centre_deg": patch.place.get("centre"), "simulations_of": patch.leader}
        for patch, posterior in zip(scores.patches, posteriors, strict=True)
    ]
    if len(pairs) == 1:
        return _entries(grid, posteriors[0]) | {"patches": each}
    together = combine(pairs)
    return _entries(grid, together.posterior) | {
        "statistical_sigma": together.statistical_sigma,
        "agreement_p_value": together.p_value,
        "patches": [own | {"pull": pull} for own, pull in zip(each, together.pulls, strict=True)],
    }


def summarize(patches: Sequence[Patch], worker: Worker) -> Content:
    config = worker.config
    assert config.r_posterior
    scores = Scores.read(config, patches, worker.folder)
    content = _posterior(scores, "delensed")
    content["simulations"] = config.r_posterior.simulations
    content["not_converged"] = [str(path) for path, (_, done) in scores.by_path.items() if not done]
    content["caveats"] = caveats_on_r(config)
    try:
        content["no_delensing"] = _posterior(scores, "no_delensing")
    except NumericalError:  # only the comparison is lost
        content["no_delensing"] = None
    return Content.summary(content)


def describe_r(found: dict[str, Any]) -> str:
    """Return the estimate of a summary in words."""
    text = f"r = {found['estimate']:.3g} ± {found['sigma']:.2g}"
    included = ", included" if "statistical_sigma" in found else ""
    text += f" (Monte Carlo error {found['monte_carlo_error']:.1g}{included})"
    text += "" if found["position"] == "on" else f", extrapolated {found['position']} the grid"
    return text + (f"; r < {found['upper_limit']:.2g} at 95%" if found["upper_limit"] else "")
