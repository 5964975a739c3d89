"""Figures of maps: the data, and the reconstruction beside the truth."""

import math
from collections.abc import Iterator

import numpy as np

from lensing_core.campaign.findings import Plate
from lensing_core.model.channels.tracer import TRACER
from lensing_core.report.drawing import PHI, colour_limit, map_columns, panels, show_map
from lensing_core.sky.fields import convergence, deprojected, to_teb
from lensing_core.sky.grid import Array, Grid
from lensing_core.store.files import Record

NAMES = {"T": "T", "QU": "EB", "TQU": "TEB"}
DATA_CAPTION = (
    "The maps that are fitted; any masked pixels are grey. Q should show upright and level "
    "streaks, and U diagonal ones: that is how E modes look. Bright spots, stripes or a glowing "
    "edge are not the CMB, and need a mask or a filter."
)


def grid_of(record: Record) -> Grid:
    return Grid(record["mask"].shape, record.attributes["pixel_arcmin"])


def _channels_plate(data: Record) -> Plate:
    channels, grid, fields = data.group("channels"), grid_of(data), data.attributes["fields"]
    shown = [
        (f"{component}, {name}" if name != TRACER else name, name, values)
        for name, maps in channels.items()
        for component, values in zip(fields, maps, strict=False)
    ]
    columns = min(len(shown), 4 if len(fields) < 3 else 3)
    figure, axes = panels(columns, math.ceil(len(shown) / columns), width=4.0, height=3.0)
    for panel, (title, name, values) in zip(axes.flat, shown, strict=False):
        values = np.where(data[f"masks/{name}"] > 0, values, np.nan)
        image = show_map(panel, grid, values, colour_limit(values), title)
        figure.colorbar(image, label="" if name == TRACER else "µK", shrink=0.8)
    for panel in axes.flat[len(shown) :]:
        panel.set_axis_off()
    return Plate("data", "Data", DATA_CAPTION, figure)


def data_plate(data: Record) -> Plate:
    if "data" not in data.arrays:
        return _channels_plate(data)
    grid, mask = grid_of(data), data["mask"]
    columns = [
        (name, "µK", [np.where(mask > 0, values, np.nan)])
        for name, values in zip(data.attributes["fields"], data["data"], strict=True)
    ]
    columns += [("mask", "weight", [mask])] if mask.min() < 1 else []
    title = "Data and mask" if mask.min() < 1 else "Data"
    return Plate("data", title, DATA_CAPTION, map_columns(grid, [""], columns))


def reconstruction_plates(data: Record, maximum: Record) -> Iterator[Plate]:
    grid, window, fields = grid_of(data), data["mask"], data.attributes["fields"]
    sources = {"True": data.group("truth"), "Recovered": maximum.arrays}
    sources = {row: maps for row, maps in sources.items() if maps}
    rows = list(sources)

    def each(name: str) -> list[Array]:
        return [maps[name] for maps in sources.values()]

    unlensed, lensed = (
        [to_teb(grid, maps) for maps in each(name)] for name in ("unlensed", "lensed")
    )
    phi, last = (r"$\phi$", PHI, [1e6 * maps for maps in each("phi")]), NAMES[fields][-1]
    columns = [
        phi,
        (f"lensed {last}", "µK", [maps[-1] for maps in lensed]),
        (f"unlensed {last}", "µK", [maps[-1] for maps in unlensed]),
    ]
    caption = (
        "The main fit. It damps the modes that are poorly measured, so it looks smoother and "
        "fainter than a true sky; at r = 0 its unlensed B is zero. φ should show blobs a few "
        "degrees wide. Rings or sharp spots in it mark sources that are not masked."
    )
    yield Plate("reconstruction", f"φ and {last}", caption, map_columns(grid, rows, columns))
    if window.min() == 1:
        return
    columns = [
        (f"unlensed {name}", "µK", [maps[i] for maps in unlensed])
        for i, name in enumerate(NAMES[fields])
    ]
    caption = (
        "The prior carries the fields a short way into the masked pixels, where they should fade "
        "smoothly. A bright rim would mean that the mask is too small, or was applied twice."
    )
    yield Plate("masked_fields", "Unlensed fields", caption, map_columns(grid, rows, columns))
    columns = [
        phi,
        (r"$\kappa$", r"$\kappa$", [convergence(grid, maps) for maps in each("phi")]),
        (
            r"$\phi$, deprojected",
            PHI,
            [1e6 * deprojected(grid, maps, window) for maps in each("phi")],
        ),
    ]
    mean = np.average(convergence(grid, maximum["phi"]), weights=window)
    is_removed = maximum.attributes.get("mean_field") == "remove"
    opening = "The mask's mean field is held off" if is_removed else "The mask adds a mean field"
    caption = (
        f"{opening}: the recovered κ averages {mean:+z.4f} where there are data. "
        "Deprojection removes that mean, and all κ in masked pixels. What is left should not "
        "follow the outline of the mask."
    )
    yield Plate("mean_field", "The mean field", caption, map_columns(grid, rows, columns))


def true_start_plate(maximum: Record, restarted: Record) -> Plate:
    grid = grid_of(maximum)
    first, second = (convergence(grid, record["phi"]) for record in (maximum, restarted))
    columns = [
        (r"$\phi$", PHI, [1e6 * maximum["phi"], 1e6 * restarted["phi"]]),
        (r"$\kappa$", r"$\kappa$", [first, second]),
    ]
    means = [np.average(kappa, weights=maximum["mask"]) for kappa in (first, second)]
    caption = (
        f"Starting from the true φ changes χ² by "
        f"{restarted.attributes['chi2'] - maximum.attributes['chi2']:+z.2f}, and the mean κ where "
        f"there are data from {means[0]:+z.5f} to {means[1]:+z.5f}. The two κ maps differ by "
        f"{np.std(first - second) / (np.std(first) or 1):.1%} rms. The rows should look the same; "
        "if not, a fit has stopped short of the maximum."
    )
    figure = map_columns(grid, ["From zero:", "From the truth:"], columns)
    return Plate("true_start", "Two starting points", caption, figure)
