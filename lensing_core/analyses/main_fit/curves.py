"""Figures of one maximization: its spectra, and its way to the maximum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cm, colors

from lensing_core.analyses.fits import METHODS
from lensing_core.analyses.main_fit.maps import NAMES, grid_of
from lensing_core.campaign.findings import Plate
from lensing_core.infer.detection import KappaBands
from lensing_core.model.spectra.theory import COMPONENTS, Theory
from lensing_core.report.drawing import CHI2, KAPPA_POWER, legend_above, log_axes, panels
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import convergence, recentred, to_teb
from lensing_core.sky.grid import Array
from lensing_core.store.files import Record


def spectra_plate(
    theory: Theory, r: float, data: Record, maximum: Record, of_kappa: KappaBands | None
) -> Plate:
    grid, window, fields = grid_of(data), data["mask"], data.attributes["fields"]
    bands, masked = Bands.covering(grid, 40), window.min() < 1
    figure, (axes,) = panels(1 + len(fields), width=4.0, height=4.0)
    expected = bands.average(grid.on_modes(theory.potential) * grid.ell**4 / 4)
    axes[0].plot(bands.ell, 1e7 * expected, "k", lw=1, label="theory")
    if "measures/kappa_true" in maximum.arrays:
        ell, measures = Bands.covering(grid).ell, maximum.group("measures")
        curves = {"kappa_true": "true", "kappa_estimate": "recovered", "kappa_error": "error"}
        curves |= {"kappa_error_with_mean_field": "error, not deprojected"} if masked else {}
        for name, label in curves.items():
            axes[0].plot(ell, 1e7 * measures[name], label=label, ls=":" if "mean" in name else "-")
    else:
        kappa = recentred(convergence(grid, maximum["phi"]), window) / np.sqrt(np.mean(window**2))
        axes[0].plot(bands.ell, 1e7 * bands.power(kappa), "C1", label="recovered")
    if of_kappa and (used := of_kappa.noise > 0).any():
        noise = 1e7 * of_kappa.noise[used]
        axes[0].plot(of_kappa.ell[used], noise, ":", color="0.3", label="noise, quadratic")
    axes[0].set_title(r"$\kappa$, deprojected" if masked else r"$\kappa$")
    log_axes(axes[0], "$L$", KAPPA_POWER)
    axes[0].set_ylim(bottom=max(1e4 * expected.max(), 1e-12))
    scale = bands.ell * (bands.ell + 1) / (2 * np.pi)
    maps = {kind: to_teb(grid, maximum[kind]) for kind in ("lensed", "unlensed")}
    for i, (panel, name, row) in enumerate(
        zip(axes[1:], NAMES[fields], COMPONENTS[fields], strict=True)
    ):
        top = 0.0
        for colour, kind, table in (
            ("C3", "lensed", theory.after_lensing),
            ("C0", "unlensed", theory.unlensed),
        ):
            expected = scale * bands.average(grid.on_modes(table[row] + r * theory.tensor[row]))
            panel.plot(bands.ell, expected, colour, lw=0.8, ls="--", label=f"{kind} theory")
            panel.plot(
                bands.ell,
                scale * bands.power(maps[kind][i], window=window),
                colour,
                label=f"{kind}, recovered",
            )
            top = max(top, expected.max())
        panel.set_title(2 * name)
        log_axes(panel, r"$\ell$", r"$\ell(\ell+1)C_\ell/2\pi$ [µK$^2$]")
        panel.set(ylim=(max(1e-5 * top, 1e-30), max(3 * top, 1e-29)))
    caption = "Band powers of the maximum, against the theory" + (
        ", where there are data." if masked else "."
    )
    caption += (
        " Solid curves should follow the theory where the data are good, and fall below it where "
        "noise takes over. One that rises well above it means a wrong unit, beam or noise level."
        " A fit finds some κ even in a sky without lensing: the verdict says whether it is real."
    )
    return Plate("spectra", "Spectra", caption, figure)


def _explain_cooling(axes: Any, z: Array) -> None:
    middle = len(z) // 2
    axes.annotate(
        "as it should be: the cooling\nends at the last iteration",
        (middle + 1, z[middle]),
        (0, -42),
        textcoords="offset points",
        ha="center",
        fontsize="small",
        arrowprops={"arrowstyle": "->", "color": "0.3"},
    )


def trace_plate(maxima: Sequence[Record]) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=4)
    dof = maxima[0].attributes["dof"]
    sigma = np.sqrt(2 * dof)
    for record in maxima:
        history, label = record.group("history"), METHODS[record.attributes["method"]]
        iteration = 1 + np.arange(len(history["chi2"]))
        axes.plot(iteration, (history["chi2"] - dof) / sigma, ".-", label=label)
        if record.attributes["method"] == "coordinate":
            cooling = (history["chi2_cooling"] - dof) / sigma
            axes.plot(iteration, cooling, ".--", label=f"{label}, cooling covariance")
    axes.axhspan(-1, 1, color="0.8", label=r"expected, $\pm1\sigma$ and $\pm2\sigma$")
    axes.axhspan(-2, 2, color="0.92", zorder=0)
    axes.set_yscale("symlog", linthresh=3, linscale=1.5)
    low, high = axes.get_ylim()
    ticks = [t for t in (-100, -10, -2, 0, 2, *10 ** np.arange(1, 10)) if low <= t <= high]
    axes.set_yticks(ticks, [f"{t:g}" for t in ticks])
    axes.set(xlabel="iteration", ylabel=rf"({CHI2} $-$ dof) / $\sqrt{{2\,\mathrm{{dof}}}}$")
    for record in maxima:
        if record.attributes["method"] == "coordinate":
            _explain_cooling(axes, (record["history/chi2"] - dof) / sigma)
    axes.xaxis.get_major_locator().set_params(integer=True)
    legend_above(axes)
    caption = (
        "χ² after each iteration; the scale is linear within ±3σ. A curve should end in or near "
        "the grey band, and a little below it under a mask. One that levels off far above it means "
        "that the model does not describe the data, or that the pixels are too coarse to hold all "
        "the modes that lensing mixes in. The verdict tells the two apart."
    )
    if any(record.attributes["method"] == "coordinate" for record in maxima):
        caption += (
            " Algorithm 1 lets the sky keep some lensing B modes until its last iteration. Judged "
            "without that allowance (solid) its χ² is therefore huge until then, as it should be; "
            "judged with it (dashed) it is near the band."
        )
    return Plate("trace", "The way to the maximum", caption, figure)


def gradient_plate(maxima: Sequence[Record]) -> Plate:
    figure, (axes,) = panels(len(maxima), width=5.5)
    for panel, record in zip(axes, maxima, strict=True):
        power, ell = record["history/gradient_power"], record["history/ell"]
        shades = cm.ScalarMappable(colors.Normalize(1, max(2, len(power))), "viridis")
        first = np.where(power[0] > 0, power[0], np.nan)
        for i, row in enumerate(power, 1):
            panel.plot(ell, row / first, color=shades.to_rgba(np.array(i)), lw=1)
        title, label = METHODS[record.attributes["method"]], "gradient power / first iteration's"
        panel.set(xscale="log", xlabel="$L$", ylabel=label, title=title)
        panel.set_yscale("log" if power.any() else "linear")
        figure.colorbar(shades, ax=panel, label="iteration")
    caption = (
        "The power spectrum of the posterior's gradient in φ, which vanishes at the maximum. Later "
        "curves should lie far below earlier ones. Scales where they do not have not converged."
    )
    return Plate("gradient", "The φ gradient", caption, figure)
