"""How exactly L-BFGS evaluates χ² on its way.

It begins with few RK4 steps, or with interpolation, in float32. Near the maximum it takes all the
steps, and it turns to float64 only if float32 stalls. A search by interpolation keeps to that.
Throughout, `expected` is the fall of χ² that the quadratic model expects of the next step.
"""

from dataclasses import replace

import numpy as np

from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.remap import Lensing, Remap, lensing
from lensing_core.model.flat.gradients import Gradients
from lensing_core.model.flat.whitened import WhitenedPosterior
from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array
from lensing_core.solve.field.wiener import Accuracy
from lensing_core.solve.lbfgs.state import LbfgsState, Stage
from lensing_core.solve.profile import Point, Profile
from lensing_core.solve.search import Search
from lensing_core.solve.tuning import STAGES


class Evaluator:
    """Gives the profile at the `state`'s stage. χ² has the further term 2 `extra_gradient` · x."""

    def __init__(
        self,
        profile: Profile,
        posterior: WhitenedPosterior,
        search: Search,
        state: LbfgsState,
        extra_gradient: Array | None,
    ) -> None:
        self._profile, self._posterior, self._search = profile, posterior, search
        self._state, self._extra_gradient = state, extra_gradient
        self._patience = 1 if profile.setup.is_uniform else search.patience
        self.looseness = self._patience**2  # of the tolerances, since more steps gain more

    def has_strong_mean_field(self) -> bool:
        """Whether a mask's mean field calls for many RK4 steps, and so for a costly last stage."""
        if self._search.lensing == "interpolation" or self._profile.setup.is_uniform:
            return False
        return self._state.point.flow.deflection.accurate_steps() >= STAGES.strong_steps

    def least_rough_gain(self) -> float:
        """Return the `expected` gain at which the rough stage ends."""
        by_size = STAGES.rough_gain_per_dof * self._profile.setup.dof
        return max(by_size, STAGES.rough_gain_share * self._search.tolerance)

    def steps(self, deflection: Deflection) -> float:
        """Return the RK4 steps that this stage takes, or `Remap.steps`."""
        if self._search.lensing == "interpolation":
            return Remap.steps
        if self._state.stage > Stage.ROUGH:
            return self._search.steps or deflection.accurate_steps()
        steps = deflection.rough_steps()
        is_cheap = self._profile.setup.is_uniform and steps < STAGES.remap_steps
        return steps if is_cheap else Remap.steps

    def deflection(self, x: Array) -> Deflection:
        return self._profile.phi_prior.deflection(x, self._state.stage.dtype)

    def flow(self, x: Array) -> Lensing:
        deflection = self.deflection(x)
        return lensing(deflection, self.steps(deflection))

    def point(self, x: Array, u: Array, flow: Lensing, expected: float, patience: int = 1) -> Point:
        """Return the profile at `x`, filtered from `u` as tightly as `expected` calls for."""
        progress = self._state.progress
        gain = max(expected, STAGES.least_gain_share * self._search.tolerance)
        tolerance = STAGES.cg_share * self.looseness * gain
        accuracy = Accuracy(tolerance, max(patience, self._patience), progress.refinement)
        point = self._profile.evaluate(self._posterior, x, flow, u, accuracy)
        progress.cg_steps += point.cg_steps
        progress.refinement = point.refinement
        if (extra := self._extra_gradient) is None:
            return point
        chi2 = point.chi2 + 2 * dot(self._profile.grid, extra, x)
        return replace(point, chi2=chi2, gradient=point.gradient + extra)

    def gradients(self) -> Gradients:
        """Return what the scores need of the present point."""
        point = self._state.point
        phi = self._profile.phi_prior.colour(point.x.astype(np.complex64))
        return self._posterior.gradients(point.field, point.u, point.lensed, phi)

    def again(self, flow: Lensing, expected: float, patience: int = 1) -> None:
        """Evaluate the present φ anew, with another flow or more patiently."""
        state = self._state
        old, u = state.point, state.point.u
        if flow.steps != old.flow.steps:
            u = self._profile.wiener.carry(u, old.flow, flow)
            state.corrections.forget()
        state.point = self.point(old.x, u, flow, expected, patience)

    def restart(self, stage: Stage, expected: float) -> None:
        """Go on to another `stage`."""
        self._state.stage = stage
        self.again(self.flow(self._state.point.x), expected)
