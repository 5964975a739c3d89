"""The model is periodic and a real patch is not. A masked margin keeps its edges apart."""

import math
from typing import Any

import numpy as np

from lensing_core.sky.grid import Array, Grid

DEFAULT_PAD_DEG = 1.0
JUMP = 3.0  # of the mean square step between neighbouring rows near the edges
NARROWEST_GAP_ARCMIN = 30.0


def is_periodic(grid: Grid, maps: Array, seen: Array) -> bool:
    """Whether opposite edges continue each other, or a masked gap already lies between them."""
    filled = np.where(seen, maps, 0.0)
    for values, known in ((filled, seen), (filled.swapaxes(1, 2), seen.T)):
        rows = np.flatnonzero(known.any(axis=1))
        gap = len(known) - 1 - (rows[-1] - rows[0])
        if gap * grid.pixel_arcmin >= NARROWEST_GAP_ARCMIN or len(rows) < 2 * gap + 4:
            continue
        pairs = np.array(
            [(rows[-1], rows[0]), (rows[0], rows[0] + gap + 1), (rows[-1] - gap - 1, rows[-1])]
        )
        both = known[pairs].all(axis=1)
        if not both.any(axis=1).all():
            return False
        steps = (values[:, pairs[:, 0]] - values[:, pairs[:, 1]]) ** 2
        power = (steps * both).sum(axis=2) / both.sum(axis=1)
        if np.any(power[:, 0] > JUMP * power[:, 1:].mean(axis=1)):
            return False
    return True


def _fast_length(least: int) -> int:
    """An even length with no prime factor above 5."""
    return next(n for n in range(least + least % 2, 2 * least + 2, 2) if pow(30, 20, n) == 0)


def padded_grid(grid: Grid, pad_deg: float) -> Grid:
    if not pad_deg:
        return grid
    margin = math.ceil(60 * pad_deg / grid.pixel_arcmin)
    ny, nx = (_fast_length(n + 2 * margin) for n in grid.shape)
    return Grid((ny, nx), grid.pixel_arcmin)


def _inside(outer: tuple[int, ...], inner: tuple[int, ...]) -> Any:
    starts = ((o - i) // 2 for o, i in zip(outer, inner, strict=True))
    return ..., *(slice(start, start + i) for start, i in zip(starts, inner, strict=True))


def pad(maps: Array, shape: tuple[int, int]) -> Array:
    out = np.zeros(maps.shape[:-2] + shape)
    out[_inside(shape, maps.shape[-2:])] = maps
    return out


def crop(maps: Array, shape: tuple[int, ...]) -> Array:
    return maps[_inside(maps.shape[-2:], shape)]
