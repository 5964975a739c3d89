"""Which pixels of a tracer are blank, if it counts galaxies: an empty pixel is a measurement."""

import math

import numpy as np

from lensing_core.readers.maps.blanks import filler
from lensing_core.sky.grid import Array

FALSE_BLANKS = 1e-3  # that chance may give in a whole patch
PIXELS_PER_LEVEL = 20  # with more, the values are whole numbers, or a function of them
LEAST_EMPTY_SHARE = 0.01  # of a map of weighted counts, whose other values never repeat
FARTHEST_SIGMAS = 8.0  # of a measurement from the other pixels
MOST_NEIGHBOURS = 500
POINTS_AT_ONCE = 20_000


def _too_many_together(is_empty: Array, points: Array) -> Array:
    """True for the empty pixels that lie in a disc of them, which is too large for chance."""
    from scipy.spatial import KDTree

    tree, blank = KDTree(points.T), np.zeros(len(is_empty), bool)
    for _ in range(3):  # each blank that is found lowers the chance, and so the size
        chance = np.clip(is_empty[~blank].mean() if not blank.all() else 0, 1e-9, 0.999)
        size = math.ceil(math.log(FALSE_BLANKS / len(blank)) / math.log(chance))
        size = min(max(size, 2), MOST_NEIGHBOURS, len(blank))
        centres = points.T[is_empty]
        for start in range(0, len(centres), POINTS_AT_ONCE):
            discs = tree.query(centres[start : start + POINTS_AT_ONCE], size)[1]
            blank[discs[is_empty[discs].all(axis=1)]] = True
        if not blank.any():
            break
    return blank


def tracer_blanks(values: Array, points: Array, are_suspect: Array) -> Array:
    """Return True for the pixels of a tracer that hold no data.

    Parameters
    ----------
    values
        Of each pixel, as one row.
    points
        `[x and y, pixel]`.
    are_suspect
        True for pixels that count as blank in any map but one of counts, as a filler does.
    """
    blank, suspects = ~np.isfinite(values), filler(values) | are_suspect
    levels = np.unique(values[~blank])
    if len(levels) < 2:
        return blank | suspects
    is_discrete = np.count_nonzero(~blank & ~suspects) > PIXELS_PER_LEVEL * len(levels)
    is_discrete |= np.count_nonzero(~blank) > PIXELS_PER_LEVEL**2 * len(levels)
    if is_discrete:
        suspects |= np.isin(values, [0.0, levels[0]])
    for level in np.unique(values[suspects & ~blank]):
        is_level = values == level
        others = values[~blank & ~is_level]
        gap = np.abs(others - level).min()
        is_near = gap < FARTHEST_SIGMAS * max(others.std(), 1.0 * is_discrete)
        if not is_near or not (is_discrete or level < others.min()):
            blank |= is_level
            continue
        together = _too_many_together(is_level, points)
        is_common = is_level[~together].mean() > LEAST_EMPTY_SHARE
        blank |= together if is_discrete or is_common else is_level
    return blank
