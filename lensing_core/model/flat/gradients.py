"""Scores: each term of χ² gives its own −½ ∂χ²/∂θ, at the fixed f and φ of a maximum.

Their sum is ∂ ln P/∂θ but for the determinants, which are the same for all data. A term gives its
part as pairs of modes to be multiplied, so that a tile can sum the product over its core alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import R
from lensing_core.sky.fourier import dot, to_maps, to_modes
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.mixing import mix

Pairs = Iterator[tuple[Array, Array]]


def _slope(below: Array, above: Array, step: float) -> Array | None:
    return (above - below) / step if np.any(above != below) else None


class Term(ABC):
    """One term of χ², at a maximum."""

    @abstractmethod
    def derivative(self, low: FlatSetup, high: FlatSetup, step: float) -> Any:
        """Return how its tables change from `low` to `high` over this `step`, if at all."""

    @abstractmethod
    def pairs(self, derivative: Any, is_local: bool) -> Pairs:
        """Yield modes whose products sum to its score. If `is_local`, they do so in each place."""


@dataclass(frozen=True, eq=False)
class PriorTerm(Term):
    """f† C⁻¹ f, whose score is ½ (C⁻¹f) · ∂C/∂θ (C⁻¹f).

    `name` is that of C among the `Covariances`. `weigh()` gives C⁻¹ f as modes of T, E and B, which
    is finite even where C is zero.
    """

    name: str
    weigh: Callable[[], Array]

    @cached_property
    def weighted(self) -> Array:
        return self.weigh()

    def derivative(self, low: FlatSetup, high: FlatSetup, step: float) -> Array | None:
        below, above = (getattr(end.covariances, self.name) for end in (low, high))
        return _slope(below, above, step)

    def pairs(self, derivative: Array, is_local: bool) -> Pairs:
        """For a core, each half gets about the root of the matrix.

        Their product in a pixel then depends on the data near that pixel alone. They stay E and B:
        in Q and U, the modes that a tile's edge makes ambiguous reach further into the core.
        """
        matrix = derivative if derivative.ndim == 4 else derivative[None, None]
        first, second = self.weighted / 2, mix(matrix, self.weighted)
        if is_local:
            root = np.sum(matrix**2, axis=1) ** 0.25
            first, second = root * first, divide(1.0, root) * second
        yield first, second


@dataclass(frozen=True, eq=False)
class ChannelsTerm(Term):
    """The data term, whose score is its gradient times the change of the signal.

    `gradient` is R† N⁻¹ (d − R f̃), as Stokes maps of the CMB. `sky()` gives the modes of the lensed
    CMB and of the foregrounds.
    """

    setup: FlatSetup
    likelihood: Likelihood
    gradient: Array
    sky: Callable[[], Array]

    @cached_property
    def by_channel(self) -> list[Array]:
        """The modes of each channel's gradient, by what it sees.

        They sum to `gradient`, which is free of most of the solver's error. Each channel takes the
        share of that correction that it has of the precision.
        """
        channels, total = (
            self.setup.channels,
            to_modes(self.setup.grid, self.gradient.astype(float)),
        )
        if len(channels) == 1:
            return [total]
        raw = [modes[: len(total)] for modes in self.likelihood.gradients(self.sky())]
        correction, precision = total - sum(raw), np.sum([c.precision for c in channels], axis=0)
        pairs = zip(raw, channels, strict=True)
        return [modes + divide(c.precision, precision) * correction for modes, c in pairs]

    def derivative(self, low: FlatSetup, high: FlatSetup, step: float) -> Any:
        """That of the mixing matrices, and B⁻¹ ∂B/∂θ by the number of each channel that has any."""
        beams = {}
        ends = zip(self.setup.channels, low.channels, high.channels, strict=True)
        for k, (channel, below, above) in enumerate(ends):
            if below.instrument is not above.instrument:
                first, last = (end.beam.relative_to(channel.beam) for end in (below, above))
                if (slope := _slope(first, last, step)) is not None:
                    beams[k] = slope
        mixings = _slope(np.array(low.mixings), np.array(high.mixings), step)
        return None if mixings is None and not beams else (mixings, beams)

    def pairs(self, derivative: Any, is_local: bool) -> Pairs:
        (mixings, beams), sky, count = derivative, self.sky(), len(self.gradient)
        if mixings is not None:
            yield np.tensordot(mixings, self.by_channel, ((0, 1), (0, 1)))[count:], sky[count:]
        for k, relative in beams.items():
            seen = np.tensordot(self.setup.mixings[k], sky, 1).astype(complex)
            yield self.by_channel[k], mix(self.setup.channels[k].crop.table_up(relative), seen)


@dataclass(frozen=True, eq=False)
class TracerTerm(Term):
    """The term of the tracer's `channel`, whose map is I = b κ + n. `kappa()` gives κ's modes."""

    channel: FlatChannel
    likelihood: Likelihood
    kappa: Callable[[], Array]

    def derivative(self, low: FlatSetup, high: FlatSetup, step: float) -> Array | None:
        """That of b and of N."""
        if (low.tracer, low.sky.theory) == (high.tracer, high.sky.theory):
            return None
        below, above = (
            np.array([channel.beam.transfer, divide(1.0, channel.noise.mode_weight)])
            for channel in filter(None, (low.traced, high.traced))
        )
        return _slope(below, above, step)

    def _masked(self, modes: Array) -> Array:
        grid = self.channel.grid
        return to_modes(grid, self.channel.window * to_maps(grid, modes))

    def pairs(self, derivative: Array, is_local: bool) -> Pairs:
        """With w = N⁻¹ (I − M b κ), the score is M w · (∂b/∂θ) κ + ½ w · (∂N/∂θ) w.

        The second term leaves out masked pixels, whose fill-in would only add scatter.
        """
        (by_transfer, by_variance), kappa = derivative, self.kappa()
        (weighted,), root = self.likelihood.weighted_residuals(kappa), np.sqrt(np.abs(by_variance))
        yield self._masked(weighted), by_transfer * kappa
        yield self._masked(root * weighted) / 2, np.sign(by_variance) * root * weighted


@dataclass(frozen=True, eq=False)
class Gradients:
    """The terms of χ² at a maximum of a `setup`, from which any parameter's score follows.

    `others` are the priors of the foregrounds and of φ, and any tracer's term. `core` is `[y, x]`,
    and true for the pixels that count, if not all do.
    """

    setup: FlatSetup
    field: PriorTerm
    channels: ChannelsTerm
    others: list[Term]
    core: Array | None = None

    def _derivatives(self, parameter: BaseParameter) -> list[Any]:
        """Of each term. All maxima of the setup share them."""
        known = self.setup.cache
        if parameter == R:  # which is linear, and is asked of every maximum
            return [self.setup.covariances.tensor, *[None] * (1 + len(self.others))]
        if parameter not in known:
            ends = parameter.on_both_sides(self.setup)
            known[parameter] = [
                t.derivative(*ends) for t in (self.field, self.channels, *self.others)
            ]
        return known[parameter]

    def _pairs(self, parameter: BaseParameter) -> Pairs:
        terms = self.field, self.channels, *self.others
        for term, derivative in zip(terms, self._derivatives(parameter), strict=True):
            if derivative is not None:
                yield from term.pairs(derivative, is_local=self.core is not None)

    def _product(self, first: Array, second: Array) -> float:
        grid = self.setup.grid
        if self.core is None:
            return dot(grid, first, second)
        return float(np.sum((to_maps(grid, first) * to_maps(grid, second))[..., self.core]))

    def score(self, parameter: BaseParameter) -> float:
        """Return −½ ∂χ²/∂θ of a `parameter`."""
        return sum(self._product(*pair) for pair in self._pairs(parameter))

    def scatter(self, parameter: BaseParameter) -> float:
        """Return about how much a `parameter`'s score scatters between skies, from this one.

        That is exact for independent Gaussian modes. A mask ties them together, and makes it too
        low.
        """
        products = ((a * b.conj()).real for a, b in self._pairs(parameter))
        return float(np.sqrt(sum(2 * np.sum(values**2) for values in products)))
