"""The Wiener filter: the most probable unlensed field at fixed φ."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lensing_core.errors import NumericalError
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import checked_flow
from lensing_core.lensing.remap import Lensing, LinearLensing
from lensing_core.model.model import Data, Model
from lensing_core.model.parameters import Slopes
from lensing_core.model.posterior import Posterior
from lensing_core.model.priors import FieldPrior
from lensing_core.sky import blocks, checks
from lensing_core.sky.fourier import dot, to_maps, to_modes
from lensing_core.sky.grid import Array
from lensing_core.solve.field.approximations import approximation
from lensing_core.solve.field.cg import conjugate_gradient
from lensing_core.solve.field.preconditioner import FieldPreconditioner
from lensing_core.solve.tuning import FILTERING, ROUNDING


@dataclass(frozen=True)
class Accuracy:
    """How far to take a solve.

    It stops when less than `tolerance` in χ² is left, having waited `patience` times the usual
    number of steps for a further gain. `refinement` is that of the rough flow that CG starts with.
    """

    tolerance: float
    patience: int = 1
    refinement: int = 0


@dataclass(frozen=True, eq=False)
class Filtered:
    """The whitened field `u`, its `lensed` maps, and its χ² but for φ's prior.

    `gain` is what CG's `steps` gained, with a flow of this `refinement`. `gradients()` returns the
    slopes that scores need, and the modes of −½ ∂χ²/∂φ.
    """

    u: Array
    lensed: Array
    chi2_data: float
    chi2: float
    gain: float
    steps: int
    converged: bool
    refinement: int
    gradients: Callable[[], tuple[Slopes, Array]]


class WienerFilter:
    """Solves (1 + S† L† R† N⁻¹ R L S) u = S† L† R† N⁻¹ d, where f = S u has this `covariance`.

    The model's foregrounds follow the CMB in u and f. The set-up serves any data of the model.
    """

    def __init__(self, model: Model, covariance: Array, threads: int = 1) -> None:
        self.model, self.grid, self.threads = model, model.grid, threads
        self._cmb_covariance = covariance
        covariance = blocks.joined(covariance, model.foreground_covariance)
        self.prior = FieldPrior(model, covariance, threads)
        self.preconditioner = FieldPreconditioner(model, covariance, threads)
        self._patience = 1
        self._patience += FILTERING.patience_for_temperature * ("T" in model.fields)
        self._patience += FILTERING.patience_for_holes * (not model.is_uniform)

    def posterior(self, data: Data) -> Posterior:
        """Return the posterior of these data, under this filter's prior.

        The preconditioner starts afresh, so that no result depends on which came before it.
        """
        if holes := self.preconditioner.holes:
            holes.forget()
        return Posterior.under(self.prior, data)

    def improve(
        self, posterior: Posterior, flow: Lensing, start: Array, accuracy: Accuracy
    ) -> Filtered:
        """Lower χ² from u = `start`.

        The residual comes from `flow`, and the correction from a rough one: its error is small
        times small. Should `flow` not confirm the gain, the solve is redone with a finer one.
        """
        grid, prior, likelihood = self.grid, posterior.prior, posterior.likelihood(flow.dtype)
        data_term, pull = posterior.data_term(flow, start)
        chi2_before = data_term + dot(grid, start, start)
        residual = prior.sky_adjoint(flow, pull, plus=-start)
        steps, refinement = 0, accuracy.refinement
        while True:
            rough = approximation(self.model, flow, refinement)
            correction = conjugate_gradient(
                partial(posterior.precision_and_pull, rough),
                residual,
                dot=partial(dot, grid),
                preconditioner=self.preconditioner.at(flow, refinement),
                tolerance=accuracy.tolerance,
                patience=accuracy.patience * self._patience,
            )
            u, steps = start + correction.x, steps + correction.steps
            chi2_prior = dot(grid, u, u)
            cmb, foregrounds = prior.modes(u)
            lensed, pull_back = flow.linearize_modes(cmb)
            if rough is flow and correction.gain < chi2_before / 2:  # else rounding would swamp it
                chi2 = chi2_before - correction.gain
            else:
                sky = np.concatenate([likelihood.modes_of(lensed), foregrounds])
                chi2 = likelihood.chi2(sky) + chi2_prior
            slack = accuracy.tolerance + ROUNDING[flow.dtype.name] * chi2_before
            if chi2_before - chi2 > FILTERING.confirmed_share * correction.gain - slack:
                break
            if rough is flow:
                break
            refinement += 1

        def gradients() -> tuple[Slopes, Array]:
            # The pull as CG saw it. A fresh one would bring errors that nothing has filtered.
            cmb_pull, on_foregrounds = self._without_solver_error(
                pull - correction.by_product, correction.residual, rough
            )
            weighted_field, phi_pull = pull_back(cmb_pull)
            slopes = Slopes(
                weighted_field,
                cmb_pull,
                lensed,
                foregrounds=foregrounds,
                raw_pulls=likelihood.pulls,
                weighted_foregrounds=on_foregrounds,
            )
            return slopes, phi_pull

        return Filtered(
            u=u,
            lensed=lensed,
            chi2_data=chi2 - chi2_prior,
            chi2=chi2,
            gain=correction.gain,
            steps=steps,
            converged=correction.converged,
            refinement=refinement,
            gradients=gradients,
        )

    def solve(
        self, posterior: Posterior, flow: Lensing, tolerance: float, start: Array | None = None
    ) -> Filtered:
        """Improve until a fresh residual confirms it: rounding makes CG's own residual drift."""
        u = posterior.prior.zero(flow.dtype) if start is None else start
        accuracy, steps = Accuracy(tolerance, FILTERING.restart_patience), 0
        for _ in range(FILTERING.most_restarts):
            found = self.improve(posterior, flow, u, accuracy)
            u, steps = found.u, steps + found.steps
            accuracy = replace(accuracy, refinement=found.refinement)
            if settled := found.converged and found.gain < FILTERING.settled_gain * tolerance:
                break
        return replace(found, steps=steps, converged=settled)

    def _without_solver_error(
        self, pull: Array, residual: Array, flow: LinearLensing
    ) -> tuple[Array, Array]:
        """R† N⁻¹ (d − R f̃), with most of the error of an unfinished solve taken out.

        Where the data are precise, that error is N⁻¹ δf and would swamp the φ gradient. There
        the prior's side of the same equation, L^−† C⁻¹ f, is used instead. The CMB's part is
        returned as maps, and that of the foregrounds as modes.
        """
        error = self.preconditioner.data_error(residual)
        count, maps = len(self.model.fields), partial(to_maps, self.grid, threads=self.threads)
        of_cmb = maps(pull[:count]) - flow.adjoint(maps(error[:count]), inverse=True)
        return of_cmb, pull[count:] - error[count:]

    @cached_property
    def _mixing(self) -> FieldPrior:
        """D S, where D² = (C_f + lensing noise + 2 N) / C_f."""
        noise = 1 / sum(
            view.model.noise.mode_weight.max(axis=(1, 2), keepdims=True)
            * (view.crop.coarse.size / self.grid.size)
            for view in self.model.views
        )
        floor = (FILTERING.lensing_noise_uk_arcmin / self.grid.pixel_arcmin) ** 2 + 2 * noise
        extra = blocks.diagonal(floor * np.ones(self.grid.ell.shape))
        return FieldPrior(self.model, self._cmb_covariance + extra, self.threads)

    def carry(self, u: Array, old: LinearLensing, new: LinearLensing) -> Array:
        """Return a start at the new φ that keeps L D f (Millea, Anderes & Wandelt 2020).

        Only the change goes through the inverse, so the step error vanishes with the step in φ.
        The change has a mean, which T cannot have. To drop it would offset all that the data see.
        """
        count = len(self.model.fields)
        mixed = self._mixing.colour(u[:count])
        change = new.apply(old.apply(mixed) - new.apply(mixed), inverse=True)
        modes = to_modes(self.grid, change, self.threads)
        if holes := self.preconditioner.holes:
            modes = holes.without_mean(modes)
        return np.concatenate([u[:count] + self._mixing.whiten_modes(modes), u[count:]])


def wiener_filter(
    model: Model,
    data: Data,
    phi: Array,
    *,
    tolerance: float = 1e-4,
    steps: int | None = None,
    threads: int = 1,
) -> Array:
    """Return the most probable unlensed CMB at a given φ, `[component, y, x]` in µK.

    Parameters
    ----------
    model
        The priors and the instrument.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    phi
        The lensing potential, `[y, x]` in rad².
    tolerance
        About how far χ² may stay above its minimum.
    steps
        The number of RK4 steps of LenseFlow; left out, it follows φ.
    threads
        How many to use.

    Raises
    ------
    NumericalError
        If the solve does not reach the tolerance.
    """
    posterior = Posterior(model, data, threads=threads)
    checks.positive(tolerance, "tolerance")
    flow = checked_flow(Deflection.of_map(model.grid, phi, posterior.threads), steps)
    wiener = WienerFilter(model, model.field_covariance, posterior.threads)
    solution = wiener.solve(posterior, flow, tolerance)
    if not solution.converged:
        raise NumericalError(f"The Wiener filter did not reach a tolerance of {tolerance:g}.")
    return posterior.prior.cmb(solution.u)
