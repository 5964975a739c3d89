"""The profile χ²(φ) = min over f of χ²(f, φ), and its gradient in x = C_φ^(−1/2) φ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.lensing.flow import Flow
from lensing_core.lensing.remap import Lensing
from lensing_core.model.data import Data
from lensing_core.model.flat.mean_field import determinant_slope
from lensing_core.model.flat.priors import PhiPrior
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.flat.whitened import FieldGradients, WhitenedPosterior
from lensing_core.sky.fourier import complex_type, dot
from lensing_core.sky.grid import Array
from lensing_core.solve.curvature import ModelledCurvature
from lensing_core.solve.field.wiener import Accuracy, WienerFilter
from lensing_core.solve.tuning import SETTLING


@dataclass(frozen=True, eq=False)
class Point:
    """The profile at `x`, where the field is `u`. `gradient` is half that of χ².

    `lensed` are the maps of the CMB, and `field` has the gradients by it.
    The last four fields say how the Wiener filter went.
    """

    x: Array
    u: Array
    flow: Lensing
    chi2: float
    gradient: Array
    lensed: Array
    field: FieldGradients
    cg_steps: int
    cg_gain: float
    solved: bool
    refinement: int


class Profile:
    """What all maximizations of a `setup` share: its priors and preconditioners, on `threads`."""

    def __init__(self, setup: FlatSetup, threads: int = 1) -> None:
        self.setup, self.grid, self.threads = setup, setup.grid, threads
        self.wiener = WienerFilter(setup, setup.covariances.field, threads)
        self.phi_prior = PhiPrior(setup.grid, setup.covariances.phi, threads)
        self.curvature = ModelledCurvature(setup, self.phi_prior)

    @cached_property
    def determinant_gradient(self) -> Array | None:
        """Half the gradient in x of the term that holds off the mean field, if there is any."""
        if self.setup.is_uniform:
            return None
        return (self.phi_prior.root * determinant_slope(self.setup)).astype(np.complex64)

    def from_the_tracer(self, posterior: WhitenedPosterior) -> Array:
        """Return roughly the x that a tracer gives by itself. A start from there saves a step."""
        root = self.phi_prior.root
        gradient = posterior.tracer_term(np.zeros(root.shape, np.complex64))[1]
        return root * gradient / (1 + self.setup.covariances.phi * self.setup.tracer_precision)

    def posterior(self, data: Data) -> WhitenedPosterior:
        return self.wiener.posterior(data)

    def evaluate(
        self,
        posterior: WhitenedPosterior,
        x: Array,
        flow: Lensing,
        start: Array,
        accuracy: Accuracy,
    ) -> Point:
        """Filter from u = `start`, then differentiate. There, f's own change is of no effect."""
        start = start.astype(complex_type(flow.dtype), copy=False)
        found = self.wiener.improve(posterior, flow, start, accuracy)
        field, by_phi = found.gradients()
        traced_chi2, by_tracer = posterior.tracer_term(self.phi_prior.root * x)
        return Point(
            x=x,
            u=found.u,
            flow=flow,
            chi2=found.chi2 + traced_chi2 + dot(self.grid, x, x),
            gradient=x - self.phi_prior.root * (by_phi + by_tracer),
            lensed=found.lensed,
            field=field,
            cg_steps=found.steps,
            cg_gain=found.gain,
            solved=found.converged,
            refinement=found.refinement,
        )

    def settle(
        self, posterior: WhitenedPosterior, x: Array, dtype: np.dtype, tolerance: float
    ) -> Point:
        """Return the profile at `x`, from scratch."""
        deflection = self.phi_prior.deflection(x, dtype)
        flow = Flow(deflection, deflection.accurate_steps())
        zero, loosely = posterior.prior.zero(dtype), Accuracy(SETTLING.rough_tolerance)
        start = self.wiener.improve(posterior, flow.rough(), zero, loosely).u
        return self.evaluate(posterior, x, flow, start, Accuracy(tolerance, SETTLING.patience))
