"""First and second derivatives of LenseFlow with respect to the field and φ.

A perturbation obeys δḟ = p · ∇δf + δp · ∇f, with δp = M⁻¹ (∇δφ − t ∇∇δφ p). RK4 on the pair
(f, δf) is the exact derivative of RK4 on f; differentiating that in reverse gives Hessians.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.deflection import Deflection, phi_derivatives_adjoint
from lensing_core.lensing.flow import Flow, checked_flow
from lensing_core.lensing.kernels.stages import STAGE_TIMES
from lensing_core.sky.checks import as_components, real_array
from lensing_core.sky.fourier import to_maps
from lensing_core.sky.grid import Array, Grid

STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def _times(hessian: Array, vector: Array) -> Array:
    xx, xy, yy = hessian
    return np.stack([xx * vector[0] + xy * vector[1], xy * vector[0] + yy * vector[1]])


def _outer(a: Array, b: Array) -> Array:
    """The gradient of a · H b with respect to (Hxx, Hxy, Hyy)."""
    return np.stack([a[0] * b[0], a[0] * b[1] + a[1] * b[0], a[1] * b[1]])


class _Velocity:
    """p and δp at one time."""

    def __init__(self, phi: Array, change: Array, t: float) -> None:
        xx, xy, yy = 1 + t * phi[2], t * phi[3], 1 + t * phi[4]
        self._inverse = np.stack([yy, -xy, xx]) / (xx * yy - xy * xy)
        self._t, self._change = t, change
        self.p = _times(self._inverse, phi[:2])
        self.dp = _times(self._inverse, change[:2] - t * _times(change[2:], self.p))

    def pull_back(self, of_p: Array, of_dp: Array) -> Array:
        """From gradients with respect to p and δp, that with respect to φ's five derivatives."""
        b = _times(self._inverse, of_dp)
        q = _times(self._inverse, of_p - self._t * _times(self._change[2:], b))
        return np.concatenate([q, -self._t * (_outer(q, self.p) + _outer(b, self.dp))])


class TangentFlow:
    """Takes the pair `[2, component, y, x]` of (f, δf) along a `flow`, or its `inverse`.

    `delta_phi` is the change of φ.
    """

    def __init__(self, flow: Flow, delta_phi: Array, inverse: bool) -> None:
        self._flow, self._times = flow, flow.times(inverse)
        self._change = Deflection.of_map(flow.grid, delta_phi).derivatives

    def _velocity(self, t: float) -> _Velocity:
        return _Velocity(self._flow.deflection.derivatives, self._change, t)

    def _derivatives(self, for_x: Array, for_y: Array) -> Array:
        x, y = (a.reshape(-1, *a.shape[-2:]) for a in (for_x, for_y))
        return self._flow.engine(x).derivatives(x, y).reshape(2, *for_x.shape)

    def _step(self, pair: Array, t: float, h: float) -> tuple[Array, list[Array]]:
        """The next pair, and the gradients of the four stages."""
        out, slope, gradients = pair.copy(), np.zeros_like(pair), []
        for fraction, weight in zip(STAGE_TIMES, STAGE_WEIGHTS, strict=True):
            argument, v = pair + fraction * h * slope, self._velocity(t + fraction * h)
            dx, dy = gradient = self._derivatives(argument, argument)
            slope = v.p[0] * dx + v.p[1] * dy
            slope[1] += v.dp[0] * dx[0] + v.dp[1] * dy[0]
            out += weight * h * slope
            gradients.append(gradient)
        return out, gradients

    def linearize(self, pair: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """The final pair, and a function from its cotangent to the gradients in f and in φ."""
        steps = []
        for t, end in pairwise(self._times):
            steps.append((pair, t, end - t))
            pair = self._step(pair, t, end - t)[0]

        def pull_back(cotangent: Array) -> tuple[Array, Array]:
            total = np.zeros_like(self._change)
            for state, t, h in reversed(steps):
                cotangent = self._step_back(cotangent, self._step(state, t, h)[1], t, h, total)
            grid = self._flow.grid
            return cotangent[0], to_maps(grid, phi_derivatives_adjoint(grid, total))

        return pair, pull_back

    def _step_back(
        self, cotangent: Array, gradients: list[Array], t: float, h: float, total: Array
    ) -> Array:
        out, carried = cotangent.copy(), np.zeros_like(cotangent)
        for stage in reversed(range(4)):
            fraction, gradient = STAGE_TIMES[stage], gradients[stage]
            slope, v = (
                STAGE_WEIGHTS[stage] * h * cotangent + carried,
                self._velocity(t + fraction * h),
            )
            of_p = np.einsum("acyx,iacyx->iyx", slope, gradient)
            total += v.pull_back(of_p, np.einsum("cyx,icyx->iyx", slope[1], gradient[:, 0]))
            flux = v.p[:, None, None] * slope
            flux[:, 0] += v.dp[:, None] * slope[1]
            argument = -self._derivatives(*flux).sum(axis=0)
            out += argument
            carried = fraction * h * argument
        return out


class Jacobian:
    """J = ∂(f̃, φ)/∂(f, φ), at the unlensed maps `f` and at `phi`.

    Each method takes and returns a pair: maps shaped like `f`, and a map `[y, x]`. The inverse is
    the derivative of (f̃, φ) ↦ (f, φ) at f̃ = L f, and so inverts J up to the step error.

    Parameters
    ----------
    grid
        The patch that the maps lie on.
    f
        The unlensed field, `[y, x]` or `[component, y, x]`.
    phi
        The lensing potential, `[y, x]` in rad².
    steps
        The number of RK4 steps; left out, it follows φ.
    threads
        How many to use.
    """

    def __init__(
        self, grid: Grid, f: Array, phi: Array, steps: int | None = None, *, threads: int = 1
    ) -> None:
        self._grid, self._shape = grid, np.shape(f)
        self._flow = checked_flow(Deflection.of_map(grid, phi, threads), steps)
        unlensed = as_components(grid, f).astype(float)
        self._start = {False: unlensed, True: self._flow.apply(unlensed)}

    def _checked(self, f: Array, phi: Array) -> Array:
        if np.shape(f) != self._shape or np.shape(phi) != self._grid.shape:
            raise InputError(f"Expected a pair of shapes {self._shape} and {self._grid.shape}.")
        real_array(phi, "φ")
        return as_components(self._grid, f)

    def _forward(self, f: Array, phi: Array, inverse: bool) -> tuple[Array, Array]:
        pair = np.stack([self._start[inverse], self._checked(f, phi)])
        out, _ = TangentFlow(self._flow, phi, inverse).linearize(pair)
        return out[1].reshape(self._shape), np.array(phi)

    def _backward(self, f: Array, phi: Array, inverse: bool) -> tuple[Array, Array]:
        field, modes = self._flow.linearize(self._start[inverse], inverse)[1](self._checked(f, phi))
        return field.reshape(self._shape), phi + to_maps(self._grid, modes)

    def apply(self, f: Array, phi: Array) -> tuple[Array, Array]:
        """Return J (δf, δφ) = (δf̃, δφ).

        Parameters
        ----------
        f, phi
            The pair to apply it to: maps shaped like the field, and a map `[y, x]`.
        """
        return self._forward(f, phi, False)

    def inverse(self, f: Array, phi: Array) -> tuple[Array, Array]:
        """Return J⁻¹ (δf̃, δφ) = (δf, δφ).

        Parameters
        ----------
        f, phi
            The pair to apply it to: maps shaped like the field, and a map `[y, x]`.
        """
        return self._forward(f, phi, True)

    def adjoint(self, f: Array, phi: Array) -> tuple[Array, Array]:
        """Return the pair that J† gives.

        Parameters
        ----------
        f, phi
            The pair to apply it to: maps shaped like the field, and a map `[y, x]`.
        """
        return self._backward(f, phi, False)

    def inverse_adjoint(self, f: Array, phi: Array) -> tuple[Array, Array]:
        """Return the pair that J^−† gives.

        Parameters
        ----------
        f, phi
            The pair to apply it to: maps shaped like the field, and a map `[y, x]`.
        """
        return self._backward(f, phi, True)
