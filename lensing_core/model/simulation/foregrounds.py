"""Simulated foregrounds: Q and U of each component in one stack, at its pivot frequency."""

import numpy as np

from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.simulation.cap import Cap, Places
from lensing_core.model.spectra.theory import BB, EE
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.mixing import Mixer

CURVED_ELL_MAX = 600  # above this, a patch is flat and wide enough to hold a foreground's modes


def on_a_grid(
    foregrounds: Foregrounds, grid: Grid, rng: np.random.Generator, above: float = 0.0
) -> Array:
    """Return periodic maps with the modes `above` this ℓ."""
    from scipy.fft import irfft2, rfft2  # our own transforms would plan for this one shape

    if not (components := foregrounds.components):
        return np.zeros((0, *grid.shape))
    whites = foregrounds.correlated([rng.standard_normal((2, *grid.shape)) for _ in components])
    rotation, out = Mixer(blocks.stokes_rotation(grid, 2), float), []
    for component, white in zip(components, whites, strict=True):
        roots = np.sqrt([grid.variance(component.spectra[row]) for row in (EE, BB)])
        out.append(irfft2(rotation(roots * (grid.ell > above) * rfft2(white)), grid.shape))
    return np.concatenate(out)


def on_the_sphere(
    foregrounds: Foregrounds, fine: Grid, cap: Cap, pixels: Places, rng: np.random.Generator
) -> Array:
    """Return maps that are cut from the sphere, for the `pixels` of a `fine` grid on this `cap`."""
    maps = on_a_grid(foregrounds, fine, rng, above=CURVED_ELL_MAX + 0.5)
    cap, components = cap.up_to(CURVED_ELL_MAX), foregrounds.components
    drawn = [cap.draw_white("QU", rng) for _ in components]
    of_e, of_b = (foregrounds.correlated([white[name] for white in drawn]) for name in "EB")
    for k, component in enumerate(components):
        large_scales = cap.cmb(component.spectra, {"E": of_e[k], "B": of_b[k]})
        maps[2 * k : 2 * k + 2] += large_scales.at(pixels)
    return maps
