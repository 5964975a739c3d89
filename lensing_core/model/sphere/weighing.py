"""How a channel's maps enter the fit: as Y† R† N⁻¹ d, the *weighted modes* of the data.

Those hold all that the maps say of the sky, so fine pixels are needed only once. N is the white
noise here. The solver counts 1/f noise as one more field on the sky.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebpts2

from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.pixelwise import Weighting
from lensing_core.model.operators import Chain, Operator
from lensing_core.model.sphere.channel import SphereChannel
from lensing_core.model.sphere.operators import Filtering, Polynomial, Synthesis, Weighted
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles

ASYMMETRY = 1e-3  # relative: rounding gives far less, and any other cause far more
# Filtered noise has the covariance R C. Whitened by C, its eigenvalues lie from 0 to 1.
# The root is exact at both ends: the weights trust a mode that the filter removes to hold nothing.
NODES = (1 + chebpts2(25)) / 2
ROOT = Chebyshev.fit(NODES, np.sqrt(NODES), len(NODES) - 1, domain=(0, 1))
INVERSE = Chebyshev.interpolate(np.reciprocal, 3, domain=(0.1, 1))


class Weighing:
    """That of a `channel`, for these `multipoles`, in `dtype` and on so many `threads`.

    Attributes
    ----------
    precision
        Y† R† N⁻¹ R Y: from the modes of a sky behind the beam, to their weighted modes.
    """

    def __init__(
        self, channel: SphereChannel, multipoles: Multipoles, dtype: np.dtype, threads: int = 1
    ) -> None:
        self._channel, self._multipoles, self._dtype = channel, multipoles, dtype
        depth = self._depth = channel.depth
        self._synthesis = Synthesis(multipoles, depth.pixels, channel.ell_max, threads)
        self._filter: Operator = Filtering(depth.matrix) if depth.matrix else Chain()
        self._weigh = self._weights_of_maps()
        on_maps = self._weigh @ self._filter if depth.matrix else self._weigh
        self.precision = Weighted(self._synthesis, on_maps)

    def _power(self, exponent: float) -> Operator:
        weights = self._depth.weights
        factor = weights if exponent == 1 else pixelwise.power(weights, exponent)
        return Weighting(factor.astype(self._dtype))

    @cached_property
    def _root(self) -> Operator:
        return self._power(0.5)

    @cached_property
    def _inverse_root(self) -> Operator:
        return self._power(-0.5)

    def _white(self, rng: np.random.Generator) -> Array:
        shape = len(self._channel.fields), *self._depth.weights.shape[-2:]
        return rng.standard_normal(shape, np.float32).astype(self._dtype)

    def _is_symmetric(self, operator: Operator) -> bool:
        trial = self._white(np.random.default_rng(0))[None]
        image = operator.apply(trial)
        difference = image - operator.adjoint(trial)
        return bool(np.linalg.norm(difference) < ASYMMETRY * np.linalg.norm(image))

    @cached_property
    def _whitened_filter(self) -> Operator:
        return self._root @ self._filter @ self._inverse_root

    @cached_property
    def filters_by_least_squares(self) -> bool:
        """Whether C⁻¹ R is symmetric, as it is for TOAST's matrices with their own weights."""
        return bool(self._depth.matrix) and self._is_symmetric(self._whitened_filter)

    def _weights_of_maps(self) -> Operator:
        """R† N⁻¹. Any approximation of it leaves the estimates unbiased.

        With N = R C it is C⁻¹, if R reads no pixel but those with data. Otherwise sky from beyond
        the edge comes in, and a polynomial stands for the inverse.
        """
        if not self.filters_by_least_squares:
            return self._filter.T @ self._power(1)
        if pixelwise.diagonal(self._depth.weights).all():
            return self._power(1)
        return self._filter.T @ self._root @ Polynomial(INVERSE, self._whitened_filter) @ self._root

    def of_maps(self, maps: Array) -> Array:
        """Return the weighted modes of a batch of `maps`."""
        return self._synthesis.adjoint(self._weigh.apply(maps.astype(self._dtype)))

    def white_noise(self, rngs: Sequence[np.random.Generator]) -> Array:
        """Return a batch of maps of it, one from each of the `rngs`."""
        white = np.array([self._white(rng) for rng in rngs])
        if self.filters_by_least_squares:
            return self._inverse_root.apply(Polynomial(ROOT, self._whitened_filter).apply(white))
        return self._filter.apply(self._inverse_root.apply(white))

    @cached_property
    def _root_areas(self) -> Array:
        return np.sqrt(self._depth.pixels.areas).astype(self._dtype)

    def slow_noise(self, rngs: Sequence[np.random.Generator], excess: Array) -> Array:
        """Return the same from these `rngs` for 1/f noise with this `excess` over the white.

        It follows the depth, and is filtered as the sky is.
        """
        modes = np.array([self._multipoles.white(rng, len(excess)) for rng in rngs])
        modes = modes * self._multipoles.on_modes(np.sqrt(excess)).astype(self._dtype)
        even = self._synthesis.apply(modes) * self._root_areas
        return self._filter.apply(self._inverse_root.apply(even))

    def noise(self, rngs: Sequence[np.random.Generator]) -> Array:
        """Return a batch of maps of the channel's noise, one from each of the `rngs`."""
        maps, excess = self.white_noise(rngs), self._channel.excess_noise(self._multipoles.axis)
        return maps + self.slow_noise(rngs, excess) if excess.any() else maps

    def evened(self, maps: Array) -> Array:
        """Return the modes of a batch of `maps` of noise, after their depth is divided out."""
        even = self._root.apply(maps.astype(self._dtype))
        return self._synthesis.adjoint(even * self._root_areas)
