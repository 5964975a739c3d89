"""The joint posterior as a function of maps, in both of the paper's parametrizations."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import Flow, checked_flow
from lensing_core.lensing.jacobian import TangentFlow
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.model import Model
from lensing_core.sky import blocks
from lensing_core.sky.fourier import filtered, mix, to_maps, to_modes
from lensing_core.sky.grid import Array, divide


@dataclass(frozen=True)
class Terms:
    """The terms of −2 ln P. `logdet` is ln det C_f + ln det C_φ; that of LenseFlow is zero."""

    chi2_data: float
    chi2_f: float
    chi2_phi: float
    logdet: float

    @property
    def chi2(self) -> float:
        return self.chi2_data + self.chi2_f + self.chi2_phi

    @property
    def total(self) -> float:
        return self.chi2 + self.logdet


class Posterior:
    """−2 ln P(f, φ | d). With `parametrization="lensed"`, the argument `f` is the lensed field.

    Fields are `[component, y, x]`. Derivatives are those of χ² with respect to pixel values.
    The prior ignores modes of zero variance: it is for the caller to keep them at zero.
    """

    def __init__(
        self, model: Model, data: Array, *,
        parametrization: Literal["unlensed", "lensed"] = "unlensed",
        steps: int | None = None, threads: int = 1,
    ) -> None:  # fmt: skip
        if parametrization not in ("unlensed", "lensed"):
            raise InputError(f"parametrization is 'unlensed' or 'lensed', not {parametrization!r}.")
        self._model, self._grid, self._steps, self._threads = model, model.grid, steps, threads
        self._lensed = parametrization == "lensed"
        self._likelihood = Likelihood(model, model.checked(data), np.dtype(float), threads)
        rotation = blocks.stokes_rotation(self._grid, len(model.fields))
        inverse = blocks.inverse(model.field_covariance)
        self._field_precision = blocks.product(rotation, inverse, blocks.transpose(rotation))

    def _flow(self, phi: Array) -> Flow:
        return checked_flow(Deflection.of_map(self._grid, phi, self._threads), self._steps)

    def _field_prior(self, f: Array) -> Array:
        return to_maps(self._grid, mix(self._field_precision, to_modes(self._grid, f)))

    def _phi_prior(self, phi: Array) -> Array:
        return filtered(self._grid, phi, divide(1.0, self._model.phi_variance))

    def _slope(self, maps: Array, of_data: bool) -> Array:
        """Half the gradient of the data term, or of the f term."""
        return -self._likelihood.evaluate(maps)[1] if of_data else self._field_prior(maps)

    def _curvature(self, maps: Array, of_data: bool) -> Array:
        return self._likelihood.precision(maps) if of_data else self._field_prior(maps)

    def terms(self, f: Array, phi: Array) -> Terms:
        f = self._model.checked(f)
        other = self._flow(phi).apply(f, inverse=self._lensed)
        unlensed, lensed = (other, f) if self._lensed else (f, other)
        return Terms(
            self._likelihood.evaluate(lensed)[0],
            float(np.sum(unlensed * self._field_prior(unlensed))),
            float(np.sum(phi * self._phi_prior(phi))),
            self._model.log_determinant(),
        )

    def gradient(self, f: Array, phi: Array) -> tuple[Array, Array]:
        """(∂χ²/∂f, ∂χ²/∂φ)."""
        f, lensed = self._model.checked(f), self._lensed
        other, pull_back = self._flow(phi).linearize(f, inverse=lensed)
        field, modes = pull_back(self._slope(other, not lensed))
        phi_part = to_maps(self._grid, modes) + self._phi_prior(phi)
        return 2 * (field + self._slope(f, lensed)), 2 * phi_part

    def hessian_product(
        self, f: Array, phi: Array, delta_f: Array, delta_phi: Array
    ) -> tuple[Array, Array]:
        """The Hessian of χ² at (f, φ), applied to (δf, δφ)."""
        pair, lensed = np.stack([self._model.checked(v) for v in (f, delta_f)]), self._lensed
        (other, change), pull_back = TangentFlow(self._flow(phi), delta_phi, lensed).linearize(pair)
        cotangent = np.stack([self._curvature(change, not lensed), self._slope(other, not lensed)])
        field, phi_part = pull_back(cotangent)
        phi_part += self._phi_prior(delta_phi)
        return 2 * (field + self._curvature(pair[1], lensed)), 2 * phi_part
