"""From the statistics of one round to what the estimator takes, and to the spectrum of B."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.large_scales.scores import NULL_TESTS, Statistics, band_edges, in_bands
from lensing_core.model.parameters.catalogue import unit_band_power
from lensing_core.model.spectra.theory import BB
from lensing_core.model.sphere.setup import A_LENS, SphereSetup
from lensing_core.sky.grid import Array, divide

BANDS = 9  # of the spectrum that is shown
LEAST_BAND_MODES = 30


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a round has measured under a `setup`, for a `request`.

    Attributes
    ----------
    before
        The summary of the round before, if any.
    data, simulations
        Their statistics.
    responses
        Those of `Scorer.responses`, or none if the round before has them.
    wholes
        For each whole simulation: by how much the lensing that its template leaves has larger
        statistics than the model of that remainder, on the same sky. Without a template, none.
    are_mocks
        Whether the simulations have been through both stages themselves.
    """

    setup: SphereSetup
    request: Request
    before: Mapping[str, Any]
    data: Statistics
    simulations: Statistics
    responses: Statistics
    wholes: Statistics
    are_mocks: bool = False

    def _corrections(self, name: str) -> Array:
        """`[whole simulation, ...]`: what each would add to a statistic of the simulations."""
        if self.are_mocks or not self.wholes:
            return np.zeros((2, *self.data[name].shape[1:]))
        return self.setup.lensing_amplitude * self.wholes[name]

    def _simulated(self, name: str) -> Array:
        return self.simulations[name] + self._corrections(name).mean(axis=0)

    @property
    def _further(self) -> Array:
        """The covariance of the mean correction to the scores."""
        corrections = self._corrections("scores")
        return np.atleast_2d(np.cov(corrections.T)) / len(corrections)

    def group(self) -> Group:
        """Return the scores. The error of the whole simulations counts as further scatter."""
        tests = [name for name in NULL_TESTS if name in self.data]
        nulls = {name: self._simulated(name) for name in tests}
        simulations = [
            Measurement(scores, nulls={name: nulls[name][k] for name in tests})
            for k, scores in enumerate(self._simulated("scores"))
        ]
        data = Measurement(self.data["scores"][0], nulls={n: self.data[n][0] for n in tests})
        responses = None
        if self.responses:
            responses = self.responses["scores"][:, :-1].swapaxes(1, 2).copy()
            if self.wholes and A_LENS in self.request.parameters:
                responses[..., self.request.parameters.index(A_LENS)] += self.wholes["scores"].mean(
                    0
                )
        return Group([data], simulations, given_responses=responses, further_scatter=self._further)

    @cached_property
    def _by_ell(self) -> Array:
        """`[parameter and then flat B, ℓ]`: how the score of BB at each ℓ responds.

        That of an earlier round changes as the square of the weights.
        """
        if self.responses:
            return self.responses["spectrum"].mean(axis=0)
        growth = divide(self.setup.b_information, np.array(self.before["b_information"]))
        return np.array(self.before["response_by_ell"]) * growth**2

    def _spectrum(self) -> dict[str, Array]:
        """D_ℓ of the CMB's BB in bands, with the foregrounds at the setup's values."""
        setup, unit = self.setup, unit_band_power(len(self.setup.in_range))
        modes = setup.sky_fraction * np.sum((2 * np.arange(len(unit)) + 1) * setup.in_range)
        edges = band_edges(setup, int(np.clip(modes / (3 * LEAST_BAND_MODES), 1, BANDS)))
        weights = unit * self._by_ell[-1]

        def mean(values: Array) -> Array:
            return divide(in_bands(values, edges), in_bands(weights, edges))

        def band_power(power: Array) -> Array:
            return mean(weights * divide(power[: len(unit)], unit))

        simulated, corrections = (
            mean(unit * self._simulated("spectrum")),
            mean(unit * self._corrections("spectrum")),
        )
        model = band_power(setup.typical_b_power) + corrections.mean(axis=0)
        variance = simulated.var(axis=0, ddof=1) * (1 + 1 / len(simulated))
        return {
            "edges": edges,
            "ell": mean(weights * np.arange(len(unit))),
            "measured": model + mean(unit * self.data["spectrum"][0]) - simulated.mean(axis=0),
            "error": np.sqrt(variance + corrections.var(axis=0, ddof=1) / len(corrections)),
            "model": model,
            "lensing_left": model - band_power(setup.sky.cmb.spectra[BB]),
            "lensing": band_power(setup.lensing[BB]),
        }

    def _modes_for_r(self) -> float:
        """So many like modes would give the estimate of r its skewness."""
        setup, ell = self.setup, np.flatnonzero(self.setup.in_range)
        shares = setup.sky.theory.tensor[BB, ell] * setup.b_information[ell]
        squares, cubes = ((2 * ell + 1) @ (shares / shares.max()) ** power for power in (2, 3))
        return float(setup.sky_fraction * squares**3 / cubes**2)

    def findings(self) -> dict[str, Any]:
        """Return what a round's summary holds beside its estimate."""
        levels = self.simulations["level"]
        return {
            "spectrum": self._spectrum(),
            "whole_simulations_share": np.diag(self._further) / np.diag(self.group().scatter),
            "modes_for_r": self._modes_for_r(),
            "level": [self.data["level"][0] / levels.mean(), levels.std(ddof=1) / levels.mean()],
            "sky_fraction": self.setup.sky_fraction,
            "solver_steps": int(np.median(self.simulations["steps"])),
            "response_by_ell": self._by_ell,
            "b_information": self.setup.b_information,
        }
