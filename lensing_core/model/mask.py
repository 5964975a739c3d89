"""The paper's mask: an apodized border, and holes for point sources."""

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import checks
from lensing_core.sky.grid import Array, Grid

HOLE_RADII_ARCMIN = (5.0, 10.0)
FADING_PIXELS = 8


def _taper(distance: Array, width: float) -> Array:
    if width == 0:
        return (distance > 0).astype(float)
    return np.sin(np.pi / 2 * np.clip(distance / width, 0, 1)) ** 2


def fading(region: Array) -> Array:
    """Return a weight `[y, x]` that falls to zero towards the edges of a rectangular region."""
    sides = []
    for axis in (1, 0):
        inside = np.asarray(region.any(axis=axis))
        depth = np.minimum(np.cumsum(inside), np.cumsum(inside[::-1])[::-1])
        sides.append(_taper(depth - 0.5, FADING_PIXELS))
    return np.outer(*sides)


def make_mask(
    grid: Grid, *, border_deg: float = 0, holes: int = 0, taper_arcmin: float = 10, seed: int = 1
) -> Array:
    """Return the paper's kind of mask, `[y, x]`, which is 1 where there are data.

    Parameters
    ----------
    grid
        The pixels.
    border_deg
        The mask is zero within this distance of each edge.
    holes
        The number of round holes, placed at random, with radii from 5′ to 10′.
    taper_arcmin
        The distance over which it rises to one at the border. Around a hole it takes half of that.
    seed
        Of the holes.
    """
    checks.instance(grid, Grid, "grid")
    checks.not_negative(border_deg, "border_deg")
    checks.not_negative(taper_arcmin, "taper_arcmin")
    border = 60 * border_deg
    sides = np.array(grid.shape) * grid.pixel_arcmin
    if 2 * border + grid.pixel_arcmin >= sides.min():
        raise InputError(
            f"A border_deg of {border_deg:g} leaves nothing of a patch that is "
            f"{sides.min() / 60:.3g}° wide."
        )
    y, x = ((np.arange(n) + 0.5) * grid.pixel_arcmin for n in grid.shape)
    mask = np.ones(grid.shape)
    if border:
        inside_y, inside_x = np.minimum(y, y[::-1]) - border, np.minimum(x, x[::-1]) - border
        mask = np.outer(_taper(inside_y, taper_arcmin), _taper(inside_x, taper_arcmin))
    rng = generator(seed, Stream.MASK)
    for _ in range(checks.whole(holes, "holes", 0)):
        centre, radius = rng.uniform(border, sides - border), rng.uniform(*HOLE_RADII_ARCMIN)
        dy, dx = (
            (a - c + s / 2) % s - s / 2 for a, c, s in zip((y, x), centre, sides, strict=True)
        )
        near = [np.abs(d) < radius + taper_arcmin for d in (dy, dx)]
        distance = np.hypot(dy[near[0], None], dx[near[1]]) - radius
        mask[np.ix_(*near)] *= _taper(distance, taper_arcmin / 2)
    return mask
