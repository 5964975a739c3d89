"""Figures of a footprint: its tiles, its stitched κ, and how the tiles agree."""

from collections.abc import Sequence

import numpy as np

from lensing_core import store
from lensing_core.analyses.fits import MAXIMUM
from lensing_core.campaign.findings import Plate
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.run import Run
from lensing_core.report.atlas import Atlas
from lensing_core.report.drawing import colour_limit, panels
from lensing_core.sky.fields import convergence
from lensing_core.sky.fourier import filtered
from lensing_core.sky.grid import Array

SMOOTH_ELL = 300  # of κ in a picture, whose pixels would alias more


def _seen(run: Run, patch: Patch) -> Array:
    mask = store.read(run.folder / patch.folder / MAXIMUM, names=["mask"])["mask"]
    return np.where(mask > 0, 1.0, np.nan)


def footprint_plate(run: Run) -> Plate:
    def kappa(patch: Patch) -> Array:
        phi = store.read(run.folder / patch.folder / MAXIMUM, names=["phi"])["phi"]
        smoothing = np.exp(-((patch.grid.ell / SMOOTH_ELL) ** 2))
        return _seen(run, patch) * filtered(patch.grid, convergence(patch.grid, phi), smoothing)

    atlas, (figure, ((left, right),)) = Atlas(run.patches), panels(2, width=5.5, height=5.2)
    numbers = atlas.stitched(lambda patch: patch.number * _seen(run, patch))
    atlas.show(left, numbers % 12, 1, "The cores of the tiles").set(cmap="Set3", clim=(-0.5, 11.5))
    for number in np.unique(numbers[np.isfinite(numbers)]):
        left.text(*atlas.place_of(numbers == number), f"{number:.0f}", ha="center", weight="bold")
    stitched = atlas.stitched(kappa)
    image = atlas.show(right, stitched, colour_limit(stitched), "κ, stitched and smoothed")
    figure.colorbar(image, ax=right, shrink=0.7)
    caption = (
        f"In {run.patches[0].place['frame'] or 'the map’s own'} coordinates, with east to the "
        "left. Each tile is fitted with a margin around its core. The cores should fill your "
        "footprint, and κ should look alike everywhere. A step along a seam means that the fit of "
        "a tile has failed."
    )
    return Plate("footprint", "The footprint", caption, figure)


def agreement_plate(names: Sequence[str], pulls: Array) -> Plate:
    figure, ((axes,),) = panels(1, width=8, height=3.6)
    axes.axhspan(-2, 2, color="0.93")
    axes.axhline(0, color="0.6", lw=0.8)
    for k, (name, of_tiles) in enumerate(zip(names[:10], pulls.T, strict=False)):
        shift = 0.05 * (k - (min(len(names), 10) - 1) / 2)
        axes.plot(np.arange(len(of_tiles)) + shift, of_tiles, "o", ms=5, label=name)
    axes.set(xlabel="tile", ylabel=r"(its own $-$ all tiles') / $\sigma$")
    axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside right upper", fontsize="small")
    caption = (
        "How far each tile's own data pull each parameter from the estimate of all. About 19 in 20 "
        "points should lie in the grey band. A tile far outside it has something that the others "
        "lack, such as brighter dust or a source that is not masked."
    )
    return Plate("tile_agreement", "How the tiles agree", caption, figure)
