"""Bias and scatter of the estimate of r, on simulations that its score table has never seen.

delens run r-posterior --out DIR
python -m benchmarks.bias.r_coverage DIR
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from lensing_core.analyses import analyses_for
from lensing_core.analyses.r_posterior.points import NO_DELENSING
from lensing_core.analyses.r_posterior.summary import read_groups
from lensing_core.campaign.run import Run
from lensing_core.campaign.state import recall
from lensing_core.infer.estimator.grid import GridEstimate
from lensing_core.infer.muse.scores import NoDelensing, Scorer, fitter
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.simulation.draws import draw
from lensing_core.readers.problem import Problem
from lensing_core.solve.profile import Profile


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--simulations", type=int, default=100)
    parser.add_argument("--r", type=float, nargs="+", default=[0.01, 0.05])
    arguments = parser.parse_args()
    config = recall(arguments.folder)
    problem, count = Problem(config), arguments.simulations
    patches = Run(config, arguments.folder, analyses_for).patches
    models = [problem.model.at({R: r}) for r in config.r_grid]
    scorers: dict[str, list[Scorer]] = {
        "delensed": [
            Scorer(model.setup, [R], fitter(Profile(model.setup), [R])) for model in models
        ],
        "no_delensing": [NoDelensing(model.setup, [R]) for model in models],
    }
    tables = {
        kind: read_groups(config, patches, arguments.folder, prefix)[0]
        for kind, prefix in zip(scorers, ("", NO_DELENSING), strict=True)
    }
    print(
        "| True r | Estimator | Mean | Bias / σ | Scatter | Quoted σ | Ratio | Monte Carlo error |"
    )
    print("|---" * 8 + "|")
    for true_r in arguments.r:
        found: dict[str, list[list[float]]] = {kind: [] for kind in tables}
        first = round(1e6 * true_r)  # other skies at each r
        for index in range(first, first + count):
            data = draw(problem.setup.at({R: true_r}), config.seed, index)[0]
            for kind, table in tables.items():
                fits = [scorer.of_data(data) for scorer in scorers[kind]]
                assert all(fit.converged for fit in fits)
                pairs = zip(table, fits, strict=True)
                groups = [[replace(own[0], data=[fit])] for own, fit in pairs]
                posterior = GridEstimate(np.array(config.r_grid), groups).posterior
                found[kind].append(
                    [posterior.estimate, posterior.sigma, posterior.monte_carlo_error]
                )
        for kind, rows in found.items():
            (mean, sigma, error), scatter = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1)[0]
            print(
                f"| {true_r} | {kind} | {mean:.4f} ± {scatter / count**0.5:.4f} | "
                f"{(mean - true_r) / sigma:+.2f} | {scatter:.4f} | {sigma:.4f} | "
                f"{scatter / sigma:.2f} | {error:.4f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
