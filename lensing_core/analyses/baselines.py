"""The quadratic and the marginal estimate of φ as tasks, for the data or for a simulation."""

import logging
from functools import partial
from pathlib import Path

from lensing_core import store
from lensing_core.analyses.fits import data_needs, measured, shared_options
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.solver import describe
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.sections import MaximizerSection
from lensing_core.infer.marginal import SIMULATIONS_PER_SKEW
from lensing_core.infer.quadratic import MaskCorrection, QuadraticEstimator
from lensing_core.store import results, revisions
from lensing_core.store.results import Content

log = logging.getLogger(__name__)
BASELINES = Rule("baselines", "Quadratic and marginal estimates of φ.")
MEAN_FIELD = Path("quadratic_mean_field.h5")

FILTERS_PER_ESTIMATE = 2  # the cost of one gradient in φ, with its tight filter
MARGINAL_ROUNDS = 5


def _estimator(worker: Worker) -> QuadraticEstimator:
    return worker.keep("quadratic", None, lambda: QuadraticEstimator(worker.setup, worker.threads))


def _mean_field(worker: Worker) -> Content:
    simulations = worker.config.mean_field.quadratic_simulations
    correction = _estimator(worker).mask_correction(simulations, worker.config.seed)
    return Content("mean field", vars(correction), {})


def _quadratic(mean_field: Path, index: int | None, worker: Worker) -> Content:
    (data, truth), estimator = worker.data(index), _estimator(worker)
    correction = MaskCorrection(**store.read(worker.folder / mean_field).arrays)
    estimates = estimator.estimate(data, correction)
    phi = estimates["combined"].filtered
    arrays = {"phi": phi, "mask": worker.setup.window}
    arrays |= results.b_mode_maps(worker.setup, data, phi, estimator.filtered_sky(data))
    for name, estimate in estimates.items():
        arrays |= {f"{name}/phi": estimate.phi, f"{name}/noise": estimate.noise}
    return measured(worker, Content("quadratic", arrays, {}), truth)


def _marginal(path: Path, options: MaximizerSection, index: int | None, worker: Worker) -> Content:
    (data, truth), config = worker.data(index), worker.config
    simulations, target = config.mean_field.marginal_simulations, worker.folder / path
    result = worker.solver_at().maximize_marginal(target, data, options, simulations, index or 0)
    log.info(f"marginal maximum: {describe(result)}")
    return measured(worker, results.of_maximum(worker.setup, data, result, "marginal"), truth)


def plan_quadratic(planner: Planner, patch: Patch, path: Path, index: int | None) -> Path:
    leader = planner.patches[patch.leader]
    simulations = planner.config.mean_field.quadratic_simulations
    mean_field = planner.add(
        BASELINES,
        leader.folder / MEAN_FIELD,
        _mean_field,
        depends=[leader.keys.draws(numbers=range(simulations)), simulations],
        effort=Effort(filters=FILTERS_PER_ESTIMATE * simulations, skies=simulations),
        patch=leader,
    )
    return planner.add(
        BASELINES,
        path,
        partial(_quadratic, mean_field, index),
        depends=[patch.keys.draws(numbers=[index])],
        needs=[*data_needs(patch, index), mean_field],
        effort=Effort(filters=2 * FILTERS_PER_ESTIMATE, maps=8),
        patch=patch,
        batch=Batch("quadratic"),
    )


def plan_marginal(planner: Planner, patch: Patch, path: Path, index: int | None) -> Path:
    options = shared_options(planner.config, "lbfgs")
    simulations = planner.config.mean_field.marginal_simulations
    depends = [patch.keys.draws(numbers=[index, *range(simulations)]), options, simulations]
    if options.precision == "float64":
        depends.append(revisions.MARGINAL_IN_FLOAT64)
    if patch.cost.masked:
        depends += revisions.MARGINAL_UNDER_A_MASK
    maxima = MARGINAL_ROUNDS / 2 + patch.cost.masked * simulations / SIMULATIONS_PER_SKEW
    skies = MARGINAL_ROUNDS * simulations
    return planner.add(
        BASELINES,
        path,
        partial(_marginal, path, options, index),
        depends=depends,
        needs=data_needs(patch, index),
        effort=Effort(maxima, filters=FILTERS_PER_ESTIMATE * skies, skies=skies),
        patch=patch,
        batch=Batch("marginal"),
    )


PLANS = {"quadratic": plan_quadratic, "marginal": plan_marginal}
