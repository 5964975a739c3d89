"""Figures of the posterior of r."""

from typing import Any

import numpy as np

from lensing_core.analyses.r_posterior.summary import answer_on_r
from lensing_core.campaign.findings import Plate
from lensing_core.config.schema import Config
from lensing_core.report.drawing import legend_above, panels


def posterior_plate(summary: dict[str, Any], config: Config) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=4)
    notes = []
    for label, found in (("With delensing", summary), ("Without", summary["no_delensing"])):
        if found:
            (line,) = axes.plot(
                found["curve"]["r"], np.exp(found["curve"]["log_posterior"]), label=label
            )
            axes.plot(found["r"], np.exp(found["log_posterior"]), "o", ms=4, color=line.get_color())
            notes.append(f"{label}: {answer_on_r(found, config).sentence}")
    axes.set(xlabel="$r$", ylabel=r"$P(r\,|\,d)\,/\,P_\mathrm{max}$", ylim=(0, 1.05))
    legend_above(axes)
    caption = (
        f"{' '.join(notes)} The curve with delensing should be the narrower. Both are "
        "approximations, and dots mark the grid: a peak beyond the last dot needs a wider grid."
    )
    return Plate("r_posterior", "The marginal posterior of r", caption, figure)


def patches_plate(summary: dict[str, Any]) -> Plate:
    figure, ((axes,),) = panels(1, width=9, height=4)
    estimates, sigmas = ([p[key] for p in summary["patches"]] for key in ("estimate", "sigma"))
    best, sigma = summary["estimate"], summary["sigma"]
    axes.axhspan(best - sigma, best + sigma, color="C1", alpha=0.4, label=r"combined, $\pm1\sigma$")
    axes.axhline(0, color="0.6", lw=0.8)
    axes.errorbar(range(len(sigmas)), estimates, sigmas, fmt="o", ms=3, lw=1, label="each patch")
    axes.set(xlabel="patch", ylabel="$r$")
    axes.xaxis.get_major_locator().set_params(integer=True)
    legend_above(axes)
    caption = (
        "Each patch's σ is that at its own estimate. The combination weights them all at one r. "
        f"The chance of a larger scatter is {summary['agreement_p_value']:.2g}. About two "
        "bars in three should reach the band. A patch far from it has a fault of its own."
    )
    return Plate("r_patches", "r, patch by patch", caption, figure)
