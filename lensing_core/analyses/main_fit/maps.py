"""Figures of maps: the data, and the reconstruction beside the truth."""

from collections.abc import Iterator

import numpy as np

from lensing_core.campaign.analysis import Plate
from lensing_core.report.drawing import PHI, colour_limit, map_columns, panels, show_map
from lensing_core.sky.fields import convergence, deprojected, to_teb
from lensing_core.sky.grid import Array, Grid
from lensing_core.store.files import Record

NAMES = {"T": "T", "QU": "EB", "TQU": "TEB"}


def grid_of(record: Record) -> Grid:
    return Grid(record["mask"].shape, record.attributes["pixel_arcmin"])


def _channels_plate(data: Record) -> Plate:
    channels, grid, fields = data.group("channels"), grid_of(data), data.attributes["fields"]
    figure, axes = panels(len(fields), len(channels), width=4.2, height=3.2)
    for row, (name, maps) in zip(axes, channels.items(), strict=True):
        for panel, component, values in zip(row, fields, maps, strict=True):
            shown = np.where(data[f"masks/{name}"] > 0, values, np.nan)
            image = show_map(panel, grid, shown, colour_limit(shown), f"{component}, {name}")
            figure.colorbar(image, label="µK")
    return Plate("data", "Data", "The maps that are fitted. Masked pixels are grey.", figure)


def data_plate(data: Record) -> Plate:
    if "data" not in data.arrays:
        return _channels_plate(data)
    grid, mask = grid_of(data), data["mask"]
    columns = [
        (name, "µK", [np.where(mask > 0, values, np.nan)])
        for name, values in zip(data.attributes["fields"], data["data"], strict=True)
    ]
    figure = map_columns(grid, [""], [*columns, ("mask", "weight", [mask])])
    return Plate(
        "data", "Data and mask", "The maps that are fitted. Masked pixels are grey.", figure
    )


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
        "The joint maximum. Like a Wiener filter, it damps the modes that are poorly measured."
    )
    yield Plate("reconstruction", f"φ and {last}", caption, map_columns(grid, rows, columns))
    if window.min() == 1:
        return
    columns = [
        (f"unlensed {name}", "µK", [maps[i] for maps in unlensed])
        for i, name in enumerate(NAMES[fields])
    ]
    caption = "The prior carries the fields a short way into the masked pixels."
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
        f"{opening}: the recovered κ averages {mean:+.4f} where there are data. "
        "Deprojection removes that mean, and all κ in masked pixels."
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
        f"{restarted.attributes['chi2'] - maximum.attributes['chi2']:+.2f}, and the mean κ where "
        f"there are data from {means[0]:+.5f} to {means[1]:+.5f}. The two κ maps differ by "
        f"{np.std(first - second) / (np.std(first) or 1):.1%} rms."
    )
    figure = map_columns(grid, ["From zero:", "From the truth:"], columns)
    return Plate("true_start", "Two starting points", caption, figure)


def delensing_plate(data: Record, maximum: Record) -> Plate:
    grid, seen = grid_of(data), np.where(data["mask"] > 0, 1, np.nan)
    columns = [
        ("lensing B template", "µK", [seen * maximum["b_template"]]),
        ("delensed B", "µK", [seen * maximum["delensed_b"]]),
    ]
    caption = (
        "The B modes that lensing made of the recovered E, and the data's B without them. "
        "The delensed map keeps the data's beam and noise."
    )
    return Plate("delensed", "Delensed B modes", caption, map_columns(grid, [""], columns))
