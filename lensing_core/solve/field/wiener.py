"""The Wiener filter: the most probable unlensed field at fixed φ."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lensing_core.errors import NumericalError
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import checked_flow
from lensing_core.lensing.remap import Lensing, LinearLensing
from lensing_core.model.data import Data, UserData
from lensing_core.model.flat.priors import FieldPrior
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.flat.whitened import FieldGradients, WhitenedPosterior
from lensing_core.model.model import Model, setup_of
from lensing_core.sky import blocks, checks
from lensing_core.sky.fourier import dot, to_maps, to_modes
from lensing_core.sky.grid import Array
from lensing_core.solve.cg import conjugate_gradient
from lensing_core.solve.field.approximations import approximation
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

    `gain` is what CG's `steps` gained, with a flow of this `refinement`. `gradients()` returns
    those that scores need, and the modes of −½ ∂χ²/∂φ.
    """

    u: Array
    lensed: Array
    chi2_data: float
    chi2: float
    gain: float
    steps: int
    converged: bool
    refinement: int
    gradients: Callable[[], tuple[FieldGradients, Array]]


class WienerFilter:
    """Solves (1 + S† L† R† N⁻¹ R L S) u = S† L† R† N⁻¹ d, where f = S u has this `covariance`.

    The `setup`'s foregrounds follow the CMB in u and f. One filter serves any of its data. It works
    on so many `threads`.
    """

    def __init__(self, setup: FlatSetup, covariance: Array, threads: int = 1) -> None:
        self.setup, self.grid, self.threads = setup, setup.grid, threads
        self._cmb_covariance = covariance
        covariance = blocks.joined(covariance, setup.covariances.foregrounds)
        self.prior = FieldPrior(setup.grid, covariance, setup.sky.lensed_maps, threads)
        self.preconditioner = FieldPreconditioner(setup, covariance, threads)
        self._patience = 1
        self._patience += FILTERING.patience_for_temperature * ("T" in setup.fields)
        self._patience += FILTERING.patience_for_holes * (not setup.is_uniform)

    def posterior(self, data: Data) -> WhitenedPosterior:
        """Return the posterior of these data, under this filter's prior.

        The preconditioner starts afresh, so that no result depends on which came before it.
        """
        if holes := self.preconditioner.holes:
            holes.forget()
        return WhitenedPosterior(self.setup, data, self.prior)

    def improve(
        self, posterior: WhitenedPosterior, flow: Lensing, start: Array, accuracy: Accuracy
    ) -> Filtered:
        """Lower χ² from u = `start`.

        The residual comes from `flow`, and the correction from a rough one: its error is small
        times small. Should `flow` not confirm the gain, the solve is redone with a finer one.
        """
        grid, prior, likelihood = self.grid, posterior.prior, posterior.likelihood(flow.dtype)
        data_term, gradient = posterior.data_term(flow, start)
        chi2_before = data_term + dot(grid, start, start)
        residual = prior.sky_adjoint(flow, gradient, plus=-start)
        steps, refinement = 0, accuracy.refinement
        while True:
            rough = approximation(self.setup, flow, refinement)
            (correction,) = conjugate_gradient(
                partial(posterior.precision, rough),
                [residual],
                dot=partial(dot, grid),
                preconditioner=self.preconditioner.at(flow, refinement),
                tolerance=accuracy.tolerance,
                patience=accuracy.patience * self._patience,
            )
            u, gain = start + correction.x, sum(correction.gains)
            steps += len(correction.gains)
            chi2_prior = dot(grid, u, u)
            cmb, foregrounds = prior.modes(u)
            lensed, pull_back = flow.linearize_modes(cmb)
            if rough is flow and gain < chi2_before / 2:  # else rounding would swamp it
                chi2 = chi2_before - gain
            else:
                sky = np.concatenate([to_modes(grid, lensed, self.threads), foregrounds])
                chi2 = likelihood.chi2(sky) + chi2_prior
            slack = accuracy.tolerance + ROUNDING[flow.dtype.name] * chi2_before
            if chi2_before - chi2 > FILTERING.confirmed_share * gain - slack:
                break
            if rough is flow:
                break
            refinement += 1

        def gradients() -> tuple[FieldGradients, Array]:
            # The gradient as CG saw it. A fresh one would bring errors that nothing has filtered.
            by_lensed, by_foregrounds = self._without_solver_error(
                gradient - correction.by_product, correction.residual, rough
            )
            by_unlensed, by_phi = pull_back(by_lensed)
            return FieldGradients(by_lensed, by_unlensed, by_foregrounds), by_phi

        return Filtered(
            u=u,
            lensed=lensed,
            chi2_data=chi2 - chi2_prior,
            chi2=chi2,
            gain=gain,
            steps=steps,
            converged=correction.converged,
            refinement=refinement,
            gradients=gradients,
        )

    def solve(
        self,
        posterior: WhitenedPosterior,
        flow: Lensing,
        tolerance: float,
        start: Array | None = None,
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
        self, gradient: Array, residual: Array, flow: LinearLensing
    ) -> tuple[Array, Array]:
        """R† N⁻¹ (d − R f̃), with most of the error of an unfinished solve taken out.

        Where the data are precise, that error is N⁻¹ δf and would swamp the φ gradient. There
        the prior's side of the same equation, L^−† C⁻¹ f, is used instead. The CMB's part is
        returned as maps, and that of the foregrounds as modes.
        """
        error = self.preconditioner.data_error(residual)
        count, maps = len(self.setup.fields), partial(to_maps, self.grid, threads=self.threads)
        of_cmb = maps(gradient[:count]) - flow.adjoint(maps(error[:count]), inverse=True)
        return of_cmb, gradient[count:] - error[count:]

    @cached_property
    def _mixing(self) -> FieldPrior:
        """D S, where D² = (C_f + lensing noise + 2 N) / C_f."""
        noise = 1 / sum(
            channel.noise.mode_weight.max(axis=(1, 2), keepdims=True)
            * (channel.grid.size / self.grid.size)
            for channel in self.setup.channels
        )
        floor = (FILTERING.lensing_noise_uk_arcmin / self.grid.pixel_arcmin) ** 2 + 2 * noise
        extra = blocks.diagonal(floor * np.ones(self.grid.ell.shape))
        return FieldPrior(self.grid, self._cmb_covariance + extra, len(extra), self.threads)

    def carry(self, u: Array, old: LinearLensing, new: LinearLensing) -> Array:
        """Return a start at the new φ that keeps L D f (Millea, Anderes & Wandelt 2020).

        Only the change goes through the inverse, so the step error vanishes with the step in φ.
        The change has a mean, which T cannot have. To drop it would offset all that the data see.
        """
        count = len(self.setup.fields)
        mixed = self._mixing.colour(u[:count])
        change = new.apply(old.apply(mixed) - new.apply(mixed), inverse=True)
        modes = to_modes(self.grid, change, self.threads)
        if holes := self.preconditioner.holes:
            modes = holes.without_mean(modes)
        return np.concatenate([u[:count] + self._mixing.whiten_modes(modes), u[count:]])


def wiener_filter(
    model: Model,
    data: UserData,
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
    setup, threads = setup_of(model), checks.thread_count(threads)
    wiener = WienerFilter(setup, setup.covariances.field, threads)
    posterior = wiener.posterior(setup.checked(data))
    checks.positive(tolerance, "tolerance")
    flow = checked_flow(Deflection.of_map(setup.grid, phi, threads), steps)
    solution = wiener.solve(posterior, flow, tolerance)
    if not solution.converged:
        raise NumericalError(f"The Wiener filter did not reach a tolerance of {tolerance:g}.")
    return posterior.prior.cmb(solution.u)
