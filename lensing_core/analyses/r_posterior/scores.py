"""The scores ∂ ln P/∂r of the data and of simulations, at each r of the grid."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.fits import MAXIMA_PER_CUT_OUT, MAXIMUM, data_needs, shared_options
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.infer.muse import NoDelensing, score_datasets
from lensing_core.model.parameters import R
from lensing_core.solve.result import Maximum
from lensing_core.store.results import Content

SCORES = Rule("scores", "A batch of the scores that make the marginal posterior of r.")


def score_path(patch: Patch, r: float, index: int | None) -> Path:
    """Of simulation `index`, or of the patch's data."""
    name = "data.h5" if index is None else f"{index:05d}.h5"
    return patch.folder / f"r_posterior/r_{r!r}" / name


@dataclass(frozen=True)
class _Score:
    """The score at r; then that at a raised true r, or NaN. `start` is a maximum to start from."""

    r: float
    index: int | None
    start: Path | None

    def __call__(self, worker: Worker) -> Content:
        r, config, solver = self.r, worker.config, worker.solver_at({R: self.r})
        model, options = solver.model, shared_options(config, "lbfgs")
        if self.index is None:
            datasets = [worker.dataset()[0]]
        else:
            datasets = score_datasets(model, config.seed, self.index, r - config.theory.r)
        start = store.read(worker.folder / self.start, names=["phi"])["phi"] if self.start else None
        target = worker.folder / score_path(worker.patch, r, self.index)
        fits: list[Maximum] = []
        for n, data in enumerate(datasets):
            fits.append(solver.maximize(target.with_suffix(f".{n}"), data, options, start=start))
            start = fits[0].phi
        plain = worker.keep("no delensing", r, lambda: NoDelensing(model, worker.threads))
        scores = {
            "delensed": [fit.r_score for fit in fits],
            "no_delensing": [plain.score(data) for data in datasets],
        }
        arrays = {name: [v[0], np.mean(v[1:] or np.nan)] for name, v in scores.items()}
        converged, seconds = all(fit.converged for fit in fits), sum(fit.seconds for fit in fits)
        return Content("score", arrays, {"converged": converged, "seconds": seconds, "r": r})


def plan(planner: Planner) -> list[Path]:
    """Add the task of each score, and return their paths."""
    config, section = planner.config, planner.config.r_posterior
    assert section
    options, paths = shared_options(config, "lbfgs"), []
    for patch in planner.patches:
        simulations = range(section.simulations if patch in planner.leaders else 0)
        for r in config.r_grid:
            for index in (None, *simulations):
                # Among many patches the data's fits are most of the work, and a start halves it.
                warm = index is None and len(planner.patches) > 1
                start = patch.folder / MAXIMUM if warm else None
                maxima = 1.0 if index is None else 2.0 + MAXIMA_PER_CUT_OUT * patch.is_cut_out
                path = planner.add(
                    SCORES,
                    score_path(patch, r, index),
                    _Score(r, index, start),
                    depends=[patch.keys.draws(r, [index]), options],
                    needs=[*data_needs(patch, index), *filter(None, [start])],
                    effort=Effort(maxima),
                    patch=patch,
                    batch=Batch("data" if warm else "scores"),
                )
                paths.append(path)
    return paths
