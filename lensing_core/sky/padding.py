"""The model is periodic and a real patch is not. A masked margin keeps its edges apart."""

import math
from typing import Any

import numpy as np

from lensing_core.sky.grid import Array, Grid


def fast_length(least: int, multiple: int) -> int:
    """Return a `multiple` of at `least` so much that has no prime factor above 5."""
    start = multiple * math.ceil(least / multiple)
    return next(n for n in range(start, 2 * start + 1, multiple) if pow(30, 20, n) == 0)


def padded_grid(grid: Grid, pad_deg: float, multiple: int = 2) -> Grid:
    """Return a `grid` with at least `pad_deg` more on each side.

    Its sides suit the FFT, and are a `multiple` of so many pixels.
    """
    if not pad_deg:
        return grid
    margin = math.ceil(60 * pad_deg / grid.pixel_arcmin)
    ny, nx = (fast_length(n + 2 * margin, multiple) for n in grid.shape)
    return Grid((ny, nx), grid.pixel_arcmin)


def _inside(outer: tuple[int, ...], inner: tuple[int, ...]) -> Any:
    starts = ((o - i) // 2 for o, i in zip(outer, inner, strict=True))
    return ..., *(slice(start, start + i) for start, i in zip(starts, inner, strict=True))


def pad(maps: Array, shape: tuple[int, int]) -> Array:
    """Return the maps in the middle of a larger `shape`, with zeros around them."""
    out = np.zeros(maps.shape[:-2] + shape)
    out[_inside(shape, maps.shape[-2:])] = maps
    return out


def crop(maps: Array, shape: tuple[int, ...]) -> Array:
    """Return the middle of the `maps`, of this `shape`: the inverse of `pad`."""
    return maps[_inside(maps.shape[-2:], shape)]
