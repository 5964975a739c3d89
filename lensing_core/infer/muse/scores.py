"""What the fit of one dataset contributes: its scores, their response, and its null tests.

Every dataset takes the same path: a fit for inference, from scratch. Whatever that leaves undone
then cancels between the data and the simulations. A start from an earlier fit would not cancel,
since simulations change with the parameters and the data do not.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lensing_core.infer.estimator.scores import Measurement
from lensing_core.infer.muse.nulls import null_statistics
from lensing_core.infer.muse.simulations import Simulated
from lensing_core.lensing.flow import no_lensing
from lensing_core.model.data import Data
from lensing_core.model.flat.gradients import Gradients
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.sky.grid import Array
from lensing_core.solve.field.wiener import WienerFilter
from lensing_core.solve.maximize import run_search, starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.result import Maximum
from lensing_core.solve.search import Search

NO_DELENSING_TOLERANCE = 1e-3  # in χ²
Fitter = Callable[[Data], Maximum]


def fitter(profile: Profile, parameters: Sequence[BaseParameter]) -> Fitter:
    """Return a function that makes the fit for inference on these `parameters`."""

    def fit(data: Data) -> Maximum:
        search = Search().for_inference(parameters, profile.setup.dof)
        return run_search(profile, profile.posterior(data), search, starting_at(profile))

    return fit


class Scorer:
    """Measures datasets of a `setup`, by the scores of some `parameters` at what `fit` finds."""

    def __init__(self, setup: FlatSetup, parameters: Sequence[BaseParameter], fit: Fitter) -> None:
        self.setup, self.parameters, self._fit = setup, parameters, fit

    def _scores(self, gradients: Gradients) -> Array:
        counted = replace(gradients, core=self.setup.core)
        return np.array([parameter.score_from(counted) for parameter in self.parameters])

    def of_data(self, data: Data, with_nulls: bool = True) -> Measurement:
        found = self._fit(data)
        assert found.slopes
        return Measurement(
            scores=self._scores(found.slopes),
            nulls=null_statistics(self.setup, found) if with_nulls else {},
            converged=found.converged,
            seconds=found.seconds,
        )

    def of_simulation(self, simulation: Simulated, with_response: bool) -> Measurement:
        found = self.of_data(simulation.data)
        if not with_response:
            return found
        response = np.zeros((len(self.parameters), len(self.parameters)))
        baselines, fits = {id(simulation.data): found}, [found]
        differences = simulation.differences(self.parameters)
        for column, (*moved, (weight, baseline)) in zip(response.T, differences, strict=True):
            if id(baseline) not in baselines:
                fits.append(self.of_data(baseline, with_nulls=False))
                baselines[id(baseline)] = fits[-1]
            column += weight * baselines[id(baseline)].scores
            for weight, perturbed in moved:
                fits.append(self.of_data(perturbed, with_nulls=False))
                column += weight * fits[-1].scores
        converged, seconds = all(one.converged for one in fits), sum(one.seconds for one in fits)
        return replace(found, response=response, converged=converged, seconds=seconds)


class NoDelensing(Scorer):
    """The scores of some `parameters` of a `setup`, for the lensed spectra and φ = 0.

    Its filter uses so many `threads`.
    """

    def __init__(
        self, setup: FlatSetup, parameters: Sequence[BaseParameter], threads: int = 1
    ) -> None:
        self.setup, self.parameters = setup, parameters
        self._wiener = WienerFilter(setup, setup.covariances.lensed, threads)

    def of_data(self, data: Data, with_nulls: bool = True) -> Measurement:
        wiener, flow = self._wiener, no_lensing(self.setup.grid, np.dtype(float))
        posterior, phi = wiener.posterior(data), np.zeros(wiener.grid.shape)
        found = wiener.solve(posterior, flow, NO_DELENSING_TOLERANCE)
        gradients = posterior.gradients(found.gradients()[0], found.u, found.lensed, phi)
        return Measurement(self._scores(gradients))
