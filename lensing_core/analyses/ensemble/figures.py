"""Figures of an ensemble: its χ², and how much its estimates recover."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from lensing_core.campaign.findings import Plate
from lensing_core.report.drawing import (
    CHI2,
    KAPPA_POWER,
    PHI,
    legend_above,
    log_axes,
    map_columns,
    panels,
)
from lensing_core.sky.fields import convergence
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.store.files import Record

ESTIMATORS = {"quadratic": "C2", "joint": "C0", "marginal": "C1"}
LARGE_SCALES = 300  # the B modes that matter for r lie below this ℓ


def _histogram(axes: Any, chi2: list[float], dof: int, offset: float = 0.0) -> None:
    sigma = np.sqrt(2 * dof)
    low, high = min(*chi2, dof + offset - 4 * sigma), max(*chi2, dof + 4 * sigma)
    x, law = np.linspace(low, high, 400), stats.chi2(dof)
    _, edges, _ = axes.hist(chi2, max(5, int(len(chi2) ** 0.5)), color="0.75", label="simulations")
    scale = len(chi2) * (edges[1] - edges[0])
    axes.plot(x, scale * law.pdf(x), "C1", label=f"{CHI2} distribution")
    if offset:
        axes.plot(x, scale * law.pdf(x - offset), "C0", label="shifted by the predicted offset")
    axes.set(ylabel="simulations per bin")
    axes.locator_params(axis="x", nbins=5)


def histogram_plate(summary: dict[str, Any], observed: list[float]) -> Plate:
    """`observed` holds the χ² of the patches that these simulations stand for."""
    exact, offset = summary.get("at_truth"), summary["predicted_offset"]
    figure, (axes,) = panels(2 if exact else 1, width=5.2, height=4)
    caption = ""
    if exact:
        _histogram(axes[0], exact["chi2"], exact["dof"])
        axes[0].set(xlabel=rf"{CHI2} at the true $\phi$", title="The exact test")
        caption = (
            f"At the true φ, χ² must follow the curve: p = {summary['p_values']['shape']:.2g}. "
        )
    _histogram(axes[-1], summary["chi2"], summary["dof"], offset)
    axes[-1].set(xlabel=f"{CHI2} at the maximum", title="The paper's comparison")
    for number, value in enumerate(observed):
        height = 1 if len(observed) == 1 else 0.1
        axes[-1].axvline(value, 0, height, color="C3", label=None if number else "the data")
    for panel in axes:
        legend_above(panel)
    caption += f"At the maximum, p = {summary['p_value_plain']:.2g} (Kolmogorov–Smirnov)."
    if offset:
        caption += (
            f" There the mean field lowers χ², to first order by {-offset:.0f} ± "
            f"{summary['predicted_offset_error']:.0f}."
        )
    caption += (
        " The histograms should follow their curves, and the data's red line should lie among the "
        "simulations. A histogram too far right means fits that stopped early; a line far outside "
        "it, a wrong noise level or beam."
    )
    return Plate("ensemble", "The ensemble's χ²", caption, figure)


def residual_share(ell: Array, measures: dict[str, Array]) -> float:
    """The part of the lensing BB power on large scales that is left."""
    weight = np.gradient(ell) * ell * (ell <= max(LARGE_SCALES, ell[0])) if len(ell) > 1 else ell
    return float(divide(weight @ measures["bb_residual"], weight @ measures["bb_lensing"]))


def ensemble_plates(record: Record) -> Iterator[Plate]:
    if record.group("measures"):  # a survey's own mocks come without their truth
        yield _recovery_plate(record)
    if record["overlaps"].any():
        yield _mean_field_plate(record)


def _recovery_plate(record: Record) -> Plate:
    ell, compared = record["ell"], record.attributes["baselines"]
    sets = {name: record.group(f"{name}/measures") for name in ESTIMATORS} if compared else {}
    sets = sets or {"joint": record.group("measures")}
    polarized = "bb_lensing" in sets["joint"]
    figure, (axes,) = panels(2 + polarized, width=4.2)
    axes[0].plot(ell, 1e7 * sets["joint"]["kappa_true"], "k", label="true")
    notes = []
    for name, measures in sets.items():
        colour, norm = (
            ESTIMATORS[name],
            np.sqrt(measures["kappa_true"] * measures["kappa_estimate"]),
        )
        axes[0].plot(ell, 1e7 * measures["kappa_estimate"], colour, label=name)
        axes[0].plot(ell, 1e7 * measures["kappa_error"], colour, ls=":", label=f"{name}, error")
        axes[1].plot(ell, divide(measures["kappa_cross"], norm), colour, label=name)
        notes.append(
            f"{name.title()}: mean κ {measures['mean_kappa'] - measures['mean_kappa_true']:+z.4f}"
        )
        if polarized:
            axes[2].plot(ell, divide(measures["bb_residual"], measures["bb_lensing"]), colour)
            notes[-1] += f", {residual_share(ell, measures):.1%} of the lensing BB left"
    log_axes(axes[0], "$L$", KAPPA_POWER)
    axes[0].set_ylim(bottom=max(1e4 * sets["joint"]["kappa_true"].max(), 1e-12))
    axes[1].set(xscale="log", xlabel="$L$", ylabel=r"correlation with the true $\phi$", ylim=(0, 1))
    legend_above(axes[1])
    if polarized:
        axes[2].set(xscale="log", xlabel=r"$\ell$", ylabel="residual BB / lensing BB", ylim=(0, 1))
    caption = (
        f"Means over {compared or len(record['chi2'])} simulations, where there are data. Mean κ "
        f"is relative to the truth, and BB is for ℓ < {LARGE_SCALES}. {'. '.join(notes)}. "
        "With deep data the correlation should be near 1 on large scales, and fall on small ones. "
        "An error above the true power means that an estimate is worse than none."
    )
    caption += (
        "" if compared else " Set ensemble.baselines to add the quadratic and marginal estimates."
    )
    return Plate("estimators", "How much is recovered", caption, figure)


def _mean_field_plate(record: Record) -> Plate:
    grid = Grid(record["phi"].shape, record.attributes["pixel_arcmin"])
    columns = [
        (r"$\phi$", PHI, [1e6 * record["phi"]]),
        (r"$\kappa$", r"$\kappa$", [convergence(grid, record["phi"])]),
    ]
    caption = (
        f"The mean of the joint maximum over {len(record['chi2'])} simulations. Their true lensing "
        "averages out, so this is what the mask adds. It should follow the mask's shape; a pattern "
        "that does not would point to an uneven depth or a filter."
    )
    return Plate(
        "ensemble_mean",
        "The ensemble's mean field",
        caption,
        map_columns(grid, ["Mean"], columns),
    )
