"""What all figures share: their size, their axes, and maps side by side on one colour scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lensing_core.sky.grid import Array, Grid

PANEL_INCHES = 3.5
ROUNDING = 1e-12  # a map within this is zero, as unlensed B is at r = 0
CHI2 = r"$\chi^2$"
KAPPA_POWER = r"$10^7\,C_L^{\kappa\kappa} = 10^7\,L^4 C_L^{\phi\phi}/4$"
PHI = r"$\phi$ [$10^{-6}$ rad$^2$]"


def panels(
    columns: int, rows: int = 1, width: float = 4.6, height: float = 3.5
) -> tuple[Figure, Any]:
    """Return a figure and its `rows` × `columns` of axes, each `width` × `height` inches."""
    figure = Figure((width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
    return figure, axes


def fixed_panels(
    cells: Sequence[tuple[int, int]], width: float, height: float
) -> tuple[Figure, dict[tuple[int, int], Any]]:
    """Return a figure, and axes of `width` × `height` inches in these `cells`: a row and a column.

    Unlike `panels` they are not fitted to their labels, which takes longer than the drawing.
    """
    (left, bottom), (right, top) = (0.9, 0.55), (0.2, 0.75)  # inches, with room for a legend
    step = np.array([left + width + right, bottom + height + top])
    rows, columns = np.max(cells, axis=0) + 1
    figure, axes = Figure(tuple(size := step * [columns, rows])), {}
    for row, column in cells:
        corner = step * [column, rows - 1 - row] + [left, bottom]
        axes[row, column] = figure.add_axes((*(corner / size), *([width, height] / size)))
    return figure, axes


def show_map(axes: Any, grid: Grid, values: Array, limit: float, title: str) -> Any:
    """Draw `values` on a `grid` into `axes`, with a `title` and colours within ±`limit`."""
    height, width = np.array(grid.shape) * grid.pixel_arcmin / 60
    axes.set(title=title, xlabel="x [deg]", ylabel="y [deg]", facecolor="0.6")
    extent = (0, width, 0, height)
    return axes.imshow(
        values, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit
    )


def colour_limit(*maps: Array) -> float:
    limit = max(float(np.nanpercentile(np.abs(values), 99.7)) for values in maps)
    return limit if limit > ROUNDING else 1.0


def map_columns(
    grid: Grid, rows: Sequence[str], columns: Sequence[tuple[str, str, Sequence[Array]]]
) -> Figure:
    """Return a figure of maps on a `grid`, in the named `rows` and these `columns`.

    Each column is a name, a unit, and one map per row. Its maps share a colour bar.
    """
    aspect = min(max(grid.shape[0] / grid.shape[1], 0.4), 1.6)
    figure, axes = panels(
        len(columns), len(rows), PANEL_INCHES, PANEL_INCHES * aspect + 1.0 / len(rows)
    )
    for column, (name, unit, maps) in zip(axes.T, columns, strict=True):
        limit = colour_limit(*maps)
        for panel, row, values in zip(column, rows, maps, strict=True):
            image = show_map(panel, grid, values, limit, f"{row} {name}".strip())
        if name == "mask":
            image.set(cmap="gray", clim=(0, 1))
        figure.colorbar(image, ax=list(column), location="bottom", label=unit, shrink=0.85)
    return figure


def log_axes(axes: Any, xlabel: str, ylabel: str) -> None:
    """Make both scales of `axes` logarithmic, and give them an `xlabel` and a `ylabel`."""
    axes.set(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
    legend_above(axes)


def legend_above(axes: Any, columns: int = 2) -> None:
    """Put the legend above the `axes`, in so many `columns`. Its title is the panel's."""
    title = axes.get_title()
    axes.set_title("")
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "borderaxespad": 0.1}
    options = {
        "fontsize": "small",
        "frameon": False,
        "columnspacing": 1.0,
        "title_fontsize": "large",
    }
    axes.legend(title=title or None, ncols=columns, **place, **options)
