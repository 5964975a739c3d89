"""The figures of the joint estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lensing_core.campaign.findings import Plate
from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.report.corner import corner
from lensing_core.report.drawing import legend_above, panels
from lensing_core.sky.grid import Array

MOST_IN_THE_CORNER = 6
SPECTRA = {
    "phi": (r"$10^7\,[L(L+1)]^2 C_L^{\phi\phi}/2\pi$", "$L$", 2, 1e7),
    "EE": (r"unlensed $\mathcal{D}_\ell^{EE}$ [$\mu$K$^2$]", r"$\ell$", 1, 1.0),
    "BB": (r"unlensed $\mathcal{D}_\ell^{BB}$ [$\mu$K$^2$]", r"$\ell$", 1, 1.0),
    "TT": (r"unlensed $\mathcal{D}_\ell^{TT}$ [$\mu$K$^2$]", r"$\ell$", 1, 1.0),
}


def _draw_bands(upper: Any, lower: Any, found: BandPowers, name: str) -> None:
    label, multipole, power, unit = SPECTRA[name]
    chosen = np.array(found.spectra) == name
    if chosen.sum() > 1:
        chosen &= np.isfinite(found.edges[:, 1])  # A_phi has no place of its own among bands
    ell = np.arange(found.theory.shape[1])
    curve = unit * (ell * (ell + 1.0)) ** power * found.theory[chosen][0] / (2 * np.pi)
    weights = np.maximum(found.windows[chosen], 0)
    level, centre = weights @ curve / weights.sum(axis=1), found.ell[chosen]
    edges = np.clip(found.edges[chosen], 2, ell[-1])
    widths = np.maximum([centre - edges[:, 0], edges[:, 1] - centre], 0)
    amplitude, sigma = found.amplitude[chosen], np.sqrt(np.diag(found.covariance))[chosen]
    shown = slice(2, int(1.1 * edges.max()))
    if name == "BB":  # its amplitudes are D_ℓ, and of no theory
        for panel, scale in ((upper, 1), (lower, sigma)):
            panel.axhline(0, color="0.5", lw=1)
            panel.errorbar(centre, amplitude / scale, sigma / scale, widths, "o", ms=4)
        upper.set(ylabel=label)
        lower.set(xlabel=multipole, ylabel=r"estimate / $\sigma$")
        return
    upper.plot(ell[shown], curve[shown], color="0.5", lw=1, label="theory")
    upper.plot(centre, level, "_", color="0.2", ms=12, label="theory in the band")
    upper.errorbar(centre, level * amplitude, level * sigma, widths, "o", ms=4, label="estimate")
    upper.set(ylabel=label, yscale="log" if name == "TT" else "linear")
    legend_above(upper)
    lower.axhline(1, color="0.5", lw=1)
    lower.errorbar(centre, amplitude, sigma, widths, "o", ms=4, color="C0")
    lower.set(xlabel=multipole, ylabel="estimate / theory", xlim=upper.get_xlim())


def bands_plate(found: BandPowers) -> Plate:
    names = list(dict.fromkeys(found.spectra))
    figure, axes = panels(len(names), 2, width=5.2, height=2.9)
    for name, (upper, lower) in zip(names, axes.T, strict=True):
        _draw_bands(upper, lower, found, name)
    caption = (
        "The errors include the Monte Carlo error, and those of all other parameters. If the "
        "theory is right, about two bars in three reach its line. A ratio that tilts at high ℓ "
        "points to a wrong beam, and one that is off everywhere to a wrong calibration."
    )
    return Plate("band_powers", "Band powers", caption, figure)


def distances_plate(found: dict[str, Any]) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=1.3 + 0.28 * len(found["names"]))
    error = np.hypot(found["sigma"], found["monte_carlo_error"])
    distances = np.subtract(found["estimate"], found["theory"]) / error
    axes.errorbar(distances, np.arange(len(error)), xerr=1, fmt="o")
    axes.axvline(0, color="0.6", lw=0.8)
    axes.set_yticks(np.arange(len(error)), found["names"], parse_math=False)
    axes.set(xlabel=r"(estimate $-$ theory) / $\sigma$", ylim=(len(error) - 0.5, -0.5))
    caption = (
        "How far each estimate lies from the config's value, which is only where the search began. "
        "σ includes the Monte Carlo error. Many σ are no fault if that value was a guess, but are "
        "one for a number that you know, such as a calibrated gain."
    )
    return Plate("parameters", "The joint estimate", caption, figure)


def limit_plate(found: dict[str, Any]) -> Plate:
    figure, ((axes,),) = panels(1, width=6, height=3.2)
    r, density = np.array(found["posterior"]["r"]), np.exp(found["posterior"]["log_posterior"])
    axes.plot(r, density, color="C0")
    label = f"95%: r < {found['upper_limit']:.2g}"
    axes.fill_between(r, density, where=r <= found["upper_limit"], alpha=0.2, label=label)
    axes.set(xlabel="r", ylabel="posterior / its peak", xlim=(r[0], r[-1]), ylim=(0, 1.05))
    legend_above(axes)
    caption = (
        "Under a flat prior on r ≥ 0, with all other fitted parameters marginalized. It reaches "
        "further up than a Gaussian, since σ grows with r."
    )
    return Plate("limit", "The upper limit on r", caption, figure)


def correlation_plate(names: Sequence[str], covariance: Array) -> Plate:
    side = 3.5 + 0.2 * min(len(names), 30)
    figure, ((axes,),) = panels(1, width=side + 1, height=side)
    sigma = np.sqrt(np.diag(covariance))
    image = axes.imshow(covariance / np.outer(sigma, sigma), cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    figure.colorbar(image, ax=axes, label="correlation", shrink=0.8)
    caption = (
        "Each entry is uncertain by about 1 / √simulations. Pale squares are best. A dark one off "
        "the diagonal marks two parameters that the data hardly tell apart, and that need a prior."
    )
    return Plate("parameter_correlations", "The correlation matrix", caption, figure)


def corner_plate(found: dict[str, Any]) -> Plate:
    from getdist.gaussian_mixtures import GaussianND

    shown = slice(MOST_IN_THE_CORNER)
    names = found["names"][shown]
    covariance = np.add(found["covariance"], found["monte_carlo_covariance"])[shown, shown]
    figure = corner(
        lambda **labels: GaussianND(found["estimate"][shown], covariance, **labels),
        names,
        found["theory"][shown],
    )
    caption = (
        "The 68% and 95% regions. Dashed lines mark the config's values. A round region is best; a "
        "thin tilted one means that the two parameters trade against each other."
    )
    if len(names) < len(found["names"]):
        caption += f" These are the first {len(names)} of {len(found['names'])} parameters."
    return Plate("parameter_corner", "Parameters in pairs", caption, figure)


def nulls_plate(tests: Mapping[str, Any], descriptions: Mapping[str, str]) -> Plate:
    figure, ((axes,),) = panels(1, width=7, height=1.3 + 0.4 * len(tests))
    for row, test in enumerate(tests.values()):
        if len(test["patches"]) > 1:
            axes.plot(test["patches"], [row] * len(test["patches"]), "|", color="0.7")
        axes.plot(test["p_value"], row, "o", color="C0" if test["passed"] else "C3")
    axes.axvspan(1e-4, max(test["level"] for test in tests.values()), color="C3", alpha=0.1, lw=0)
    axes.set_yticks(range(len(tests)), [descriptions[name] for name in tests])
    axes.set(xscale="log", xlim=(3e-4, 1.2), ylim=(len(tests) - 0.5, -0.5), xlabel="p")
    caption = (
        "p is the share of simulations that lie further out than the data. A test fails in the "
        "shaded range, so every dot should lie to the right of it. One inside it points to a "
        "polarization angle (EB, TB), sources (curl), or foregrounds that the model lacks. With "
        "several patches, ticks mark each one's own p."
    )
    return Plate("null_tests", "Null tests", caption, figure)
