"""Corner plots, by GetDist."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

LABELS = {
    "r": "r",
    "A_phi": r"A_\phi",
    "polarization_angle_deg": r"\alpha\ [{}^\circ]",
    "polarization_gain": r"\mathrm{gain}",
    "beam_scale": r"\mathrm{beam}",
}


def _label(name: str) -> str:
    """A plugin's name may hold anything, and must not be read as TeX."""
    plain = re.sub(r"[^A-Za-z0-9]+", r"\\ ", name)
    return LABELS.get(name, rf"\mathrm{{{plain}}}")


def corner(
    distribution: Callable[..., Any], names: Sequence[str], marks: Sequence[float]
) -> Figure:
    """Return the plot of what GetDist's `distribution(names=…, labels=…)` makes.

    Lines show the `marks`, one for each of the `names`.
    """
    matplotlib.use("agg")  # GetDist draws through pyplot, and a job has no screen
    from getdist import chains, plots
    from matplotlib import pyplot

    chains.print_load_details = False
    keys = [f"p{k}" for k in range(len(names))]
    plotter = plots.get_subplot_plotter(width_inch=min(2.5 + 1.3 * len(names), 10))
    plotter.triangle_plot(
        [distribution(names=keys, labels=[_label(name) for name in names])],
        filled=True,
        markers=dict(zip(keys, marks, strict=True)),
        legend_labels=[],
    )
    figure = plotter.fig
    pyplot.close(figure)
    return figure
