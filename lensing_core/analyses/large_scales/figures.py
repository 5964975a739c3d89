"""The figures of the large scales."""

from typing import Any

import numpy as np

from lensing_core.analyses.large_scales import maps, templates
from lensing_core.analyses.large_scales.verdicts import mock_pulls
from lensing_core.campaign.findings import Plate
from lensing_core.campaign.run import Run
from lensing_core.report.atlas import Chart
from lensing_core.report.drawing import colour_limit, legend_above, panels
from lensing_core.report.numbers import with_error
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
        "foregrounds are those of the estimate, and the errors leave out those of the "
        "foregrounds' parameters: fit large_scales.bands for band powers to publish. If the model "
        "is right, about two bars in three reach its line."
    )
    return Plate("large_scales_spectrum", "Cleaned BB on the sphere", caption, figure)


def maps_plate(run: Run) -> Plate:
    chart = Chart.around(maps.footprint_of(run.config, run.folder).directions)
    directions = chart.directions[:, chart.is_sky]
    cleaned = chart.picture_of(maps.cleaned_b(run.config, run.folder, Points.at(directions)))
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


def variants_plate(found: dict[str, Any]) -> Plate:
    each = found["variants"]["each"]
    has_values = all("r" in one for one in each.values())
    figure, (axes,) = panels(1 + has_values, width=4.8, height=1.5 + 0.32 * len(each))
    rows = np.arange(len(each))
    pulls = np.array([np.nan if one["pull"] is None else one["pull"] for one in each.values()])
    axes[-1].axvspan(-2, 2, color="0.92", lw=0)
    axes[-1].plot(pulls, rows, "o", color="C0" if found["variants"]["passed"] else "C3")
    reach = max(4, 1.1 * np.nanmax(np.abs([0, *pulls])))
    axes[-1].set(xlabel="shift / the simulations' scatter", xlim=(-reach, reach), yticks=[])
    caption = (
        "Each shift of r from the main estimate, less that in the simulations, over their scatter. "
        "Nineteen in twenty should lie in the band. A variant that only holds a fitted parameter "
        "has none, since the main fit explains it."
    )
    if has_values:
        row = found["names"].index("r")
        r, sigma = found["estimate"][row], found["sigma"][row]
        axes[0].axvspan(r - sigma, r + sigma, color="C0", alpha=0.15, lw=0)
        values, errors = np.transpose([(one["r"], one["sigma"]) for one in each.values()])
        axes[0].errorbar(values, rows, xerr=errors, fmt="o", color="C0")
        axes[0].set(xlabel="r")
        axes[0].locator_params(axis="x", nbins=4)
        caption = f"Left: r by other choices, and the main estimate as a band. Right: {caption}"
    axes[0].set_yticks(rows, list(each), parse_math=False)
    for panel in axes:
        panel.set(ylim=(len(each) - 0.5, -0.5))
    return Plate("large_scales_variants", "How r depends on the choices", caption, figure)


def noise_plate(noise: dict[str, Any]) -> Plate:
    figure, ((level, knee),) = panels(2, width=4.2, height=1.6 + 0.32 * len(noise))
    rows = np.arange(len(noise))
    for axes, key in ((level, "noise_uk_arcmin"), (knee, "ell_knee")):
        for kind, style in (("config", "|"), ("measured", "o")):
            values = [one[key][kind] for one in noise.values()]
            axes.plot(values, rows, style, ms=6 if style == "o" else 14, label=kind)
        axes.set(yticks=[], ylim=(len(noise) - 0.5, -0.5))
        axes.set_xlim(left=0)
    level.set_yticks(rows, [name or "the map" for name in noise], parse_math=False)
    level.set(xlabel="white level [µK′]")
    knee.set(xlabel=r"knee in $\ell$")
    legend_above(level)
    caption = (
        "What the splits' differences measure, with the config's slope and depth. The weights, the "
        "simulations and σ use it. The tiles use the config's, so correct that if it is far off."
    )
    return Plate("large_scales_noise", "The noise of each channel", caption, figure)


def mocks_plate(found: dict[str, Any]) -> Plate:
    (pulls, sigma), names = mock_pulls(found), found["names"]
    figure, ((axes,),) = panels(1, width=8, height=1.6 + 0.45 * len(names))
    axes.axvspan(-1, 1, color="0.92", lw=0)
    scatters = pulls.std(axis=0, ddof=1) if len(pulls) > 1 else np.zeros(len(names))
    for row, (each, scatter) in enumerate(zip(pulls.T, scatters, strict=True)):
        axes.plot(each, row + np.linspace(-0.25, 0.25, len(each)), ".", color="0.55", ms=3)
        axes.errorbar(each.mean(), row, xerr=scatter, fmt="o", color="C0", capsize=3)
    means = np.array(found["mock_estimates"]).mean(axis=0)
    each = zip(names, means, scatters * sigma, strict=True)
    labels = [f"{name} = {with_error(mean, scatter)}" for name, mean, scatter in each]
    axes.set_yticks(range(len(names)), labels if len(pulls) > 1 else names, parse_math=False)
    axes.set(xlabel=r"(estimate $-$ config) / $\sigma$", ylim=(len(names) - 0.5, -0.5))
    caption = (
        "The pull of each mock, with their mean and scatter. If the mocks were made with the "
        "config's values and are like the data, each bar spans about the grey band."
    )
    return Plate("large_scales_mocks", "The estimates of the mocks", caption, figure)
