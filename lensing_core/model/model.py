"""The data model d = K (M B L(φ) f + n), with Gaussian priors on f and φ.

With several channels, each has its own K, M, B and n, and sees the foregrounds beside L(φ) f. Their
data are then one row of numbers, which `by_channel` takes apart.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.channel import ONLY_CHANNEL, Channel
from lensing_core.model.channels.consistency import check_channels, check_foregrounds
from lensing_core.model.channels.crop import Crop
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.channels.tracer import TRACER, Tracer, check_tracer, instrument_of
from lensing_core.model.channels.views import (
    View,
    coverage_of,
    crops_for,
    marginal_precision,
    sky_precision,
)
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.instrument.noise import Noise
from lensing_core.model.instrument.response import Response
from lensing_core.model.spectra.theory import COMPONENTS, Theory, covariance
from lensing_core.model.supplied import Supplied
from lensing_core.model.tiles.tile import Tile, core_on
from lensing_core.sky import blocks, checks
from lensing_core.sky.grid import Array, Grid

Data = Array | Mapping[str, Array]


class Movable(Protocol):
    """All that a model needs to know of a `Parameter`."""

    def value_in(self, model: "Model") -> float: ...

    def apply(self, model: "Model", value: float) -> "Model": ...


AnyParameter = TypeVar("AnyParameter", bound=Movable)


@dataclass(frozen=True, eq=False)
class _Heritage:
    """What a model takes over from the one whose parameters were moved to make it.

    That is the `noise` of a plain instrument, or the model of each channel `alone`, which holds its
    noise. `dataclasses.replace` passes none of this on.
    """

    noise: Noise | None = None
    alone: Sequence["Model"] = ()
    origin: "Model | None" = None
    moves: Mapping[Any, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Model:
    """All that defines the posterior but the data.

    Parameters
    ----------
    grid
        The pixels.
    fields
        "T", "QU" or "TQU".
    instrument
        The beam, the noise and the cuts in ℓ. Or several `Channel`s, as a dict by name.
    theory
        The spectra of the priors; left out, those of Planck 2015.
    r
        The tensor-to-scalar ratio: C_f = unlensed + r × tensor.
    mask
        `[y, x]`, from 0 where there are no data to 1 where there are.
    cut_out
        Whether the data are part of a larger sky. Simulations are then cut from the sphere too.
    supplied
        For runs: a survey's own simulations, which then take the place of ours.
    foregrounds
        Dust, synchrotron and any others. They need channels, each with a bandpass.
    tracer
        A map that follows κ. A plain instrument then becomes a channel called "main".
    """

    grid: Grid
    fields: str
    instrument: Instrument | Mapping[str, Channel]
    _: KW_ONLY
    theory: Theory = field(default_factory=Theory.planck2015)
    r: float = 0.0
    mask: Array | None = None
    cut_out: bool | CutOut = False
    supplied: Supplied | None = None
    foregrounds: Foregrounds = field(default_factory=Foregrounds)
    tracer: Tracer | None = None
    _inherit: InitVar[_Heritage | None] = None
    _heritage = _Heritage()  # no field, so that `replace` does not pass it on

    def __post_init__(self, _inherit: _Heritage | None) -> None:
        if _inherit:
            object.__setattr__(self, "_heritage", _inherit)
        else:
            self._check()

    def _check(self) -> None:
        checks.instance(self.grid, Grid, "grid")
        if not isinstance(self.instrument, Mapping):
            checks.instance(self.instrument, Instrument, "instrument")
        checks.instance(self.foregrounds, Foregrounds, "foregrounds")
        checks.instance(self.theory, Theory, "theory")
        checks.not_negative(self.r, "r")
        if self.fields not in tuple(COMPONENTS):
            raise InputError(f"fields is T, QU or TQU, not {self.fields!r}.")
        if self.mask is not None:
            mask = checks.real_array(self.mask, "mask").astype(float, copy=False)
            if mask.shape != self.grid.shape:
                raise InputError(f"The mask has shape {mask.shape}, the grid {self.grid.shape}.")
            if not (mask.min() >= 0 and 0 < mask.max() <= 1):
                raise InputError("The mask must lie between 0 and 1, and keep some pixel.")
            object.__setattr__(self, "mask", None if mask.min() == 1 else mask)
        if self.tracer is not None:
            checks.instance(self.tracer, Tracer, "tracer")
            if not isinstance(self.instrument, Mapping):
                alone = Channel(self.instrument, supplied=self.supplied)
                object.__setattr__(self, "instrument", {ONLY_CHANNEL: alone})
        if self.foregrounds.components:
            check_foregrounds(self)
        if isinstance(self.instrument, Mapping):
            check_channels(self)
            if self.tracer:
                check_tracer(self.tracer, self.theory)
                _ = self.traced
        elif not self.noise.mode_weight.any(axis=(1, 2)).all():
            raise InputError("No data are left: check ell_min, ell_max, the noise and the mask.")

    def at(self, values: Mapping[AnyParameter, float]) -> "Model":
        """Return the model with some parameters at other values.

        Parameters
        ----------
        values
            By `Parameter`. They are absolute, not relative to those of this model.
        """
        if all(parameter.value_in(self) == value for parameter, value in values.items()):
            return self
        origin, moves = self.origin, {**self.moves, **values}
        moved = origin
        for parameter, value in moves.items():
            moved = parameter.apply(moved, float(value))
        return replace(moved, _inherit=replace(moved._legacy({}), origin=origin, moves=moves))

    def with_same_noise(self, **changes: Any) -> "Model":
        """As `dataclasses.replace`, but without building the noise anew, which is the slow part."""
        return replace(self, **changes, _inherit=self._legacy(changes))

    def _legacy(self, changes: Mapping[str, Any]) -> _Heritage:
        """What a copy with these `changes` can take over."""
        if not self.channels:
            return _Heritage(noise=self.noise)
        shared = {name: changes[name] for name in ("theory", "r") if name in changes}
        channels = changes.get("instrument", self.channels).values()
        pairs = zip(self._alone, channels, strict=True)
        return _Heritage(
            alone=[own.with_same_noise(instrument=new.instrument, **shared) for own, new in pairs]
        )

    def with_instruments(self, channel: str | None = None, **changes: Any) -> "Model":
        """Return the model with `changes` to the response of one `channel`, or else of all."""
        if not isinstance(self.instrument, Mapping):
            return self.with_same_noise(instrument=replace(self.instrument, **changes))
        moved = {
            name: replace(own, instrument=replace(own.instrument, **changes))
            for name, own in self.channels.items()
            if channel in (None, name)
        }
        return self.with_same_noise(instrument={**self.channels, **moved})

    # The channels.

    @property
    def channels(self) -> Mapping[str, Channel]:
        """By name. A model with a plain instrument has none."""
        return self.instrument if isinstance(self.instrument, Mapping) else {}

    @property
    def bandpasses(self) -> list[Bandpass | None]:
        """Of each channel."""
        each = (channel.bandpass for channel in self.channels.values())
        return [own if isinstance(own, Bandpass) else None for own in each]

    @cached_property
    def _alone(self) -> Sequence["Model"]:
        if self._heritage.alone:
            return self._heritage.alone
        found = []
        for name, channel in self.channels.items():
            try:
                alone = Model(
                    channel.grid or self.grid,
                    self.fields,
                    channel.instrument,
                    theory=self.theory,
                    r=self.r,
                    mask=self.mask if channel.mask is None else channel.mask,
                    cut_out=channel.cut_out or bool(self.cut_out),
                    supplied=channel.supplied,
                )
            except InputError as error:
                raise InputError(f"The channel {name}: {error}") from None
            found.append(alone)
        return found

    @property
    def views(self) -> Sequence[View]:
        """How each channel sees the sky. A plain instrument is one channel without a name."""
        if not self.channels:  # kept, it would refer back to the model and delay freeing that
            return [View("", self, Crop(self.grid, self.grid))]
        return self._views_of_channels

    @cached_property
    def _views_of_channels(self) -> Sequence[View]:
        components, crops = self.foregrounds.components, crops_for(self.grid, self._alone)
        return [
            View(name, alone, crop, tuple(own.factor(band) for own in components if band))
            for name, alone, crop, band in zip(
                self.channels, self._alone, crops, self.bandpasses, strict=True
            )
        ]

    def only_instrument(self) -> Instrument:
        """Return the instrument of a model that has no named channels."""
        if isinstance(self.instrument, Mapping):
            raise InputError("This takes a plain instrument, but the model has channels.")
        return self.instrument

    def check_one_map(self, work: str) -> None:
        """Refuse a model with more than one map of the CMB alone, for some `work` that needs it."""
        first, *others = self.views
        if others or self.foregrounds.components or self.tracer or not first.crop.is_identity:
            raise InputError(
                f"{work} takes one map of the CMB alone, in the model's pixels: no further "
                "channels, no foregrounds and no tracer."
            )

    @cached_property
    def traced(self) -> "Model | None":
        """The model of the tracer's map, whose "T" is κ. None if there is none on this patch."""
        tracer = self.tracer
        if not tracer or (tracer.mask is not None and not np.any(tracer.mask)):
            return None
        try:
            return Model(
                self.grid,
                "T",
                instrument_of(tracer, self.theory),
                theory=self.theory,
                mask=self.mask if tracer.mask is None else tracer.mask,
                cut_out=tracer.cut_out or self.cut_out,
            )
        except InputError as error:
            raise InputError(f"The tracer: {error}") from None

    @property
    def tracer_precision(self) -> Array | float:
        """What the tracer adds to 1 / N_φ, as if it had no holes."""
        return self.traced.data_precision[0] * self.grid.ell**4 / 4 if self.traced else 0.0

    @property
    def observers(self) -> dict[str, "Model"]:
        """By name, the model of each map in the data: the channels', and then the tracer's."""
        each = {view.name: view.model for view in self.views}
        return each | {TRACER: self.traced} if self.traced else each

    def packed(self, each: Sequence[Array]) -> Array:
        """Return the data, given the maps of `each` channel. A tracer's are zero if left out."""
        if self.traced and len(each) == len(self.views):
            each = [*each, np.zeros(self.grid.shape)]
        return np.concatenate([own.ravel() for own in each]) if self.channels else each[0]

    def by_channel(self, data: Array) -> dict[str, Array]:
        """Return the maps `[component, y, x]` of each channel by name, and any of the "tracer".

        Parameters
        ----------
        data
            From `simulate` or `fill_in`.
        """
        if not self.channels:
            return {"": data}
        shapes = {name: (len(own.fields), *own.grid.shape) for name, own in self.observers.items()}
        parts = np.split(data, np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1])
        return {name: own.reshape(shapes[name]) for name, own in zip(shapes, parts, strict=True)}

    def paired(self, data: Data) -> list[tuple["Model", Array]]:
        """Return each channel's own model and maps. The `data` may be a dict of those maps."""
        observers = self.observers
        if not isinstance(data, Mapping):
            size = sum(len(own.fields) * own.grid.size for own in observers.values())
            if self.channels and np.shape(data) != (size,):
                raise InputError(f"Give a dict with maps for each of {', '.join(observers)}.")
            data = self.by_channel(data)
        if data.keys() != observers.keys():
            names = ", ".join(observers) or "none"
            raise InputError(f"There are maps for {', '.join(data)}, but the channels are {names}.")
        return [(own, data[name]) for name, own in observers.items()]

    @property
    def origin(self) -> "Model":
        """The model before `at` moved any parameter. The data were filled in under that."""
        return self._heritage.origin or self

    @property
    def moves(self) -> Mapping[Any, float]:
        """The values that `at` has set, by parameter."""
        return self._heritage.moves

    @cached_property
    def noise(self) -> Noise:
        inherited = self._heritage.noise
        return inherited or self.only_instrument().noise(self.grid, self.fields, self.mask)

    @cached_property
    def response(self) -> Response:
        instrument = self.only_instrument()
        transfer = instrument.transfers(self.grid, self.fields)
        return Response(self.grid, transfer, self.noise.weighting, instrument.polarization_angle)

    @property
    def beam(self) -> Array:
        """B for each mode, of the first component."""
        return self.response.transfer[0]

    # What all channels see together.

    @cached_property
    def is_uniform(self) -> bool:
        """Whether every pixel has the same weight: no mask, and an even depth."""
        return all(view.model.noise.coverage is None for view in self.views)

    @cached_property
    def coverage(self) -> Array:
        """The weight of each pixel `[y, x]`, relative to `data_precision`."""
        if not self.channels:
            return self.views[0].coverage
        variance = blocks.diagonal_of(self.field_covariance)
        return coverage_of(self.views, variance, slice(len(self.fields)))

    @cached_property
    def dof(self) -> int:
        """The degrees of freedom of χ² at the maximum."""
        return sum(own.noise.dof for own in self.observers.values())

    @cached_property
    def window(self) -> Array:
        """`[y, x]`, positive where there are data: the mask, with zero in pixels of no weight."""
        if self.channels:
            return np.max([view.crop.nearest_up(view.model.window) for view in self.views], axis=0)
        return (1.0 if self.mask is None else self.mask) * (self.coverage > 0)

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

    @cached_property
    def data_precision(self) -> Array:
        """B² N⁻¹ for each component and mode, as if there were no holes, but with foregrounds."""
        together = sky_precision(self.views, [view.precision for view in self.views])
        return marginal_precision(together, self.foreground_covariance)

    @property
    def highest_ell(self) -> float:
        """Of the modes that are used."""
        each = (view.model for view in self.views)
        return max(own.grid.ell[own.noise.mode_weight.any(axis=0)].max() for own in each)

    # The priors.

    @cached_property
    def foreground_covariance(self) -> Array:
        return self.foregrounds.covariance(self.grid)

    @property
    def unlensed_spectra(self) -> Array:
        """`[TT EE BB TE, ℓ]`, with the tensors at this r."""
        scalar, tensor = self.theory.unlensed, self.theory.tensor
        out = np.zeros((4, max(scalar.shape[1], tensor.shape[1])))
        out[:, : scalar.shape[1]] = scalar
        out[:, : tensor.shape[1]] += self.r * tensor
        return out

    @cached_property
    def tensor_covariance(self) -> Array:
        """∂C_f/∂r."""
        return covariance(self.grid, self.fields, self.theory.tensor)

    @cached_property
    def field_covariance(self) -> Array:
        scalar = covariance(self.grid, self.fields, self.theory.unlensed)
        return scalar + self.r * self.tensor_covariance

    @cached_property
    def lensed_covariance(self) -> Array:
        scalar = covariance(self.grid, self.fields, self.theory.after_lensing)
        return scalar + self.r * self.tensor_covariance

    @cached_property
    def phi_variance(self) -> Array:
        return self.grid.variance(self.theory.potential)

    def colouring(self, field_covariance: Array) -> Array:
        """The matrix that turns white T, E, B modes into Stokes modes of this covariance."""
        rotation = blocks.stokes_rotation(self.grid, len(field_covariance))
        return blocks.product(rotation, blocks.root(field_covariance))

    def log_determinant(self) -> float:
        """ln det C_f + ln det C_φ, over the modes that have variance at r > 0; −∞ at r = 0."""
        free = blocks.diagonal_of(self.field_covariance + self.tensor_covariance) > 0
        phi = self.phi_variance[None]
        field_term = blocks.log_determinant(self.grid, self.field_covariance, free)
        return field_term + blocks.log_determinant(self.grid, phi[None], phi > 0)

    def signal(self, lensed: Array) -> Array:
        """K M B f̃: the data that a lensed sky gives without noise. Foregrounds may follow it."""
        each = [(view.model, view.maps_of(lensed)) for view in self.views]
        return self.packed([own.masked(own.response.smoothed(maps)) for own, maps in each])

    def masked(self, maps: Array) -> Array:
        """K M applied to maps `[component, y, x]`."""
        return self.noise.restrict(self.response.in_pixels(maps))

    def checked_data(self, data: Data) -> Array:
        """The data in float64, if they fit this model."""
        return self.packed([own.checked(maps) for own, maps in self.paired(data)])

    def checked(self, maps: Array) -> Array:
        """The maps as `[component, y, x]` in float64, if they fit this model."""
        maps = checks.as_components(self.grid, maps).astype(float, copy=False)
        if len(maps) != len(self.fields):
            raise InputError(f"The map has {len(maps)} components, but fields is {self.fields}.")
        if not np.isfinite(maps).all():
            raise InputError("The map has pixels that are not finite. Mask them and use fill_in.")
        return maps
