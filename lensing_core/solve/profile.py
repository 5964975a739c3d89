"""The profile χ²(φ) = min over f of χ²(f, φ), and its gradient in x = C_φ^(−1/2) φ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lensing_core.lensing.flow import Flow
from lensing_core.lensing.remap import Lensing
from lensing_core.model.mean_field import determinant_slope
from lensing_core.model.model import Data, Model
from lensing_core.model.parameters import Slopes
from lensing_core.model.posterior import Posterior
from lensing_core.model.priors import PhiPrior
from lensing_core.sky.fourier import complex_type, dot
from lensing_core.sky.grid import Array
from lensing_core.solve.curvature import ModelledCurvature
from lensing_core.solve.field.wiener import Accuracy, WienerFilter
from lensing_core.solve.tuning import SETTLING


@dataclass(frozen=True, eq=False)
class Point:
    """The profile at `x`, where the field is `u`. `gradient` is half that of χ².

    The last four fields say how the Wiener filter went.
    """

    x: Array
    u: Array
    flow: Lensing
    chi2: float
    gradient: Array
    slopes: Slopes
    cg_steps: int
    cg_gain: float
    solved: bool
    refinement: int


class Profile:
    """What all maximizations of one model share: its priors and preconditioners."""

    def __init__(self, model: Model, threads: int = 1) -> None:
        self.model, self.grid, self.threads = model, model.grid, threads
        self.wiener = WienerFilter(model, model.field_covariance, threads)
        self.phi_prior = PhiPrior(model, threads)
        self.curvature = ModelledCurvature(model, self.phi_prior)

    @cached_property
    def determinant_gradient(self) -> Array | None:
        """Half the gradient in x of the term that holds off the mean field, if there is any."""
        if self.model.is_uniform:
            return None
        return (self.phi_prior.root * determinant_slope(self.model)).astype(np.complex64)

    def from_the_tracer(self, posterior: Posterior) -> Array:
        """Return roughly the x that a tracer gives by itself. A start from there saves a step."""
        root = self.phi_prior.root
        pull = posterior.tracer.evaluate(np.zeros(root.shape, np.complex64))[1]
        return root * pull / (1 + self.model.phi_variance * self.model.tracer_precision)

    def slopes_at(self, point: Point) -> Slopes:
        """Return all that any score needs of a point."""
        return replace(point.slopes, phi=self.phi_prior.colour(point.x.astype(np.complex64)))

    def posterior(self, data: Data) -> Posterior:
        return self.wiener.posterior(data)

    def evaluate(
        self, posterior: Posterior, x: Array, flow: Lensing, start: Array, accuracy: Accuracy
    ) -> Point:
        """Filter from u = `start`, then differentiate. There, f's own change is of no effect."""
        start = start.astype(complex_type(flow.dtype), copy=False)
        found = self.wiener.improve(posterior, flow, start, accuracy)
        slopes, phi_pull = found.gradients()
        traced_chi2, traced_pull = posterior.tracer.evaluate(self.phi_prior.root * x)
        return Point(
            x=x,
            u=found.u,
            flow=flow,
            chi2=found.chi2 + traced_chi2 + dot(self.grid, x, x),
            gradient=x - self.phi_prior.root * (phi_pull + traced_pull),
            slopes=replace(slopes, tracer_residual=posterior.tracer.weighted_residual),
            cg_steps=found.steps,
            cg_gain=found.gain,
            solved=found.converged,
            refinement=found.refinement,
        )

    def settle(self, posterior: Posterior, x: Array, dtype: np.dtype, tolerance: float) -> Point:
        """Return the profile at `x`, from scratch."""
        deflection = self.phi_prior.deflection(x, dtype)
        flow = Flow(deflection, deflection.accurate_steps())
        zero, loosely = posterior.prior.zero(dtype), Accuracy(SETTLING.rough_tolerance)
        start = self.wiener.improve(posterior, flow.rough(), zero, loosely).u
        return self.evaluate(posterior, x, flow, start, Accuracy(tolerance, SETTLING.patience))
