"""A sky and the channels that see it, in any geometry. That is what a parameter moves."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.channels.tracer import Tracer
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.sky import Sky
from lensing_core.sky.grid import Array

AddedSky = Array | Foregrounds  # the spectra `[TT EE BB TE, ℓ]` of more CMB, or more foregrounds


@dataclass(frozen=True, eq=False)
class BaseChannel:
    """One set of maps of the sky. A subclass adds its pixels, its response and its noise.

    The `name` of a plain instrument is empty.
    """

    name: str
    fields: str
    instrument: Instrument
    bandpass: Bandpass | None


ChannelKind = TypeVar("ChannelKind", bound=BaseChannel)


@dataclass(frozen=True, eq=False)
class Setup(ABC, Generic[ChannelKind]):
    """A `sky`, its `channels`, and any `tracer` of κ.

    `moves` are the values that `at` has set, by parameter, and `unmoved` is the setup before that.
    """

    sky: Sky
    channels: Sequence[ChannelKind]
    _: KW_ONLY
    tracer: Tracer | None = None
    moves: Mapping[Any, float] = field(default_factory=dict)
    unmoved: Self | None = None

    @property
    def fields(self) -> str:
        return self.sky.fields

    @property
    def origin(self) -> Self:
        """The setup before any parameter was moved. The data were filled in under that."""
        return self.unmoved or self

    @cached_property
    def mixings(self) -> list[Array]:
        """What each channel sees of the sky."""
        return [self.sky.mixing(channel.bandpass) for channel in self.channels]

    def at(self, values: Mapping[Any, float]) -> Self:
        """Return the setup with some parameters at these `values`, which are absolute."""
        if all(parameter.value_of(self) == value for parameter, value in values.items()):
            return self
        moved, moves = self.origin, {**self.moves, **values}
        for parameter, value in moves.items():
            moved = parameter.move(moved, float(value))
        return replace(moved, moves=moves, unmoved=self.origin)

    def with_sky(self, **changes: Any) -> Self:
        """Return the setup with `changes` to its sky."""
        return replace(self, sky=replace(self.sky, **changes))

    def with_instruments(self, name: str | None, **changes: Any) -> Self:
        """Return it with `changes` to the response of the channel of this `name`, or of all."""
        channels = [
            replace(channel, instrument=replace(channel.instrument, **changes))
            if name in (None, channel.name)
            else channel
            for channel in self.channels
        ]
        return replace(self, channels=channels)

    @abstractmethod
    def least_step(self, unit: AddedSky, amplitude: float) -> float:
        """Return the least multiple of a `unit` sky whose effect on the scores can be measured.

        The sky holds `amplitude` times that unit already.
        """
