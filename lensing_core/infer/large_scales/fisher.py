"""The power of the large scales in closed form, as if each place were part of an even sky.

That leaves out the mask's edges and any filter, and is good to about a tenth. Tables are
`[ℓ, row, row]`, and the covariance of a sky is that of a setup's stack.
"""

from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from typing import Self

import numpy as np

from lensing_core.infer.large_scales.forms import Forms, applied, by_ell
from lensing_core.model.instrument import pixelwise
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import FlatBand
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.pixels import Rings

NSIDE, LEVELS = 16, 6
CALIBRATION_BANDS = 3


def by_level(shares: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return `levels_of_depth` for up to `count` levels, from cells with these `shares` of the sky.

    `weights` are `[row, cell]`, and are 1 / N_ℓ times that share.
    """
    order = np.argsort(divide(weights[np.argmax(weights.sum(axis=1))], shares))
    level = np.minimum(count * np.cumsum(shares[order]) // shares.sum(), count - 1)
    members = np.equal.outer(np.unique(level[shares[order] > 0]), level)
    totals = members @ shares[order]
    return totals, members @ weights[:, order].T / totals[:, None]


def levels_of_depth(setup: SphereSetup) -> tuple[Array, Array]:
    """Return the shares of the sky at a few depths of a `setup`, and 1 / N_ℓ `[level, row]`."""
    cells, areas, weights = Rings.healpix(NSIDE), [], []
    for depth in (channel.depth for channel in setup.channels):
        of_rows = pixelwise.diagonal(depth.weights)[:, 0]
        amounts = np.array([depth.pixels.areas * (of_rows[-1] > 0), *of_rows])
        area, *sums = cells.shared_out(depth.pixels, amounts)
        areas.append(area)
        weights += sums
    return by_level(np.max(areas, axis=0) / (4 * np.pi), np.array(weights) / (4 * np.pi), LEVELS)


class Expansion:
    """The covariance of a `setup`'s sky and its derivatives, at any values of `parameters`."""

    def __init__(self, setup: SphereSetup, parameters: Sequence[BaseParameter]) -> None:
        for band in (parameter for parameter in parameters if isinstance(parameter, FlatBand)):
            setup = band.move(setup, band.value_of(setup))  # so that it is flat at every value
        self.origin, self.parameters = setup, list(parameters)
        self._at = lru_cache(16)(self._computed)

    @property
    def stated(self) -> Array:
        """The values of the `setup` itself."""
        return np.array([parameter.value_of(self.origin) for parameter in self.parameters])

    def places_of(self, parameters: Sequence[BaseParameter]) -> list[int]:
        """Return where some of its `parameters` stand among all."""
        return [self.parameters.index(parameter) for parameter in parameters]

    def setup_at(self, values: Sequence[float] | Array) -> SphereSetup:
        """Return the setup at these `values`."""
        return self.origin.at(dict(zip(self.parameters, map(float, values), strict=True)))

    def _computed(self, values: tuple[float, ...]) -> tuple[Array, Array]:
        setup = self.setup_at(values)
        sides = (parameter.on_both_sides(setup) for parameter in self.parameters)
        slopes = [(high.covariance - low.covariance) / distance for low, high, distance in sides]
        return by_ell(setup.covariance), by_ell(np.array(slopes))

    def at(self, values: Array) -> tuple[Array, Array]:
        """Return the covariance at these `values`, and its derivatives `[parameter, ...]`."""
        return self._at(tuple(values))


class EvenSky:
    """Foresees the statistics of solves with the weights of a `setup`.

    `levels` are as `levels_of_depth` gives them, and are found so if they are left out.
    """

    def __init__(self, setup: SphereSetup, levels: tuple[Array, Array] | None = None) -> None:
        shares, precision = levels or levels_of_depth(setup)
        axis, self._setup = setup.multipoles.axis, setup
        seen = np.sqrt(precision)[:, None, :, None] * by_ell(setup.typical_spread)
        total = seen @ by_ell(setup.assumed_covariance) @ seen.swapaxes(2, 3)
        of_the_noise = np.linalg.solve(np.eye(seen.shape[2]) + total, seen)
        excess = np.concatenate([channel.excess_noise(axis) for channel in setup.channels])
        self._gain = seen.swapaxes(2, 3) @ of_the_noise
        self._noise = of_the_noise.swapaxes(2, 3) @ ((1 + excess.T.swapaxes(1, 2)) * of_the_noise)
        self._modes = np.outer(shares, 2 * axis.ell[0] + 1)

    def _of_one_mode(self, covariance: Array) -> Array:
        return self._gain @ covariance @ self._gain + self._noise

    def matched_to(self, power: Array, covariance: Array) -> Self:
        """Return it with as many modes as the mean `power` of simulations of a `covariance` shows.

        A filter takes modes away, and so does a window.
        """
        forms = Forms(self._setup, self._setup.ell_min, self._setup.ell_max)
        weights = divide(forms.cmb_b, self._setup.b_information[:, None, None])
        bands, edges = forms.banded([weights], CALIBRATION_BANDS), forms.edges(CALIBRATION_BANDS)
        foreseen = np.einsum("kx,kxij->xij", self._modes, self._of_one_mode(covariance))
        ratios, matched = divide(applied(bands, power), applied(bands, foreseen)), copy(self)
        ell = np.arange(self._modes.shape[1])
        matched._modes = self._modes * np.interp(ell, (edges[1:] + edges[:-1]) / 2, ratios.clip(0))
        return matched

    def with_the_modes_of(self, other: "EvenSky") -> Self:
        """Return it with as many modes as an `other` on the same footprint has."""
        matched = copy(self)
        matched._modes = other._modes
        return matched

    def of_scores(self, forms: Array, covariance: Array, derivatives: Array) -> Array:
        """Return H and J of scores with some `forms`, at a `covariance` and its `derivatives`."""
        response = applied(self.responses(forms), derivatives).T
        return np.array([response, self.scatter(forms, covariance)])

    def responses(self, forms: Array) -> Array:
        """Return what gives the change of these `forms`' means, from that of the covariance."""
        pairs = zip(self._modes, self._gain, strict=True)
        return np.sum(
            [modes[:, None, None] * (gain @ forms @ gain) for modes, gain in pairs], axis=0
        )

    def scatter(self, forms: Array, covariance: Array) -> Array:
        """Return the covariance of the statistics of these `forms`, given a sky's `covariance`."""
        used, total = forms.any(axis=(0, 2, 3)), np.zeros((len(forms), len(forms)))
        for modes, power in zip(self._modes, self._of_one_mode(covariance), strict=True):
            products = forms[:, used] @ power[used]
            weighted = 2 * modes[used, None, None] * products
            total += applied(weighted, products.swapaxes(2, 3))
        return total
