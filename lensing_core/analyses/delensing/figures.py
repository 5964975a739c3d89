"""Figures of B before and after delensing, and of the tracer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lensing_core.analyses.comparisons.outcome import are_done, expected_b
from lensing_core.analyses.delensing.outcome import Outcome
from lensing_core.analyses.fits import TEMPLATE
from lensing_core.campaign.findings import Plate
from lensing_core.campaign.patches import Patch
from lensing_core.infer.efficiency import EDGES, LOWEST_ELL
from lensing_core.report.atlas import Atlas
from lensing_core.report.drawing import colour_limit, legend_above, panels, show_map
from lensing_core.sky.fourier import filtered
from lensing_core.sky.grid import Array, divide

SHOWN_R = 0.01  # where the config has none
TITLES = {"observed_b": "B before", "b_template": "the lensing template", "delensed_b": "B after"}


def _means(found: Outcome) -> dict[str, Array]:
    """The band powers, with NaN in bands that have no modes."""
    sums = found.summed("spectra")
    return {
        name: v / np.where(sums["weight"] > 0, sums["weight"], np.nan) for name, v in sums.items()
    }


def _large_scales(found: Outcome, name: str, top: float, patch: Patch) -> Array:
    record, ell = found.run.read(patch.folder / TEMPLATE), patch.grid.ell
    values = filtered(patch.grid, record[name], (ell >= LOWEST_ELL) & (ell < top))
    return np.where(record["mask"] > 0, values, np.nan)


def before_and_after_plate(found: Outcome) -> Plate:
    run, means = found.run, _means(found)
    above = EDGES[1:][means["lensing"] > means["noise"]]
    top = min(found.free_below, above.max()) if len(above) else found.free_below
    top = top if top > 2 * max(LOWEST_ELL, run.patches[0].grid.fundamental) else found.free_below
    makers = {name: partial(_large_scales, found, name, top) for name in TITLES}
    show: Callable[..., Any]
    if run.tiling:
        atlas = Atlas(run.patches)
        maps, show = {name: atlas.stitched(make) for name, make in makers.items()}, atlas.show
    else:
        maps = {name: make(run.patches[0]) for name, make in makers.items()}

        def show(axes: object, values: Array, limit: float, title: str) -> Any:
            return show_map(axes, run.patches[0].grid, values, limit, title)

    figure, (axes,) = panels(3, width=3.7, height=4.3)
    limit = colour_limit(maps["observed_b"])
    for panel, (name, values) in zip(axes, maps.items(), strict=True):
        title = f"{TITLES[name]}: {np.nanstd(values):.2g} µK rms"
        image = show(panel, values, limit, title[0].upper() + title[1:])
    figure.colorbar(image, ax=list(axes), location="bottom", label="µK", shrink=0.5)
    scales = (
        "where lensing is above the noise and r is measured"
        if len(above)
        else "where r is measured. The noise is above lensing there, so expect a small change"
    )
    caption = (
        f"B at {LOWEST_ELL:.0f} ≤ ℓ < {top:.0f}, {scales}. All three have one colour scale"
        f"{', and the fitted foregrounds are taken out' * bool(run.config.foregrounds)}. Look for "
        "the template's pattern in the first map, and for a fainter last one. If that is as strong "
        "as the first, or bright along an edge, the beam, the noise or the mask is wrong."
    )
    if run.config.foregrounds:
        caption += (
            " Fitted foregrounds take some of the CMB's B with them, and nearly all if one "
            "frequency serves lensing. So the last map looks fainter than delensing alone makes it."
        )
    several = len(run.patches) > 1 and not run.tiling
    return Plate("delensed", "B before and after" + ", patch 0" * several, caption, figure)


def spectra_plate(found: Outcome) -> Plate:
    means, r = _means(found), found.run.config.theory.r or SHOWN_R
    ell, is_compared = means["ell"], are_done(found.run)
    figure, ((axes,),) = panels(1, width=8, height=5.2)
    axes.plot(ell, means["before"], "o", color="C3", label="data, before")
    axes.plot(ell, means["after"], "o", color="C0", label="data, after")
    for name, colour in (("before", "C3"), ("after", "C0")) if is_compared else ():
        mean, scatter = expected_b(found.run, name)
        axes.plot(ell, mean, colour, lw=1, label=f"simulations, {name}")
        low = np.maximum(mean - scatter, mean / 100)
        axes.fill_between(ell, low, mean + scatter, color=colour, alpha=0.2, lw=0)
    axes.plot(ell, means["lensing"], "k--", lw=1, label="lensing")
    axes.plot(ell, r * means["tensor"], "C2--", lw=1, label=f"tensor modes of r = {r:g}")
    axes.plot(ell, means["noise"], ":", color="0.4", label="noise")
    if "foregrounds" in means:
        axes.plot(ell, means["foregrounds"], "C1-.", lw=1, label="foregrounds, taken out")
    axes.set(xscale="log", yscale="log", xlabel=r"$\ell$", ylabel=r"$C_\ell^{BB}$ [µK$^2$]")
    if (lowest := np.nanmin(np.fmin(means["noise"], means["lensing"]), initial=np.inf)) < np.inf:
        axes.set_ylim(bottom=max(lowest / 30, 1e-12))
    right = axes.get_xlim()[1]
    axes.axvspan(found.free_below, max(right, found.free_below), color="0.93", zorder=0)
    axes.set_xlim(right=right)
    legend_above(axes, 4)
    caption = "The data's B power with the beam divided out."
    if is_compared:
        caption += (
            " The lines are simulations at the config's values, which took the same path. About "
            "two points in three should lie in the band of their colour, which is their scatter. "
            "Points that stay well above it mean a larger r, more foregrounds or more noise."
        )
    caption += (
        " In the grey range the fit has used these very modes to find φ, so more seems to be "
        "removed than is."
    )
    if found.run.config.channels:
        caption += " This is the channel that measures the CMB best."
    if found.run.config.foregrounds:
        caption += " Taking out the foregrounds also takes some of the noise and the CMB with them."
    return Plate("delensed_spectra", "BB before and after", caption, figure)


def tracer_plate(found: Outcome) -> Plate:
    sums = found.tracer_sums
    used = sums["expected"] > 0
    ell = divide(sums["ell"], sums["modes"])[used]
    ratio, error = (
        values[used] / sums["expected"][used] for values in (sums["found"], sums["variance"] ** 0.5)
    )
    figure, ((left, right),) = panels(2)
    left.errorbar(ell, ratio, error, fmt="o")
    left.axhline(1, color="0.5", lw=1)
    left.axhline(0, color="0.5", lw=1, ls=":")
    left.set(xlabel="$L$", ylabel="cross-spectrum with κ / the file's")
    usual = np.median(ratio) if len(ratio) else 1.0
    left.set_ylim(min(-0.3, 1.5 * usual), max(2.3, 1.5 * usual))
    shares = [100 * max(found.removed(name) or 0, 0) for name in ("without_tracer", "lensing_left")]
    right.bar_label(
        right.bar(["CMB alone", "with the tracer"], shares, color=["0.6", "C0"]), fmt="%.0f%%"
    )
    right.set(ylabel="lensing B power removed [%]", ylim=(0, 105))
    caption = (
        "Left: the tracer's correlation with the κ that the CMB gives by itself, over what its "
        "file implies. The points should lie about 1. About −1 means a wrong sign, and about 0 a "
        "wrong frame. Right: what the tracer adds, in a simulation that trusts its file."
    )
    return Plate("tracer", "The tracer of κ", caption, figure)
