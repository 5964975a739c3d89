"""How often each null test fails, on clean skies and with a fault planted in them.

python -m benchmarks.fits.null_tests
"""

import argparse
from collections.abc import Callable

import numpy as np

from benchmarks.common.full_sky import INSTRUMENT
from lensing_core import Grid, Instrument, Model, simulate
from lensing_core.infer.estimator.ranks import null_tests
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.muse.nulls import null_statistics, split_statistics
from lensing_core.infer.muse.scores import fitter
from lensing_core.infer.quadratic import QuadraticEstimator
from lensing_core.model.parameters.catalogue import ANGLE, R
from lensing_core.model.simulation.skies import gaussian_map
from lensing_core.sky import scattered, sphere
from lensing_core.sky.fourier import filtered
from lensing_core.sky.grid import Array
from lensing_core.solve.profile import Profile

Splits = tuple[Array, Array]  # the data, and the half difference of their two splits


def with_curl(model: Model, lensed: Array, rng: np.random.Generator) -> Array:
    """Return the maps moved further, by a curl with the spectrum of φ."""
    grid = model.grid
    curl = gaussian_map(grid, model.phi_variance, rng)
    by_x, by_y = (filtered(grid, curl, 1j * k) for k in grid.derivative_symbols)
    return scattered.sample(grid, lensed, sphere.pixel_centres(grid) + np.stack([by_y, -by_x]))


def observed(model: Model, index: int, fault: str) -> Splits:
    """Return a sky that two splits have seen, each with its own noise."""
    rng, lensed = np.random.default_rng([7, index]), simulate(model, seed=7, index=index).lensed
    if fault == "curl":
        lensed = with_curl(model, lensed, rng)
    if fault == "angle of 2°":
        model = model.at({ANGLE: 2})
    mismatch = 0.1 * (fault == "gains 20% apart")
    first, second = (
        gain * model.signal(lensed) + np.sqrt(2) * model.noise.draw(rng)
        for gain in (1 + mismatch, 1 - mismatch)
    )
    return (first + second) / 2, (first - second) / 2


def statistics_of(model: Model) -> Callable[[Array, Array], Measurement]:
    fit, estimator = fitter(Profile(model.setup), [R]), QuadraticEstimator(model.setup)

    def statistics(data: Array, difference: Array) -> Measurement:
        of_splits = split_statistics(estimator, model.setup.split(difference))
        of_the_fit = null_statistics(model.setup, fit(model.setup.split(data)))
        return Measurement(np.zeros(0), nulls=of_the_fit | of_splits)

    return statistics


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=40)
    arguments = parser.parse_args()
    instrument = Instrument(**INSTRUMENT | {"ell_max": 2000})  # type: ignore[arg-type]
    model = Model(Grid((arguments.size, arguments.size), 4), "TQU", instrument, r=0.01)
    statistics = statistics_of(model)
    simulations = [
        statistics(simulate(model, index=k).data, model.noise.draw(np.random.default_rng(k)))
        for k in range(99)
    ]
    names = list(simulations[0].nulls)
    print("Skies with p ≤ 0.01, and in brackets with p ≤ 0.1:\n")
    print("| Fault | Skies | " + " | ".join(names) + " |\n" + "|---" * (2 + len(names)) + "|")
    for fault, count in {"none": 100, "curl": 10, "angle of 2°": 10, "gains 20% apart": 10}.items():
        skies = [statistics(*observed(model, k, fault)) for k in range(count)]
        tests = null_tests([Group(skies, simulations, range(count))], seed=1)
        each = [np.array(tests[name]["patches"]) for name in names]
        cells = [f"{np.sum(p <= 0.01)} ({np.sum(p <= 0.1)})" for p in each]
        print(f"| {fault} | {count} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
