"""The null tests of two splits of the data, whose half difference should be the map's noise."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.analyses import scores
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.errors import InputError
from lensing_core.infer.estimator.ranks import null_tests
from lensing_core.infer.estimator.scores import Measurement
from lensing_core.infer.muse.nulls import split_statistics
from lensing_core.infer.quadratic import QuadraticEstimator
from lensing_core.model.flat.observation import prepare
from lensing_core.model.simulation.skies import skies
from lensing_core.model.streams import Stream, generator
from lensing_core.readers.problem import Problem
from lensing_core.sky.grid import Array
from lensing_core.store.results import Content

SPLITS = Rule("splits", "A batch of null statistics of the splits' difference, and of noise.")
FOLDER = "parameters/splits"


def _half_difference(problem: Problem) -> Array:
    assert problem.config.parameters and problem.config.parameters.splits
    first, second = map(problem.channels[""].read_like_the_data, problem.config.parameters.splits)
    return (first - second) / 2


def check(problem: Problem) -> None:
    """Read the splits, if there are any, so that bad ones are refused now."""
    section = problem.config.parameters
    if section and section.splits and not np.nan_to_num(_half_difference(problem)).any():
        raise InputError(f"parameters.splits: {section.splits[0]} and its twin are the same map.")


def _statistics(index: int | None, worker: Worker) -> Content:
    setup, seed = worker.setup, worker.config.seed
    if index is None:
        rng = generator(seed, Stream.SPLITS, 0, worker.patch.number)
        data = setup.data_of([prepare(setup.channels[0], _half_difference(worker.problem), rng)])
    else:
        rng = generator(seed, Stream.SPLITS, 1, index)
        data = skies(setup, rng, index).noise_alone(rng)
    estimator = worker.keep("splits", None, lambda: QuadraticEstimator(setup, worker.threads))
    nulls = split_statistics(estimator, data)
    return scores.content_of(Measurement(np.zeros(0), nulls=nulls), worker.config)


def plan(planner: Planner) -> list[Path]:
    """Add the tasks, if there are splits, and return their paths."""
    section = planner.config.parameters
    if not (section and section.splits):
        return []
    return [
        planner.add(
            SPLITS,
            scores.path_of(patch, FOLDER, index),
            partial(_statistics, index),
            depends=[patch.keys.data, section.splits]
            if index is None
            else [patch.keys.draws(numbers=[index])],
            effort=Effort(filters=2, skies=1),
            patch=patch,
            batch=Batch("splits"),
        )
        for patch, index in scores.datasets(planner.patches, section.simulations)
    ]


def tests(patches: Sequence[Patch], worker: Worker) -> dict[str, Any]:
    """Return the outcome of each test, from the finished tasks."""
    section = worker.config.parameters
    if not (section and section.splits):
        return {}
    measured, _ = scores.gather(worker.folder, patches, FOLDER, section.simulations)
    return null_tests(measured, worker.config.seed)
