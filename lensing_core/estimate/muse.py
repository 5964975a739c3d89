"""The marginal posterior of r, by the marginal unbiased score expansion (Millea & Seljak 2021).

s(d, r) is ∂ ln P/∂r at the joint maximum. With its mean m(r) and variance J(r) over simulations at
r, and its response H(r) to their true r, each point of a grid gives an estimate of its own,
t = r + (s − m) / H, of scatter σ = √J / H. The root of s − m is where t = r. We interpolate t and
σ, which vary slowly, rather than the score, which falls like 1 / r².
"""

from dataclasses import dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.estimate.profile import r_score
from lensing_core.estimate.wiener import WienerFilter
from lensing_core.lensing.flow import no_lensing
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.model import Model
from lensing_core.model.skies import skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array

CURVE_POINTS = 201
CONFIDENCE = 0.95


def response_step(r: float) -> float:
    """By how much the true r is raised to measure H. The mean score is all but linear in it."""
    return max(r, 0.02)


def score_datasets(model: Model, seed: int, index: int) -> list[Array]:
    """Simulation `index`; every other one also with more tensor modes, added and subtracted.

    The mean score of that pair has no term linear in the added modes, which would be most of its
    noise.
    """
    rng = generator(seed, Stream.SCORE, index)
    lenses = skies(model, rng)
    data = lenses.data(rng)
    if index % 2:
        return [data]
    change = lenses.response(response_step(model.r) * model.theory.tensor, rng)
    return [data, data + change, data - change]


class NoDelensing:
    """The score of a Gaussian sky with the lensed spectra and φ = 0."""

    def __init__(self, model: Model, threads: int = 1) -> None:
        self._model, self._threads = model, threads
        self._wiener = WienerFilter(model, model.lensed_covariance, threads)

    def score(self, data: Array) -> float:
        wiener, flow = self._wiener, no_lensing(self._model.grid, np.dtype(float))
        likelihood = Likelihood(self._model, data, flow.dtype, self._threads)
        return r_score(self._model, wiener.solve(likelihood, flow, 1e-3).gradients()[0])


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


class ScoreTable:
    """Scores `[r, simulation]` of simulations made at r, and at r + step (NaN if not made)."""

    def __init__(self, r: Array, scores: Array, raised: Array) -> None:
        self.r, self.simulations = np.asarray(r, float), scores.shape[1]
        self._scores = scores
        self._slopes = (raised - scores) / np.array([response_step(v) for v in r])[:, None]
        self._mean, self._response = scores.mean(axis=1), np.nanmean(self._slopes, axis=1)
        if not np.all(self._response > 0):
            raise InputError(
                "The simulations' score does not grow with r. These data say too little about r "
                "for so few simulations: raise r_posterior.simulations."
            )
        self.sigma = scores.std(axis=1, ddof=1) / self._response

    def _sigma_at(self, r: Array | float) -> Array:
        """Beyond the grid, σ goes on growing as sample variance makes it."""
        slope = max(0.0, (self.sigma[-1] - self.sigma[0]) / (self.r[-1] - self.r[0]))
        return np.interp(r, self.r, self.sigma) + slope * np.maximum(r - self.r[-1], 0)

    def _root(self, local: Array) -> tuple[float, str]:
        excess = local - self.r
        if excess[0] < 0:
            return float(local[0]), "below"
        if excess[-1] > 0:
            return float(local[-1]), "above"
        i = max(1, int(np.argmax(excess <= 0)))
        return float(np.interp(0, -excess[i - 1 : i + 1], self.r[i - 1 : i + 1])), "on"

    def _log_posterior(self, local: Array, r: Array) -> Array:
        """The integral of (s − m) H / J, which is the exact score of a Gaussian sky."""
        slope = (np.interp(r, self.r, local) - r) / self._sigma_at(r) ** 2
        curve = np.concatenate([[0], np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(r))])
        return curve - curve.max()

    def _jackknife(self, data_scores: Array) -> float:
        n = self.simulations
        means, responses = (
            (np.nansum(a, axis=1) - np.nan_to_num(a.T))
            / (np.isfinite(a).sum(axis=1) - np.isfinite(a.T))
            for a in (self._scores, self._slopes)
        )
        roots = [self._root(local)[0] for local in self.r + (data_scores - means) / responses]
        return float(np.sqrt((n - 1) * np.var(roots)))

    def posterior(self, data_scores: Array) -> RPosterior:
        """The posterior, under a flat prior on r ≥ 0, of data with these scores."""
        local = self.r + (data_scores - self._mean) / self._response
        estimate, position = self._root(local)
        sigma, limit = float(self._sigma_at(estimate)), None
        wide = np.linspace(0, max(estimate, 0) + 40 * sigma, 40 * CURVE_POINTS)
        if (curve := self._log_posterior(local, wide))[0] > -2:
            mass = np.cumsum(np.exp(curve))
            limit = float(np.interp(CONFIDENCE * mass[-1], mass, wide))
        r = np.union1d(np.linspace(self.r[0], self.r[-1], CURVE_POINTS).round(12), self.r)
        error = self._jackknife(data_scores)
        return RPosterior(estimate, sigma, error, position, limit, r, self._log_posterior(local, r))
