"""One channel on a flat grid: its pixels, its response R = M B, and its noise."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.channels.channel import Supplied
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.cut_out import CutOut
from lensing_core.model.flat.crop import Crop
from lensing_core.model.instrument.beam import Beam
from lensing_core.model.instrument.noise import Noise
from lensing_core.model.operators import Chain, Operator
from lensing_core.model.setup import BaseChannel
from lensing_core.model.tiles.tile import Tile
from lensing_core.sky import checks
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid


@dataclass(frozen=True)
class Synthesis(Operator):
    """From the modes of a `grid` to its maps."""

    grid: Grid

    def apply(self, values: Array) -> Array:
        return to_maps(self.grid, values)

    def adjoint(self, values: Array) -> Array:
        return to_modes(self.grid, values)


@dataclass(frozen=True, eq=False)
class FlatChannel(BaseChannel):
    """Its data are d = K (M B s + n), where s is what it sees: a sum of the sky's maps, or κ.

    Attributes
    ----------
    crop
        From the sky's grid to its own.
    mask, cut_out, supplied
        As for a `Model`.
    noise
        It holds K and M. It is built once, and stays when a parameter moves the instrument.
    """

    crop: Crop
    mask: Array | None
    cut_out: bool | CutOut
    supplied: Supplied | None = None
    noise: Noise = field(default=cast(Noise, None), repr=False)

    def __post_init__(self) -> None:
        if self.noise:
            return
        try:
            object.__setattr__(self, "mask", checked_mask(self.grid, self.mask))
            noise = self.instrument.noise(self.grid, self.fields, self.mask)
            if not noise.mode_weight.any(axis=(1, 2)).all():
                raise InputError(
                    "No data are left: check ell_min, ell_max, the noise and the mask."
                )
        except InputError as error:
            whose = "The tracer" if self.name == TRACER else f"The channel {self.name}"
            raise InputError(f"{whose}: {error}" if self.name else str(error)) from None
        object.__setattr__(self, "noise", noise)

    @property
    def grid(self) -> Grid:
        return self.crop.coarse

    @property
    def tile(self) -> Tile | None:
        """Its place in a survey, if it is a tile."""
        return self.cut_out.tile if isinstance(self.cut_out, CutOut) else None

    @cached_property
    def beam(self) -> Beam:
        return self.instrument.beam_on(self.grid, self.fields)

    @property
    def effects(self) -> Chain:
        """What else the instrument does to the maps of the sky."""
        return Chain(*reversed(self.instrument.effects))

    @property
    def weighting(self) -> Chain:
        """M, which acts on observed maps too."""
        return Chain(*self.noise.weighting)

    @property
    def optics(self) -> Operator:
        """From the modes of what it sees, on its own grid, to the maps before any noise or mask."""
        return self.effects @ Synthesis(self.grid) @ self.beam

    @property
    def response(self) -> Operator:
        """R, from those modes to the maps of the data."""
        return self.weighting @ self.optics

    def signal(self, seen: Array) -> Array:
        """Return the data without noise, given the maps that it has `seen`, on its own grid."""
        return self.noise.restrict(self.response.apply(to_modes(self.grid, seen)))

    def masked(self, maps: Array) -> Array:
        """Return K M applied to `maps` `[component, y, x]`."""
        return self.noise.restrict(self.weighting.apply(maps))

    @cached_property
    def precision(self) -> Array:
        """R† N⁻¹ R for each component and mode of the sky's grid, as if there were no holes."""
        precision = self.response.approximation(self.grid) ** 2 * self.noise.mode_weight
        if self.crop.is_identity:
            return precision
        return self.crop.table_up(precision) * self.grid.size / self.crop.fine.size

    @cached_property
    def coverage(self) -> Array:
        """The weight of each of its pixels `[y, x]`, relative to `precision`."""
        return np.ones(self.grid.shape) if self.noise.coverage is None else self.noise.coverage

    @cached_property
    def window(self) -> Array:
        """`[y, x]`, positive where there are data: the mask, with zero in pixels of no weight."""
        return (1.0 if self.mask is None else self.mask) * (self.coverage > 0)

    @property
    def highest_ell(self) -> float:
        """Of the modes that are used."""
        return self.grid.ell[self.noise.mode_weight.any(axis=0)].max()


def checked_mask(grid: Grid, mask: Array | None) -> Array | None:
    """Return a user's `mask` on this `grid` in float64, or None if it keeps every pixel."""
    if mask is None:
        return None
    mask = checks.real_array(mask, "mask").astype(float, copy=False)
    if mask.shape != grid.shape:
        raise InputError(f"The mask has shape {mask.shape}, the grid {grid.shape}.")
    if not (mask.min() >= 0 and 0 < mask.max() <= 1):
        raise InputError("The mask must lie between 0 and 1, and keep some pixel.")
    return None if mask.min() == 1 else mask


def checked_maps(grid: Grid, fields: str, maps: Array) -> Array:
    """Return `maps` as `[component, y, x]` in float64, if they fit this `grid` and `fields`."""
    maps = checks.as_components(grid, maps).astype(float, copy=False)
    if len(maps) != len(fields):
        raise InputError(f"The map has {len(maps)} components, but fields is {fields}.")
    if not np.isfinite(maps).all():
        raise InputError("The map has pixels that are not finite. Mask them and use fill_in.")
    return maps
