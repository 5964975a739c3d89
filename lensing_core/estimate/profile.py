"""The profile χ²(φ) = min over f of χ²(f, φ), and its gradient.

φ is handled as x = Cφ^(−1/2) φ, in modes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.estimate.frames import STYLES, Frames
from lensing_core.estimate.response import fisher_information
from lensing_core.estimate.wiener import WienerFilter
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import Flow
from lensing_core.lensing.remap import Lensing
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.model import Model
from lensing_core.sky import blocks
from lensing_core.sky.fourier import complex_type, dot, mix, to_maps, to_modes
from lensing_core.sky.grid import Array, divide

SHIFT_STIFFNESS = 0.0003


@dataclass(frozen=True, eq=False)
class Point:
    """The profile at `x`. `gradient` is half that of χ², and `weighted_field` is C⁻¹ f."""

    x: Array
    u: Array
    flow: Lensing
    chi2: float
    gradient: Array
    weighted_field: Array
    cg_steps: int
    cg_gain: float
    solved: bool
    refinement: int


def r_score(model: Model, weighted_field: Array) -> float:
    """∂ ln P/∂r at fixed f and φ, but for the determinant: ½ (C⁻¹f) · ∂C/∂r (C⁻¹f)."""
    rotation = blocks.transpose(blocks.stokes_rotation(model.grid, len(weighted_field)))
    modes = mix(rotation, to_modes(model.grid, weighted_field.astype(float)))
    return dot(model.grid, modes, mix(model.tensor_covariance, modes)) / 2


class Profile:
    """What all maximizations of one model share."""

    def __init__(self, model: Model, threads: int = 1) -> None:
        self.model, self.grid, self.threads = model, model.grid, threads
        self.wiener = WienerFilter(model, model.field_covariance, threads)
        self.phi_root = np.sqrt(model.phi_variance)

    def whitened(self, phi: Array) -> Array:
        return divide(1.0, self.phi_root) * to_modes(self.grid, phi)

    def phi(self, x: Array) -> Array:
        return to_maps(self.grid, self.phi_root * x)

    def deflection(self, x: Array, dtype: np.dtype) -> Deflection:
        return Deflection(self.grid, (self.phi_root * x).astype(complex_type(dtype)), self.threads)

    def evaluate(
        self, likelihood: Likelihood, x: Array, flow: Lensing, start: Array, tolerance: float,
        patience: int = 1, refinement: int = 0,
    ) -> Point:  # fmt: skip
        """Filter from `start`, then differentiate. There, f's own change is of no effect."""
        start = start.astype(complex_type(flow.dtype), copy=False)
        found = self.wiener.improve(likelihood, flow, start, tolerance, patience, refinement)
        weighted_field, phi_pull = found.gradients()
        return Point(
            x, found.x, flow, found.chi2 + dot(self.grid, x, x), x - self.phi_root * phi_pull,
            weighted_field, found.steps, found.gain, found.converged, found.refinement,
        )  # fmt: skip

    def settle(self, likelihood: Likelihood, x: Array, tolerance: float = 0.05) -> Point:
        """The profile at `x`, from scratch."""
        deflection = self.deflection(x, likelihood.dtype)
        flow = Flow(deflection, deflection.accurate_steps())
        start = self.wiener.improve(likelihood, flow.rough(), self.wiener.zero(flow.dtype), 1.0).x
        return self.evaluate(likelihood, x, flow, start, tolerance, patience=2)

    @cached_property
    def information(self) -> Array:
        """1 / N_φ from unlensed spectra, since near the maximum the lensing is undone.

        A uniform shift is free in theory. With a finite number of steps and of CG iterations it
        is not quite, so the largest scales get a small part of the stiffness of a fixed sky.
        """
        model, grid = self.model, self.grid
        signal = blocks.diagonal_of(model.field_covariance) * model.data_precision
        stiffness = np.sum(grid.multiplicity * grid.ell**2 * signal / (1 + signal)) / grid.size
        fisher = fisher_information(model, model.field_covariance)
        return fisher + SHIFT_STIFFNESS * stiffness * grid.ell**2

    @cached_property
    def _frames(self) -> tuple[Frames, list[Array]] | None:
        coverage = self.model.noise.coverage
        if coverage is None:
            return None
        frames = Frames(
            self.grid, self.model.phi_variance, self.information, coverage, STYLES["phi"]
        )
        return frames, frames.weights(to_modes(self.grid, coverage))

    def inverse_hessian(self, gradient: Array) -> Array:
        """(Cφ⁻¹ + N_φ⁻¹)⁻¹ where there are data, and nearer to Cφ inside the mask."""
        out = gradient / (1 + self.model.phi_variance * self.information)
        if self._frames:
            frames, weights = self._frames
            whiten = divide(1.0, self.phi_root)
            out += whiten * frames.apply(weights, whiten * gradient)
        return out
