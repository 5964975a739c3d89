"""The errors of the bands of φφ, by MUSE and by the quadratic estimator, on the same maps.

    python -m benchmarks.bias.quadratic_bands

Each method's statistics get their scatter and their response to the true bands from the same
simulations. So the quadratic estimator has no N⁰ or N¹ bias here, and no loss from normalization.
"""

import argparse

import numpy as np

from benchmarks.common.full_sky import INSTRUMENT
from lensing_core import Grid, Instrument, Model
from lensing_core.infer.estimator.newton import newton_step
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.muse.scores import Scorer, fitter
from lensing_core.infer.muse.simulations import Simulated, simulated
from lensing_core.infer.quadratic import QuadraticEstimator
from lensing_core.model.data import Data
from lensing_core.sky.bands import Bands
from lensing_core.sky.grid import Array
from lensing_core.solve.profile import Profile

EDGES = [30, 150, 300, 500, 800, 1200]
RESPONSES = 10
SEED = 1


def quadratic_powers(estimator: QuadraticEstimator, data: Data) -> Array:
    """Each mode has its optimal weight, C / (C + N⁰)²."""
    variance, gain = estimator.setup.covariances.phi, estimator.responses.sum(axis=0)
    modes = estimator.unnormalized(data).sum(axis=0) * np.sqrt(variance) / (1 + variance * gain)
    return Bands(estimator.grid, np.array(EDGES)).mode_power(modes, modes)


def quadratic_group(model: Model, request: Request) -> Group:
    estimator = QuadraticEstimator(model.setup)

    def powers(truth: Model, index: int) -> Array:
        return quadratic_powers(estimator, simulated(truth.setup, SEED, index))

    scores = np.array([powers(model, k) for k in range(request.simulations)])
    responses = np.zeros((RESPONSES, len(EDGES) - 1, len(EDGES) - 1))
    for k, j in np.ndindex(responses.shape[:2]):
        step = request.parameters[j].step * (-1) ** k
        moved = model.at({request.parameters[j]: 1 + step})
        responses[k, :, j] = (powers(moved, k) - scores[k]) / step
    found = [Measurement(row) for row in scores]
    return Group(found[:1], found, given_responses=responses)


def muse_group(model: Model, request: Request) -> Group:
    scorer = Scorer(
        model.setup, request.parameters, fitter(Profile(model.setup), request.parameters)
    )
    found = [
        scorer.of_simulation(Simulated(model.setup, SEED, k), k < RESPONSES)
        for k in range(request.simulations)
    ]
    return Group(found[:1], found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--simulations", type=int, default=150)
    arguments = parser.parse_args()
    instrument = Instrument(**INSTRUMENT)  # type: ignore[arg-type]
    model = Model(Grid((arguments.size, arguments.size), 3), "QU", instrument)
    request = Request.of([], {"phi": EDGES}, {}, arguments.simulations)
    muse, quadratic = (
        newton_step(request, request.values_of(model.setup), [group(model, request)]).sigma
        for group in (muse_group, quadratic_group)
    )
    print("| L | σ, MUSE | σ, quadratic | Ratio |\n|---|---|---|---|")
    for low, high, ours, theirs in zip(EDGES, EDGES[1:], muse, quadratic, strict=False):
        print(f"| {low}–{high} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.2f} |")


if __name__ == "__main__":
    main()
