"""L-BFGS on the profile posterior.

It goes through stages: few RK4 steps, or interpolation, in float32 while far from the maximum, then
all the steps, and float64 only if float32 stalls. The curvature that it has learned carries over.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lensing_core.estimate.profile import Point, Profile
from lensing_core.estimate.recycling import Corrections
from lensing_core.estimate.result import Iteration, Maximum, finish, gradient_power
from lensing_core.estimate.search import Search, State
from lensing_core.estimate.wiener import ROUNDING
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.remap import Lensing, Remap, lensing, remap
from lensing_core.model.likelihood import Likelihood
from lensing_core.sky.bands import Bands
from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array

ROUGH, SINGLE, DOUBLE = range(3)
MEMORY = 20
CG_SHARE = 0.25  # of the outer step's expected gain
ROUGH_GAIN = 1e-5  # per degree of freedom; below it, the rough flow's error would lead
BACKTRACKS = 6
LONG_WINDOW = 6
REMAP_STEPS = 10  # from this many rough steps on, interpolation leads the way
FIRST_SCALE = 0.25
REACH_ARCMIN = 3.0  # the most that one step may add to the largest deflection, beside 20%


class Lbfgs:
    """One maximization. `tilt` adds 2 tilt · x to χ², as the marginal posterior needs."""

    def __init__(
        self, profile: Profile, data: Array, search: Search, state: State,
        elapsed: Callable[[], float], tilt: Array | None = None,
    ) -> None:  # fmt: skip
        self.profile, self.grid, self.data = profile, profile.grid, data
        self.search, self.elapsed, self.tilt = search, elapsed, tilt
        self.history = list(state.history)
        self.moves, self.changes = deque(state.moves, MEMORY), deque(state.changes, MEMORY)
        self.scales = deque(map(self._scale, self.moves, self.changes), 6)
        self.gains: list[float] = []
        self.corrections = Corrections(self.grid, profile.phi_root * self.grid.ell)  # by deflection
        self.bands = Bands.covering(self.grid)
        self.cg_steps, self.lowered_steps = 0, False
        self.doubted = 0  # the iteration at which convergence last failed its confirmation
        self.refinement = 0  # of the flow that CG uses
        self._enter(DOUBLE if search.precision == "float64" else state.stage)
        self.point = self._evaluate(state.x, state.u, self._flow(state.x), 1e-3 * profile.model.dof)

    def run(self) -> Maximum:
        converged, gap = False, np.inf
        if not self.history:
            self._shed()
        while True:
            direction = self._direction()
            expected = -dot(self.grid, direction, self.point.gradient)
            gap = self._gap(expected)
            if self.stage == ROUGH and expected < self._rough_limit():
                self.stage: int = SINGLE
                if (flow := self._flow(self.point.x)).steps != self.point.flow.steps:
                    self._reevaluate(flow, expected)
            elif self.stage > ROUGH and gap < self.search.tolerance:
                if converged := self._confirm():
                    break
            elif len(self.history) >= self.search.iterations or self.point.flow.deflection.folding:
                break
            elif not self._step(direction, expected):
                if self.stage == DOUBLE and not self.moves:
                    break
                if self.stage == DOUBLE:
                    self.moves.clear()
                    self.changes.clear()
                self._restart(min(self.stage + 1, DOUBLE), expected / 100)
        if self.stage == ROUGH:
            self._restart(SINGLE, gap)
        self._record()
        return finish(
            self.profile, self.data, self.point, self.history, converged, gap, self.elapsed
        )

    def _shed(self) -> None:
        """Drop what the data do not resolve from a start that has it, such as a true φ.

        Its sharpest peaks would otherwise grow into caustics before the prior has worn them down.
        """
        x, profile = self.point.x, self.profile
        direction = -x / (1 + profile.model.phi_variance * profile.information)
        expected = -dot(self.grid, direction, self.point.gradient)
        if expected > -dot(self.grid, direction, x) / 2:
            self._step(direction.astype(np.complex64), expected)

    def _rough_limit(self) -> float:
        return max(ROUGH_GAIN * self.profile.model.dof, self.search.tolerance / 5)

    def _enter(self, stage: int) -> None:
        self.stage = stage
        dtype = np.dtype(np.float64 if stage == DOUBLE else np.float32)
        self.rounding = ROUNDING[dtype.name]
        self.likelihood = Likelihood(self.profile.model, self.data, dtype, self.profile.threads)

    def _steps(self, deflection: Deflection) -> float:
        if self.stage > ROUGH:
            return self.search.steps or deflection.accurate_steps()
        return Remap.steps if deflection.rough_steps() >= REMAP_STEPS else deflection.rough_steps()

    def _flow(self, x: Array) -> Lensing:
        deflection = self.profile.deflection(x, self.likelihood.dtype)
        return lensing(deflection, self._steps(deflection))

    def _evaluate(
        self, x: Array, u: Array, flow: Lensing, expected: float, patience: int = 1
    ) -> Point:
        tolerance = CG_SHARE * max(expected, self.search.tolerance / 10)
        point = self.profile.evaluate(
            self.likelihood, x, flow, u, tolerance, patience, self.refinement
        )
        self.cg_steps, self.refinement = self.cg_steps + point.cg_steps, point.refinement
        if self.tilt is None:
            return point
        tilted = point.chi2 + 2 * dot(self.grid, self.tilt, x)
        return replace(point, chi2=tilted, gradient=point.gradient + self.tilt)

    def _restart(self, stage: int, expected: float) -> None:
        self._enter(stage)
        self._reevaluate(self._flow(self.point.x), expected)

    def _reevaluate(self, flow: Lensing, expected: float, patience: int = 1) -> None:
        old, u = self.point, self.point.u
        if flow.steps != old.flow.steps:
            u = self.profile.wiener.carry(u, old.flow, flow)
            self.corrections.forget()
        self.point = self._evaluate(old.x, u, flow, expected, patience)

    def _gap(self, expected: float) -> float:
        """A cautious estimate of χ² above the optimum.

        The quadratic model misses slow directions that it has not met, so the latest gains count
        too: the more iterations it took to get here, the slower they shrink, and the more we add.
        """
        window = 1 + len(self.history) // 8
        if window >= LONG_WINDOW and len(self.history) > self.doubted + window:
            # Over so many steps, the noise of their slopes adds up to more than that of χ² itself.
            return 3 * expected + float(np.ptp([row.chi2 for row in self.history[-window - 1 :]]))
        if len(self.gains) < window and expected > self.search.tolerance / 1000:
            return max(2 * self.search.tolerance, 3 * expected)
        return 3 * expected + sum(self.gains[-window:])

    def _confirm(self) -> bool:
        """Filter patiently, with the steps that this φ calls for. Was the point as it seemed?"""
        before = self.point
        flow = self._flow(before.x)
        if flow.steps < before.flow.steps and self.lowered_steps:
            flow = before.flow  # φ is at the edge between two step counts: keep to the larger
        self.lowered_steps |= flow.steps < before.flow.steps
        self._reevaluate(flow, 0, patience=3)
        expected = -dot(self.grid, self._direction(), self.point.gradient)
        tolerance = self.search.tolerance
        if self.point.solved and max(self.point.cg_gain, expected) < tolerance / 3:
            return True
        self.gains.append(tolerance)
        self.doubted = len(self.history)
        return False

    def _scale(self, move: Array, change: Array) -> float:
        modelled = dot(self.grid, change, self.profile.inverse_hessian(change))
        return dot(self.grid, move, change) / modelled

    def _direction(self) -> Array:
        """The two-loop recursion."""
        grid, initial = self.grid, self.profile.inverse_hessian
        pairs = [(s, y, dot(grid, s, y)) for s, y in zip(self.moves, self.changes, strict=True)]
        q, weights = self.point.gradient.astype(np.complex64), []
        for move, change, curvature in reversed(pairs):
            weights.append(dot(grid, move, q) / curvature)
            q -= weights[-1] * change
        # The usual scale, from the last pair alone, swings by 5× and makes steps overshoot.
        scale = np.exp(np.mean(np.log(self.scales))) if pairs else FIRST_SCALE
        q = (scale * initial(q)).astype(np.complex64)
        for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            q += (weight - dot(grid, change, q) / curvature) * move
        return -q

    def _admissible(self, direction: Array, length: float) -> tuple[float, Deflection]:
        """Shorten the step until it goes at most halfway to a caustic, and within reach."""
        here, reach = self.point.flow.deflection, np.pi * REACH_ARCMIN / self.grid.pixel_arcmin
        for _ in range(60):
            trial = self.profile.deflection(
                self.point.x + length * direction, self.likelihood.dtype
            )
            if trial.stretch > here.stretch / 2 and trial.phase < 1.2 * here.phase + reach:
                break
            length /= 2
        return length, trial

    def _step(self, direction: Array, expected: float) -> bool:
        """Search along the direction with a fixed number of RK4 steps. Return whether χ² fell."""
        if not expected > 0:
            return False
        length, deflection = self._admissible(direction, 1.0)
        if self._steps(deflection) > self.point.flow.steps:
            finer = lensing(self.point.flow.deflection, self._steps(deflection))
            self._reevaluate(finer, expected)
        old = self.point
        for _ in range(BACKTRACKS):
            move, flow = length * direction, lensing(deflection, old.flow.steps)
            start = self.profile.wiener.carry(old.u, remap(old.flow), remap(flow))
            guess = self.corrections.applied(move, start)
            new = self._evaluate(old.x + move, guess, flow, length * expected)
            if new.chi2 < old.chi2 * (1 + np.sign(old.chi2) * self.rounding):
                # Under a mask, or if it is small, a correction is mostly left from earlier solves.
                if self.profile.model.noise.coverage is None and new.cg_gain > length * expected:
                    self.corrections.learn(move, new.u - start)
                self._accept(new, move)
                return True
            excess = new.chi2 - old.chi2 + 2 * length * expected
            shrink = length * expected / excess if excess > 0 else 0.1
            length, deflection = self._admissible(direction, length * max(shrink, 0.1))
            if length * expected < self.rounding * abs(old.chi2) / 10:
                break
        return False

    def _accept(self, new: Point, move: Array) -> None:
        old, self.point = self.point, new
        # From the gradients too: in float32, a difference of two large χ² is mostly rounding.
        slope_gain = -dot(self.grid, move, old.gradient + new.gradient)
        self.gains.append(max(slope_gain, old.chi2 - new.chi2 - self.rounding * new.chi2, 0))
        change = (new.gradient - old.gradient).astype(np.complex64)
        if dot(self.grid, move, change) > 0:
            self.moves.append(move)
            self.changes.append(change)
            self.scales.append(self._scale(move, change))
        self._record()
        state = (tuple(self.history), tuple(self.moves), tuple(self.changes), self.stage)
        self.search.observer(State(new.x, new.u, *state))

    def _record(self) -> None:
        power = gradient_power(self.profile, self.bands, self.point.gradient)
        chi2 = self.point.chi2
        self.history.append(Iteration(chi2, chi2, self.cg_steps, power, self.elapsed()))
        self.cg_steps = 0
