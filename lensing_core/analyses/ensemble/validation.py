"""Is the model right, and does the maximizer reach the maximum?

χ² at the joint maximum has no exact distribution: fitting the mean field of a mask lowers it. So
the verdict rests on three other tests, which stay right however large the ensemble is.

- At a periodic simulation's true φ, χ² minimized over f is exactly χ² distributed.
- A few members are continued in float64, and must gain next to nothing.
- An observed map's χ² must rank among those of simulations that were prepared as it was.

The paper's comparison at the maximum is shown too, with the offset that we predict to first order:
the mean of g_i · φ̂_j over i ≠ j, where g_i is half the gradient of χ² at the true φ of simulation
i, and φ̂_j is the maximum of simulation j.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lensing_core.infer.estimator.newton import jackknife_error
from lensing_core.sky.grid import Array

LEVEL = 1e-3  # of each test
LARGEST_GAIN = 1.0  # in χ², of a continued member; on a large map, the share below of χ²'s own σ
LARGEST_GAIN_SIGMAS = 0.02


@dataclass(frozen=True, eq=False)
class Members:
    """One entry for each simulation of an ensemble, but for `gains`, which the first few have.

    `overlaps[i]` is g_i · φ̂_j + g_j · φ̂_i summed over j ≠ i; zero without a mask.
    """

    chi2: Array
    dof: int
    converged: Array
    overlaps: Array
    chi2_at_truth: Array
    dof_at_truth: int
    gains: Array


def _offsets(overlaps: Array) -> tuple[float, Array]:
    """The predicted offset, and its value without each member in turn."""
    n, pairs = len(overlaps), overlaps.sum() / 2
    if n < 2:
        return 0.0, np.zeros(n)
    offset = pairs / (n * (n - 1))
    return offset, (pairs - overlaps) / ((n - 1) * (n - 2)) if n > 2 else np.full(n, offset)


def _at_the_maximum(members: Members) -> dict[str, Any]:
    """The paper's comparison. It decides nothing."""
    from scipy import stats

    chi2, dof = members.chi2, members.dof
    n, sigma = len(chi2), np.sqrt(2 * dof)
    offset, without_one = _offsets(members.overlaps)
    z, offset_error = (chi2 - dof) / sigma, float(jackknife_error(without_one))
    scatter = z.std(ddof=1) if n > 1 else np.nan
    return {
        "z_mean": z.mean(),
        "z_mean_error": scatter / np.sqrt(n),
        "z_std": scatter,
        "z_std_error": scatter / np.sqrt(2 * max(n - 1, 1)),
        "p_value_plain": stats.kstest(chi2, stats.chi2(dof).cdf).pvalue,
        "predicted_offset": offset,
        "predicted_offset_error": offset_error,
        "z_mean_shifted": z.mean() - offset / sigma,
        "z_mean_shifted_error": np.sqrt(1 / n + (offset_error / sigma) ** 2),
    }


def _two_sided(distribution: Any, value: float) -> float:
    return float(2 * min(distribution.cdf(value), distribution.sf(value)))


def exact_p_values(chi2: Array, dof: int) -> dict[str, float]:
    """Return the p-values of the mean, scatter and shape of draws from a χ² distribution."""
    from scipy import stats

    n, law = len(chi2), stats.chi2(dof)
    # As normal deviates, the scatter's own distribution is exact for any degrees of freedom.
    normal = np.where(chi2 < dof, stats.norm.ppf(law.cdf(chi2)), stats.norm.isf(law.sf(chi2)))
    spread = n * np.var(np.clip(normal, -40, 40))
    return {
        "mean": _two_sided(stats.chi2(n * dof), chi2.sum()),
        "scatter": _two_sided(stats.chi2(n - 1), spread) if n > 1 else 1.0,
        "shape": stats.kstest(chi2, law.cdf).pvalue,
    }


def validate(members: Members) -> dict[str, Any]:
    """Return the summary of an ensemble, with `passed` and what it `failed_on`."""
    n, p_values = len(members.chi2), exact_p_values(members.chi2_at_truth, members.dof_at_truth)
    failures = [
        f"the {name} of χ² at the true φ (p = {p:.1g})"
        for name, p in p_values.items()
        if not p >= LEVEL
    ]
    if len(not_converged := np.flatnonzero(members.converged == 0)):
        failures.append(f"convergence ({len(not_converged)} of {n} runs)")
    limit = max(LARGEST_GAIN, LARGEST_GAIN_SIGMAS * np.sqrt(2 * members.dof))
    if not (gain := members.gains.max()) <= limit:
        failures.append(f"convergence (continuing a member lowers its χ² by {gain:.1f})")
    z = (members.chi2_at_truth - members.dof_at_truth) / np.sqrt(2 * members.dof_at_truth)
    return {
        "size": n,
        "dof": members.dof,
        "passed": not failures,
        "failed_on": failures,
        "not_converged": not_converged,
        "p_values": p_values,
        "at_truth": {
            "dof": members.dof_at_truth,
            "chi2": members.chi2_at_truth,
            "z_mean": z.mean(),
        },
        "continued_gains": members.gains,
        **_at_the_maximum(members),
        "chi2": members.chi2,
    }


def place(value: float, chi2: Array) -> dict[str, float]:
    """Return where the data's χ² lies among the simulations'.

    `p_value` is by Student's t, and so allows for how few they are.
    """
    from scipy import stats

    n = len(chi2)
    z = (value - chi2.mean()) / chi2.std(ddof=1) if n > 1 else np.nan
    return {
        "chi2": value,
        "z_in_ensemble": z,
        "fraction_above": float(np.mean(chi2 > value)),
        "p_value": _two_sided(stats.t(n - 1), z / np.sqrt(1 + 1 / n)) if n > 1 else 1.0,
    }
