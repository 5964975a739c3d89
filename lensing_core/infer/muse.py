"""The marginal posterior of r, by the marginal unbiased score expansion (Millea & Seljak 2021).

s(d, r) is ∂ ln P/∂r at the joint maximum. With its mean m(r) and variance J(r) over simulations at
r, and its response H(r) to their true r, each point of a grid gives an estimate of its own,
t = r + (s − m) / H, of scatter σ = √J / H. The root of s − m is where t = r. We interpolate t and
σ, which vary slowly, rather than the score, which falls like 1 / r².
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.errors import NumericalError
from lensing_core.lensing.flow import no_lensing
from lensing_core.model.model import Model
from lensing_core.model.parameters import R, response_step
from lensing_core.model.simulation.draws import mock_data
from lensing_core.model.simulation.skies import skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array
from lensing_core.solve.field.wiener import WienerFilter

CURVE_POINTS = 201
CONFIDENCE = 0.95
NO_DELENSING_TOLERANCE = 1e-3  # in χ²


def score_datasets(model: Model, seed: int, index: int, missing_r: float = 0.0) -> list[Array]:
    """Simulation `index`; every other one also with more tensor modes, added and subtracted.

    The mean score of that pair has no term linear in the added modes, which would be most of its
    noise. A survey's own mock gets `missing_r` more tensor modes of ours, to bring it to this r.
    """
    rng = generator(seed, Stream.SCORE, index)
    lenses = skies(model, rng, index)
    if (data := mock_data(model, seed, index)) is None:
        data = lenses.data(rng)
    elif missing_r > 0:
        data = data + lenses.response(missing_r * model.theory.tensor, rng)
    if index % 2:
        return [data]
    change = lenses.response(R.added_power(model)[1], rng)
    return [data, data + change, data - change]


class NoDelensing:
    """The score of a Gaussian sky with the lensed spectra and φ = 0."""

    def __init__(self, model: Model, threads: int = 1) -> None:
        self._model = model
        self._wiener = WienerFilter(model, model.lensed_covariance, threads)

    def score(self, data: Array) -> float:
        wiener, flow = self._wiener, no_lensing(self._model.grid, np.dtype(float))
        slopes = wiener.solve(wiener.posterior(data), flow, NO_DELENSING_TOLERANCE).gradients()[0]
        return R.score(self._model, slopes)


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
    """Scores `[r, simulation]` of simulations made at r, and at r + step (NaN if not made).

    Simulations hold at least `least_r`, as a survey's own mocks do. Below that, their scores are
    moved to r along their response, and keep the larger scatter of `least_r`.
    """

    def __init__(self, r: Array, scores: Array, raised: Array, least_r: float = 0.0) -> None:
        self.r, self.simulations = np.asarray(r, float), scores.shape[1]
        self._scores, self._true_r = scores, np.maximum(self.r, least_r)
        self._slopes = (raised - scores) / np.array([response_step(v) for v in r])[:, None]
        self._mean, self._response = scores.mean(axis=1), np.nanmean(self._slopes, axis=1)
        if not np.all(self._response > 0):
            raise NumericalError(
                "The simulations' score does not grow with r. These data say too little about r "
                "for so few simulations: raise r_posterior.simulations."
            )
        self.sigma = scores.std(axis=1, ddof=1) / self._response

    def local(self, data_scores: Array) -> Array:
        """Return the estimate t that each point of the grid gives, for data with these scores."""
        return self._true_r + (data_scores - self._mean) / self._response

    def local_without_one(self, data_scores: Array) -> Array:
        """Return t `[simulation, r]`, with each simulation left out in turn."""
        means, responses = (
            (np.nansum(a, axis=1) - np.nan_to_num(a.T))
            / (np.isfinite(a).sum(axis=1) - np.isfinite(a.T))
            for a in (self._scores, self._slopes)
        )
        return self._true_r + (data_scores - means) / responses

    def posterior(self, data_scores: Array) -> RPosterior:
        """The posterior, under a flat prior on r ≥ 0, of data with these scores."""
        without_one = self.local_without_one(data_scores)
        return _Estimates(self.r, self.local(data_scores), self.sigma).posterior(without_one)


def jackknife_error(values: Array) -> Array:
    """Return an estimate's error, from its `values` `[k, ...]` with each sample k left out."""
    return np.sqrt((len(values) - 1) * np.var(values, axis=0))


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
class _Estimates:
    """The `local` estimate and its `sigma` at each point `r` of the grid."""

    r: Array
    local: Array
    sigma: Array

    def sigma_at(self, r: Array | float) -> Array:
        """Beyond the grid, σ goes on growing as sample variance makes it."""
        slope = max(0.0, (self.sigma[-1] - self.sigma[0]) / (self.r[-1] - self.r[0]))
        return np.interp(r, self.r, self.sigma) + slope * np.maximum(r - self.r[-1], 0)

    def _log_posterior(self, r: Array) -> Array:
        """The integral of (s − m) H / J, which is the exact score of a Gaussian sky."""
        slope = (np.interp(r, self.r, self.local) - r) / self.sigma_at(r) ** 2
        curve = np.concatenate([[0], np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(r))])
        return curve - curve.max()

    def posterior(self, without_one: Array) -> RPosterior:
        estimate, position = _root(self.r, self.local)
        sigma, limit = float(self.sigma_at(estimate)), None
        wide = np.linspace(0, max(estimate, 0) + 40 * sigma, 40 * CURVE_POINTS)
        if (curve := self._log_posterior(wide))[0] > -2:
            mass = np.cumsum(np.exp(curve))
            limit = float(np.interp(CONFIDENCE * mass[-1], mass, wide))
        r = np.union1d(np.linspace(self.r[0], self.r[-1], CURVE_POINTS).round(12), self.r)
        error = float(jackknife_error(np.array([_root(self.r, t)[0] for t in without_one])))
        return RPosterior(estimate, sigma, error, position, limit, r, self._log_posterior(r))


@dataclass(frozen=True, eq=False)
class Combination:
    """Several patches together.

    The `posterior`'s σ includes the Monte Carlo error, and `statistical_sigma` does not. `pulls`
    are the patches' distances from the estimate, in their own σ at that r. `p_value` is the chance
    of a larger scatter among them.
    """

    posterior: RPosterior
    statistical_sigma: float
    pulls: Array
    p_value: float


def combine(patches: Sequence[tuple[ScoreTable, Array]]) -> Combination:
    """Combine two or more disjoint patches, each given as its table and its data's scores.

    They are weighted at each r by their σ at that r. Their own estimates' σ would favour the low
    ones. The error of a shared table does not average down, so one jackknife runs over all.
    """
    from scipy import stats

    r, simulations = patches[0][0].r, patches[0][0].simulations
    each = [_Estimates(r, table.local(scores), table.sigma) for table, scores in patches]
    weights = np.array([patch.sigma**-2 for patch in each])
    shares = weights / weights.sum(axis=0)
    local = np.sum(shares * [patch.local for patch in each], axis=0)
    without_one = np.zeros((simulations, len(r)))
    for share, (table, scores) in zip(shares, patches, strict=True):
        without_one += share * table.local_without_one(scores)
    statistical = _Estimates(r, local, weights.sum(axis=0) ** -0.5)
    total_sigma = np.hypot(statistical.sigma, jackknife_error(without_one))
    posterior = _Estimates(r, local, total_sigma).posterior(without_one)
    best = posterior.estimate
    pulls = np.array([(np.interp(best, r, p.local) - best) / p.sigma_at(best) for p in each])
    scatter = np.sum(pulls**2) / (len(pulls) - 1)
    p_value = float(stats.f(len(pulls) - 1, simulations - 1).sf(scatter))
    return Combination(posterior, float(statistical.sigma_at(best)), pulls, p_value)
