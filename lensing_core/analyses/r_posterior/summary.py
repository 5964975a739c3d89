"""From the scores of every patch and simulation to `r_posterior/summary.json`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.analyses import scores
from lensing_core.analyses.r_posterior.points import NO_DELENSING, folder_at
from lensing_core.campaign.findings import Answer
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.errors import NumericalError
from lensing_core.infer.estimator.grid import GridEstimate, RPosterior
from lensing_core.infer.estimator.scores import Group
from lensing_core.report.caveats import caveats_on_r
from lensing_core.report.held import held_in_words
from lensing_core.report.numbers import with_error
from lensing_core.report.pivot import definition_of_r, pivot_in_words
from lensing_core.sky.grid import Array
from lensing_core.store.results import Content

SUMMARY = Path("r_posterior/summary.json")
OF_EACH_PATCH = ("estimate", "sigma", "monte_carlo_error", "position", "upper_limit")


def read_groups(
    config: Config, patches: Sequence[Patch], folder: Path, prefix: str = ""
) -> tuple[list[list[Group]], list[str]]:
    """Return the scores at each r of the grid, and the files of fits that did not converge."""
    assert config.r_posterior
    count, groups, not_converged = config.r_posterior.simulations, [], []
    for r in config.r_grid:
        measured, left = scores.gather(folder, patches, folder_at(r), count, prefix)
        groups.append(measured)
        not_converged += left
    return groups, not_converged


def _entries(grid: Array, posterior: RPosterior) -> dict[str, Any]:
    found = asdict(posterior)
    curve = {name: found.pop(name) for name in ("r", "log_posterior")}
    on_grid = np.interp(grid, curve["r"], curve["log_posterior"])
    return found | {"r": grid, "log_posterior": on_grid, "curve": curve}


def _posterior(
    config: Config, patches: Sequence[Patch], groups: list[list[Group]]
) -> dict[str, Any]:
    grid = np.array(config.r_grid)
    found = GridEstimate(grid, groups, least_r=config.theory.r if config.has_mocks else 0.0)
    if config.is_tiled:
        return _entries(grid, found.posterior) | {"patches": []}
    each = [
        {name: getattr(posterior, name) for name in OF_EACH_PATCH}
        | {"centre_deg": patch.place.get("centre"), "simulations_of": patch.leader}
        for patch, posterior in zip(patches, found.patches, strict=True)
    ]
    if not (agreement := found.agreement):
        return _entries(grid, found.posterior) | {"patches": each}
    return _entries(grid, found.posterior) | {
        "statistical_sigma": agreement.statistical_sigma,
        "agreement_p_value": agreement.p_value,
        "patches": [
            patch | {"pull": pull} for patch, pull in zip(each, agreement.pulls, strict=True)
        ],
    }


def summarize(patches: Sequence[Patch], worker: Worker) -> Content:
    config = worker.config
    assert config.r_posterior
    groups, not_converged = read_groups(config, patches, worker.folder)
    content = _posterior(config, patches, groups) | {
        "simulations": config.r_posterior.simulations,
        "not_converged": not_converged,
        "caveats": caveats_on_r(config),
        "no_delensing": None,
    }
    content |= scores.footprint_of(patches) | definition_of_r(config)
    with suppress(NumericalError):  # only the comparison is lost
        plain = read_groups(config, patches, worker.folder, NO_DELENSING)[0]
        content["no_delensing"] = _posterior(config, patches, plain)
    return Content.summary(content)


def answer_on_r(found: dict[str, Any], config: Config) -> Answer:
    """Return the estimate of a summary in words."""
    included = ", included" if "statistical_sigma" in found else ""
    note = f"{pivot_in_words(config)}; "
    if found["monte_carlo_error"] is not None:
        note += f"Monte Carlo error {found['monte_carlo_error']:.1g}{included}; "
    where = found["position"]
    note += "from the grid" if where == "on" else f"extrapolated {where} the grid"
    note += f"; r < {found['upper_limit']:.2g} at 95%" if found["upper_limit"] else ""
    note += f"; {held_in_words(config, found)}"
    return Answer(f"r = {with_error(found['estimate'], found['sigma'])}", note)
