"""Bias and scatter of the estimate of r, on simulations that its score table has never seen.

delens run r-posterior --out DIR
python -m benchmarks.r_coverage DIR
"""

import argparse
from pathlib import Path

import numpy as np

from lensing_core import maximize, simulate
from lensing_core.analyses import analyses_for
from lensing_core.analyses.r_posterior.summary import Scores
from lensing_core.campaign.run import Run, recall
from lensing_core.infer.muse import NoDelensing
from lensing_core.model.parameters import R
from lensing_core.readers.problem import Problem


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--simulations", type=int, default=100)
    parser.add_argument("--r", type=float, nargs="+", default=[0.01, 0.05])
    arguments = parser.parse_args()
    config = recall(arguments.folder)
    problem, count = Problem(config), arguments.simulations
    patches = Run(config, arguments.folder, analyses_for).patches
    scores = Scores.read(config, patches, arguments.folder)
    tables = {kind: scores.table(kind, patches[0]) for kind in ("delensed", "no_delensing")}
    models = [problem.model.at({R: r}) for r in config.r_grid]
    plain = [NoDelensing(model) for model in models]
    print(
        "| True r | Estimator | Mean | Bias / σ | Scatter | Quoted σ | Ratio | Monte Carlo error |"
    )
    print("|---" * 8 + "|")
    for true_r in arguments.r:
        found: dict[str, list[list[float]]] = {kind: [] for kind in tables}
        first = round(1e6 * true_r)  # other skies at each r
        for index in range(first, first + count):
            data, phi, delensed = (
                simulate(problem.model.at({R: true_r}), seed=config.seed, index=index).data,
                None,
                [],
            )
            for model in models:
                fit = maximize(model, data, start=phi)
                assert fit.converged
                phi = fit.phi
                delensed.append(fit.r_score)
            for kind, values in (
                ("delensed", delensed),
                ("no_delensing", [p.score(data) for p in plain]),
            ):
                posterior = tables[kind].posterior(np.array(values))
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
