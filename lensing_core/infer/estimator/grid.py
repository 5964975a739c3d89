"""The marginal posterior of r, from one Newton step at each r of a grid.

Each step gives an estimate of its own, t = r + (s − m) / H, of scatter σ = √J / H. The root of
s − m is where t = r. We interpolate t and σ, which vary slowly, rather than the score, which falls
like 1 / r².
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lensing_core.errors import NumericalError
from lensing_core.infer.estimator.newton import Estimate, jackknife_error, newton_step, patch_steps
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group
from lensing_core.model.parameters.catalogue import R
from lensing_core.sky.grid import Array

CURVE_POINTS = 201
CONFIDENCE = 0.95
SHOWN_DEPTH = -8.0  # in ln P: a stored curve ends so far below its peak
R_ALONE = Request([R], {}, simulations=4)  # a step reads only its parameters and priors


@dataclass(frozen=True, eq=False)
class RPosterior:
    """`position` says whether `estimate` is "on", "below" or "above" the grid.

    `upper_limit` is given where r = 0 is within 2σ, that is, ln P is within 2 of its peak.
    """

    estimate: float
    sigma: float
    monte_carlo_error: float
    position: str
    upper_limit: float | None
    r: Array
    log_posterior: Array


def _root(r: Array, local: Array) -> tuple[float, str]:
    """Where the local estimate equals r, and whether that is on the grid."""
    excess = local - r
    if excess[0] < 0:
        return float(local[0]), "below"
    if excess[-1] > 0:
        return float(local[-1]), "above"
    i = max(1, int(np.argmax(excess <= 0)))
    return float(np.interp(0, -excess[i - 1 : i + 1], r[i - 1 : i + 1])), "on"


@dataclass(frozen=True, eq=False)
class Curve:
    """At each point `r` of the grid: the `local` estimate, its `sigma`, and its jackknife."""

    r: Array
    local: Array
    sigma: Array
    without_one: Array

    @classmethod
    def of(cls, r: Array, steps: Sequence[Estimate], row: int = 0) -> "Curve":
        """Return that of the `steps` from each `r`, among whose parameters r has this `row`."""
        local, sigma = np.transpose([(step.estimate[row], step.sigma[row]) for step in steps])
        return cls(r, local, sigma, np.transpose([step.without_one[:, row] for step in steps]))

    def sigma_at(self, r: Array | float) -> Array:
        """Beyond the grid, σ goes on growing as sample variance makes it."""
        slope = max(0.0, (self.sigma[-1] - self.sigma[0]) / (self.r[-1] - self.r[0]))
        return np.interp(r, self.r, self.sigma) + slope * np.maximum(r - self.r[-1], 0)

    def _log_posterior(self, r: Array) -> Array:
        """The integral of (s − m) H / J, which is the exact score of a Gaussian sky."""
        slope = (np.interp(r, self.r, self.local) - r) / self.sigma_at(r) ** 2
        curve = np.concatenate([[0], np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(r))])
        return curve - curve.max()

    def _far_out(self) -> tuple[Array, Array, float]:
        """r up to far beyond the estimate, ln P there, and the upper limit."""
        estimate = _root(self.r, self.local)[0]
        wide = np.linspace(0, max(estimate, 0) + 40 * self.sigma_at(estimate), 40 * CURVE_POINTS)
        mass = np.cumsum(np.exp(curve := self._log_posterior(wide)))
        return wide, curve, float(np.interp(CONFIDENCE * mass[-1], mass, wide))

    def with_the_limit(self) -> dict[str, Any]:
        """Return the `upper_limit` on r ≥ 0, and the `posterior` behind it, for a summary."""
        wide, curve, limit = self._far_out()
        shown = wide[curve > SHOWN_DEPTH]
        r = np.linspace(shown[0], shown[-1], CURVE_POINTS)
        posterior = {"r": r, "log_posterior": np.interp(r, wide, curve)}
        return {"upper_limit": limit, "posterior": posterior}

    def posterior(self) -> RPosterior:
        (estimate, position), (_, curve, bound) = _root(self.r, self.local), self._far_out()
        sigma, limit = float(self.sigma_at(estimate)), bound if curve[0] > -2 else None
        r = np.union1d(np.linspace(self.r[0], self.r[-1], CURVE_POINTS).round(12), self.r)
        error = float(jackknife_error(np.array([_root(self.r, t)[0] for t in self.without_one])))
        return RPosterior(estimate, sigma, error, position, limit, r, self._log_posterior(r))


@dataclass(frozen=True, eq=False)
class Agreement:
    """Of several patches.

    `statistical_sigma` leaves out the Monte Carlo error. `pulls` are the patches' distances from
    the estimate, in their own σ at that r. `p_value` is the chance of a larger scatter among them.
    """

    statistical_sigma: float
    pulls: Array
    p_value: float


class GridEstimate:
    """The posterior under a flat prior on r ≥ 0, from the `groups` of scores at each `r`.

    Simulations hold at least `least_r`, as a survey's own mocks do. Below that, their scores are
    moved to r along their response, and keep the larger scatter of `least_r`.

    Attributes
    ----------
    posterior
        Of all patches together. If there are several, its σ includes the Monte Carlo error, which
        shared simulations do not average down.
    patches
        The posterior of each.
    agreement
        None for one patch.
    """

    def __init__(self, r: Array, groups: Sequence[Sequence[Group]], least_r: float = 0.0) -> None:
        if not all(group.responses.mean() > 0 for point in groups for group in point):
            raise NumericalError(
                "The simulations' score does not grow with r. These data say too little about r "
                "for so few simulations: raise r_posterior.simulations."
            )
        points = list(zip(np.maximum(r, least_r)[:, None], groups, strict=True))
        by_patch = zip(*(patch_steps(R_ALONE, *point) for point in points), strict=True)
        self._each = [Curve.of(r, steps) for steps in by_patch]
        self.patches = [curve.posterior() for curve in self._each]
        self.posterior, self.agreement = self.patches[0], None
        if len(self.patches) > 1:
            together = Curve.of(r, [newton_step(R_ALONE, *point) for point in points])
            total_sigma = np.hypot(together.sigma, jackknife_error(together.without_one))
            self.posterior = replace(together, sigma=total_sigma).posterior()
            self.agreement = self._agreement(together)

    def _agreement(self, together: Curve) -> Agreement:
        """All are judged at one r. Their own estimates' σ would favour the low ones."""
        from scipy import stats

        best = self.posterior.estimate
        pulls = np.array(
            [(np.interp(best, p.r, p.local) - best) / p.sigma_at(best) for p in self._each]
        )
        scatter = np.sum(pulls**2) / (len(pulls) - 1)
        p_value = float(stats.f(len(pulls) - 1, len(together.without_one) - 1).sf(scatter))
        return Agreement(float(together.sigma_at(best)), pulls, p_value)
