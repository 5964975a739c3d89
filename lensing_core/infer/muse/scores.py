"""What the fit of one dataset contributes: its scores, their response, and its null tests.

Every dataset takes the same path: a fit for inference, from scratch. Whatever that leaves undone
then cancels between the data and the simulations. A start from an earlier fit would not cancel,
since simulations change with the parameters and the data do not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lensing_core.infer.muse.nulls import null_statistics
from lensing_core.infer.muse.simulations import Simulated
from lensing_core.lensing.flow import no_lensing
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter, Slopes
from lensing_core.sky.grid import Array
from lensing_core.solve.field.wiener import WienerFilter
from lensing_core.solve.maximize import run_search, starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.result import Maximum
from lensing_core.solve.search import Search

NO_DELENSING_TOLERANCE = 1e-3  # in χ²
Fitter = Callable[[Array], Maximum]


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of one dataset. `response[i, j]` is ∂s_i/∂θ_j for the true θ_j, if that was asked for."""

    scores: Array
    response: Array | None = None
    nulls: dict[str, Array] = field(default_factory=dict)
    converged: bool = True
    seconds: float = 0.0


def fitter(profile: Profile, parameters: Sequence[Parameter]) -> Fitter:
    """Return a function that makes the fit for inference on these `parameters`."""

    def fit(data: Array) -> Maximum:
        search = Search().for_inference(parameters, profile.model.dof)
        return run_search(profile, profile.posterior(data), search, starting_at(profile))

    return fit


class Scorer:
    """Measures datasets under one `model`, by the scores at what `fit` finds."""

    def __init__(self, model: Model, parameters: Sequence[Parameter], fit: Fitter) -> None:
        self.model, self.parameters, self._fit = model, parameters, fit

    def _scores(self, slopes: Slopes) -> Array:
        counted = replace(slopes, core=self.model.core)
        return np.array([own.score(self.model, counted) for own in self.parameters])

    def of_data(self, data: Array, with_nulls: bool = True) -> Measurement:
        found = self._fit(data)
        assert found.slopes
        return Measurement(
            scores=self._scores(found.slopes),
            nulls=null_statistics(self.model, found) if with_nulls else {},
            converged=found.converged,
            seconds=found.seconds,
        )

    def of_simulation(self, simulation: Simulated, with_response: bool) -> Measurement:
        found = self.of_data(simulation.data)
        if not with_response:
            return found
        response = np.zeros((len(self.parameters), len(self.parameters)))
        baselines, fits = {id(simulation.data): found}, [found]
        for column, parameter in zip(response.T, self.parameters, strict=True):
            *moved, (weight, baseline) = simulation.probes(parameter)
            if id(baseline) not in baselines:
                fits.append(self.of_data(baseline, with_nulls=False))
                baselines[id(baseline)] = fits[-1]
            column += weight * baselines[id(baseline)].scores
            for weight, probe in moved:
                fits.append(self.of_data(probe, with_nulls=False))
                column += weight * fits[-1].scores
        converged, seconds = all(one.converged for one in fits), sum(one.seconds for one in fits)
        return replace(found, response=response, converged=converged, seconds=seconds)


class NoDelensing(Scorer):
    """The scores of a Gaussian sky with the lensed spectra and φ = 0."""

    def __init__(self, model: Model, parameters: Sequence[Parameter], threads: int = 1) -> None:
        self.model, self.parameters = model, parameters
        self._wiener = WienerFilter(model, model.lensed_covariance, threads)

    def of_data(self, data: Array, with_nulls: bool = True) -> Measurement:
        wiener, flow = self._wiener, no_lensing(self.model.grid, np.dtype(float))
        slopes = wiener.solve(wiener.posterior(data), flow, NO_DELENSING_TOLERANCE).gradients()[0]
        return Measurement(self._scores(slopes))
