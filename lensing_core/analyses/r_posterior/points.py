"""The scores ∂ ln P/∂r of the data and of simulations, at each point of the grid."""

from functools import partial
from pathlib import Path

from lensing_core.analyses import scores
from lensing_core.analyses.fits import data_needs, shared_options
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.infer.muse.scores import NoDelensing
from lensing_core.infer.muse.simulations import Simulated
from lensing_core.model.parameters.catalogue import R
from lensing_core.store.results import Content

SCORES = Rule("scores", "A batch of the scores that make the marginal posterior of r.")
NO_DELENSING = "no_delensing/"  # the group of a file that holds those scores


def folder_at(r: float) -> str:
    return f"r_posterior/r_{r!r}"


def _responds(index: int | None) -> bool:
    return index is not None and index % 2 == 0


def _measure(r: float, index: int | None, worker: Worker) -> Content:
    config, solver = worker.config, worker.solver_at({R: r})
    scorers = (
        scores.scorer_for(worker, solver, [R], scores.path_of(worker.patch, folder_at(r), index)),
        worker.keep(
            "no delensing", r, lambda: NoDelensing(solver.profile.setup, [R], worker.threads)
        ),
    )
    if index is None:
        delensed, plain = (scorer.of_data(worker.data()[0]) for scorer in scorers)
    else:
        cache, responds = scores.sky_cache_for(worker), _responds(index)
        sky = Simulated(solver.profile.setup, config.seed, index, cache, responds, config.theory.r)
        delensed, plain = (scorer.of_simulation(sky, responds) for scorer in scorers)
    content = scores.content_of(delensed, config)
    content.arrays.update(scores.arrays_of(plain, NO_DELENSING))
    content.attributes["r"] = r
    return content


def plan(planner: Planner) -> list[Path]:
    """Add the task of each score, and return their paths."""
    config, section = planner.config, planner.config.r_posterior
    assert section
    options, paths = shared_options(config, "lbfgs"), []
    for patch in planner.patches:
        for r in config.r_grid:
            for _, index in scores.datasets([patch], section.simulations):
                fits = 1 + scores.FITS_FOR_A_RESPONSE * _responds(index)
                is_new = index is not None and r == config.r_grid[0]
                maps = 1.25 * is_new * len(config.fields)
                path = planner.add(
                    SCORES,
                    scores.path_of(patch, folder_at(r), index),
                    partial(_measure, r, index),
                    depends=[patch.keys.draws(r, [index]), options, scores.kind_of_fit(config)],
                    needs=data_needs(patch, index),
                    effort=Effort(fits=fits, filters=fits, skies=1.5 * is_new, maps=maps),
                    patch=patch,
                    batch=Batch("scores"),
                )
                paths.append(path)
    return paths
