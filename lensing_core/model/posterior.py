"""The joint posterior of the unlensed field and φ."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import Flow, checked_flow
from lensing_core.lensing.jacobian import TangentFlow
from lensing_core.lensing.remap import LinearLensing
from lensing_core.model.likelihood import Likelihood, TracerLikelihood
from lensing_core.model.model import Data, Model
from lensing_core.model.priors import FieldPrior
from lensing_core.sky import checks
from lensing_core.sky.fourier import dot, filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, divide

DOUBLE = np.dtype(float)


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
        data: Data,
        *,
        parametrization: Literal["unlensed", "lensed"] = "unlensed",
        steps: int | None = None,
        threads: int = 1,
    ) -> None:
        if parametrization not in ("unlensed", "lensed"):
            raise InputError(f"parametrization is 'unlensed' or 'lensed', not {parametrization!r}.")
        checks.instance(model, Model, "model")
        self.model, self.grid, self.data = model, model.grid, model.checked_data(data)
        self.threads = checks.thread_count(threads)
        self.prior = FieldPrior(model, model.field_covariance, self.threads)
        self._steps, self._is_lensed = steps, parametrization == "lensed"
        self._likelihoods: dict[np.dtype, Likelihood] = {}
        self.tracer = TracerLikelihood(model, self.data, self.threads)

    # For users: as a function of maps.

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
        white = self.prior.whiten(unlensed)
        return Terms(
            chi2_data=self.likelihood(DOUBLE).chi2(to_modes(self.grid, lensed))
            + self.tracer.evaluate(self._modes(phi))[0],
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
        by_phi_modes = by_phi_modes - self.tracer.evaluate(self._modes(phi))[1]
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
        if self.model.traced:
            modes = np.asarray(self.tracer.precision(self._modes(delta_phi)))
            by_phi = by_phi + to_maps(self.grid, modes)
        return 2 * by_field, 2 * (by_phi + self._phi_precision(delta_phi))

    def _checked(self, f: Array) -> Array:
        if self.model.foregrounds.components:
            raise InputError("Posterior is a function of the CMB alone: leave foregrounds out.")
        return self.model.checked(f)

    def _flow(self, phi: Array) -> Flow:
        return checked_flow(Deflection.of_map(self.grid, phi, self.threads), self._steps)

    def _modes(self, phi: Array) -> Array:
        return to_modes(self.grid, np.asarray(phi, float))

    def _phi_precision(self, phi: Array) -> Array:
        return filtered(self.grid, np.asarray(phi), divide(1.0, self.model.phi_variance))

    def _slope(self, maps: Array, of_data: bool) -> Array:
        """Half the gradient of the data term, or of the f term."""
        if of_data:
            return -self.likelihood(DOUBLE).evaluate_maps(maps)[1]
        return self._curvature(maps, of_data=False)

    def _curvature(self, maps: Array, of_data: bool) -> Array:
        """Half the Hessian of the data term, or of the f term, applied to the maps."""
        if of_data:
            modes = to_modes(self.grid, maps, self.threads)
            return to_maps(self.grid, self.likelihood(DOUBLE).precision(modes), self.threads)
        return self.prior.whiten_adjoint(self.prior.whiten(maps))

    # For the solvers, and no part of the public interface: as a function of the whitened field u,
    # at the φ and in the precision of a flow.

    @classmethod
    def under(cls, prior: FieldPrior, data: Data) -> "Posterior":
        """Return the posterior with this prior on f, which many datasets can share."""
        posterior = cls(prior.model, data, threads=prior.threads)
        posterior.prior = prior
        return posterior

    def likelihood(self, dtype: np.dtype) -> Likelihood:
        if dtype not in self._likelihoods:
            self._likelihoods[dtype] = Likelihood(self.model, self.data, dtype, self.threads)
        return self._likelihoods[dtype]

    def data_term(self, flow: LinearLensing, u: Array) -> tuple[float, Array]:
        """Return the data term at f = S u, and the modes of its pull R† N⁻¹ (d − R L f)."""
        return self.likelihood(flow.dtype).evaluate(self.prior.sky(flow, u))

    def precision_and_pull(self, flow: LinearLensing, u: Array) -> tuple[Array, Array]:
        """Return half of χ²'s Hessian applied to u, and by how much adding u lessens the pull.

        The second is p = R† N⁻¹ R L S u, and the first is u + S† L† p.
        """
        pull = self.likelihood(flow.dtype).precision(self.prior.sky(flow, u))
        return self.prior.sky_adjoint(flow, pull, plus=u), pull
