"""How each channel sees the sky, and what they all know of it together.

The *sky* is a stack of Stokes maps on the model's grid: the lensed CMB, and then Q and U of each
foreground. A channel sees one sum of those, on its own grid. From there on, it is a model of one
channel, with a response and a noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lensing_core.model.channels.crop import Crop
from lensing_core.model.cut_out import CutOut
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array, Grid, divide

if TYPE_CHECKING:
    from lensing_core.model.model import Model


def first_pixel(model: "Model") -> Array:
    """(y, x) in radians from the middle of the user's maps. Their padding may be uneven."""
    patch = model.cut_out.patch if isinstance(model.cut_out, CutOut) else model.grid
    outer, inner = np.array(model.grid.shape), np.array(patch.shape)
    return -((outer - inner) // 2 + (inner - 1) / 2) * model.grid.pixel


def crops_for(grid: Grid, models: Sequence["Model"]) -> list[Crop]:
    """Return the crop from `grid` to each of these. All their maps have the same middle."""
    middle = -(np.array(grid.shape) - 1) / 2 * grid.pixel
    origin = next((first_pixel(own) for own in models if own.grid.shape == grid.shape), middle)
    offsets = (np.round(first_pixel(own) - origin, 9) for own in models)
    return [Crop(grid, own.grid, (y, x)) for own, (y, x) in zip(models, offsets, strict=True)]


@dataclass(frozen=True, eq=False)
class View:
    """One channel. `model` is that of it alone, and `factors` are the foregrounds' in it."""

    name: str
    model: "Model"
    crop: Crop
    factors: tuple[float, ...] = ()

    @property
    def mixing(self) -> Array:
        """`[component, map of the sky]`: the sum that it sees."""
        count = len(self.model.fields)
        polarized = [factor * np.eye(count)[:, -2:] for factor in self.factors]
        return np.hstack([np.eye(count), *polarized])

    def sum_of(self, sky: Array) -> Array:
        """Return that sum, of maps or of modes. The sky may be the CMB alone."""
        count = len(self.model.fields)
        if len(sky) == count:
            return sky
        out = sky[:count].copy()
        for k, factor in enumerate(self.factors):
            out[-2:] += factor * sky[count + 2 * k : count + 2 * k + 2]
        return out

    def maps_of(self, sky: Array) -> Array:
        """Return the maps that it sees of a sky's, before its beam."""
        return self.crop.maps_down(self.sum_of(sky))

    @cached_property
    def precision(self) -> Array:
        """B² N⁻¹ for each component and mode of the sky's grid, as if there were no holes."""
        own = self.model.response.transfer**2 * self.model.noise.mode_weight
        if self.crop.is_identity:
            return own
        return self.crop.table_up(own) * self.crop.coarse.size / self.crop.fine.size

    @property
    def coverage(self) -> Array:
        """The weight of each pixel of the sky's grid, relative to `precision`."""
        own = self.model.noise.coverage
        return np.ones(self.crop.fine.shape) if own is None else self.crop.nearest_up(own)


def sky_precision(views: Sequence[View], precisions: Sequence[Array]) -> Array:
    """Return `[i, j, y, x]`: what channels of these `precisions` say about the sky's maps."""
    count = views[0].mixing.shape[1]
    out = np.zeros((count, count, *precisions[0].shape[1:]))
    for view, precision in zip(views, precisions, strict=True):
        for weights, row in zip(view.mixing, precision, strict=True):
            for i, j in zip(*np.nonzero(np.outer(weights, weights)), strict=True):
                out[i, j] += weights[i] * weights[j] * row
    return out


def marginal_precision(precision: Array, foregrounds: Array) -> Array:
    """Return the CMB's `[component, y, x]`, less what `foregrounds` of this covariance hide."""
    count = len(precision) - len(foregrounds)
    own = blocks.diagonal_of(precision)[:count]
    if not len(foregrounds):
        return own
    root = blocks.root(foregrounds)
    seen = blocks.product(root, precision[count:, count:], root)
    inverse = blocks.inverse(blocks.diagonal(np.ones_like(root[0])) + seen)
    shared = blocks.product(precision[:count, count:], root)
    return np.maximum(own - np.einsum("iayx,abyx,ibyx->iyx", shared, inverse, shared), 0)


def coverage_of(views: Sequence[View], variance: Array, maps: slice) -> Array:
    """Return the weight of each pixel for some of the sky's `maps`, which have this `variance`.

    Each channel counts by the number of those modes that it measures.
    """
    if len(views) == 1:
        return views[0].coverage
    ratios = [
        variance * np.tensordot(view.mixing[:, maps].T ** 2, view.precision, 1) for view in views
    ]
    total = 1 + np.sum(ratios, axis=0)
    counts = np.array([np.sum(ratio / total) for ratio in ratios])
    return np.tensordot(divide(counts, counts.sum()), [view.coverage for view in views], 1)
