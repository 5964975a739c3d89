"""`r_grid`: the paper's slice through the joint posterior, maximized over f and φ at each r."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.analyses.fits import Fit
from lensing_core.campaign.collect import attributes_of, dask_client, map_files
from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.solver import as_joint
from lensing_core.campaign.tasks import Batch, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.report.pivot import definition_of_r, pivot_in_words
from lensing_core.store.results import Content

R_GRID = Rule("r_grid", "Maxima of the main data at a batch of values of r.")
SUMMARY = Path("r_slice/summary.json")
SUMMED = ("chi2", "chi2_data", "chi2_f", "chi2_phi", "logdet")


def _summary(points: list[Path], worker: Worker) -> Content:
    """Disjoint patches are independent, so their terms add."""
    grid = np.array(worker.config.r_grid)
    with dask_client(worker.config.workflow) as client:
        fits = map_files(client, attributes_of, [worker.folder / path for path in points])

    def by_patch(name: str) -> Any:
        return np.reshape([fit[name] for fit in fits], (-1, len(grid)))

    table = {name: by_patch(name).sum(axis=0) for name in SUMMED}
    total = table["chi2"] + table["logdet"]
    return Content.summary(
        {
            "r": grid,
            **table,
            "converged": by_patch("converged").all(axis=0),
            "total": total,
            "singular": np.isneginf(total),
            "best_r": grid[total.argmin()],
            **definition_of_r(worker.config),
        }
    )


class SliceInR(Analysis):
    def is_wanted(self, config: Config) -> bool:
        """Where the grid serves the posterior of several patches, their slices are not worth it."""
        return not (config.has_several_patches and config.r_posterior)

    def plan(self, planner: Planner) -> None:
        points = []
        for patch in planner.patches:
            for r in planner.config.r_grid:
                fit = Fit(
                    patch.folder / f"r_slice/r_{r!r}.h5", r, as_joint(planner.config.maximizer)
                )
                points.append(fit.plan(planner, patch, R_GRID, Batch("slice")))
        planner.collect(SUMMARY, partial(_summary, points), points)
        planner.label(SUMMARY, definition_of_r(planner.config))

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = run.summary(SUMMARY)
        left = [
            f"{r:g}" for r, done in zip(found["r"], found["converged"], strict=True) if not done
        ]
        if left:
            yield Verdict("Slice in r", False, f"Not converged at r = {', '.join(left)}.")
        else:
            yield Verdict("Slice in r", True, f"Converged at all {len(found['r'])} values.")

    def plates(self, run: Run) -> Iterator[Plate]:
        yield slice_plate(run.summary(SUMMARY), run.config)


def slice_plate(summary: dict[str, Any], config: Config) -> Plate:
    from lensing_core.report.drawing import CHI2, legend_above, panels

    figure, ((left, right),) = panels(2)
    r, chi2, logdet, total = (np.array(summary[k], float) for k in ("r", "chi2", "logdet", "total"))
    left.plot(r, total - total[-1], "o-", ms=4, label=r"$-2\ln P$")
    left.plot(r, logdet - logdet[-1], "C2--", label=r"$\ln\det C_f$")
    if any(summary["singular"]):
        left.plot(
            [0], [0.03], "C0v", transform=left.get_xaxis_transform(), label=r"$-\infty$ at $r=0$"
        )
    left.set(xlabel="$r$", ylabel=f"relative to $r$ = {r[-1]:g}")
    legend_above(left)
    right.plot(r, chi2 - chi2[-1], "C1o-", ms=4)
    right.set(xlabel="$r$", ylabel=f"{CHI2} relative to $r$ = {r[-1]:g}")
    caption = (
        f"The joint posterior, maximized over f and φ at each r. It is highest at r = "
        f"{summary['best_r']:g}, {pivot_in_words(config)}. The determinant decides that, so this "
        "is no estimate of r. Expect both curves to be smooth; a kink is a fit that stopped early."
    )
    return Plate("r_slice", "A slice in r", caption, figure)
