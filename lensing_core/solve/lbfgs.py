"""L-BFGS on the profile posterior: what it does next, given its state.

It goes through stages: few RK4 steps, or interpolation, in float32 while far from the maximum, then
all the steps, and float64 only if float32 stalls. The curvature that it has learned carries over.
Throughout, `expected` is the fall of χ² that the quadratic model expects of the next step.
"""

from dataclasses import replace

import numpy as np

from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.remap import Lensing, Remap, lensing
from lensing_core.model.posterior import Posterior
from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array
from lensing_core.solve.field.stand_ins import carrier
from lensing_core.solve.field.wiener import Accuracy
from lensing_core.solve.lbfgs_state import LbfgsState, Stage
from lensing_core.solve.profile import Point, Profile
from lensing_core.solve.result import Iteration, Maximum, Outcome, finish, gradient_power
from lensing_core.solve.search import Search, Snapshot
from lensing_core.solve.tuning import LINE_SEARCH, ROUNDING, STAGES, STOPPING


class Lbfgs:
    """One maximization.

    `determinant_gradient` is half the gradient in x of a further term of χ², which is held fixed.
    The marginal posterior has one.
    """

    def __init__(
        self,
        profile: Profile,
        posterior: Posterior,
        search: Search,
        start: Snapshot,
        determinant_gradient: Array | None = None,
    ) -> None:
        self._profile, self._posterior, self._grid = profile, posterior, profile.grid
        self._search, self._determinant_gradient = search, determinant_gradient
        self.state = state = LbfgsState(profile, start)
        if not state.is_resumed:
            expected = STAGES.first_gain_per_dof * profile.model.dof
            if state.stage > Stage.ROUGH:
                expected = STAGES.warm_gain_share * search.tolerance
            if search.precision == "float64":
                state.stage = Stage.DOUBLE
            state.point = self._evaluate(start.x, start.u, self._flow(start.x), expected)
            if state.stage > Stage.ROUGH and self._has_strong_mean_field():
                state.curvature.boost = 0.0

    def run(self) -> Maximum:
        state, search = self.state, self._search
        converged = False
        if not state.progress.history:
            self._drop_unresolved_scales()
        while True:
            direction = state.curvature.direction(state.point.gradient)
            expected = self._expected_gain(direction)
            gap = self._estimated_gap(expected)
            if state.stage == Stage.ROUGH and expected < self._least_rough_gain():
                self._use_all_steps(expected)
            elif state.stage > Stage.ROUGH and gap < search.tolerance:
                if converged := self._confirm():
                    break
            elif self._must_give_up():
                break
            elif not self._step(direction, expected):
                if state.stage == Stage.DOUBLE and not state.curvature.moves:
                    break
                self._recover_from_stall(expected)
        if state.stage == Stage.ROUGH:
            self._restart(Stage.SINGLE, gap)
        self._record()
        outcome = Outcome(state.progress.history, converged, gap)
        return finish(self._profile, self._posterior, state.point, outcome, search.elapsed)

    def _expected_gain(self, direction: Array) -> float:
        return -dot(self._grid, direction, self.state.point.gradient)

    def _must_give_up(self) -> bool:
        out_of_iterations = len(self.state.progress.history) >= self._search.iterations
        return out_of_iterations or self.state.point.flow.deflection.folding

    def _drop_unresolved_scales(self) -> None:
        """Take what the data do not resolve out of a start that has it, such as a true φ.

        Its sharpest peaks would otherwise grow into caustics before the prior has worn them down.
        """
        x, profile = self.state.point.x, self._profile
        direction = -x / (1 + profile.model.phi_variance * profile.curvature.information)
        expected = self._expected_gain(direction)
        if expected > -dot(self._grid, direction, x) / 2:  # the prior, not the data, is pulling
            self._step(direction.astype(np.complex64), expected)

    # Evaluating χ², as exactly as the stage calls for.

    def _has_strong_mean_field(self) -> bool:
        steps = self.state.point.flow.deflection.accurate_steps()
        return steps >= STAGES.strong_steps and not self._profile.model.is_uniform

    def _least_rough_gain(self) -> float:
        by_size = STAGES.rough_gain_per_dof * self._profile.model.dof
        if self._has_strong_mean_field():
            by_size *= STAGES.strong_gain_share
        return max(by_size, STAGES.rough_gain_share * self._search.tolerance)

    def _steps(self, deflection: Deflection) -> float:
        if self.state.stage > Stage.ROUGH:
            return self._search.steps or deflection.accurate_steps()
        steps = deflection.rough_steps()
        is_cheap = self._profile.model.is_uniform and steps < STAGES.remap_steps
        return steps if is_cheap else Remap.steps

    def _deflection(self, x: Array) -> Deflection:
        return self._profile.phi_prior.deflection(x, self.state.stage.dtype)

    def _flow(self, x: Array) -> Lensing:
        deflection = self._deflection(x)
        return lensing(deflection, self._steps(deflection))

    def _evaluate(
        self, x: Array, u: Array, flow: Lensing, expected: float, patience: int = 1
    ) -> Point:
        progress = self.state.progress
        gain = max(expected, STAGES.least_gain_share * self._search.tolerance)
        accuracy = Accuracy(STAGES.cg_share * gain, patience, progress.refinement)
        point = self._profile.evaluate(self._posterior, x, flow, u, accuracy)
        progress.cg_steps += point.cg_steps
        progress.refinement = point.refinement
        if (extra := self._determinant_gradient) is None:
            return point
        chi2 = point.chi2 + 2 * dot(self._grid, extra, x)
        return replace(point, chi2=chi2, gradient=point.gradient + extra)

    def _reevaluate(self, flow: Lensing, expected: float, patience: int = 1) -> None:
        """Evaluate the present φ anew, with another flow or more patiently."""
        old, u = self.state.point, self.state.point.u
        if flow.steps != old.flow.steps:
            u = self._profile.wiener.carry(u, old.flow, flow)
            self.state.corrections.forget()
        self.state.point = self._evaluate(old.x, u, flow, expected, patience)

    def _use_all_steps(self, expected: float) -> None:
        self.state.stage = Stage.SINGLE
        flow = self._flow(self.state.point.x)
        if flow.steps != self.state.point.flow.steps:
            self._reevaluate(flow, expected)
        if self._has_strong_mean_field() and not self._must_give_up():
            self._adapt_small_scales()

    def _adapt_small_scales(self) -> None:
        """Take one step on the scales that the prior rules, and drop the learned curvature.

        Where the sky is shifted by several pixels, the flow wants another φ there than
        interpolation did. That also stiffens the largest scales, whose old steps would overshoot.
        """
        direction = -self.state.point.gradient / self._profile.curvature.diagonal**2
        if (expected := self._expected_gain(direction)) > self._search.tolerance:
            self.state.curvature.start_afresh()
            direction = direction.astype(np.complex64)
            self._step(direction, expected, care=STAGES.small_scale_care, learn=False)

    def _restart(self, stage: Stage, expected: float) -> None:
        self.state.stage = stage
        self._reevaluate(self._flow(self.state.point.x), expected)

    def _recover_from_stall(self, expected: float) -> None:
        """Evaluate more exactly; where that is no longer possible, distrust the curvature."""
        if self.state.stage == Stage.DOUBLE:
            self.state.curvature.forget()
        stage = Stage(min(self.state.stage + 1, Stage.DOUBLE))
        self._restart(stage, STAGES.stalled_gain_share * expected)

    # Deciding when to stop.

    def _estimated_gap(self, expected: float) -> float:
        """A cautious estimate of χ² above the optimum.

        The quadratic model misses slow directions that it has not met, so the latest gains count
        too: the more iterations it took to get here, the slower they shrink, and the more we add.
        """
        progress, tolerance = self.state.progress, self._search.tolerance
        history, modelled = progress.history, STOPPING.model_safety * expected
        window = 1 + len(history) // STOPPING.iterations_per_window
        if window >= STOPPING.long_window and len(history) > progress.doubted_at + window:
            return modelled + float(np.ptp([row.chi2 for row in history[-window - 1 :]]))
        if len(progress.gains) < window and expected > STOPPING.negligible_share * tolerance:
            return max(2 * tolerance, modelled)  # too few steps to tell: not converged
        return modelled + sum(progress.gains[-window:])

    def _confirm(self) -> bool:
        """Filter patiently, with the steps that this φ calls for. Was the point as it seemed?"""
        state, progress, tolerance = self.state, self.state.progress, self._search.tolerance
        old_flow, flow = state.point.flow, self._flow(state.point.x)
        if flow.steps < old_flow.steps and progress.has_lowered_steps:
            flow = old_flow  # φ is at the edge between two step counts: keep to the larger
        progress.has_lowered_steps |= flow.steps < old_flow.steps
        self._reevaluate(flow, 0, STOPPING.confirming_patience)
        expected = self._expected_gain(state.curvature.direction(state.point.gradient))
        left = STOPPING.model_safety * max(state.point.cg_gain, expected)
        if state.point.solved and left < tolerance:
            return True
        progress.gains.append(tolerance)
        progress.doubted_at = len(progress.history)
        return False

    # Taking a step.

    def _admissible(self, direction: Array, length: float) -> tuple[float, Deflection]:
        """Shorten the step until it keeps clear of caustics, and within RK4's reach."""
        point = self.state.point
        here = point.flow.deflection
        least_stretch = (1 - LINE_SEARCH.stretch_share) * here.stretch
        reach = np.pi * LINE_SEARCH.reach_arcmin / self._grid.pixel_arcmin
        most_phase = LINE_SEARCH.reach_growth * here.phase + reach
        for _ in range(LINE_SEARCH.most_halvings):
            trial = self._deflection(point.x + length * direction)
            if trial.stretch > least_stretch and trial.phase < most_phase:
                break
            length /= 2
        return length, trial

    def _needs_more_steps(self, deflection: Deflection) -> bool:
        """Near the end, a small excess is let pass, since `_confirm` has the last word."""
        steps = self.state.point.flow.steps
        is_close = deflection.phase < LINE_SEARCH.tolerated_phase * steps
        return self._steps(deflection) > steps and not (self.state.stage > Stage.ROUGH and is_close)

    def _step(
        self, direction: Array, expected: float, care: float = 1.0, learn: bool = True
    ) -> bool:
        """Search along the direction with a fixed number of RK4 steps. Return whether χ² fell.

        `care` multiplies the tolerance of the Wiener filter. The curvature may `learn` from it.
        """
        if not expected > 0:
            return False
        state = self.state
        length, deflection = self._admissible(direction, 1.0)
        if self._needs_more_steps(deflection):
            finer = lensing(state.point.flow.deflection, self._steps(deflection))
            self._reevaluate(finer, expected)
        old, wiener = state.point, self._profile.wiener
        rounding = ROUNDING[state.stage.dtype.name] * abs(old.chi2)
        for _ in range(LINE_SEARCH.backtracks):
            move, flow = length * direction, lensing(deflection, old.flow.steps)
            carried = wiener.carry(old.u, *(carrier(wiener.model, f) for f in (old.flow, flow)))
            start = state.corrections.applied(move, carried)
            new = self._evaluate(old.x + move, start, flow, care * length * expected)
            if new.chi2 < old.chi2 + rounding:
                # Under a mask, or if it is small, a correction is mostly left from earlier solves.
                if self._profile.model.is_uniform and new.cg_gain > length * expected:
                    state.corrections.learn(move, new.u - carried)
                self._accept(new, move, learn)
                return True
            excess = new.chi2 - old.chi2 + 2 * length * expected  # over the slope: a parabola's
            shrink = max(length * expected / excess if excess > 0 else 0, LINE_SEARCH.least_shrink)
            length, deflection = self._admissible(direction, length * shrink)
            if length * expected < LINE_SEARCH.rounding_share * rounding:
                break
        return False

    def _accept(self, new: Point, move: Array, learn: bool) -> None:
        state = self.state
        old, state.point = state.point, new
        # From the gradients too: in float32, a difference of two large χ² is mostly rounding.
        by_slope = -dot(self._grid, move, old.gradient + new.gradient)
        by_value = old.chi2 - new.chi2 - ROUNDING[state.stage.dtype.name] * new.chi2
        state.progress.gains.append(max(by_slope, by_value, 0))
        if learn:
            state.curvature.learn(move, (new.gradient - old.gradient).astype(np.complex64))
        self._record()
        self._search.observer(state.snapshot())

    def _record(self) -> None:
        point, progress = self.state.point, self.state.progress
        row = Iteration(
            chi2=point.chi2,
            chi2_cooling=point.chi2,
            cg_steps=progress.cg_steps,
            gradient_power=gradient_power(self._profile, point.gradient),
            seconds=self._search.elapsed(),
        )
        progress.history.append(row)
        progress.cg_steps = 0
