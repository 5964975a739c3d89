"""Figures of the paper's side studies."""

from collections.abc import Mapping

import numpy as np

from lensing_core.campaign.findings import Plate
from lensing_core.report.drawing import PHI, colour_limit, legend_above, log_axes, panels, show_map
from lensing_core.sky.grid import Grid
from lensing_core.store.files import Record


def determinant_plate(by_size: Mapping[int, Record]) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=4)
    labels = {
        "prior": r"$\phi^\dagger C_\phi^{-1}\phi$",
        "powerlens": r"$2\ln|\det L|$, PowerLens",
        "lenseflow": r"$2\ln|\det L|$, LenseFlow",
    }
    sizes = sorted(by_size)
    scatter = {name: [by_size[n][name].std(ddof=1) for n in sizes] for name in labels}
    for name, label in labels.items():
        axes.plot(sizes, scatter[name], "o-", label=label)
    log_axes(axes, "map side [pixels of 1′]", r"standard deviation in $-2\ln P$")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    prior, series, flow = (scatter[name][-1] for name in labels)
    caption = (
        f"Scatter over draws of φ around one best fit. At {sizes[-1]}² it is {prior:.3g} for the "
        f"prior term, {series:.3g} for 7th-order PowerLens, and {flow:.2g} for LenseFlow."
    )
    return Plate("determinant", "The determinant of lensing", caption, figure)


def pixelization_plate(record: Record) -> Plate:
    figure, axes = panels(3, 2, 4.0, 3.3)
    flow, series = record["lenseflow_error"], record["powerlens_error"]
    fine, coarse = Grid(record["phi"].shape, 1 / 8), Grid(flow.shape, 2.0)
    shown = [
        (fine, 1e6 * record["phi"], r"$\phi$ at 1/8′", PHI),
        (fine, record["lensed"], "lensed T at 1/8′", "µK"),
        (fine, record["lensing"], "lensed − unlensed T", "µK"),
        (coarse, flow, "LenseFlow at 2′ − truth", "µK"),
        (coarse, series, "PowerLens at 2′ − truth", "µK"),
        (coarse, flow - series, "LenseFlow − PowerLens", "µK"),
    ]
    for panel, (grid, values, title, unit) in zip(axes.flat, shown, strict=True):
        limit = colour_limit(flow, series) if grid is coarse else colour_limit(values)
        figure.colorbar(show_map(panel, grid, values, limit, title), ax=panel, label=unit)
    caption = (
        f"Lensing changes T by {record['lensing'].std():.3g} µK rms. At 2′, LenseFlow is off by "
        f"{flow.std():.3g} µK and PowerLens by {series.std():.3g} µK; they differ by "
        f"{np.std(flow - series):.2g} µK."
    )
    return Plate("pixelization", "Lensing on pixels", caption, figure)


def toy_plate(record: Record) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=4)
    r = record["r"]
    labels = {
        "marginal": "marginal over B",
        "joint": "joint with B",
        "joint_scaled": "joint with rB",
    }
    for name, label in labels.items():
        axes.plot(r, record[name] - np.interp(record["true_r"], r, record[name]), label=label)
    axes.axvline(record["true_r"], color="0.5", ls=":", label="true $r$")
    axes.set(xlabel="$r$", ylabel=r"$-2\ln P$, relative to the true $r$", ylim=(-1500, 1500))
    legend_above(axes)
    caption = (
        f"For d = rB + n, the marginal posterior peaks at r = {r[record['marginal'].argmin()]:.2f} "
        f"(true: {record['true_r']:g}). The joint maximum runs to infinity if B is unknown, and "
        "to zero if rB is."
    )
    return Plate("toy_model", "The toy model", caption, figure)
