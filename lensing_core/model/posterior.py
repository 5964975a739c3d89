"""The joint posterior of the unlensed field and φ."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import Flow, checked_flow
from lensing_core.lensing.jacobian import TangentFlow
from lensing_core.model.data import UserData
from lensing_core.model.flat.priors import FieldPrior
from lensing_core.model.flat.whitened import DOUBLE, WhitenedPosterior
from lensing_core.model.model import Model, setup_of
from lensing_core.sky import checks
from lensing_core.sky.fourier import dot, filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, divide


@dataclass(frozen=True)
class Terms:
    """The terms of −2 ln P.

    Attributes
    ----------
    chi2_data, chi2_f, chi2_phi
        Of the data, and of the priors on f and φ.
    logdet
        ln det C_f + ln det C_φ. That of LenseFlow is zero.
    """

    chi2_data: float
    chi2_f: float
    chi2_phi: float
    logdet: float

    @property
    def chi2(self) -> float:
        """The sum of the three χ² terms."""
        return self.chi2_data + self.chi2_f + self.chi2_phi

    @property
    def total(self) -> float:
        """−2 ln P, up to a constant."""
        return self.chi2 + self.logdet


class Posterior:
    """−2 ln P(f, φ | d), its gradient and its Hessian.

    The prior ignores modes of zero variance: it is for the caller to keep them at zero.

    Parameters
    ----------
    model
        The priors and the instrument. The methods below take none with foregrounds.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    parametrization
        Whether the argument `f` of the methods is the "unlensed" or the "lensed" field.
    steps
        The number of RK4 steps of LenseFlow; left out, it follows φ.
    threads
        How many to use.
    """

    def __init__(
        self,
        model: Model,
        data: UserData,
        *,
        parametrization: Literal["unlensed", "lensed"] = "unlensed",
        steps: int | None = None,
        threads: int = 1,
    ) -> None:
        if parametrization not in ("unlensed", "lensed"):
            raise InputError(f"parametrization is 'unlensed' or 'lensed', not {parametrization!r}.")
        setup, self.threads = setup_of(model), checks.thread_count(threads)
        self.model, self.grid = model, setup.grid
        self._prior = FieldPrior(
            self.grid, setup.covariances.field, len(setup.fields), self.threads
        )
        self._whitened = WhitenedPosterior(setup, setup.checked(data), self._prior)
        self._steps, self._is_lensed = steps, parametrization == "lensed"

    def terms(self, f: Array, phi: Array) -> Terms:
        """Return the terms of −2 ln P.

        Parameters
        ----------
        f
            The field, `[component, y, x]` in µK.
        phi
            The lensing potential, `[y, x]` in rad².
        """
        f = self._checked(f)
        other = self._flow(phi).apply(f, inverse=self._is_lensed)
        unlensed, lensed = (other, f) if self._is_lensed else (f, other)
        white = self._prior.whiten(unlensed)
        return Terms(
            chi2_data=self._whitened.likelihood(DOUBLE).chi2(to_modes(self.grid, lensed))
            + self._whitened.tracer_term(self._modes(phi))[0],
            chi2_f=dot(self.grid, white, white),
            chi2_phi=float(np.sum(phi * self._phi_precision(phi))),
            logdet=self.model.log_determinant(),
        )

    def gradient(self, f: Array, phi: Array) -> tuple[Array, Array]:
        """Return ∂χ²/∂f and ∂χ²/∂φ for each pixel, in the shapes of `f` and `phi`.

        Parameters
        ----------
        f, phi
            As for `terms`.
        """
        f, is_lensed = self._checked(f), self._is_lensed
        other, pull_back = self._flow(phi).linearize(f, inverse=is_lensed)
        by_field, by_phi_modes = pull_back(self._slope(other, of_data=not is_lensed))
        by_field = by_field + self._slope(f, of_data=is_lensed)
        by_phi_modes = by_phi_modes - self._whitened.tracer_term(self._modes(phi))[1]
        by_phi = to_maps(self.grid, by_phi_modes) + self._phi_precision(phi)
        return 2 * by_field, 2 * by_phi

    def hessian_product(
        self, f: Array, phi: Array, delta_f: Array, delta_phi: Array
    ) -> tuple[Array, Array]:
        """Return the Hessian of χ² applied to (δf, δφ), in the shapes of `f` and `phi`.

        Parameters
        ----------
        f, phi
            Where to take the Hessian, as for `terms`.
        delta_f, delta_phi
            The direction, in the same shapes and units.
        """
        pair = np.stack([self._checked(f), self.model.checked(delta_f)])
        is_lensed = self._is_lensed
        tangent = TangentFlow(self._flow(phi), delta_phi, inverse=is_lensed)
        (other, change), pull_back = tangent.linearize(pair)
        cotangent = [self._curvature(change, not is_lensed), self._slope(other, not is_lensed)]
        by_field, by_phi = pull_back(np.stack(cotangent))
        by_field = by_field + self._curvature(pair[1], of_data=is_lensed)
        by_phi = by_phi + to_maps(
            self.grid, self._whitened.tracer_precision(self._modes(delta_phi))
        )
        return 2 * by_field, 2 * (by_phi + self._phi_precision(delta_phi))

    def _checked(self, f: Array) -> Array:
        if self.model.foregrounds.components:
            raise InputError("Posterior is a function of the CMB alone: leave foregrounds out.")
        return self.model.checked(f)

    def _flow(self, phi: Array) -> Flow:
        return checked_flow(Deflection.of_map(self.grid, phi, self.threads), self._steps)

    def _modes(self, maps: Array) -> Array:
        return to_modes(self.grid, np.asarray(maps, float), self.threads)

    def _phi_precision(self, phi: Array) -> Array:
        return filtered(self.grid, np.asarray(phi), divide(1.0, self.model.phi_variance))

    def _slope(self, maps: Array, of_data: bool) -> Array:
        """Half the gradient of the data term, or of the f term."""
        if not of_data:
            return self._curvature(maps, of_data=False)
        return -to_maps(self.grid, self._whitened.likelihood(DOUBLE).evaluate(self._modes(maps))[1])

    def _curvature(self, maps: Array, of_data: bool) -> Array:
        """Half the Hessian of the data term, or of the f term, applied to the maps."""
        if not of_data:
            return self._prior.whiten_adjoint(self._prior.whiten(maps))
        return to_maps(self.grid, self._whitened.likelihood(DOUBLE).precision(self._modes(maps)))
