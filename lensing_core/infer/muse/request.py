"""Which parameters a user asks for, and whether the data can tell them apart."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensing_core.errors import InputError
from lensing_core.infer.muse.degeneracy import degenerate
from lensing_core.infer.muse.windows import signal_share
from lensing_core.model.catalogue import (
    A_PHI,
    A_TRACER,
    ANGLE,
    BEAM_SCALE,
    GAIN,
    PARAMETERS,
    SPECTRA,
    Band,
    InstrumentSetting,
    bands_between,
    is_built_in,
    of_channels,
)
from lensing_core.model.channels.parameters import ForegroundSetting, of_others
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter
from lensing_core.sky import checks
from lensing_core.sky.grid import Array

SPARE_SIMULATIONS = 3  # beyond the number of parameters. With fewer, J's inverse has no mean.
LEAST_SHARE_OUTSIDE = 1e-3  # of the information on A_phi, that the bands of φ must leave to it


def named(
    names: Sequence[str | Parameter], known: Sequence[Parameter], key: str
) -> list[Parameter]:
    """Return the parameters of these names. `key` is the setting that lists them."""
    by_name = {parameter.name: parameter for parameter in known}
    if len(by_name) < len(known):
        raise InputError("plugins: two parameters have the same name.")
    if isinstance(names, str):
        raise InputError(f"{key} must be a list of names, such as [{names!r}].")
    for name in names:
        if not isinstance(name, Parameter) and name not in by_name:
            raise InputError(f"{key}: {name} is not one of {', '.join(by_name)}.")
    found = [name if isinstance(name, Parameter) else by_name[name] for name in names]
    return list(dict.fromkeys(found))


def _changes_the_noise(parameter: Parameter, model: Model) -> bool:
    value = parameter.value_in(model)
    step = parameter.step if value + parameter.step <= parameter.highest else -parameter.step
    moved = replace(model.at({parameter: value + step}))  # which builds its noise anew

    def marks(own: Model) -> list[Array]:
        weighting = own.noise.weighting
        factor = weighting.factor if weighting else np.ones(1)
        return [own.noise.mode_weight, own.noise.pixel_weight, own.coverage, factor]

    pairs = zip(model.views, moved.views, strict=True)
    return not all(all(map(np.array_equal, marks(a.model), marks(b.model))) for a, b in pairs)


def check_visible(parameters: Sequence[Parameter], model: Model, key: str) -> None:
    """Refuse a parameter on which these data do not depend, or that has no score."""
    for parameter in parameters:
        if not is_built_in(parameter) and _changes_the_noise(parameter, model):
            raise InputError(
                f"{key}: {parameter.name} changes the noise or the mask, and only changes of the "
                "spectra and of the instrument's response can be fitted."
            )
        if isinstance(parameter, ForegroundSetting) and not parameter.is_in(model):
            missing = parameter.component or "both dust and synchrotron"
            raise InputError(f"{key}: {parameter.name} needs {missing} among the foregrounds.")
        if parameter == A_TRACER and not model.tracer:
            raise InputError(f"{key}: {parameter.name} needs a tracer.")
        if isinstance(parameter, InstrumentSetting):
            _check_setting(parameter, parameters, model, key)


def _check_setting(
    setting: InstrumentSetting, parameters: Sequence[Parameter], model: Model, key: str
) -> None:
    if setting.attribute in (ANGLE.name, GAIN.name) and model.fields == "T":
        raise InputError(f"{key}: {setting.name} needs polarization, but fields is T.")
    if setting.channel and setting.attribute in [other.name for other in parameters]:
        raise InputError(
            f"{key}: {setting.attribute} is that of all channels: leave it or {setting.name} out."
        )
    if setting.attribute == BEAM_SCALE.name:
        wider = model.at({setting: 1.1 * setting.value_in(model)})
        if np.array_equal(wider.data_precision, model.data_precision):
            raise InputError(f"{key}: {setting.name} needs a beam, but the instrument has none.")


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

    parameters: Sequence[Parameter]
    priors: Mapping[str, Sequence[float]]
    simulations: int
    prefix: str = ""

    @classmethod
    def of(
        cls,
        fit: Sequence[str | Parameter],
        bands: Mapping[str, Sequence[float]],
        priors: Mapping[str, Sequence[float]],
        simulations: int,
        *,
        plugins: Sequence[Parameter] = (),
        channels: Iterable[str] = (),
        other_foregrounds: Iterable[str] = (),
        prefix: str = "",
    ) -> "Request":
        known = [*PARAMETERS, *of_channels(channels), *of_others(other_foregrounds), *plugins]
        scalars = named(fit, known, f"{prefix}fit")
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
        if GAIN.name in self._free and (free := self._free_bands("EE")):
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
    def _free(self) -> list[str]:
        return [name for name in self.names if name not in self.priors]

    def _free_bands(self, spectrum: str) -> dict[str, Band]:
        own = (band for band in self.bands if band.spectrum == spectrum and band != A_PHI)
        return {band.name: band for band in own if band.name in self._free}

    def prior_arrays(self) -> tuple[Array, Array]:
        """Return the mean and 1 / σ² of each parameter's prior, with zero where there is none."""
        mean, sigma = np.array([self.priors.get(name, (0, np.inf)) for name in self.names]).T
        return mean, sigma**-2.0

    def values_in(self, model: Model) -> Array:
        return np.array([parameter.value_in(model) for parameter in self.parameters])

    def moves(self, values: Array) -> dict[Parameter, float]:
        """Return these values in the form that `Model.at` takes."""
        return dict(zip(self.parameters, map(float, values), strict=True))

    def check(self, model: Model) -> None:
        """Refuse what the data of this model cannot measure."""
        check_visible(self.parameters, model, f"{self.prefix}fit")
        spectra = {band.spectrum for band in self.bands}
        for spectrum in spectra - {"phi"}:
            if ("T" if spectrum == "TT" else "Q") not in model.fields:
                raise InputError(
                    f"{self.prefix}bands.{spectrum} cannot be fitted: fields is {model.fields}."
                )
        ell = model.grid.ell
        weights = {name: signal_share(model, name) ** 2 for name in spectra}
        for band in self.bands:
            if not weights[band.spectrum][(ell >= band.low) & (ell < band.high)].any():
                raise InputError(
                    f"{self.prefix}bands: {band.name}, from ℓ = {band.low:g} to {band.high:g}, has "
                    "no modes that the data see. Check the edges against ell_min, ell_max and the "
                    f"map's lowest ℓ, which is {model.grid.fundamental:.0f}."
                )
        if model.channels and (lost := degenerate(model, self.parameters, self.prior_arrays()[1])):
            raise InputError(
                f"{self.prefix}fit: these channels cannot tell {', '.join(lost)} from the other "
                f"parameters, or from each other. Add to {self.prefix}priors, or fit fewer."
            )
        if A_PHI.name in self._free and (free := self._free_bands("phi")):
            inside = np.any([(ell >= b.low) & (ell < b.high) for b in free.values()], axis=0)
            if weights["phi"][~inside].sum() < LEAST_SHARE_OUTSIDE * weights["phi"].sum():
                raise InputError(
                    f"{self.prefix}fit: A_phi is degenerate with the bands {', '.join(free)}, "
                    "which cover every L that the data see. Leave it out, or give it a prior."
                )
