"""The steps of L-BFGS on the profile posterior.

Throughout, `expected` is the fall of χ² that the quadratic model expects of the next step.
"""

import numpy as np

from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.remap import lensing
from lensing_core.model.flat.whitened import WhitenedPosterior
from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array
from lensing_core.solve.field.approximations import carrier
from lensing_core.solve.lbfgs.stages import Evaluator
from lensing_core.solve.lbfgs.state import LbfgsState, Stage
from lensing_core.solve.lbfgs.stopping import Stopping
from lensing_core.solve.profile import Point, Profile
from lensing_core.solve.result import Iteration, Maximum, Outcome, finish, gradient_power
from lensing_core.solve.search import Search, Snapshot
from lensing_core.solve.tuning import LINE_SEARCH, ROUNDING, STAGES


class Lbfgs:
    """One maximization.

    `determinant_gradient` is half the gradient in x of a further term of χ², which is held fixed.
    The marginal posterior has one, and a search that removes the mean field takes the profile's. It
    follows the `search`'s options from a `start`, on the `profile` of one `posterior`.
    """

    def __init__(
        self,
        profile: Profile,
        posterior: WhitenedPosterior,
        search: Search,
        start: Snapshot,
        determinant_gradient: Array | None = None,
    ) -> None:
        self._profile, self._posterior, self._grid = profile, posterior, profile.grid
        self._search = search
        if determinant_gradient is None and search.mean_field == "remove":
            determinant_gradient = profile.determinant_gradient
        self.state = state = LbfgsState(profile, start)
        self._evaluator = evaluator = Evaluator(
            profile, posterior, search, state, determinant_gradient
        )
        self._stopping = Stopping(profile, search, state, evaluator)
        if state.is_resumed:
            return
        expected = STAGES.first_gain_per_dof * profile.setup.dof * evaluator.looseness
        if search.precision == "float64":
            state.stage = Stage.DOUBLE
        elif search.lensing == "interpolation":
            state.stage = Stage.SINGLE  # the rough stage would be the same
        x = start.x
        if profile.setup.traced and not x.any():
            x = profile.from_the_tracer(posterior).astype(x.dtype)
        state.point = evaluator.point(x, start.u, evaluator.flow(x), expected)
        if search.mean_field == "remove":
            state.curvature.boost = 0.0

    def run(self) -> Maximum:
        state, search, stopping = self.state, self._search, self._stopping
        converged = False
        if not state.progress.history:
            self._drop_unresolved_scales()
        while True:
            direction = state.curvature.direction(state.point.gradient)
            expected = state.expected_gain(direction)
            gap = stopping.estimated_gap(expected)
            if converged := stopping.scores_have_settled(gap):
                break
            if state.stage == Stage.ROUGH and expected < self._evaluator.least_rough_gain():
                self._use_all_steps(expected)
            elif state.stage > Stage.ROUGH and gap < search.tolerance:
                if converged := stopping.confirm():
                    break
            elif self._must_give_up():
                break
            elif not self._step(direction, expected):
                if state.stage == Stage.DOUBLE and not state.curvature.moves:
                    break
                self._recover_from_stall(expected)
        if state.stage == Stage.ROUGH:
            self._evaluator.restart(Stage.SINGLE, gap)
        self._record()
        outcome = Outcome(state.progress.history, converged, gap)
        return finish(self._profile, self._posterior, state.point, outcome, search.elapsed)

    def _must_give_up(self) -> bool:
        out_of_iterations = len(self.state.progress.history) >= self._search.iterations
        return out_of_iterations or self.state.point.flow.deflection.folding

    def _drop_unresolved_scales(self) -> None:
        """Take what the data do not resolve out of a start that has it, such as a true φ.

        Its sharpest peaks would otherwise grow into caustics before the prior has worn them down.
        """
        x, profile = self.state.point.x, self._profile
        direction = -x / (1 + profile.setup.covariances.phi * profile.curvature.information)
        expected = self.state.expected_gain(direction)
        if expected > -dot(self._grid, direction, x) / 2:  # the prior, not the data, wants it
            self._step(direction.astype(np.complex64), expected)

    # Changing the stage.

    def _use_all_steps(self, expected: float) -> None:
        self.state.stage = Stage.SINGLE
        flow = self._evaluator.flow(self.state.point.x)
        if flow.steps != self.state.point.flow.steps:
            self._evaluator.again(flow, expected)
        if self._evaluator.has_strong_mean_field() and not self._must_give_up():
            self._adapt_small_scales()

    def _adapt_small_scales(self) -> None:
        """Take one step on the scales that the prior rules, and drop the learned curvature.

        Where the sky is shifted by several pixels, the flow wants another φ there than
        interpolation did. That also stiffens the largest scales, whose old steps would overshoot.
        """
        direction = -self.state.point.gradient / self._profile.curvature.diagonal**2
        if (expected := self.state.expected_gain(direction)) > self._search.tolerance:
            self.state.curvature.start_afresh()
            direction = direction.astype(np.complex64)
            self._step(direction, expected, learn=False)

    def _recover_from_stall(self, expected: float) -> None:
        """Evaluate more exactly; where that is no longer possible, distrust the curvature."""
        if self.state.stage == Stage.DOUBLE:
            self.state.curvature.forget()
        stage = Stage(min(self.state.stage + 1, Stage.DOUBLE))
        self._evaluator.restart(stage, STAGES.stalled_gain_share * expected)

    # Taking a step.

    def _admissible(self, direction: Array, length: float) -> tuple[float, Deflection]:
        """Shorten the step until it keeps clear of caustics, and within any RK4's reach."""
        point = self.state.point
        here = point.flow.deflection
        least_stretch = (1 - LINE_SEARCH.stretch_share) * here.stretch
        reach = np.pi * LINE_SEARCH.reach_arcmin / self._grid.pixel_arcmin
        if self._search.lensing == "interpolation":
            reach = np.inf
        most_phase = LINE_SEARCH.reach_growth * here.phase + reach
        for _ in range(LINE_SEARCH.most_halvings):
            trial = self._evaluator.deflection(point.x + length * direction)
            if trial.stretch > least_stretch and trial.phase < most_phase:
                break
            length /= 2
        return length, trial

    def _step(self, direction: Array, expected: float, learn: bool = True) -> bool:
        """Search along the direction with a fixed number of RK4 steps. Return whether χ² fell.

        The curvature may `learn` from it.
        """
        if not expected > 0:
            return False
        state = self.state
        length, deflection = self._admissible(direction, 1.0)
        if self._evaluator.steps(deflection) > state.point.flow.steps:
            finer = lensing(state.point.flow.deflection, self._evaluator.steps(deflection))
            self._evaluator.again(finer, expected)
        old, wiener = state.point, self._profile.wiener
        rounding = ROUNDING[state.stage.dtype.name] * abs(old.chi2)
        for _ in range(LINE_SEARCH.backtracks):
            move, flow = length * direction, lensing(deflection, old.flow.steps)
            carried = wiener.carry(old.u, *(carrier(wiener.setup, f) for f in (old.flow, flow)))
            start = state.corrections.applied(move, carried)
            new = self._evaluator.point(old.x + move, start, flow, length * expected)
            if new.chi2 < old.chi2 + rounding:
                # Under a mask, or if it is small, a correction is mostly left from earlier solves.
                if self._profile.setup.is_uniform and new.cg_gain > length * expected:
                    state.corrections.learn(move, new.u - carried)
                self._accept(new, move, learn, length * expected)
                return True
            excess = new.chi2 - old.chi2 + 2 * length * expected  # over the slope: a parabola's
            shrink = max(length * expected / excess if excess > 0 else 0, LINE_SEARCH.least_shrink)
            length, deflection = self._admissible(direction, length * shrink)
            if length * expected < LINE_SEARCH.rounding_share * rounding:
                break
        return False

    def _accept(self, new: Point, move: Array, learn: bool, expected: float) -> None:
        state = self.state
        old, state.point = state.point, new
        # From the gradients too: in float32, a difference of two large χ² is mostly rounding.
        by_slope = -dot(self._grid, move, old.gradient + new.gradient)
        by_value = old.chi2 - new.chi2 - ROUNDING[state.stage.dtype.name] * new.chi2
        state.progress.gains.append(max(by_slope, by_value, 0))
        if learn:
            state.curvature.learn(move, (new.gradient - old.gradient).astype(np.complex64))
        self._record()
        self._stopping.note_scores(expected)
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
