"""The figures of the large scales."""

from typing import Any

import numpy as np

from lensing_core.analyses.large_scales import maps, templates
from lensing_core.campaign.findings import Plate
from lensing_core.campaign.run import Run
from lensing_core.report.atlas import Chart
from lensing_core.report.drawing import colour_limit, legend_above, panels
from lensing_core.sky.pixels import Points


def spectrum_plate(found: dict[str, Any]) -> Plate:
    bands = {name: np.array(values) for name, values in found["spectrum"].items()}
    figure, ((upper,), (lower,)) = panels(1, 2, width=7, height=3.1)
    ell, edges, error = bands["ell"], bands["edges"], bands["error"]
    widths = np.maximum([ell - edges[:-1], edges[1:] - ell], 0)
    if found["template"]:
        upper.stairs(
            bands["lensing"], edges, baseline=None, color="0.6", ls=":", label="all lensing"
        )
    name = "lensing that is left" if found["template"] else "lensing"
    upper.stairs(bands["lensing_left"], edges, baseline=None, color="C1", ls="--", label=name)
    upper.stairs(bands["model"], edges, baseline=None, color="0.2", label="with tensor modes")
    upper.errorbar(ell, bands["measured"], error, widths, "o", ms=4, color="C0", label="data")
    upper.axhline(0, color="0.8", lw=0.8, zorder=0)
    upper.set(ylabel=r"$\mathcal{D}_\ell^{BB}$ [$\mu$K$^2$]")
    legend_above(upper, 4)
    lower.axhline(0, color="0.2", lw=1)
    lower.errorbar(ell, (bands["measured"] - bands["model"]) / error, 1, widths, "o", ms=4)
    lower.set(xlabel=r"$\ell$", ylabel=r"(data $-$ model) / $\sigma$", xlim=upper.get_xlim())
    caption = (
        "The CMB's BB, without the noise, the foregrounds and any template. The model and the "
        "foregrounds are those of the last round, and the errors leave out those of the "
        "foregrounds' parameters: fit large_scales.bands for band powers to publish. If the model "
        "is right, about two bars in three reach its line."
    )
    return Plate("large_scales_spectrum", "Cleaned BB on the sphere", caption, figure)


def maps_plate(run: Run) -> Plate:
    chart = Chart.around(maps.footprint_of(run).directions)
    directions = chart.directions[:, chart.is_sky]
    cleaned = chart.picture_of(maps.cleaned_b(run, Points.at(directions)))
    figure, (axes,) = panels(1 + bool(run.patches), width=5.5, height=5.3)
    image = chart.show(
        axes[0], cleaned, colour_limit(cleaned), "B, cleaned" + " and delensed" * bool(run.patches)
    )
    figure.colorbar(image, ax=axes[0], location="bottom", label="µK", shrink=0.85)
    caption = (
        "The mean of the CMB's B given the data, in the range of ℓ that is fitted. It fades where "
        "the noise is higher. It should look alike all over: a bright region, a stripe or a rim "
        "points to foregrounds, or to a filter that the model lacks."
    )
    if run.patches:
        remainder = templates.remainder_in(run.read(templates.TEMPLATE))
        share = np.append(remainder.share, 1.0)[maps.nearest(remainder.pixels, directions)]
        picture = np.where(np.isfinite(cleaned), chart.picture_of(share), np.nan)
        image = chart.show(axes[1], picture, 1, "Share of the lensing B power that is left")
        image.set(cmap="viridis", clim=(0, 1))
        figure.colorbar(image, ax=axes[1], location="bottom", shrink=0.85)
        caption += " The share is that in the whole simulations, and is 1 outside the tiles."
    return Plate("large_scales_maps", "The cleaned map of B", caption, figure)
