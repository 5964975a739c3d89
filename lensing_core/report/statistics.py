"""Figures of many maximizations: the ensemble, the slice in r and the posterior of r."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from lensing_core.files.store import Record
from lensing_core.report.drawing import CHI2, KAPPA_POWER, PHI, Plate, log_axes, map_columns, panels
from lensing_core.sky.fields import convergence
from lensing_core.sky.grid import Array, Grid, divide

ESTIMATORS = {"quadratic": "C2", "joint": "C0", "marginal": "C1"}
LARGE_SCALES = 300  # the B modes that matter for r lie below this ℓ


def histogram_plate(summary: dict[str, Any]) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=4)
    chi2, dof, offset = np.array(summary["chi2"]), summary["dof"], summary["predicted_offset"]
    sigma = np.sqrt(2 * dof)
    x = np.linspace(
        min(chi2.min(), dof + offset - 4 * sigma), max(chi2.max(), dof + 4 * sigma), 400
    )
    _, edges, _ = axes.hist(chi2, max(5, int(len(chi2) ** 0.5)), color="0.75", label="simulations")
    scale = len(chi2) * (edges[1] - edges[0])
    axes.plot(x, scale * stats.chi2(dof).pdf(x), "C1", label=f"{CHI2} distribution")
    caption = f"Against the plain χ² distribution, p = {summary['p_value_plain']:.2g}"
    if offset:
        axes.plot(
            x,
            scale * stats.chi2(dof).pdf(x - offset),
            "C0",
            label="shifted by the predicted offset",
        )
        caption += (
            f". Shifted by the predicted mean-field offset of {offset:.0f} ± "
            f"{summary['predicted_offset_error']:.0f}, p = {summary['p_values']['shape']:.2g}"
        )
    if "data" in summary:
        axes.axvline(summary["data"]["chi2"], color="C3", label="the data")
    axes.set(xlabel=f"{CHI2} at the maximum", ylabel="simulations per bin")
    axes.legend(fontsize="small")
    return Plate("ensemble", "The ensemble's χ²", f"{caption} (Kolmogorov–Smirnov).", figure)


def residual_share(ell: Array, measures: dict[str, Array]) -> float:
    """The part of the lensing BB power on large scales that is left."""
    weight = np.gradient(ell) * ell * (ell <= max(LARGE_SCALES, ell[0])) if len(ell) > 1 else ell
    return float(divide(weight @ measures["bb_residual"], weight @ measures["bb_lensing"]))


def ensemble_plates(record: Record) -> Iterator[Plate]:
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
            f"{name.title()}: mean κ {measures['mean_kappa'] - measures['mean_kappa_true']:+.4f}"
        )
        if polarized:
            axes[2].plot(ell, divide(measures["bb_residual"], measures["bb_lensing"]), colour)
            notes[-1] += f", {residual_share(ell, measures):.1%} of the lensing BB left"
    log_axes(axes[0], "$L$", KAPPA_POWER)
    axes[0].set_ylim(bottom=max(1e4 * sets["joint"]["kappa_true"].max(), 1e-12))
    axes[1].set(xscale="log", xlabel="$L$", ylabel=r"correlation with the true $\phi$", ylim=(0, 1))
    axes[1].legend(fontsize="small")
    if polarized:
        axes[2].set(xscale="log", xlabel=r"$\ell$", ylabel="residual BB / lensing BB", ylim=(0, 1))
    caption = (
        f"Means over {compared or len(record['chi2'])} simulations, inside the mask. Mean κ is "
        f"relative to the truth, and BB is for ℓ < {LARGE_SCALES}. {'. '.join(notes)}."
    )
    caption += (
        "" if compared else " Set ensemble.baselines to add the quadratic and marginal estimates."
    )
    yield Plate("estimators", "How much is recovered", caption, figure)
    if "gradient_at_truth" in record.arrays:
        grid = Grid(record["phi"].shape, record.attributes["pixel_arcmin"])
        columns = [
            (r"$\phi$", PHI, [1e6 * record["phi"]]),
            (r"$\kappa$", r"$\kappa$", [convergence(grid, record["phi"])]),
        ]
        caption = f"The mean of the joint maximum over {len(record['chi2'])} simulations."
        yield Plate(
            "ensemble_mean",
            "The ensemble's mean field",
            caption,
            map_columns(grid, ["Mean"], columns),
        )


def slice_plate(summary: dict[str, Any]) -> Plate:
    figure, ((left, right),) = panels(2)
    r, chi2, logdet, total = (np.array(summary[k], float) for k in ("r", "chi2", "logdet", "total"))
    left.plot(r, total - total[-1], "o-", ms=4, label=r"$-2\ln P$")
    left.plot(r, logdet - logdet[-1], "C2--", label=r"$\ln\det C_f$")
    if any(summary["singular"]):
        left.plot(
            [0], [0.03], "C0v", transform=left.get_xaxis_transform(), label=r"$-\infty$ at $r=0$"
        )
    left.set(xlabel="$r$", ylabel=f"relative to $r$ = {r[-1]:g}")
    left.legend(fontsize="small", loc="lower right")
    right.plot(r, chi2 - chi2[-1], "C1o-", ms=4)
    right.set(xlabel="$r$", ylabel=f"{CHI2} relative to $r$ = {r[-1]:g}")
    caption = (
        f"The joint posterior, maximized over f and φ at each r. It is highest at r = "
        f"{summary['best_r']:g}. The determinant decides that, so this is no estimate of r."
    )
    return Plate("r_slice", "A slice in r", caption, figure)


def describe_r(found: dict[str, Any]) -> str:
    text = f"r = {found['estimate']:.3g} ± {found['sigma']:.2g}"
    text += f" (Monte Carlo error {found['monte_carlo_error']:.1g})"
    text += "" if found["position"] == "on" else f", extrapolated {found['position']} the grid"
    return text + (f"; r < {found['upper_limit']:.2g} at 95%" if found["upper_limit"] else "")


def posterior_plate(summary: dict[str, Any]) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=4)
    notes = []
    for label, found in (("With delensing", summary), ("Without", summary["no_delensing"])):
        if found:
            (line,) = axes.plot(
                found["curve"]["r"], np.exp(found["curve"]["log_posterior"]), label=label
            )
            axes.plot(found["r"], np.exp(found["log_posterior"]), "o", ms=4, color=line.get_color())
            notes.append(f"{label}: {describe_r(found)}.")
    axes.set(xlabel="$r$", ylabel=r"$P(r\,|\,d)\,/\,P_\mathrm{max}$", ylim=(0, 1.05))
    axes.legend()
    caption = f"{' '.join(notes)} The curves are approximations; dots mark the grid."
    return Plate("r_posterior", "The marginal posterior of r", caption, figure)
