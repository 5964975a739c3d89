"""Polarized dust and synchrotron, as Gaussian fields: the model of BICEP/Keck, arXiv:1810.05216."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import ClassVar

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.channels.bandpass import KELVIN_PER_GHZ, Bandpass
from lensing_core.model.spectra.theory import BB, EE, Theory
from lensing_core.sky import checks
from lensing_core.sky.grid import Array, Grid

PIVOT_ELL = 80
EE_OVER_BB = 2.0
DUST_KELVIN = 19.6
ELL_MAX = 16000
BETA_STEP = 1e-3  # of the central difference that gives a moment its SED
# A component's name is that of its parameters, of its maps in a result, and of their file.
TAKEN_NAMES = frozenset(
    {"dust", "synchrotron", "sync", "phi", "kappa", "tracer", "mask", "lensed", "unlensed"}
    | {"delensed", "delensed_b", "observed_b", "b_template", "data", "history", "spectra"}
)

_at_one_frequency = cache(Bandpass)


@dataclass(frozen=True)
class Component:
    """One polarized foreground. To add one, subclass this and write `radiance`.

    The subclass gives its `name`, and the frequency `pivot_ghz` at which its maps are stated.

    Parameters
    ----------
    amplitude
        D_ℓ of BB in µK² of the CMB, at ℓ = 80 and the pivot.
    alpha
        D_ℓ goes as ℓ to this power.
    beta
        A number that shapes its `radiance`, such as a spectral index.
    beta_variance
        That of `beta` over the sky. If it is given, the foreground has a `Moment`.
    ee_over_bb
        The ratio of its two spectra.
    """

    name: ClassVar[str]
    pivot_ghz: ClassVar[float]

    amplitude: float
    alpha: float
    beta: float
    # Stored keys use the repr, and so must not change with these.
    beta_variance: float | None = field(default=None, kw_only=True, repr=False)
    ee_over_bb: float = field(default=EE_OVER_BB, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        checks.not_negative(self.amplitude, f"{self.name}.amplitude")
        checks.finite(self.alpha, f"{self.name}.alpha")
        checks.finite(self.beta, f"{self.name}.beta")
        checks.not_negative(self.beta_variance or 0.0, f"{self.name}.beta_variance")
        checks.positive(self.ee_over_bb, f"{self.name}.ee_over_bb")

    def radiance(self, ghz: Array) -> Array:
        """Return its spectral radiance at these frequencies in GHz, in any unit."""
        raise InputError(f"The foreground {self.name} needs a method radiance(ghz).")

    def factor(self, bandpass: Bandpass) -> float:
        """Return its amplitude in a `bandpass` over that at its pivot, both in µK of the CMB."""
        at_pivot = _at_one_frequency(self.pivot_ghz).temperature_of(self.radiance)
        return bandpass.temperature_of(self.radiance) / at_pivot

    @property
    def spectra(self) -> Array:
        """Plain C_ℓ at the pivot, `[TT EE BB TE, ℓ]` in µK²."""
        out, ell = np.zeros((4, ELL_MAX + 1)), np.arange(2.0, ELL_MAX + 1)
        power = self.amplitude * (ell / PIVOT_ELL) ** self.alpha
        out[BB, 2:] = 2 * np.pi * power / (ell * (ell + 1))
        out[EE] = self.ee_over_bb * out[BB]
        return out

    def moment(self, variance: float) -> "Moment":
        """Return its moment, if its `beta` has this `variance`."""
        return Moment(variance * self.amplitude, self.alpha, self.beta, self)


@dataclass(frozen=True)
class Moment(Component):
    """What a `beta` that varies over the sky adds to its `source`, to first order.

    It is an independent field with the source's shape in ℓ, whose SED is ∂SED/∂β.
    """

    source: Component

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.source.name}_moment"

    def factor(self, bandpass: Bandpass) -> float:
        low, high = (replace(self.source, beta=self.beta + s) for s in (-BETA_STEP, BETA_STEP))
        return (high.factor(bandpass) - low.factor(bandpass)) / (2 * BETA_STEP)

    @property
    def spectra(self) -> Array:
        return replace(self.source, amplitude=self.amplitude).spectra


@dataclass(frozen=True)
class Dust(Component):
    """Polarized thermal dust.

    Parameters
    ----------
    amplitude
        D_ℓ of BB in µK², at ℓ = 80 and 353 GHz.
    alpha
        D_ℓ goes as ℓ to this power.
    beta
        Its spectral radiance is ν to this power, times that of a black body.
    beta_variance, ee_over_bb
        The variance of `beta`, which gives it a moment, and the ratio of its two spectra.
    temperature_k
        That of the black body.
    """

    name = "dust"
    pivot_ghz = 353.0

    amplitude: float = 4.4
    alpha: float = -0.6
    beta: float = 1.59
    temperature_k: float = field(default=DUST_KELVIN, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.temperature_k, f"{self.name}.temperature_k")

    def radiance(self, ghz: Array) -> Array:
        return ghz ** (3 + self.beta) / np.expm1(KELVIN_PER_GHZ * ghz / self.temperature_k)


@dataclass(frozen=True)
class Synchrotron(Component):
    """Polarized synchrotron emission.

    Parameters
    ----------
    amplitude
        D_ℓ of BB in µK², at ℓ = 80 and 23 GHz.
    alpha
        D_ℓ goes as ℓ to this power.
    beta
        Its Rayleigh–Jeans temperature goes as ν to this power.
    beta_variance, ee_over_bb
        The variance of `beta`, which gives it a moment, and the ratio of its two spectra.
    """

    name = "synchrotron"
    pivot_ghz = 23.0

    amplitude: float = 1.0
    alpha: float = -0.6
    beta: float = -3.1

    def radiance(self, ghz: Array) -> Array:
        return ghz ** (2 + self.beta)


@dataclass(frozen=True)
class Foregrounds:
    """What lies in front of the CMB's polarization. It is not lensed, and has no T.

    Parameters
    ----------
    dust, synchrotron
        Either may be left out.
    correlation
        Between the two, the same at every ℓ.
    others
        Components of your own, which are not correlated with any other.
    """

    dust: Dust | None = None
    synchrotron: Synchrotron | None = None
    correlation: float = 0.0
    others: Sequence[Component] = field(default=(), repr=False)  # fingerprints use the repr

    def __post_init__(self) -> None:
        for component, kind in ((self.dust, Dust), (self.synchrotron, Synchrotron)):
            if component is not None:
                checks.instance(component, kind, kind.name)
        for other in self.others:
            checks.instance(other, Component, "Each of others")
            if not other.name.isidentifier() or other.name in TAKEN_NAMES:
                raise InputError(f"A foreground of your own cannot be called {other.name!r}.")
        if len({one.name for one in self.components}) < len(self.components):
            raise InputError("Two foregrounds have the same name.")
        checks.finite(self.correlation, "correlation")
        if abs(self.correlation) > 1:
            raise InputError(f"correlation must lie between −1 and 1, not at {self.correlation}.")
        if self.correlation and not (self.dust and self.synchrotron):
            raise InputError("correlation is between dust and synchrotron, so it needs both.")

    @property
    def sources(self) -> list[Component]:
        """Those that are there, without their moments."""
        return [component for component in (self.dust, self.synchrotron, *self.others) if component]

    @cached_property
    def components(self) -> list[Component]:
        """The `sources` and then any moments, in the order of the sky's maps."""
        varying = [one for one in self.sources if one.beta_variance is not None]
        return [*self.sources, *(one.moment(one.beta_variance or 0.0) for one in varying)]

    def without_moments(self) -> "Foregrounds":
        out = self
        for source in self.sources:
            out = out.with_component(replace(source, beta_variance=None))
        return out

    def named(self, name: str) -> Component | None:
        return next((component for component in self.components if component.name == name), None)

    def with_component(self, component: Component) -> "Foregrounds":
        """Return these with this `component`, in place of any of its name."""
        if isinstance(component, Dust):
            return replace(self, dust=component)
        if isinstance(component, Synchrotron):
            return replace(self, synchrotron=component)
        others = {other.name: other for other in (*self.others, component)}
        return replace(self, others=tuple(others.values()))

    def by_name(self, maps: Array) -> dict[str, Array]:
        """Return Q and U of each component, given all their `maps` in one stack."""
        return {one.name: maps[2 * k : 2 * k + 2] for k, one in enumerate(self.components)}

    def has_the_maps_of(self, other: "Foregrounds") -> bool:
        """Return whether the same random numbers give an `other` the same maps at the pivots."""
        pairs = zip(self.components, other.components, strict=False)
        return np.array_equal(self._correlations(), other._correlations()) and all(
            np.array_equal(ours.spectra, theirs.spectra) for ours, theirs in pairs
        )

    def correlated(self, white: Sequence[Array]) -> list[Array]:
        """Return independent random numbers `white`, one set for each component, correlated."""
        if not self.correlation:
            return list(white)
        own_share = math.sqrt(1 - self.correlation**2)
        return [white[0], self.correlation * white[0] + own_share * white[1], *white[2:]]

    def _correlations(self) -> Array:
        out = np.eye(len(self.components))
        if self.correlation:
            out[0, 1] = out[1, 0] = self.correlation
        return out

    def covariance(self, grid: Grid) -> Array:
        """Return `[i, j, y, x]` on a `grid`, over E and B of each component in turn."""
        spectra = [component.spectra for component in self.components]
        out = np.zeros((2 * len(spectra), 2 * len(spectra), *grid.ell.shape))
        for first, row in enumerate((EE, BB)):
            variances = [grid.variance(one[row]) for one in spectra]
            roots = np.sqrt(variances).reshape(-1, *grid.ell.shape)
            out[first::2, first::2] = self._correlations()[..., None, None] * roots[:, None] * roots
        return out

    def added_to(self, theory: Theory, bandpass: Bandpass) -> Theory:
        """Return a `theory` with the power that these foregrounds add in a `bandpass`."""
        roots = np.array([one.factor(bandpass) * np.sqrt(one.spectra) for one in self.components])
        power = np.einsum("ab,asl,bsl->sl", self._correlations(), roots, roots)

        def with_them(table: Array) -> Array:
            missing = max(0, table.shape[1] - power.shape[1])
            return table + np.pad(power, ((0, 0), (0, missing)))[:, : table.shape[1]]

        return replace(
            theory, unlensed=with_them(theory.unlensed), lensed=with_them(theory.after_lensing)
        )
