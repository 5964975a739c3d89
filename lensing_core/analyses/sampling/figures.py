"""The figures of the chains."""

from functools import partial
from typing import Any

import numpy as np

from lensing_core.analyses import r_slice
from lensing_core.analyses.main_fit.maps import grid_of
from lensing_core.analyses.parameters import summary as parameters
from lensing_core.analyses.r_posterior import summary as r_posterior
from lensing_core.campaign.findings import Plate
from lensing_core.campaign.run import Run
from lensing_core.report.corner import corner
from lensing_core.report.drawing import colour_limit, legend_above, panels, show_map
from lensing_core.sky.grid import Array
from lensing_core.store.files import Record

MOST_POINTS = 1000  # of each trace
MAPS = {"kappa": (r"$\kappa$", ""), "unlensed_b": ("unlensed B", "µK")}


def _draw_others(axes: Any, run: Run, top: float) -> list[str]:
    """Draw what else the run knows of r, and return a sentence on each."""
    notes = []
    if r_posterior.SUMMARY in run.tasks:
        curve = run.summary(r_posterior.SUMMARY)["curve"]
        r, density = np.array(curve["r"]), np.exp(curve["log_posterior"])
        axes.plot(r, density / np.trapezoid(density, r), "C1", label="MUSE, on the grid")
        notes.append("The grid's curve holds all other parameters fixed.")
    if (
        parameters.SUMMARY in run.tasks
        and "r" in (found := run.summary(parameters.SUMMARY))["names"]
    ):
        mean, sigma = (found[key][found["names"].index("r")] for key in ("estimate", "sigma"))
        r = np.linspace(0, max(top, mean + 5 * sigma), 400)
        density = np.exp(-(((r - mean) / sigma) ** 2 - (min(mean, 0) / sigma) ** 2) / 2)
        axes.plot(r, density / np.trapezoid(density, r), "C2", label="MUSE's Gaussian")
    if r_slice.SUMMARY in run.tasks:
        found = run.summary(r_slice.SUMMARY)
        relative = np.array(found["singular"], float)  # an infinite peak leaves nothing of the rest
        if not relative.any():
            relative = np.exp((min(found["total"]) - np.array(found["total"])) / 2)
        axes.plot(found["r"], axes.get_ylim()[1] * relative, "C3s:", ms=4, label="joint slice")
        notes.append("The joint slice is scaled to the panel's height. It is no estimate of r.")
    return notes


def r_plate(run: Run, draws: Array) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=4)
    top = float(np.quantile(draws, 0.998))
    axes.hist(draws.ravel(), bins=30, range=(0, top), density=True, alpha=0.6, label="samples")
    axes.axvline(np.quantile(draws, 0.95), color="C0", ls="--", lw=1, label="95% upper limit")
    notes = _draw_others(axes, run, top)
    axes.set(xlabel="$r$", ylabel=r"$P(r\,|\,d)$", xlim=(-0.01 * top, 1.1 * top))
    legend_above(axes)
    caption = " ".join(["The prior is flat.", *notes])
    caption += " Look for one smooth peak. A ragged one needs more samples."
    return Plate("sampled_r", "The sampled posterior of r", caption, figure)


def traces_plate(chains: dict[str, Array], found: dict[str, Any]) -> Plate:
    figure, axes = panels(1, len(chains), width=9, height=2.2)
    for (panel,), (name, draws) in zip(axes, chains.items(), strict=True):
        shown = np.arange(0, draws.shape[1], 1 + draws.shape[1] // MOST_POINTS)
        panel.plot(shown, draws[:, shown].T, lw=0.5, alpha=0.8)
        r_hat = found[name]["r_hat"] or np.inf
        title = f"{name}: {found[name]['ess']:.0f} effective samples, R-hat = {r_hat:.3f}"
        panel.set_title(title, fontsize="medium", parse_math=False)
    axes[-1, 0].set(xlabel="draw, after the warm-up")
    caption = "One colour for each chain. They should overlap, and show no trend. "
    caption += "A chain that stays apart from the others has not converged."
    return Plate("sampling_traces", "The chains", caption, figure)


def corner_plate(chains: dict[str, Array], found: dict[str, Any]) -> Plate:
    from getdist import MCSamples

    samples = [np.array(draws).T for draws in zip(*chains.values(), strict=True)]
    ranges = {f"p{k}": limits for k, limits in enumerate(found["ranges"])}
    figure = corner(
        partial(MCSamples, samples=samples, ranges=ranges), list(chains), found["theory"]
    )
    caption = (
        "The 68% and 95% regions. Dashed lines mark the config's theory. A tilt means that two "
        "parameters trade against each other; separate islands, that the chains have not mixed."
    )
    return Plate("sampling_corner", "Sampled parameters in pairs", caption, figure)


def maps_plate(maps: Record) -> Plate:
    grid, names = grid_of(maps), [name for name in MAPS if f"{name}_mean" in maps.arrays]
    figure, axes = panels(3, len(names), width=4.0, height=3.3)
    for row, name in zip(axes, names, strict=True):
        (label, unit), sample = MAPS[name], maps[f"{name}_samples"][-1]
        mean, spread = maps[f"{name}_mean"], maps[f"{name}_sd"]
        show_map(row[0], grid, mean, colour_limit(sample), f"mean of {label}")
        image = show_map(row[1], grid, sample, colour_limit(sample), "one sample")
        figure.colorbar(image, ax=row[1], label=unit, shrink=0.8)
        image = show_map(row[2], grid, spread, 1.0, "standard deviation")
        image.set(cmap="viridis", clim=(0, colour_limit(spread)))
        figure.colorbar(image, ax=row[2], label=unit, shrink=0.8)
    caption = (
        "The mean keeps what the data determine, and a sample fills in the rest. In a single pixel "
        "most of κ's variance is on scales that the data do not reach."
    )
    return Plate("posterior_maps", "Posterior maps", caption, figure)
