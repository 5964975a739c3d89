"""Is the ensemble's χ² distributed as it should be?

Fitting the mean field of a mask lowers χ². With g_i half the profile's gradient at the true φ of
simulation i, and φ̂_j the maximum of simulation j, the mean of g_i · φ̂_j over i ≠ j predicts that
offset without using any best-fit χ².
"""

from typing import Any

import numpy as np

from lensing_core.sky.grid import Array

LEVEL = 1e-3  # of each of the three tests


def _offsets(overlaps: Array) -> tuple[float, Array]:
    """The predicted offset, and its value without each member in turn."""
    n, pairs = len(overlaps), overlaps.sum() / 2
    if n < 2:
        return 0.0, np.zeros(n)
    offset = pairs / (n * (n - 1))
    return offset, (pairs - overlaps) / ((n - 1) * (n - 2)) if n > 2 else np.full(n, offset)


def _jackknife_error(values: Array) -> float:
    return float(np.sqrt((len(values) - 1) * np.var(values)))


def validate(chi2: Array, dof: int, converged: Array, overlaps: Array) -> dict[str, Any]:
    """`overlaps[i]` is g_i · φ̂_j + g_j · φ̂_i summed over j ≠ i; zero without a mask."""
    from scipy import stats

    n, sigma = len(chi2), np.sqrt(2 * dof)
    offset, without_one = _offsets(overlaps)
    z, offset_error = (chi2 - dof) / sigma, _jackknife_error(without_one)
    scatter = z.std(ddof=1) if n > 1 else np.nan
    shifted = z.mean() - offset / sigma
    shifted_error = np.sqrt(1 / n + (offset_error / sigma) ** 2)
    # The offset's own error moves all members together, so the shape is tested at the best
    # compromise between the predicted and the measured offset.
    fitted = offset + sigma * shifted * (1 - 1 / (n * shifted_error**2))
    variance = stats.chi2(max(n - 1, 1))
    spread = (n - 1) * scatter**2
    p_values = {
        "mean": 2 * stats.norm.sf(abs(shifted) / shifted_error),
        "scatter": 2 * min(variance.cdf(spread), variance.sf(spread)) if n > 1 else 1.0,
        "shape": stats.kstest(chi2 - fitted, stats.chi2(dof).cdf).pvalue,
    }
    not_converged = np.flatnonzero(converged == 0)
    failures = [f"the {name} of χ² (p = {p:.1g})" for name, p in p_values.items() if not p >= LEVEL]
    failures += [f"convergence ({len(not_converged)} of {n} runs)"] * bool(len(not_converged))
    return {
        "size": n,
        "dof": dof,
        "passed": not failures,
        "failed_on": failures,
        "not_converged": not_converged,
        "z_mean": z.mean(),
        "z_mean_error": scatter / np.sqrt(n),
        "z_std": scatter,
        "z_std_error": scatter / np.sqrt(2 * max(n - 1, 1)),
        "p_value_plain": stats.kstest(chi2, stats.chi2(dof).cdf).pvalue,
        "predicted_offset": offset,
        "predicted_offset_error": offset_error,
        "z_mean_shifted": shifted,
        "z_mean_shifted_error": shifted_error,
        "p_values": p_values,
        "chi2": chi2,
    }


def place(value: float, chi2: Array) -> dict[str, float]:
    """Where the data's χ² lies among the simulations'."""
    scatter = chi2.std(ddof=1) if len(chi2) > 1 else np.nan
    return {
        "chi2": value,
        "z_in_ensemble": (value - chi2.mean()) / scatter,
        "fraction_above": float(np.mean(chi2 > value)),
    }
