"""The quadratic estimators TT and EB (Hu & Okamoto 2002), and their combination."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.estimate.response import inverse_variance_filter, response
from lensing_core.estimate.wiener import WienerFilter
from lensing_core.lensing.flow import no_lensing
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.model import Model
from lensing_core.model.simulation import draw
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import blocks
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, divide

# For each estimator, the component that is inverse-variance filtered and the one that is differentiated.
LEGS = {"T": {"TT": (0, 0)}, "QU": {"EB": (1, 0)}, "TQU": {"TT": (0, 0), "EB": (2, 1)}}


@dataclass(frozen=True, eq=False)
class QuadraticEstimate:
    """Maps `[y, x]` of φ: normalized, less the mean field, and Wiener filtered for delensing.

    `noise` is N⁰_L in rad⁴ for each mode `[y, x // 2 + 1]`, without a mask; infinite where the
    estimator has no response.
    """

    phi: Array
    filtered: Array
    noise: Array


class QuadraticEstimator:
    """Lensed spectra serve as filter and as weights, which removes most of the higher-order bias."""

    def __init__(self, model: Model, threads: int = 1) -> None:
        self.model, self.grid, self.threads = model, model.grid, threads
        self.legs = LEGS[model.fields]
        self._spectra = blocks.diagonal_of(model.lensed_covariance)  # T and P are filtered apart
        self._wiener = WienerFilter(model, blocks.diagonal(self._spectra), threads)

    def _only(self, component: int, values: Array) -> Array:
        return blocks.diagonal(values * (np.arange(len(values)) == component)[:, None, None])

    @cached_property
    def responses(self) -> Array:
        """1 / N⁰ of each estimator."""
        covariance = blocks.diagonal(self._spectra)
        weight = blocks.diagonal_of(inverse_variance_filter(self.model, covariance))
        return np.stack([
            response(
                self.grid, self._only(left, weight), self._only(right, self._spectra * weight),
                self._only(right, self._spectra),
            )
            for left, right in self.legs.values()
        ])  # fmt: skip

    def _whitened(self, data: Array) -> Array:
        likelihood = Likelihood(self.model, data, np.dtype(float), self.threads)
        return self._wiener.solve(likelihood, no_lensing(self.grid, likelihood.dtype), 0.01).x

    def filtered_sky(self, data: Array) -> Array:
        """The Wiener-filtered maps, whose E modes a quadratic B template lenses."""
        return self._wiener.colouring.apply(self._whitened(data))

    def unnormalized(self, data: Array) -> Array:
        """The modes of −∇ · (f̄ ∇f_WF), for each estimator."""
        grid, u = self.grid, self._whitened(data)
        rotation, root = blocks.stokes_rotation(grid, len(u)), np.sqrt(self._spectra)
        out = []
        for left, right in self.legs.values():
            inverse = to_maps(grid, rotation[:, left] * divide(1.0, root[left]) * u[left])
            wiener = rotation[:, right] * root[right] * u[right]
            out.append(sum(
                -1j * k * to_modes(grid, (inverse * to_maps(grid, 1j * k * wiener)).sum(axis=0))
                for k in grid.derivative_symbols
            ))  # fmt: skip
        return np.stack(out)

    def mean_field(self, simulations: int, seed: int) -> Array:
        """The mean of `unnormalized` over lensed simulations; zero where the noise is uniform."""
        total = np.zeros((len(self.legs), *self.grid.ell.shape), complex)
        for k in range(simulations if self.model.noise.coverage is not None else 0):
            data = draw(self.model, generator(seed, Stream.MEAN_FIELD, k)).data
            total += self.unnormalized(data) / simulations
        return total

    def estimate(self, data: Array, mean_field: Array) -> dict[str, QuadraticEstimate]:
        raw, variance = self.unnormalized(data) - mean_field, self.model.phi_variance
        parts = dict(zip(self.legs, zip(raw, self.responses, strict=True), strict=True))
        parts["combined"] = (raw.sum(axis=0), self.responses.sum(axis=0))
        return {
            name: QuadraticEstimate(
                to_maps(self.grid, divide(1.0, gain) * modes),
                to_maps(self.grid, variance / (1 + variance * gain) * modes),
                np.where(gain > 0, divide(self.grid.pixel**2, gain), np.inf),
            )
            for name, (modes, gain) in parts.items()
        }


def quadratic_estimate(
    model: Model, data: Array, *, simulations: int = 50, seed: int = 1, threads: int = 1
) -> dict[str, QuadraticEstimate]:
    """Return "TT" and "EB", as far as the fields allow, and "combined".

    With a mask or non-uniform noise, the mean field comes from `simulations` simulations.
    """
    estimator = QuadraticEstimator(model, threads)
    return estimator.estimate(model.checked(data), estimator.mean_field(simulations, seed))
