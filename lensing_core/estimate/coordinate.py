"""The paper's Algorithm 1: Wiener filter and φ step in turn, under a cooling covariance."""

from collections.abc import Callable

import numpy as np

from lensing_core.estimate.cooling import (
    BANDS,
    Cooling,
    cooling_covariance,
    measured_weights,
    ramped,
)
from lensing_core.estimate.profile import Profile
from lensing_core.estimate.result import Iteration, Maximum, finish, gradient_power
from lensing_core.estimate.search import Search, State
from lensing_core.estimate.wiener import Colouring, WienerFilter
from lensing_core.lensing.flow import Flow
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.skies import Simulation
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import potential
from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array

CG_TOLERANCE = 3e-5  # per degree of freedom
PROBE_PIXELS = 0.02  # a deflection small enough for the field to follow it linearly
BACKTRACKS = 8
Schedule = Callable[[int, Flow], tuple[Array, Array]]


class CoordinateDescent:
    """One maximization. `schedule` gives (ℓ, weights) for an iteration and its flow."""

    def __init__(self, profile: Profile, data: Array, search: Search, schedule: Schedule) -> None:
        self.profile, self.model, self.grid = profile, profile.model, profile.grid
        self.data, self.search, self.schedule = data, search, schedule
        self.dtype = np.dtype(np.float64 if search.precision == "float64" else np.float32)
        self.likelihood = Likelihood(self.model, data, self.dtype, profile.threads)
        self.bands = Bands.covering(self.grid)
        self.storage = Colouring(self.model, self.model.lensed_covariance, profile.threads)
        window = self.model.window
        border = np.outer(window.max(axis=1), window.max(axis=0))
        use_psi = search.psi and border.min() < 0.5
        self.extra_directions = [profile.whitened(potential(self.grid, border))] if use_psi else []

    def cool(self, state: State, elapsed: Callable[[], float]) -> State:
        """All iterations but the last. A state's `u` is whitened by the lensed covariance."""
        x, history = state.x, list(state.history)
        tolerance, refinement = CG_TOLERANCE * self.model.dof, 0
        u = state.u.astype(self.profile.wiener.zero(self.dtype).dtype)
        while len(history) < self.search.iterations - 1:
            flow = self._flow(x)
            covariance = cooling_covariance(self.model, *self.schedule(len(history), flow))
            wiener = WienerFilter(self.model, covariance, self.profile.threads)
            start = wiener.colouring.inverse(self.storage.apply(u))
            solution = wiener.improve(self.likelihood, flow, start, tolerance, 1, refinement)
            field, lensed = wiener.colouring.apply(solution.x), solution.lensed
            others, refinement = solution.chi2_data + dot(self.grid, x, x), solution.refinement
            true = self.profile.wiener.colouring.inverse(field)
            chi2 = [others + dot(self.grid, v, v) for v in (true, solution.x)]
            x, white, gradient = self._phi_step(wiener.colouring, flow, x, solution.x, lensed)
            u = self.storage.inverse(wiener.colouring.apply(white))
            power = gradient_power(self.profile, self.bands, gradient)
            history.append(Iteration(chi2[0], chi2[1], solution.steps, power, elapsed()))
            self.search.observer(State(x, u, tuple(history)))
        return State(x, u, tuple(history))

    def _flow(self, x: Array) -> Flow:
        deflection = self.profile.deflection(x, self.dtype)
        return Flow(deflection, self.search.steps or deflection.accurate_steps())

    def finish(self, state: State, elapsed: Callable[[], float]) -> Maximum:
        """Filter under exactly C_f. The gap is what one Newton step on the profile would gain."""
        profile, x, flow, history = self.profile, state.x, self._flow(state.x), list(state.history)
        start = profile.wiener.colouring.inverse(self.storage.apply(state.u))
        solution = profile.wiener.solve(self.likelihood, flow, 0.1, start)
        point = profile.evaluate(self.likelihood, x, flow, solution.x, 0.05)
        power = gradient_power(profile, self.bands, point.gradient)
        steps = solution.steps + point.cg_steps
        history.append(Iteration(point.chi2, point.chi2, steps, power, elapsed()))
        gap = dot(self.grid, point.gradient, profile.inverse_hessian(point.gradient))
        converged = point.solved and gap < np.sqrt(2 * self.model.dof)
        return finish(profile, self.data, point, history, converged, gap, elapsed)

    def _phi_step(
        self, colouring: Colouring, flow: Flow, x: Array, u: Array, lensed: Array
    ) -> tuple[Array, Array, Array]:
        """Lower |Ĉ^(−1/2) L⁻¹ f̃|² + |x|² along Cφ g, and ψ. Return the new x and u, and g."""
        base, pull_back = flow.linearize(lensed, inverse=True)
        gradient = x + self.profile.phi_root * pull_back(colouring.inverse_adjoint(u))[1]

        def delensed(trial: Array) -> Array | None:
            deflection = self.profile.deflection(trial, self.dtype)
            if (
                deflection.folding
                or deflection.stretch < flow.deflection.stretch / 2
                or deflection.stable_steps() > flow.steps
            ):
                return None
            # As a difference, so that the step error of L⁻¹ L does not pass for B modes.
            change = Flow(deflection, flow.steps).apply(lensed, inverse=True) - base
            return u + colouring.inverse(change)

        move = self._best_move(delensed, x, u, [gradient, *self.extra_directions])
        before = dot(self.grid, u, u) + dot(self.grid, x, x)
        for _ in range(BACKTRACKS):
            new, white = x + move, delensed(x + move)
            if (
                white is not None
                and dot(self.grid, white, white) + dot(self.grid, new, new) < before
            ):
                return new, white, gradient
            move = move / 2
        return x, u, gradient

    def _best_move(
        self, delensed: Callable[[Array], Array | None], x: Array, u: Array, directions: list[Array]
    ) -> Array:
        """The line search, in one or two dimensions: least squares in the linearized field."""
        columns = []
        for direction in directions:
            size = np.abs(self.profile.deflection(direction, self.dtype).derivatives).max()
            probe = direction * (PROBE_PIXELS / size if size else 0)
            if (moved := delensed(x + probe)) is not None:
                columns.append(np.concatenate([probe[None], moved - u]))
        if not columns:
            return 0 * x
        residual = np.concatenate([x[None], u])
        normal = [[dot(self.grid, a, b) for a in columns] for b in columns]
        lengths = np.linalg.lstsq(normal, [-dot(self.grid, a, residual) for a in columns])[0]
        return np.sum([n * column[0] for n, column in zip(lengths, columns, strict=True)], axis=0)


def follow(cooling: Cooling) -> Schedule:
    return lambda iteration, flow: (cooling.ell, cooling.weights[iteration])


class Calibration:
    """A schedule that watches the lensing left in a simulation, and records its own weights."""

    def __init__(self, profile: Profile, truth: Simulation, iterations: int) -> None:
        self._model, self._truth = profile.model, truth
        self._bands = Bands.covering(profile.grid, BANDS)
        self.cooling = Cooling(self._bands.ell, np.ones((iterations, len(self._bands.ell))))
        self._best = np.zeros(len(self._bands.ell))

    def __call__(self, iteration: int, flow: Flow) -> tuple[Array, Array]:
        if iteration:
            leftover = flow.apply(self._truth.lensed, inverse=True) - self._truth.unlensed
            self._best = np.maximum(
                self._best, measured_weights(self._model, self._bands, leftover)
            )
        weights = self.cooling.weights
        weights[iteration] = ramped(self._best, iteration, len(weights)) if iteration else 0
        return self.cooling.ell, weights[iteration]
