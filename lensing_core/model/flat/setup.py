"""A sky and its channels on one flat patch, and what those channels know of it together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.channels.tracer import TRACER, instrument_of
from lensing_core.model.cut_out import CutOut
from lensing_core.model.data import Data, UserData
from lensing_core.model.flat.channel import FlatChannel, checked_maps
from lensing_core.model.flat.covariances import Covariances
from lensing_core.model.flat.crop import Crop
from lensing_core.model.flat.data_terms import data_term
from lensing_core.model.flat.information import coverage_of, marginal_precision, sky_precision
from lensing_core.model.likelihood import DataTerm
from lensing_core.model.setup import AddedSky, Setup
from lensing_core.model.tiles.tile import Tile, core_on
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array, Grid

STEP_SIGMAS = 0.4  # a much shorter step would measure what the fits leave undone
LARGEST_SIGMA = 100.0


@dataclass(frozen=True, eq=False)
class FlatSetup(Setup[FlatChannel]):
    """The sky lies on `grid`. `mask` and `cut_out` serve each channel that has none of its own.

    `cache` holds what all datasets of the setup share, and goes when the setup does.
    """

    grid: Grid
    mask: Array | None
    cut_out: bool | CutOut
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def covariances(self) -> Covariances:
        return Covariances(self.sky, self.grid)

    @cached_property
    def traced(self) -> FlatChannel | None:
        """The channel that sees κ as its "T". None if no tracer covers any of this patch."""
        tracer = self.tracer
        if not tracer or (tracer.mask is not None and not np.any(tracer.mask)):
            return None
        instrument, crop = instrument_of(tracer, self.sky.theory), Crop(self.grid, self.grid)
        mask = self.mask if tracer.mask is None else tracer.mask
        return FlatChannel(
            TRACER, "T", instrument, None, crop, mask, tracer.cut_out or self.cut_out
        )

    @property
    def every_channel(self) -> list[FlatChannel]:
        """One for each set of maps in the data: the `channels`, and then the tracer's."""
        return [*self.channels, *filter(None, [self.traced])]

    @property
    def is_plain(self) -> bool:
        """Whether it has one instrument without a name."""
        return not self.channels[0].name

    def only_channel(self, work: str) -> FlatChannel:
        """Return the channel, for some `work` that takes one map of the CMB alone."""
        first, *others = self.channels
        if others or self.sky.foregrounds.components or self.tracer or not first.crop.is_identity:
            raise InputError(
                f"{work} takes one map of the CMB alone, in the model's pixels: no further "
                "channels, no foregrounds and no tracer."
            )
        return first

    # The data.

    def data_of(self, maps: Sequence[Array]) -> Data:
        """Return the data with these `maps` of each channel. A tracer's are zero if left out."""
        if self.traced and len(maps) == len(self.channels):
            maps = [*maps, np.zeros((1, *self.grid.shape))]
        return Data({c.name: values for c, values in zip(self.every_channel, maps, strict=True)})

    def split(self, given: UserData) -> Data:
        """Return the data that a user has `given`, whatever their values."""
        shapes = {c.name: (len(c.fields), *c.grid.shape) for c in self.every_channel}
        if isinstance(given, Mapping):
            if given.keys() != shapes.keys():
                names, wanted = ", ".join(given), ", ".join(shapes) or "none"
                raise InputError(f"There are maps for {names}, but the channels are {wanted}.")
            return self.data_of([given[name] for name in shapes])
        if self.is_plain:
            return self.data_of([given])
        ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
        if np.shape(given) != (ends[-1],):
            raise InputError(f"Give a dict with maps for each of {', '.join(shapes)}.")
        return self.data_of(list(map(np.reshape, np.split(given, ends[:-1]), shapes.values())))

    def checked(self, given: UserData) -> Data:
        """Return the data that a user has `given` in float64, if they fit the channels."""
        data = self.split(given)
        return self.data_of(
            [checked_maps(c.grid, c.fields, data[c.name]) for c in self.every_channel]
        )

    def seen(self, sky: Array) -> list[Array]:
        """Return what each channel sees of a `sky`'s maps or modes, or of the CMB's alone."""
        if len(sky) == len(self.fields):
            return [sky] * len(self.channels)
        reals = np.ascontiguousarray(sky).view(sky.real.dtype)  # which halves the work for modes
        kind = np.result_type(sky, float)
        return [np.tensordot(mixing, reals, 1).view(kind) for mixing in self.mixings]

    def signal(self, sky: Array) -> Data:
        """Return the data without noise, given the maps of a lensed `sky`."""
        pairs = zip(self.channels, self.seen(sky), strict=True)
        return self.data_of([c.signal(c.crop.maps_down(maps)) for c, maps in pairs])

    def data_terms(self, dtype: np.dtype, threads: int) -> list[DataTerm]:
        """Return each channel's term of χ², in `dtype` and on `threads`."""
        if (dtype, threads) not in self.cache:
            pairs = zip(self.channels, self.mixings, strict=True)
            terms = [data_term(channel, mixing, dtype, threads) for channel, mixing in pairs]
            self.cache[dtype, threads] = terms
        return self.cache[dtype, threads]

    # What all channels see together.

    @cached_property
    def is_uniform(self) -> bool:
        """Whether every pixel has the same weight: no mask, and an even depth."""
        return all(channel.noise.coverage is None for channel in self.channels)

    @cached_property
    def dof(self) -> int:
        """The degrees of freedom of χ² at the maximum."""
        return sum(channel.noise.dof for channel in self.every_channel)

    @property
    def highest_ell(self) -> float:
        """Of the modes that are used."""
        return max(channel.highest_ell for channel in self.channels)

    @cached_property
    def data_precision(self) -> Array:
        """B² N⁻¹ for each component and mode, as if there were no holes, but with foregrounds."""
        together = sky_precision(self.mixings, [channel.precision for channel in self.channels])
        return marginal_precision(together, self.covariances.foregrounds)

    @property
    def tracer_precision(self) -> Array | float:
        """What the tracer adds to 1 / N_φ, as if it had no holes."""
        return self.traced.precision[0] * self.grid.ell**4 / 4 if self.traced else 0.0

    @cached_property
    def coverage(self) -> Array:
        """The weight of each pixel `[y, x]`, relative to `data_precision`."""
        variance = blocks.diagonal_of(self.covariances.field)
        return coverage_of(self.channels, self.mixings, variance, slice(len(self.fields)))

    @cached_property
    def window(self) -> Array:
        """`[y, x]`, positive where any channel has data."""
        return np.max([c.crop.nearest_up(c.window) for c in self.channels], axis=0)

    @property
    def tile(self) -> Tile | None:
        """Its place in a survey, if it is a tile."""
        return self.cut_out.tile if isinstance(self.cut_out, CutOut) else None

    @property
    def core(self) -> Array | None:
        """`[y, x]`, true for the pixels that count in a score; None where all do."""
        if not (isinstance(self.cut_out, CutOut) and self.tile):
            return None
        return core_on(self.tile, self.cut_out.patch, self.grid)

    @property
    def counted_window(self) -> Array:
        """The `window` inside the `core`."""
        return self.window if self.core is None else self.window * self.core

    def least_step(self, unit: AddedSky, amplitude: float) -> float:
        """The score is all but linear in an amplitude, so weak data can take a long step."""
        if isinstance(unit, Foregrounds):
            component = unit.components[0]
            seen = sum(
                component.factor(channel.bandpass) ** 2 * channel.precision[-2:]
                for channel in self.channels
                if channel.bandpass
            )
            ratio = seen * blocks.diagonal_of(unit.covariance(self.grid))[:2]
            share = ratio / (1 + amplitude * ratio)
        else:
            total = 1 + self.data_precision * blocks.diagonal_of(self.covariances.lensed)
            share = self.data_precision * blocks.diagonal_of(self.covariances.of_cmb(unit)) / total
        information = np.sum(self.grid.multiplicity * share**2) * self.window.mean() / 2
        return STEP_SIGMAS * float(max(information, LARGEST_SIGMA**-2) ** -0.5)
