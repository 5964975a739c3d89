"""Polarized dust and synchrotron, as Gaussian fields: the model of BICEP/Keck, arXiv:1810.05216."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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
# A component's name is that of its parameters, of its maps in a result, and of their file.
TAKEN_NAMES = frozenset(
    {"dust", "synchrotron", "sync", "phi", "kappa", "tracer", "mask", "lensed", "unlensed"}
    | {"delensed", "delensed_b", "observed_b", "b_template", "data", "history", "spectra"}
)


@dataclass(frozen=True)
class Component:
    """One polarized foreground. To add one, subclass this and write `radiance`.

    The subclass gives its `name`, and the frequency `pivot_ghz` at which its maps are stated.

    Parameters
    ----------
    amplitude
        D_ℓ of BB in µK² of the CMB, at ℓ = 80 and the pivot. EE is twice that.
    alpha
        D_ℓ goes as ℓ to this power.
    beta
        A number that shapes its `radiance`, such as a spectral index.
    """

    name: ClassVar[str]
    pivot_ghz: ClassVar[float]

    amplitude: float
    alpha: float
    beta: float

    def __post_init__(self) -> None:
        checks.not_negative(self.amplitude, f"{self.name}.amplitude")
        checks.finite(self.alpha, f"{self.name}.alpha")
        checks.finite(self.beta, f"{self.name}.beta")

    def radiance(self, ghz: Array) -> Array:
        """Return its spectral radiance at these frequencies in GHz, in any unit."""
        raise InputError(f"The foreground {self.name} needs a method radiance(ghz).")

    def factor(self, bandpass: Bandpass) -> float:
        """Return its amplitude in a `bandpass` over that at its pivot, both in µK of the CMB."""
        at_pivot = Bandpass(self.pivot_ghz).temperature_of(self.radiance)
        return bandpass.temperature_of(self.radiance) / at_pivot

    @property
    def spectra(self) -> Array:
        """Plain C_ℓ at the pivot, `[TT EE BB TE, ℓ]` in µK²."""
        out, ell = np.zeros((4, ELL_MAX + 1)), np.arange(2.0, ELL_MAX + 1)
        power = self.amplitude * (ell / PIVOT_ELL) ** self.alpha
        out[BB, 2:] = 2 * np.pi * power / (ell * (ell + 1))
        out[EE] = EE_OVER_BB * out[BB]
        return out


@dataclass(frozen=True)
class Dust(Component):
    """Polarized thermal dust. Its EE is twice its BB.

    Parameters
    ----------
    amplitude
        D_ℓ of BB in µK², at ℓ = 80 and 353 GHz.
    alpha
        D_ℓ goes as ℓ to this power.
    beta
        Its spectral radiance is ν to this power, times that of a black body at 19.6 K.
    """

    name = "dust"
    pivot_ghz = 353.0

    amplitude: float = 4.4
    alpha: float = -0.6
    beta: float = 1.59

    def radiance(self, ghz: Array) -> Array:
        return ghz ** (3 + self.beta) / np.expm1(KELVIN_PER_GHZ * ghz / DUST_KELVIN)


@dataclass(frozen=True)
class Synchrotron(Component):
    """Polarized synchrotron emission. Its EE is twice its BB.

    Parameters
    ----------
    amplitude
        D_ℓ of BB in µK², at ℓ = 80 and 23 GHz.
    alpha
        D_ℓ goes as ℓ to this power.
    beta
        Its Rayleigh–Jeans temperature goes as ν to this power.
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
        if len({other.name for other in self.others}) < len(self.others):
            raise InputError("Two foregrounds have the same name.")
        checks.finite(self.correlation, "correlation")
        if abs(self.correlation) > 1:
            raise InputError(f"correlation must lie between −1 and 1, not at {self.correlation}.")
        if self.correlation and not (self.dust and self.synchrotron):
            raise InputError("correlation is between dust and synchrotron, so it needs both.")

    @property
    def components(self) -> list[Component]:
        """Those that are there, in the order of the sky's maps."""
        return [component for component in (self.dust, self.synchrotron, *self.others) if component]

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
        roots = [np.sqrt(grid.variance(component.spectra[BB])) for component in self.components]
        stacked = np.reshape(roots, (-1, *grid.ell.shape))
        of_b = self._correlations()[..., None, None] * stacked[:, None] * stacked
        out = np.zeros((2 * len(roots), 2 * len(roots), *grid.ell.shape))
        out[::2, ::2], out[1::2, 1::2] = EE_OVER_BB * of_b, of_b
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
