"""The paper's Algorithm 1: Wiener filter and φ step in turn, under a cooling covariance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lensing_core.lensing.flow import Flow
from lensing_core.model.flat.priors import FieldPrior
from lensing_core.model.flat.whitened import WhitenedPosterior
from lensing_core.sky.fields import potential
from lensing_core.sky.fourier import complex_type, dot
from lensing_core.sky.grid import Array
from lensing_core.solve.cooling import cooling_covariance
from lensing_core.solve.field.wiener import Accuracy, Filtered, WienerFilter
from lensing_core.solve.lbfgs.optimizer import Lbfgs
from lensing_core.solve.line_search import Trial, lowest
from lensing_core.solve.profile import Profile
from lensing_core.solve.result import Iteration, Maximum, Outcome, finish, gradient_power
from lensing_core.solve.search import Search, Snapshot
from lensing_core.solve.tuning import COORDINATE, LINE_SEARCH

Schedule = Callable[[int, Flow], tuple[Array, Array]]  # (ℓ, weights) of an iteration and its flow


class CoordinateDescent:
    """One maximization. Between iterations, the field is kept whitened by the lensed covariance,
    which does not change as the cooling covariance does.
    """

    def __init__(
        self, profile: Profile, posterior: WhitenedPosterior, search: Search, schedule: Schedule
    ) -> None:
        self._profile, self._setup, self._grid = profile, profile.setup, profile.grid
        self._posterior, self._search, self._schedule = posterior, search, schedule
        lensed = self._setup.covariances.lensed
        self._storage = FieldPrior(self._grid, lensed, len(lensed), profile.threads)
        window = self._setup.window
        border = np.outer(window.max(axis=1), window.max(axis=0))
        self._extra_directions = []
        if search.psi and border.min() < 0.5:  # the paper's ψ: a constant κ within the border
            self._extra_directions.append(profile.phi_prior.whiten(potential(self._grid, border)))

    def cool(self, start: Snapshot) -> Snapshot:
        """Do all iterations but the last."""
        grid, search, history = self._grid, self._search, list(start.history)
        tolerance = COORDINATE.cg_tolerance_per_dof * self._setup.dof
        refinement = int(start.details.get("refinement", 0))
        x, u = start.x, start.u.astype(complex_type(search.dtype))
        while len(history) < search.iterations - 1:
            flow = self._flow(x)
            covariance = cooling_covariance(self._setup, *self._schedule(len(history), flow))
            wiener = WienerFilter(self._setup, covariance, self._profile.threads)
            cooled, prior = wiener.posterior(self._posterior.data), wiener.prior
            guess = prior.whiten(self._storage.colour(u))
            field = wiener.improve(cooled, flow, guess, Accuracy(tolerance, refinement=refinement))
            refinement = field.refinement

            other_terms = field.chi2_data + dot(grid, x, x)
            under_true_prior = self._posterior.prior.whiten(prior.colour(field.u))
            x, white, gradient = self._phi_step(prior, flow, x, field)
            u = self._storage.whiten(prior.colour(white))
            row = Iteration(
                chi2=other_terms + dot(grid, under_true_prior, under_true_prior),
                chi2_cooling=other_terms + dot(grid, field.u, field.u),
                cg_steps=field.steps,
                gradient_power=gradient_power(self._profile, gradient),
                seconds=search.elapsed(),
            )
            history.append(row)
            search.observer(Snapshot(x, u, tuple(history), details={"refinement": refinement}))
        return Snapshot(x, u, tuple(history))

    def finish(self, cooled: Snapshot) -> Maximum:
        """Filter under exactly C_f. The gap is what L-BFGS gains from there."""
        profile, posterior, flow = self._profile, self._posterior, self._flow(cooled.x)
        solving, checking = COORDINATE.final_tolerances
        guess = posterior.prior.whiten(self._storage.colour(cooled.u))
        field = profile.wiener.solve(posterior, flow, solving, guess)
        point = profile.evaluate(posterior, cooled.x, flow, field.u, Accuracy(checking))
        row = Iteration(
            chi2=point.chi2,
            chi2_cooling=point.chi2,
            cg_steps=field.steps + point.cg_steps,
            gradient_power=gradient_power(profile, point.gradient),
            seconds=self._search.elapsed(),
        )
        outcome = Outcome([*cooled.history, row], point.solved, gap=0.0)
        found = finish(profile, posterior, point, outcome, self._search.elapsed)
        sigma = np.sqrt(2 * self._setup.dof)
        tolerance = max(self._search.tolerance, COORDINATE.gap_sigmas * sigma)
        search = Search(
            tolerance=tolerance, steps=self._search.steps, precision=self._search.precision
        )
        best = Lbfgs(profile, posterior, search, Snapshot(point.x, point.u)).run()
        gap = max(found.chi2 - best.chi2, 0.0)
        converged = bool(point.solved and best.converged and gap < sigma)
        return replace(found, converged=converged, chi2_gap=gap)

    def _flow(self, x: Array) -> Flow:
        deflection = self._profile.phi_prior.deflection(x, self._search.dtype)
        return Flow(deflection, self._search.steps or deflection.accurate_steps())

    def _phi_step(
        self, prior: FieldPrior, flow: Flow, x: Array, field: Filtered
    ) -> tuple[Array, Array, Array]:
        """Lower |Ĉ^(−1/2) L⁻¹ f̃|² + |x|² along Cφ g, and ψ. Return the new x and u, and g."""
        grid, phi_prior, u = self._grid, self._profile.phi_prior, field.u
        delensed_here, pull_back = flow.linearize(field.lensed, inverse=True)
        gradient = x + phi_prior.root * pull_back(prior.whiten_adjoint(u))[1]
        least_stretch = (1 - LINE_SEARCH.stretch_share) * flow.deflection.stretch

        def attempt(move: Array) -> Trial | None:
            deflection = phi_prior.deflection(x + move, self._search.dtype)
            nears_a_caustic = deflection.folding or deflection.stretch < least_stretch
            if nears_a_caustic or deflection.stable_steps() > flow.steps:
                return None
            # As a difference, so that the step error of L⁻¹ L does not pass for B modes.
            moved = Flow(deflection, flow.steps).apply(field.lensed, inverse=True) - delensed_here
            change = prior.whiten(moved)
            raises = dot(grid, change, 2 * u + change) + dot(grid, move, 2 * x + move)
            return Trial(move, raises, u + change)

        moves = [self._first_move(direction) for direction in (gradient, *self._extra_directions)]
        best = lowest(attempt, lambda move: 2 * dot(grid, gradient, move), moves)
        return (x + best.move, best.u, gradient) if best else (x, u, gradient)

    def _first_move(self, direction: Array) -> Array:
        """Return a small move in this direction, for the line search to start from."""
        deflection = self._profile.phi_prior.deflection(direction, self._search.dtype)
        size = np.abs(deflection.derivatives).max()
        return direction * (COORDINATE.first_move_pixels / size if size else 0)
