"""LenseFlow: lensing as the solution of ḟ = p_t · ∇f, with p_t = (1 + t ∇∇φ)⁻¹ ∇φ."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.deflection import Deflection, phi_derivatives_adjoint
from lensing_core.lensing.kernels.engine import Engine, engine
from lensing_core.sky import checks
from lensing_core.sky.checks import as_components
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid

PullBack = Callable[[Array], tuple[Array, Array]]
ROUGH_PHASE = 2.0  # per step; nearer to the limit of stability, errors build up in a solver
REFINEMENT = 1.35


class Flow:
    """LenseFlow for the solvers: unchecked maps `[component, y, x]`, and φ gradients as modes.

    It follows a `deflection` in so many RK4 `steps`, and in its precision unless given a `dtype`.
    """

    def __init__(self, deflection: Deflection, steps: int, dtype: np.dtype | None = None) -> None:
        self.deflection, self.grid, self.steps = deflection, deflection.grid, steps
        self.dtype = dtype or deflection.dtype
        self._times = np.linspace(0.0, 1.0, steps + 1)
        self._phi: Array | None = None

    def with_steps(self, steps: int) -> "Flow":
        """The same flow, in at most these steps."""
        if steps >= self.steps:
            return self
        other = Flow(self.deflection, steps, self.dtype)
        other._phi = self._phi
        return other

    def rough(self, refinement: int = 0) -> "Flow":
        """The same flow in few steps, and in more with each `refinement`."""
        fewest = max(2, self.deflection.phase / ROUGH_PHASE)
        return self.with_steps(math.ceil(fewest * REFINEMENT**refinement))

    def engine(self, maps: Array) -> Engine:
        return engine(self.grid.shape, len(maps), self.dtype, self.deflection.threads)

    def times(self, inverse: bool) -> Array:
        return self._times[::-1] if inverse else self._times

    def _prepare(self, maps: Array) -> tuple[Engine, Array]:
        integrator = self.engine(maps)
        if self._phi is None:
            self._phi = self.deflection.in_strips(integrator)
        return integrator, self._phi

    def apply(self, maps: Array, inverse: bool = False) -> Array:
        if not self.steps:
            return maps
        integrator, phi = self._prepare(maps)
        return integrator.advect(phi, maps, self.times(inverse))

    def adjoint(self, maps: Array, inverse: bool = False) -> Array:
        if not self.steps:
            return maps
        integrator, phi = self._prepare(maps)
        return integrator.transport(phi, maps, self.times(not inverse))

    def of_modes(self, modes: Array) -> Array:
        return self.apply(to_maps(self.grid, modes, self.deflection.threads))

    def adjoint_modes(self, maps: Array) -> Array:
        return to_modes(self.grid, self.adjoint(maps), self.deflection.threads)

    def linearize_modes(self, modes: Array) -> tuple[Array, PullBack]:
        return self.linearize(to_maps(self.grid, modes, self.deflection.threads))

    def linearize(self, maps: Array, inverse: bool = False) -> tuple[Array, PullBack]:
        """Return L f, and a function from g to the gradients of g · L f in f and in φ."""
        integrator, phi = self._prepare(maps)
        times = self.times(inverse)
        states = np.empty((self.steps, len(maps), *phi.shape[1:]), self.dtype)

        def pull_back(cotangent: Array) -> tuple[Array, Array]:
            field, gradient = integrator.pull_back(phi, states, times, cotangent)
            return field, phi_derivatives_adjoint(self.grid, gradient, self.deflection.threads)

        return integrator.advect(phi, maps, times, states), pull_back


def checked_flow(deflection: Deflection, steps: int | None, dtype: np.dtype | None = None) -> Flow:
    """Return the flow for a user's `deflection` and `steps`, in any `dtype`."""
    if steps is not None:
        checks.whole(steps, "steps")
    if deflection.stretch <= 0:
        raise InputError(
            "φ is too strong: it folds the sky (det(1 + ∇∇φ) ≤ 0), where LenseFlow is "
            "undefined. Is it in rad², and φ rather than κ?"
        )
    return Flow(deflection, int(steps or deflection.accurate_steps()), dtype)


def no_lensing(grid: Grid, dtype: np.dtype) -> Flow:
    """Return the identity on a `grid`, in `dtype`, which costs nothing."""
    zero = np.zeros(grid.ell.shape, np.result_type(dtype, np.complex64))
    return Flow(Deflection(grid, zero), steps=0)


class LenseFlow:
    """The lensing operator L(φ), which takes f(x) to f(x + ∇φ).

    Parameters
    ----------
    grid
        The patch that the maps lie on.
    phi
        The lensing potential, `[y, x]` in rad².
    steps
        The number of RK4 steps; left out, at least 7, and enough to be stable.
    threads
        How many to use.
    precision
        Of the computation and its results. "float32" is good to 1e-7.
    """

    def __init__(
        self,
        grid: Grid,
        phi: Array,
        steps: int | None = None,
        *,
        threads: int = 1,
        precision: Literal["float64", "float32"] = "float64",
    ) -> None:
        if precision not in ("float64", "float32"):
            raise InputError(f"precision is 'float64' or 'float32', not {precision!r}.")
        self._flow = checked_flow(Deflection.of_map(grid, phi, threads), steps, np.dtype(precision))
        self.grid, self.steps = grid, self._flow.steps

    def _map(self, operator: Callable[[Array, bool], Array], f: Array, inverse: bool) -> Array:
        return operator(as_components(self.grid, f), inverse).reshape(np.shape(f))

    def lense(self, f: Array) -> Array:
        """Return L f, in the shape of `f`.

        Parameters
        ----------
        f
            A real map, `[y, x]` or `[component, y, x]`, in any unit.
        """
        return self._map(self._flow.apply, f, False)

    def inverse(self, f: Array) -> Array:
        """Return L⁻¹ f, up to the step error, in the shape of `f`.

        Parameters
        ----------
        f
            A real map, `[y, x]` or `[component, y, x]`, in any unit.
        """
        return self._map(self._flow.apply, f, True)

    def adjoint(self, f: Array) -> Array:
        """Return L† f, the exact transpose of `lense`, in the shape of `f`.

        Parameters
        ----------
        f
            A real map, `[y, x]` or `[component, y, x]`, in any unit.
        """
        return self._map(self._flow.adjoint, f, False)

    def inverse_adjoint(self, f: Array) -> Array:
        """Return L^−† f, the exact transpose of `inverse`, in the shape of `f`.

        Parameters
        ----------
        f
            A real map, `[y, x]` or `[component, y, x]`, in any unit.
        """
        return self._map(self._flow.adjoint, f, True)

    def _gradient(self, f: Array, g: Array, inverse: bool) -> Array:
        f, g = as_components(self.grid, f), as_components(self.grid, g)
        if f.shape != g.shape:
            raise InputError(f"f has {len(f)} components, but g has {len(g)}.")
        return to_maps(self.grid, self._flow.linearize(f, inverse)[1](g)[1])

    def phi_gradient(self, f: Array, g: Array) -> Array:
        """Return the exact derivative of `sum(g * lense(f))` by each pixel of φ, `[y, x]`.

        Parameters
        ----------
        f, g
            Real maps of one shape, `[y, x]` or `[component, y, x]`.
        """
        return self._gradient(f, g, False)

    def inverse_phi_gradient(self, f: Array, g: Array) -> Array:
        """Return the exact derivative of `sum(g * inverse(f))` by each pixel of φ, `[y, x]`.

        Parameters
        ----------
        f, g
            Real maps of one shape, `[y, x]` or `[component, y, x]`.
        """
        return self._gradient(f, g, True)
