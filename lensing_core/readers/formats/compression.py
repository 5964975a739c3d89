"""Tile-compressed images, whose rounding changes which pixels are zero.

Each tile is rounded to a step of its own. That makes some small values exactly zero, and dithering
moves true zeros by up to half a step. So a zero marks a pixel without data only where chance cannot
explain it.
"""

import math
from typing import Any

import numpy as np

from lensing_core.sky.grid import Array

FALSE_BLANKS = 1e-3  # that chance may give in a whole image
NEIGHBOURS = 4  # of a pixel: the ways in which a chance zero can have another beside it


def is_rounded(hdu: Any) -> bool:
    """Return whether an HDU's floating-point values were rounded to compress them."""
    from astropy.io import fits

    return isinstance(hdu, fits.CompImageHDU) and "ZSCALE" in hdu.compressed_data.names


def _steps(hdu: Any) -> Array:
    """The step of each pixel's tile, `[plane, y, x]`."""
    tiles = [np.arange(n) // side for n, side in zip(hdu.shape, hdu.tile_shape, strict=True)]
    by_tile = np.abs(hdu.compressed_data["ZSCALE"]).astype(np.float32)
    by_tile = by_tile.reshape([along[-1] + 1 for along in tiles])
    return by_tile[np.ix_(*tiles)].reshape(-1, *hdu.shape[-2:])


def _blank(near_zero: Array, chance: float) -> Array:
    """True in the clusters of `near_zero` `[y, x]` that are too large for this `chance` of each."""
    from scipy.ndimage import label

    growth = math.log(np.clip(NEIGHBOURS * chance, 1e-300, 0.5))
    least_size = math.ceil(math.log(FALSE_BLANKS / near_zero.size) / growth)
    clusters = label(near_zero)[0]
    return near_zero & (np.bincount(clusters.ravel()) >= least_size)[clusters]


def unrounded_planes(images: list[Any]) -> Array:
    """Return `[plane, y, x]` of rounded HDUs, with NaN for their true zeros and no other zeros."""
    planes = np.concatenate([hdu.data.reshape(-1, *hdu.shape[-2:]) for hdu in images])
    steps = np.concatenate([_steps(hdu) for hdu in images])
    near_zero = np.abs(planes) <= 0.501 * steps
    # As many values round to zero by chance as to one step above it, or to one below.
    one_step_away = ~near_zero & (np.abs(planes) <= 1.5 * steps)
    others = np.maximum(np.count_nonzero(~near_zero, axis=(1, 2)), 1)
    chances = np.count_nonzero(one_step_away, axis=(1, 2)) / (2 * others)
    in_all = _blank(near_zero.all(axis=0), float(chances.prod()))
    for plane, zeros, chance in zip(planes, near_zero, chances, strict=True):
        if zeros.all():  # as the weights between two components may be
            plane[...] = 0
            continue
        by_chance = plane == 0
        # Any value within the step is as true as zero. These all differ, and so are no filler.
        plane[by_chance] = 1e-6 * steps.max() * np.linspace(1, 2, np.count_nonzero(by_chance))
        plane[in_all | _blank(zeros & ~in_all, chance)] = np.nan
    return planes
