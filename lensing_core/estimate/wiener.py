"""The Wiener filter: the most probable unlensed field at fixed φ.

The unknown is u = C^(−1/2) f, in T, E, B modes. A mode of zero variance then needs no special care.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lensing_core.errors import InputError
from lensing_core.estimate.cg import conjugate_gradient
from lensing_core.estimate.preconditioner import FieldPreconditioner
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import checked_flow
from lensing_core.lensing.remap import Lensing
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.model import Model
from lensing_core.sky import blocks
from lensing_core.sky.fourier import complex_type, dot, mix, to_maps, to_modes
from lensing_core.sky.grid import Array

LENSING_NOISE_UK_ARCMIN = 5.0  # the lensing B modes look like white noise of this level
ROUNDING = {"float32": 5e-7, "float64": 1e-12}  # of χ², relative


class Colouring:
    """Between white T, E, B modes and Stokes maps of a given covariance."""

    def __init__(self, model: Model, covariance: Array, threads: int) -> None:
        self._model, self._covariance, self._threads = model, covariance, threads
        self._matrix = model.colouring(covariance)
        self._cast: dict[tuple[str, np.dtype], Array] = {}

    def _as(self, kind: str, dtype: np.dtype) -> Array:
        if (kind, dtype) not in self._cast:
            matrix = self._matrix
            if kind.startswith("inverse"):
                matrix = blocks.product(blocks.inverse(self._covariance), blocks.transpose(matrix))
            matrix = blocks.transpose(matrix) if kind.endswith("adjoint") else matrix
            self._cast[kind, dtype] = np.ascontiguousarray(matrix, dtype)
        return self._cast[kind, dtype]

    def _mix(self, kind: str, modes: Array) -> Array:
        return mix(self._as(kind, modes.real.dtype), modes, self._threads)

    def _to_maps(self, kind: str, white: Array) -> Array:
        return to_maps(self._model.grid, self._mix(kind, white), self._threads)

    def _to_white(self, kind: str, maps: Array) -> Array:
        return self._mix(kind, to_modes(self._model.grid, maps, self._threads))

    def apply(self, white: Array) -> Array:
        return self._to_maps("forward", white)

    def adjoint(self, maps: Array) -> Array:
        return self._to_white("adjoint", maps)

    def lensed(self, flow: Lensing, white: Array) -> Array:
        """L S u."""
        return flow.of_modes(self._mix("forward", white))

    def lensed_adjoint(self, flow: Lensing, maps: Array) -> Array:
        return self._mix("adjoint", flow.adjoint_modes(maps))

    def inverse(self, maps: Array) -> Array:
        return self._to_white("inverse", maps)

    def inverse_adjoint(self, white: Array) -> Array:
        return self._to_maps("inverse adjoint", white)


@dataclass(frozen=True, eq=False)
class Filtered:
    """A solution `x`, its `lensed` maps, and its χ² but for φ's prior.

    `gain` is what CG's `steps` gained, with a flow of this `refinement`. `gradients()` returns
    C⁻¹ f and the modes of −½ ∂χ²/∂φ.
    """

    x: Array
    lensed: Array
    chi2_data: float
    chi2: float
    gain: float
    steps: int
    converged: bool
    refinement: int
    gradients: Callable[[], tuple[Array, Array]]


class WienerFilter:
    """Solves (1 + S† L† R† N⁻¹ R L S) u = S† L† R† N⁻¹ d, where f = S u. It suits any data."""

    def __init__(self, model: Model, covariance: Array, threads: int = 1) -> None:
        self.model, self.grid, self.covariance, self.threads = (
            model,
            model.grid,
            covariance,
            threads,
        )
        self.colouring = Colouring(model, covariance, threads)
        self.preconditioner = FieldPreconditioner(model, covariance, threads)
        # Masks and temperature make CG's gains uneven, so a small one means less.
        self.patience = 1 + ("T" in model.fields) + 2 * (model.noise.coverage is not None)

    def zero(self, dtype: np.dtype) -> Array:
        return np.zeros(self.covariance.shape[1:], complex_type(dtype))

    def improve(
        self, likelihood: Likelihood, flow: Lensing, start: Array, tolerance: float,
        patience: int = 1, refinement: int = 0,
    ) -> Filtered:  # fmt: skip
        """Lower χ² from `start` until less than `tolerance` is left.

        The residual comes from `flow`, and the correction from a rough one: its error is small
        times small. Should `flow` not confirm the gain, the solve is redone with a finer one.
        """
        grid, colouring = self.grid, self.colouring
        data_term, pull = likelihood.evaluate(colouring.lensed(flow, start))
        before = data_term + dot(grid, start, start)
        right = colouring.lensed_adjoint(flow, pull) - start
        steps = 0

        def response(u: Array) -> Array:
            return likelihood.precision(colouring.lensed(rough, u))

        def precision(u: Array) -> Array:
            return u + colouring.lensed_adjoint(rough, response(u))

        while True:
            rough = flow.rough(refinement)
            preconditioner = self.preconditioner.at(rough)
            step = conjugate_gradient(
                grid, precision, right, preconditioner, tolerance, patience * self.patience
            )
            u, steps = start + step.x, steps + step.steps
            lensed, pull_back = flow.linearize(colouring.apply(u))
            data_term = likelihood.evaluate(lensed)[0]
            chi2 = data_term + dot(grid, u, u)
            slack = tolerance + ROUNDING[flow.dtype.name] * before
            if before - chi2 > step.gain / 2 - slack or rough is flow:
                break
            refinement += 1

        def gradients() -> tuple[Array, Array]:
            # The pull as CG saw it. A fresh one would bring errors that nothing has filtered.
            return pull_back(self._refined(pull - response(step.x), step.residual, rough))

        return Filtered(
            u, lensed, data_term, chi2, step.gain, steps, step.converged, refinement, gradients
        )

    def solve(
        self, likelihood: Likelihood, flow: Lensing, tolerance: float, start: Array | None = None
    ) -> Filtered:
        """Improve until a fresh residual confirms it: rounding makes CG's own residual drift."""
        u, steps, refinement = self.zero(likelihood.dtype) if start is None else start, 0, 0
        for _ in range(10):
            found = self.improve(likelihood, flow, u, tolerance, 2, refinement)
            u, steps, refinement = found.x, steps + found.steps, found.refinement
            if settled := found.converged and found.gain < 1000 * tolerance:
                break
        return replace(found, steps=steps, converged=settled)

    def _refined(self, pull: Array, residual: Array, flow: Lensing) -> Array:
        """R† N⁻¹ (d − R f̃) with most of the error of an unfinished solve taken out.

        Where the data are precise, that error is N⁻¹ δf and would swamp the φ gradient. There
        the prior's side of the same equation, L^−† C⁻¹ f, is used instead.
        """
        error = mix(self.preconditioner.data_error, residual, self.threads)
        return pull - flow.adjoint(to_maps(self.grid, error, self.threads), inverse=True)

    @cached_property
    def _mixing(self) -> Colouring:
        noise = 1 / self.model.noise.mode_weight.max(axis=(1, 2), keepdims=True)
        floor = (LENSING_NOISE_UK_ARCMIN / self.grid.pixel_arcmin) ** 2 + 2 * noise
        extra = blocks.diagonal(floor * np.ones(self.grid.ell.shape))
        return Colouring(self.model, self.covariance + extra, self.threads)

    def carry(self, u: Array, old: Lensing, new: Lensing) -> Array:
        """A start at the new φ that keeps L D f (Millea, Anderes & Wandelt 2020).

        Only the change goes through the inverse, so the step error vanishes with the step in φ.
        """
        mixed = self._mixing.apply(u)
        change = new.apply(old.apply(mixed) - new.apply(mixed), inverse=True)
        return u + self._mixing.inverse(change)


def wiener_filter(
    model: Model, data: Array, phi: Array, *,
    tolerance: float = 1e-4, steps: int | None = None, threads: int = 1,
) -> Array:  # fmt: skip
    """Return the most probable unlensed maps at this φ, with χ² within about `tolerance`."""
    flow = checked_flow(Deflection.of_map(model.grid, phi, threads), steps)
    wiener = WienerFilter(model, model.field_covariance, threads)
    solution = wiener.solve(
        Likelihood(model, model.checked(data), flow.dtype, threads), flow, tolerance
    )
    if not solution.converged:
        raise InputError(f"The Wiener filter did not reach a tolerance of {tolerance:g}.")
    return wiener.colouring.apply(solution.x)
