"""What the maximum of one dataset contributes: its scores, their response, and its null tests."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.infer.joint.nulls import null_statistics
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter
from lensing_core.model.simulation.draws import mock_data
from lensing_core.model.simulation.skies import skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array
from lensing_core.solve.result import Maximum

Start = tuple[Array, Array]  # φ and the unlensed field
Fitter = Callable[[Array, Start | None, float], Maximum]  # the float multiplies the tolerance

# A probe moves the maximum by a Δχ² that grows with the map. On a small one it is near the usual
# tolerance, and fits to that tolerance made H of the bands of φ 17% too low at 64².
PROBE_DOF = 100_000  # below it, probes are fitted more tightly in proportion
LEAST_PROBE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of one dataset. `response[i, j]` is ∂s_i/∂θ_j for the true θ_j, if that was asked for."""

    scores: Array
    response: Array | None
    nulls: dict[str, Array]
    converged: bool
    seconds: float
    start: Start | None = None


def simulated(model: Model, seed: int, index: int) -> Array:
    """Return the data of our simulation `index`, whose random numbers suit every model."""
    rng = generator(seed, Stream.SCORE, index)
    return skies(model, rng, index).data(rng)


def _probes(
    model: Model, parameter: Parameter, seed: int, index: int
) -> Iterator[tuple[float, Array]]:
    """Yield weights and data. The weighted changes of their scores sum to a column of H."""
    if added := parameter.added_power(model):
        step, spectra = added
        rng = generator(seed, Stream.SCORE, index)
        lenses = skies(model, rng, index)
        data, change = lenses.data(rng), lenses.response(spectra, rng)
        # Added and subtracted, the new modes leave no linear term, which is mostly noise.
        yield from [(0.5 / step, data + change), (0.5 / step, data - change)]
        return
    # Simulations step up and down by turns: a central difference in the mean, at half its cost.
    value = parameter.value_in(model)
    goes_down = index % 2 and value - parameter.step >= parameter.lowest
    step = -parameter.step if goes_down else parameter.step
    yield 1 / step, simulated(model.at({parameter: value + step}), seed, index)


class Scorer:
    """Measures datasets under one `model`. `fit` finds maxima, to this `share` of its tolerance."""

    def __init__(
        self, model: Model, parameters: Sequence[Parameter], fit: Fitter, share: float = 1.0
    ) -> None:
        self._model, self._parameters, self._fit = model, parameters, fit
        self._share, self._converged, self._seconds = share, True, 0.0

    def _scores(
        self, data: Array, start: Start | None, share: float = 1.0
    ) -> tuple[Array, Maximum]:
        found = self._fit(data, start, min(share, self._share))
        self._converged &= found.converged
        self._seconds += found.seconds
        assert found.slopes
        return np.array([p.score(self._model, found.slopes) for p in self._parameters]), found

    def _response(self, seed: int, index: int, data: Array, start: Start | None) -> Array:
        share = float(np.clip(self._model.dof / PROBE_DOF, LEAST_PROBE_SHARE, 1))
        scores, found = self._scores(data, start, share)
        start, response = (found.phi, found.unlensed), np.zeros((len(scores), len(scores)))
        for column, parameter in zip(response.T, self._parameters, strict=True):
            for weight, probe in _probes(self._model, parameter, seed, index):
                column += weight * (self._scores(probe, start, share)[0] - scores)
        return response

    def _measurement(self, scores: Array, response: Array | None, found: Maximum) -> Measurement:
        start = found.phi.astype(np.float32), found.unlensed.astype(np.float32)
        nulls = null_statistics(self._model, found)
        done = Measurement(scores, response, nulls, self._converged, self._seconds, start)
        self._converged, self._seconds = True, 0.0
        return done

    def of_data(self, data: Array, start: Start | None) -> Measurement:
        scores, found = self._scores(data, start)
        return self._measurement(scores, None, found)

    def of_simulation(
        self, seed: int, index: int, start: Start | None, with_response: bool
    ) -> Measurement:
        """A survey's own mock takes the place of ours, but for the response, which needs others."""
        mock, response = mock_data(self._model, seed, index), None
        data = simulated(self._model, seed, index) if mock is None else mock
        scores, found = self._scores(data, start)
        if with_response and mock is None:
            response = self._response(seed, index, data, (found.phi, found.unlensed))
        elif with_response:
            response = self._response(seed, index, simulated(self._model, seed, index), None)
        return self._measurement(scores, response, found)
