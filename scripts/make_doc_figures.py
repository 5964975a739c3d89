"""Draw the pictures of docs/ideas.md: `python scripts/make_doc_figures.py`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lensing_core as lc
from lensing_core.model.spectra.theory import BB, EE
from lensing_core.report.drawing import colour_limit, legend_above, panels, show_map
from lensing_core.sky.fields import from_teb
from lensing_core.sky.fourier import filtered

IMAGES = Path(__file__).resolve().parents[1] / "docs/images"
INSTRUMENT = lc.Instrument(noise_uk_arcmin=1, beam_fwhm_arcmin=3, ell_max=3000)


def e_and_b() -> Figure:
    grid, (figure, (axes,)) = lc.Grid((45, 45), 3), panels(2, width=3.6, height=3.6)
    y, x = np.indices(grid.shape) - 22
    spot = (1 - (x**2 + y**2) / 90) * np.exp(-(x**2 + y**2) / 90)
    sticks = {"headwidth": 0, "headlength": 0, "headaxislength": 0, "pivot": "middle"}
    for panel, name, fields in zip(axes, "EB", ([spot, 0 * spot], [0 * spot, spot]), strict=True):
        q, u = from_teb(grid, np.array(fields))[:, 1::3, 1::3]
        size, angle = np.hypot(q, u), np.pi / 2 + np.arctan2(u, q) / 2  # Q > 0 lies along y
        panel.imshow(spot, cmap="RdBu_r", vmin=-1.5, vmax=1.5, origin="lower")
        lengths = size * np.cos(angle), size * np.sin(angle)
        panel.quiver(x[1::3, 1::3] + 22, y[1::3, 1::3] + 22, *lengths, scale=5, **sticks)
        panel.set(title=f"A spot of {name}", xticks=[], yticks=[])
    return figure


def spectra() -> Figure:
    theory, ell = lc.Theory.planck2015(), np.arange(10, 2500)
    figure, ((axes,),) = panels(1, width=7, height=4.4)
    dust = lc.Dust()
    curves = {
        "E": theory.unlensed[EE],
        "B from lensing": theory.after_lensing[BB],
        "B from r = 0.01": 0.01 * theory.tensor[BB],
        "B from faint dust, 150 GHz": dust.factor(lc.Bandpass(150)) ** 2 * dust.spectra[BB],
    }
    for label, table in curves.items():
        axes.plot(ell, ell * (ell + 1) / (2 * np.pi) * table[ell], label=label)
    axes.set(xscale="log", yscale="log", ylim=(1e-5, 100), xlabel=r"$\ell$")
    axes.set(ylabel=r"$\ell(\ell+1)C_\ell/2\pi$ [µK$^2$]")
    legend_above(axes, 4)
    return figure


def delensing() -> Figure:
    model = lc.Model(grid := lc.Grid((192, 192), 3), "QU", INSTRUMENT, r=0.05)
    sky = lc.simulate(model)
    best = lc.maximize(model, sky.data)
    unlensed, lensed = (lc.to_teb(grid, maps)[-1] for maps in (sky.unlensed, sky.lensed))
    template = lc.delense(model, sky.data, best.phi, best.unlensed).b_template
    maps = filtered(grid, np.stack([unlensed, lensed, lensed - template]), grid.ell < 300)
    figure, (axes,) = panels(3, width=3.4, height=3.4)
    for panel, values, title in zip(
        axes, maps, ("Primordial B", "Lensed", "Delensed"), strict=True
    ):
        image = show_map(panel, grid, values, colour_limit(maps), title)
    figure.colorbar(image, ax=list(axes), label="µK", shrink=0.8)
    return figure


def scores() -> Figure:
    grid, (figure, ((axes,),)) = lc.Grid((64, 64), 6), panels(1, width=7, height=3.4)
    fitted = lc.Model(grid, "QU", INSTRUMENT, r=0.05)
    for r in (0.0, 0.05, 0.15):
        model = lc.Model(grid, "QU", INSTRUMENT, r=r)
        skies = (lc.simulate(model, index=index).data for index in range(60))
        found = [lc.maximize(fitted, data).r_score for data in skies]
        axes.hist(found, 10, alpha=0.6, label=f"skies with r = {r:g}")
    axes.set(xlabel="the score of r, in a fit that assumes r = 0.05", ylabel="simulations")
    legend_above(axes, 3)
    return figure


if __name__ == "__main__":
    for draw in (e_and_b, spectra, delensing, scores):
        draw().savefig(IMAGES / f"ideas-{draw.__name__.replace('_', '-')}.png", dpi=90)
