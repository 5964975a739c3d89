"""Panels of the data's band powers beside those that they should have."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lensing_core.report.drawing import legend_above
from lensing_core.sky.grid import Array


def draw_spectra(
    panels: Sequence[Any],
    names: Sequence[str],
    ell: Array,
    data: tuple[Array, Array],
    curves: Mapping[str, Array],
) -> None:
    """Draw one spectrum in each panel: the `data` with their errors, and the labelled `curves`.

    All are `[spectrum, band]` of C_ℓ in µK². The `panels` show the spectra of these `names`, in
    bands at `ell`.
    """
    for i, (panel, name) in enumerate(zip(panels, names, strict=True)):
        values, errors = data[0][i], data[1][i]
        used = errors > 0
        scale = 1 / np.where(used, errors, 1) if name == "EB" else np.ones(len(ell))
        panel.errorbar(
            ell[used], (scale * values)[used], (scale * errors)[used], fmt="k.", label="data"
        )
        for label, curve in curves.items():
            style = ":" if "noise" in label else "-"
            panel.plot(ell[used], (scale * curve[i])[used], style, label=label)
        unit = r"$C_\ell\,/\,\sigma$" if name == "EB" else r"$C_\ell$ [µK$^2$]"
        panel.set(
            title=name, xlabel=r"$\ell$", ylabel=unit, yscale="linear" if name == "EB" else "log"
        )
    legend_above(panels[0])
