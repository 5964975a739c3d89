"""The posterior as the solvers see it: a function of the whitened field u, at the φ of a flow."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lensing_core.lensing.remap import LinearLensing
from lensing_core.model.data import Data
from lensing_core.model.flat.data_terms import data_term
from lensing_core.model.flat.gradients import ChannelsTerm, Gradients, PriorTerm, Term, TracerTerm
from lensing_core.model.flat.priors import FieldPrior
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.likelihood import Likelihood
from lensing_core.sky import blocks
from lensing_core.sky.fourier import to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.sky.mixing import Mixer

DOUBLE = np.dtype(float)


@lru_cache(4)
def _to_teb(grid: Grid, components: int) -> Mixer:
    return Mixer(blocks.stokes_rotation(grid, components), float).transposed


@dataclass(frozen=True, eq=False)
class FieldGradients:
    """The gradient of the data's ln P at a Wiener filter, where the prior's is its opposite.

    Attributes
    ----------
    by_lensed
        R† N⁻¹ (d − R f̃), as Stokes maps of the CMB.
    by_unlensed
        L† times that, which is C_f⁻¹ f.
    by_foregrounds
        The same as modes of their Q and U.
    """

    by_lensed: Array
    by_unlensed: Array
    by_foregrounds: Array


class WhitenedPosterior:
    """Of some `data` of a `setup`, under a `prior` on f that many datasets can share."""

    def __init__(self, setup: FlatSetup, data: Data, prior: FieldPrior) -> None:
        self.setup, self.grid, self.data, self.prior = setup, setup.grid, data, prior
        self._likelihoods: dict[np.dtype, Likelihood] = {}
        self._to_kappa, tracers = setup.grid.ell**2 / 2, setup.every_channel[len(setup.channels) :]
        if "tracers" not in setup.cache:
            setup.cache["tracers"] = [data_term(c, np.eye(1), DOUBLE, 1) for c in tracers]
        self._tracer = Likelihood(setup.cache["tracers"], [data[c.name] for c in tracers], DOUBLE)

    def likelihood(self, dtype: np.dtype) -> Likelihood:
        """Return the channels' term of χ², computed in `dtype`."""
        if dtype not in self._likelihoods:
            terms = self.setup.data_terms(dtype, self.prior.threads)
            maps = [self.data[channel.name] for channel in self.setup.channels]
            self._likelihoods[dtype] = Likelihood(terms, maps, dtype)
        return self._likelihoods[dtype]

    def data_term(self, flow: LinearLensing, u: Array) -> tuple[float, Array]:
        """Return the data term at f = S `u`, and the modes of R† N⁻¹ (d − R L f) for a `flow` L."""
        return self.likelihood(flow.dtype).evaluate(self.prior.sky(flow, u))

    def precision(self, flow: LinearLensing, fields: list[Array]) -> list[tuple[Array, Array]]:
        """Return half of χ²'s Hessian applied to each u, and what adding u takes off the gradient.

        For a `flow` L and u in `fields`, the second is p = R† N⁻¹ R L S u, and the first u + S† L†
        p.
        """
        changes = [self.likelihood(flow.dtype).precision(self.prior.sky(flow, u)) for u in fields]
        pairs = zip(changes, fields, strict=True)
        return [(self.prior.sky_adjoint(flow, change, plus=u), change) for change, u in pairs]

    def tracer_term(self, phi: Array) -> tuple[float, Array | float]:
        """Return any tracer's χ² for the modes `phi`, and those of its gradient of ln P by φ."""
        if not self.setup.traced:
            return 0.0, 0.0
        chi2, gradient = self._tracer.evaluate((self._to_kappa * phi)[None])
        return chi2, (self._to_kappa * gradient[0]).astype(phi.dtype)

    def tracer_precision(self, phi: Array) -> Array:
        """Return half the Hessian of that χ², applied to the modes `phi`."""
        return self._to_kappa * self._tracer.precision((self._to_kappa * phi)[None])[0]

    def gradients(self, field: FieldGradients, u: Array, lensed: Array, phi: Array) -> Gradients:
        """Return all that scores need of a maximum. Nothing is computed until one asks for it.

        Parameters
        ----------
        field, u
            The gradients there, and the whitened field.
        lensed, phi
            The maps of the lensed CMB and of φ.
        """
        grid, setup, prior = self.grid, self.setup, self.prior

        def as_teb(stokes: Array) -> Array:
            return _to_teb(grid, len(stokes))(stokes.astype(complex))

        def sky() -> Array:
            return np.concatenate([to_modes(grid, lensed), prior.modes(u)[1]])

        def modes_of(maps: Array) -> Array:
            return to_modes(grid, maps.astype(float))

        others: list[Term] = [
            PriorTerm("foregrounds", lambda: as_teb(field.by_foregrounds)),
            PriorTerm("phi", lambda: divide(1.0, setup.covariances.phi) * modes_of(phi[None])),
        ]
        if tracer := setup.traced:
            to_kappa = self._to_kappa
            others.append(TracerTerm(tracer, self._tracer, lambda: to_kappa * modes_of(phi[None])))
        return Gradients(
            setup,
            PriorTerm("field", lambda: as_teb(modes_of(field.by_unlensed))),
            ChannelsTerm(setup, self.likelihood(lensed.dtype), field.by_lensed, sky),
            others,
        )
