"""Which moments of the foregrounds are fitted, and which of them the channels can tell apart."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.foregrounds import (
    FOREGROUND_PARAMETERS,
    BetaVariance,
    ForegroundSetting,
    of_others,
)

LARGEST_OF_A_SKY = 0.05  # a larger variance of β is there to null the moment, and describes no sky
LEAST_DISTANCE = 1e-4  # of a normalized SED from the span of the others


def parameters_of(foregrounds: Foregrounds) -> list[ForegroundSetting]:
    """Return all parameters of these `foregrounds`."""
    known = (*FOREGROUND_PARAMETERS, *of_others(other.name for other in foregrounds.others))
    return [p for p in known if isinstance(p, ForegroundSetting) and p.is_among(foregrounds)]


def with_nulled(
    fit: Sequence[str | BaseParameter], foregrounds: Foregrounds
) -> list[str | BaseParameter]:
    """Return a `fit` with each variance of the `foregrounds` that is meant to null its moment.

    Were that held, the simulations would have a moment that the data lack, and r would be low.
    """
    large = [one.name for one in foregrounds.sources if (one.beta_variance or 0) > LARGEST_OF_A_SKY]
    variances = (p for p in parameters_of(foregrounds) if isinstance(p, BetaVariance))
    return [*fit, *(p.name for p in variances if p.component in large)]


def with_fitted(foregrounds: Foregrounds, names: Collection[str]) -> Foregrounds:
    """Return the `foregrounds` with a moment, if only of zero, for each variance among `names`."""
    for parameter in parameters_of(foregrounds):
        source = foregrounds.named(parameter.component or "")
        if isinstance(parameter, BetaVariance) and parameter.name in names and source:
            changed = replace(source, beta_variance=source.beta_variance or 0.0)
            foregrounds = foregrounds.with_component(changed)
    return foregrounds


def hidden_moments(
    free: Sequence[BaseParameter], foregrounds: Foregrounds, bandpasses: Sequence[Bandpass | None]
) -> list[BetaVariance]:
    """Return those variances among the `free` parameters whose moments have no colour of their own.

    In these `bandpasses`, each is a sum of the CMB and of the other `foregrounds` that are free.
    """
    moments = {p: p.unit_in(foregrounds) for p in free if isinstance(p, BetaVariance)}
    named = {p.component for p in free if isinstance(p, ForegroundSetting)}
    every = [*moments.values(), *(one for one in foregrounds.sources if one.name in named)]
    seds = np.array([[1.0, *(one.factor(b) if b else 1.0 for one in every)] for b in bandpasses])
    seds /= np.linalg.norm(seds, axis=1, keepdims=True)
    seds /= np.linalg.norm(seds, axis=0) + 1e-300

    def distance(k: int) -> float:
        others = np.delete(seds, k, axis=1)
        return float(np.linalg.norm(seds[:, k] - others @ np.linalg.lstsq(others, seds[:, k])[0]))

    return [p for k, p in enumerate(moments, start=1) if distance(k) < LEAST_DISTANCE]


def refuse_hidden_moments(
    free: Sequence[BaseParameter],
    foregrounds: Foregrounds,
    bandpasses: Sequence[Bandpass | None],
    prefix: str,
) -> None:
    """Refuse any `hidden_moments` of these `free` parameters, `foregrounds` and `bandpasses`.

    `prefix` comes before the name of a setting in the error.
    """
    if hidden := hidden_moments(free, foregrounds, bandpasses):
        raise InputError(
            f"{prefix}fit: these channels cannot tell {', '.join(p.name for p in hidden)} from the "
            "CMB and the other foregrounds. Each foreground and each moment needs a frequency of "
            f"its own. Add to {prefix}priors, or fit fewer."
        )
