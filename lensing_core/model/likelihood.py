"""The data term of χ²: a sum over the channels, as a function of the modes of the sky."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.model.operators import Operator
from lensing_core.sky.fourier import complex_type
from lensing_core.sky.grid import Array


@dataclass(frozen=True, eq=False)
class DataTerm:
    """One channel's (d − R s)† N⁻¹ (d − R s), for any data d.

    Attributes
    ----------
    response, weight, precision
        R, N⁻¹, and R† N⁻¹ R or a fast form of it.
    from_maps
        Takes the channel's maps to the space in which R ends.
    dot
        The inner product there.
    """

    response: Operator
    weight: Operator
    precision: Operator
    from_maps: Callable[[Array], Array]
    dot: Callable[[Array, Array], float]


class Likelihood:
    """The sum of some `terms`, each with its `maps`, computed in `dtype`. Without any, it is zero.

    A *gradient* is that of ln P, and so −½ that of χ².
    """

    def __init__(self, terms: Sequence[DataTerm], maps: Sequence[Array], dtype: np.dtype) -> None:
        self._terms, self._dtype = terms, complex_type(dtype)
        self._data = [term.from_maps(values) for term, values in zip(terms, maps, strict=True)]

    def _residuals(self, sky: Array) -> Iterator[tuple[DataTerm, float, Array]]:
        """Yield each term with its χ², and its N⁻¹ (d − R s)."""
        for term, data in zip(self._terms, self._data, strict=True):
            residual = data - term.response.apply(sky)
            weighted = term.weight.apply(residual)
            yield term, term.dot(residual, weighted), weighted

    def precision(self, sky: Array) -> Array:
        """Return R† N⁻¹ R s, for the modes s of a `sky`."""
        out = np.zeros(sky.shape, self._dtype)
        for term in self._terms:
            term.precision.add_to(out, sky)
        return out

    def chi2(self, sky: Array) -> float:
        """Return the sum, for the modes of a `sky`."""
        return sum(chi2 for _, chi2, _ in self._residuals(sky))

    def evaluate(self, sky: Array) -> tuple[float, Array]:
        """Return the sum and its gradient R† N⁻¹ (d − R s), for the modes s of a `sky`."""
        total, gradient = 0.0, np.zeros(sky.shape, self._dtype)
        for term, chi2, weighted in self._residuals(sky):
            total += chi2
            term.response.add_adjoint_to(gradient, weighted)
        return total, gradient

    def weighted_residuals(self, sky: Array) -> list[Array]:
        """Return N⁻¹ (d − R s) of each term, for the modes s of a `sky`."""
        return [weighted for _, _, weighted in self._residuals(sky)]

    def gradients(self, sky: Array) -> list[Array]:
        """Return the gradient of each term, for the modes of a `sky`."""
        return [term.response.adjoint(weighted) for term, _, weighted in self._residuals(sky)]
