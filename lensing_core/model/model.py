"""The data model d = K (M B L(φ) f + n), with Gaussian priors on f and φ, as a user describes it.

This is only the public front. It checks what it is given, and builds a sky and channels from that.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, field
from operator import attrgetter
from typing import Any

from lensing_core.errors import InputError
from lensing_core.model.building import as_described, build_channels
from lensing_core.model.channels.channel import ONLY_CHANNEL, Channel, Supplied
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.channels.tracer import TRACER, Tracer, check_tracer
from lensing_core.model.cut_out import CutOut
from lensing_core.model.flat.channel import checked_maps, checked_mask
from lensing_core.model.flat.covariances import colouring
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.instrument.noise import Noise
from lensing_core.model.sky import Sky
from lensing_core.model.spectra.theory import COMPONENTS, Theory
from lensing_core.sky import checks
from lensing_core.sky.grid import Array, Grid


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
    _built: InitVar[FlatSetup | None] = None

    def __post_init__(self, _built: FlatSetup | None) -> None:
        vars(self)["_setup"] = _built or self._build()

    def _build(self) -> FlatSetup:
        checks.instance(self.grid, Grid, "grid")
        checks.instance(self.foregrounds, Foregrounds, "foregrounds")
        checks.instance(self.theory, Theory, "theory")
        checks.not_negative(self.r, "r")
        if self.fields not in tuple(COMPONENTS):
            raise InputError(f"fields is T, QU or TQU, not {self.fields!r}.")
        object.__setattr__(self, "mask", checked_mask(self.grid, self.mask))
        described = self.instrument
        if not isinstance(described, Mapping):
            place = self.cut_out if isinstance(self.cut_out, CutOut) else None
            lone = Channel(described, cut_out=place, supplied=self.supplied)
            described = {"" if self.tracer is None else ONLY_CHANNEL: lone}
        if self.tracer is not None:
            checks.instance(self.tracer, Tracer, "tracer")
            check_tracer(self.tracer, self.theory)
            if TRACER in described:
                raise InputError(f"No channel may be called {TRACER}, if there is a tracer.")
            object.__setattr__(self, "instrument", described)
        sky = Sky(self.fields, self.theory, self.r, self.foregrounds)
        channels = build_channels(sky, self.grid, described, self.mask, self.cut_out)
        setup = FlatSetup(sky, channels, self.grid, self.mask, self.cut_out, tracer=self.tracer)
        _ = setup.traced  # which refuses a bad mask
        return setup

    @property
    def setup(self) -> FlatSetup:
        """Its sky and channels, on which the package works. They are no public interface."""
        return vars(self)["_setup"]

    @classmethod
    def of(cls, setup: FlatSetup) -> "Model":
        """Return the front of a `setup`."""
        first, sky = setup.channels[0], setup.sky
        described = {channel.name: as_described(channel, setup.mask) for channel in setup.channels}
        return cls(
            setup.grid,
            sky.fields,
            first.instrument if setup.is_plain else described,
            theory=sky.theory,
            r=sky.r,
            mask=setup.mask,
            cut_out=setup.cut_out,
            supplied=first.supplied if setup.is_plain else None,
            foregrounds=sky.foregrounds,
            tracer=setup.tracer,
            _built=setup,
        )

    def at(self, values: Mapping[Any, float]) -> "Model":
        """Return the model with some parameters at other values.

        Parameters
        ----------
        values
            By `Parameter`. They are absolute, not relative to those of this model.
        """
        moved = self.setup.at(values)
        return self if moved is self.setup else Model.of(moved)

    @property
    def channels(self) -> Mapping[str, Channel]:
        """By name. A model with a plain instrument has none."""
        return self.instrument if isinstance(self.instrument, Mapping) else {}

    def by_channel(self, data: Array) -> dict[str, Array]:
        """Return the maps `[component, y, x]` of each channel by name, and any of the "tracer".

        Parameters
        ----------
        data
            From `simulate` or `fill_in`.
        """
        return dict(self.setup.split(data).maps)

    @property
    def dof(self) -> int:
        """The degrees of freedom of χ² at the maximum."""
        return self.setup.dof

    @property
    def window(self) -> Array:
        """`[y, x]`, positive where there are data: the mask, with zero in pixels of no weight."""
        return self.setup.window

    @property
    def noise(self) -> Noise:
        return self.setup.only_channel("Model.noise").noise

    @property
    def beam(self) -> Array:
        """B for each mode, of the first component."""
        return self.setup.only_channel("Model.beam").beam.transfer[0]

    data_precision = property(attrgetter("setup.data_precision"))
    tensor_covariance = property(attrgetter("setup.covariances.tensor"))
    field_covariance = property(attrgetter("setup.covariances.field"))
    lensed_covariance = property(attrgetter("setup.covariances.lensed"))
    phi_variance = property(attrgetter("setup.covariances.phi"))
    moves = property(attrgetter("setup.moves"))  # the values that `at` has set, by parameter

    def colouring(self, field_covariance: Array) -> Array:
        return colouring(self.grid, field_covariance)

    def log_determinant(self) -> float:
        return self.setup.covariances.log_determinant()

    def signal(self, lensed: Array) -> Array:
        """K M B f̃: the data that a `lensed` sky gives without noise. Foregrounds may follow it."""
        return self.setup.signal(lensed).as_array()

    def checked(self, maps: Array) -> Array:
        return checked_maps(self.grid, self.fields, maps)


def setup_of(model: Model) -> FlatSetup:
    """Return the setup of what a user has passed as a `model`."""
    checks.instance(model, Model, "model")
    return model.setup
