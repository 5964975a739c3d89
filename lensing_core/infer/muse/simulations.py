"""The simulated datasets that scores are compared with, and the probes that measure their response.

The random numbers of simulation k are the same under every model, so its scores change smoothly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter, R
from lensing_core.model.simulation.draws import mock_data
from lensing_core.model.simulation.skies import CurvedSkies, PeriodicSkies, skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array

Parts = dict[str, Array]
SkyCache = Callable[[int, bool, Callable[[], Parts]], Parts]  # number, with a probe or not, maker
MOST_KEPT_BYTES = 2**30


def simulated(model: Model, seed: int, index: int) -> Array:
    """Return the data of our simulation `index`."""
    rng = generator(seed, Stream.SCORE, index)
    return skies(model, rng, index).data(rng)


class InMemory:
    """A `SkyCache` that holds the parts of as many skies as it has room for."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, bool], Parts] = {}
        self._bytes = 0

    def __call__(self, index: int, with_probe: bool, make: Callable[[], Parts]) -> Parts:
        parts = self._kept.get((index, with_probe)) or make()
        if (index, with_probe) not in self._kept and self._bytes < MOST_KEPT_BYTES:
            self._kept[index, with_probe] = parts
            self._bytes += sum(values.nbytes for values in parts.values())
        return parts


@dataclass(frozen=True, eq=False)
class Simulated:
    """Simulation `index` under a `model`: the survey's own mock if there are any, or else ours.

    Attributes
    ----------
    cache
        Give one where r is all that differs between the models that it serves. The data are linear
        in √r, so the sky is then made once, in parts that the cache holds.
    may_respond
        Whether any of those models will ask for probes.
    mock_r
        The r that mocks have already. Our tensor modes are added to bring them to the model's.
    """

    model: Model
    seed: int
    index: int
    cache: SkyCache | None = None
    may_respond: bool = True
    mock_r: float = 0.0

    @cached_property
    def _mock(self) -> Array | None:
        return mock_data(self.model, self.seed, self.index)

    @cached_property
    def _lenses(self) -> tuple[PeriodicSkies | CurvedSkies, np.random.Generator]:
        rng = generator(self.seed, Stream.SCORE, self.index)
        return skies(self.model, rng, self.index), rng

    @cached_property
    def _ours(self) -> Array:
        lenses, rng = self._lenses
        return lenses.data(rng)

    def _make_parts(self) -> Parts:
        """The data at r = 0, what tensor modes of r = 1 add to them, and a second such sky."""
        (lenses, rng), tensor = self._lenses, self.model.theory.tensor
        if self._mock is None:
            own_rng = generator(self.seed, Stream.TENSOR, self.index)
            parts = dict(zip(("scalar", "tensor"), lenses.apart(rng, own_rng), strict=True))
        else:
            parts = {"tensor": lenses.added_by(tensor, rng)}
        if self.may_respond:
            parts["probe"] = lenses.added_by(tensor, rng)
        return {name: values.astype(np.float32) for name, values in parts.items()}

    @cached_property
    def _parts(self) -> Parts:
        assert self.cache
        kept = self.cache(self.index, self.may_respond, self._make_parts)
        return {name: values.astype(float) for name, values in kept.items()}

    @cached_property
    def data(self) -> Array:
        r = self.model.r
        if self._mock is None:
            if not self.cache:
                return self._ours
            return self._parts["scalar"] + np.sqrt(r) * self._parts["tensor"]
        if self.cache and r > self.mock_r:
            return self._mock + np.sqrt(r - self.mock_r) * self._parts["tensor"]
        return self._mock

    def _added_sky(self, parameter: Parameter, step: float, spectra: Array | Foregrounds) -> Array:
        if self.cache and parameter == R:
            return np.sqrt(step) * self._parts["probe"]
        _ = self.data  # which draws first
        lenses, rng = self._lenses
        return lenses.added_by(spectra, rng)

    def probes(self, parameter: Parameter) -> Iterator[tuple[float, Array]]:
        """Yield weights and data. Their weighted scores sum to the response to this parameter.

        The last data are those from which the others have moved.
        """
        model = self.model
        if added := parameter.added_power(model):
            step, change = added[0], self._added_sky(parameter, *added)
            # Added and subtracted, the new modes leave no linear term, which is mostly noise.
            yield from [(0.5 / step, self.data + change), (0.5 / step, self.data - change)]
            yield -1 / step, self.data
            return
        # Simulations step up and down by turns: a central difference in the mean, at half its cost.
        value = parameter.value_in(model)
        goes_down = self.index % 2 and value - parameter.step >= parameter.lowest
        step = -parameter.step if goes_down else parameter.step
        yield 1 / step, simulated(model.at({parameter: value + step}), self.seed, self.index)
        yield -1 / step, self.data if self._mock is None else self._instead_of_the_mock

    @cached_property
    def _instead_of_the_mock(self) -> Array:
        """A mock exists at one theory only, so ours must show the effect of changing that."""
        return simulated(self.model, self.seed, self.index)
