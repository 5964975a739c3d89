"""Which parameters a user asks for, with their priors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import (
    A_PHI,
    GAIN,
    PARAMETERS,
    SPECTRA,
    Band,
    bands_between,
    of_channels,
)
from lensing_core.model.parameters.foregrounds import of_others
from lensing_core.model.parameters.moments import with_nulled
from lensing_core.model.setup import Setup
from lensing_core.sky import checks
from lensing_core.sky.grid import Array

SPARE_SIMULATIONS = 3  # beyond the number of parameters. With fewer, J's inverse has no mean.


def named(
    names: Sequence[str | BaseParameter], known: Sequence[BaseParameter], key: str
) -> list[BaseParameter]:
    """Return the `known` parameters of these `names`. `key` is the setting that lists them."""
    by_name = {parameter.name: parameter for parameter in known}
    if len(by_name) < len(known):
        raise InputError("plugins: two parameters have the same name.")
    if isinstance(names, str):
        raise InputError(f"{key} must be a list of names, such as [{names!r}].")
    for name in names:
        if not isinstance(name, BaseParameter) and name not in by_name:
            raise InputError(f"{key}: {name} is not one of {', '.join(by_name)}.")
    found = [name if isinstance(name, BaseParameter) else by_name[name] for name in names]
    return list(dict.fromkeys(found))


def _bands(edges_by_spectrum: Mapping[str, Sequence[float]], key: str) -> list[Band]:
    checks.instance(edges_by_spectrum, Mapping, key)
    out = []
    for spectrum, given in edges_by_spectrum.items():
        if spectrum not in SPECTRA:
            raise InputError(f"{key}: {spectrum} is not one of {', '.join(SPECTRA)}.")
        edges = checks.real_array(given, f"{key}.{spectrum}")
        if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0) or edges[0] < 0:
            raise InputError(f"{key}.{spectrum} must be two or more edges in ℓ, in rising order.")
        out += bands_between(spectrum, edges)
    return out


@dataclass(frozen=True, eq=False)
class Request:
    """The `parameters`, with the mean and σ of any Gaussian `priors` by name.

    `prefix` comes before the name of a setting in an error.
    """

    parameters: Sequence[BaseParameter]
    priors: Mapping[str, Sequence[float]]
    simulations: int
    prefix: str = ""

    @classmethod
    def of(
        cls,
        fit: Sequence[str | BaseParameter],
        bands: Mapping[str, Sequence[float]],
        priors: Mapping[str, Sequence[float]],
        simulations: int,
        *,
        plugins: Sequence[BaseParameter] = (),
        channels: Iterable[str] = (),
        foregrounds: Foregrounds | None = None,
        prefix: str = "",
    ) -> "Request":
        foregrounds = foregrounds or Foregrounds()
        others = of_others(other.name for other in foregrounds.others)
        known = [*PARAMETERS, *of_channels(channels), *others, *plugins]
        scalars = named(fit, known, f"{prefix}fit")
        scalars = named(with_nulled(scalars, foregrounds), known, f"{prefix}fit")
        return cls([*scalars, *_bands(bands, f"{prefix}bands")], priors, simulations, prefix)

    def __post_init__(self) -> None:
        prefix, count = self.prefix, len(self.parameters)
        if not count:
            raise InputError(f"{prefix}fit and {prefix}bands are both empty: name a parameter.")
        if checks.whole(self.simulations, f"{prefix}simulations") < count + SPARE_SIMULATIONS:
            raise InputError(
                f"{prefix}simulations must be at least {SPARE_SIMULATIONS} more than the "
                f"parameters, which number {count}, but is {self.simulations}."
            )
        checks.instance(self.priors, Mapping, f"{prefix}priors")
        for name, prior in self.priors.items():
            if name not in self.names:
                raise InputError(
                    f"{prefix}priors: {name} is not fitted. These are: {', '.join(self.names)}."
                )
            pair = checks.real_array(prior, f"{prefix}priors.{name}")
            if pair.shape != (2,) or not np.isfinite(pair).all() or pair[1] <= 0:
                raise InputError(f"{prefix}priors.{name} must be a mean and a positive σ.")
        if GAIN.name in self.free and (free := self.free_bands("EE")):
            raise InputError(
                f"{prefix}fit: polarization_gain is degenerate with the free bands "
                f"{', '.join(free)}. Give it a prior in {prefix}priors, or leave it out."
            )

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def bands(self) -> list[Band]:
        """Those that scale a spectrum, which `A_phi` does too."""
        return [parameter for parameter in self.parameters if isinstance(parameter, Band)]

    @property
    def free(self) -> list[str]:
        """The names of the parameters that have no prior."""
        return [name for name in self.names if name not in self.priors]

    @property
    def free_parameters(self) -> list[BaseParameter]:
        return [parameter for parameter in self.parameters if parameter.name not in self.priors]

    def free_bands(self, spectrum: str) -> dict[str, Band]:
        """Return the bands of a `spectrum` that have no prior, by name."""
        bands = (band for band in self.bands if band.spectrum == spectrum and band != A_PHI)
        return {band.name: band for band in bands if band.name in self.free}

    def prior_arrays(self) -> tuple[Array, Array]:
        """Return the mean and 1 / σ² of each parameter's prior, with zero where there is none."""
        mean, sigma = np.array([self.priors.get(name, (0, np.inf)) for name in self.names]).T
        return mean, sigma**-2.0

    def values_of(self, setup: Setup) -> Array:
        return np.array([parameter.value_of(setup) for parameter in self.parameters])

    def moves(self, values: Array) -> dict[BaseParameter, float]:
        """Return these values in the form that `Setup.at` takes."""
        return dict(zip(self.parameters, map(float, values), strict=True))
