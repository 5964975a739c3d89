"""When L-BFGS has gone far enough: by the χ² that is left to gain, or by the scores."""

import numpy as np

from lensing_core.solve.lbfgs.stages import Evaluator
from lensing_core.solve.lbfgs.state import LbfgsState
from lensing_core.solve.profile import Profile
from lensing_core.solve.search import Search
from lensing_core.solve.tuning import STOPPING


class Stopping:
    def __init__(
        self, profile: Profile, search: Search, state: LbfgsState, evaluator: Evaluator
    ) -> None:
        self._profile, self._search = profile, search
        self._state, self._evaluator = state, evaluator

    def estimated_gap(self, expected: float) -> float:
        """Return a cautious estimate of χ² above the optimum.

        The quadratic model misses slow directions that it has not met, so the latest gains count
        too: the more iterations it took to get here, the slower they shrink, and the more we add.
        """
        progress, tolerance = self._state.progress, self._search.tolerance
        history, modelled = progress.history, STOPPING.model_safety * expected
        window = 1 + len(history) // STOPPING.iterations_per_window
        if window >= STOPPING.long_window and len(history) > progress.doubted_at + window:
            return modelled + float(np.ptp([row.chi2 for row in history[-window - 1 :]]))
        if len(progress.gains) < window and expected > STOPPING.negligible_share * tolerance:
            return max(2 * tolerance, modelled)  # too few steps to tell: not converged
        return modelled + sum(progress.gains[-window:])

    def confirm(self) -> bool:
        """Filter patiently, with the steps that this φ calls for. Was the point as it seemed?"""
        state, progress, tolerance = self._state, self._state.progress, self._search.tolerance
        old_flow, flow = state.point.flow, self._evaluator.flow(state.point.x)
        if flow.steps < old_flow.steps and progress.has_lowered_steps:
            flow = old_flow  # φ is at the edge between two step counts: keep to the larger
        progress.has_lowered_steps |= flow.steps < old_flow.steps
        self._evaluator.again(flow, 0, STOPPING.confirming_patience)
        expected = state.expected_gain(state.curvature.direction(state.point.gradient))
        left = STOPPING.model_safety * max(state.point.cg_gain, expected)
        if state.point.solved and left < tolerance:
            return True
        progress.gains.append(tolerance)
        progress.doubted_at = len(progress.history)
        return False

    def note_scores(self, expected: float) -> None:
        """Record the scores that the search watches, after a step that `expected` this gain."""
        setup, state, watched = self._profile.setup, self._state, self._search.watched
        if not watched or expected > STOPPING.watching_gain_per_dof * setup.dof:
            return
        gradients = self._evaluator.gradients()
        state.progress.scores.append(np.array([p.score_from(gradients) for p in watched]))
        state.progress.scatter = np.array([gradients.scatter(p) for p in watched])

    def scores_have_settled(self, gap: float) -> bool:
        """Return whether the latest steps have all left each score nearly where it is now.

        Far from the optimum, as the `gap` in χ² tells, that may be because the steps were short.
        """
        progress = self._state.progress
        if gap > STOPPING.settled_gap_per_dof * self._profile.setup.dof:
            return False
        if len(progress.scores) <= STOPPING.settled_steps or progress.scatter is None:
            return False
        changes = np.abs(
            np.array(progress.scores[-STOPPING.settled_steps - 1 :]) - progress.scores[-1]
        )
        is_still = np.all(changes <= self._search.score_tolerance * progress.scatter)
        return bool(is_still and self._state.point.solved)
