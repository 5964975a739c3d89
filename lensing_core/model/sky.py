"""The sky: its Gaussian components, and the prior on φ. It knows no instrument and no pixels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.spectra.theory import Theory
from lensing_core.sky.grid import Array


@dataclass(frozen=True, eq=False)
class SkyComponent:
    """One Gaussian field.

    Attributes
    ----------
    name, fields
        Its name in results, and its Stokes maps: "T", "QU" or "TQU".
    spectra
        Plain C_ℓ, `[TT EE BB TE, ℓ]` in µK².
    sed
        Gives its amplitude in a bandpass. Left out, that is 1 in all, as the CMB's is.
    is_lensed
        Whether φ deflects it.
    """

    name: str
    fields: str
    spectra: Array
    sed: Callable[[Bandpass], float] | None = None
    is_lensed: bool = False

    def factor(self, bandpass: Bandpass | None) -> float:
        """Return its amplitude in a channel with this `bandpass`."""
        return self.sed(bandpass) if self.sed and bandpass else 1.0


@dataclass(frozen=True, eq=False)
class Sky:
    """The CMB in these `fields` at this `r`, and the `foregrounds`. The `theory` has φ's prior too.

    The maps or modes of a sky are those of its `components`, in one stack.
    """

    fields: str
    theory: Theory
    r: float = 0.0
    foregrounds: Foregrounds = field(default_factory=Foregrounds)

    @cached_property
    def cmb(self) -> SkyComponent:
        """The unlensed CMB, with its tensor modes."""
        scalar, tensor = self.theory.unlensed, self.theory.tensor
        spectra = np.zeros((4, max(scalar.shape[1], tensor.shape[1])))
        spectra[:, : scalar.shape[1]] = scalar
        spectra[:, : tensor.shape[1]] += self.r * tensor
        return SkyComponent("cmb", self.fields, spectra, is_lensed=True)

    @cached_property
    def components(self) -> list[SkyComponent]:
        """The CMB, and then each foreground."""
        others = self.foregrounds.components
        return [self.cmb, *(SkyComponent(f.name, "QU", f.spectra, f.factor) for f in others)]

    @property
    def lensed_maps(self) -> int:
        """How many of the maps lensing acts on. They come first."""
        return sum(len(component.fields) for component in self.components if component.is_lensed)

    def mixing(self, bandpass: Bandpass | None) -> Array:
        """Return `[field, map of the sky]`: the sum that a channel with this `bandpass` sees."""
        every = np.eye(len(self.fields))
        return np.hstack([c.factor(bandpass) * every[:, -len(c.fields) :] for c in self.components])
