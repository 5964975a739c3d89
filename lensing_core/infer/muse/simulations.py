"""The simulated datasets that scores are compared with, and the perturbed ones that measure H.

The random numbers of simulation k are the same under every setup, so its scores change smoothly.
They are drawn in this order: φ, the sky and its noise, and then the sky that each parameter adds.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property

import numpy as np

from lensing_core.infer.estimator.iteration import Round
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.simulation.draws import mock_data
from lensing_core.model.simulation.skies import CurvedSkies, PeriodicSkies, skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array

Parts = dict[str, Array]
SkyCache = Callable[[int, bool, Callable[[], Parts]], Parts]  # number, `may_respond`, maker
Difference = list[tuple[float, Data]]
MOST_KEPT_BYTES = 2**30


def simulated(setup: FlatSetup, seed: int, index: int) -> Data:
    """Return the data of our simulation `index` of a `setup`, for this `seed`."""
    rng = generator(seed, Stream.SCORE, index)
    return skies(setup, rng, index).data(rng)


def reuses_skies(parameters: Sequence[BaseParameter], rounds: Sequence[Round]) -> bool:
    """Return whether it pays to make each sky once, for these `parameters` and `rounds`."""
    return list(parameters) == [R] and len(rounds) > 1


class InMemory:
    """A `SkyCache` that holds the parts of as many skies as it has room for."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, bool], Parts] = {}
        self._bytes = 0

    def __call__(self, index: int, may_respond: bool, make: Callable[[], Parts]) -> Parts:
        parts = self._kept.get((index, may_respond)) or make()
        if (index, may_respond) not in self._kept and self._bytes < MOST_KEPT_BYTES:
            self._kept[index, may_respond] = parts
            self._bytes += sum(values.nbytes for values in parts.values())
        return parts


class Simulated:
    """Its `data` are simulation `index` of a `setup` and `seed`: the survey's own mock, or ours.

    Parameters
    ----------
    cache
        Give one where r is all that differs between the setups that it serves. The data are linear
        in √r, so the sky is then made once, in parts that the cache holds.
    may_respond
        Whether any of those setups will ask for `differences`.
    mock_r
        The r that mocks have already. Our tensor modes are added to bring them to the setup's.
    """

    def __init__(
        self,
        setup: FlatSetup,
        seed: int,
        index: int,
        cache: SkyCache | None = None,
        may_respond: bool = True,
        mock_r: float = 0.0,
    ) -> None:
        self._setup, self._seed, self._index, self._may_respond = setup, seed, index, may_respond
        self._mock, self._parts, r = mock_data(setup, seed, index), {}, setup.sky.r
        if cache and (not self._mock or may_respond or r > mock_r):
            kept = cache(index, may_respond, self._make_parts)
            self._parts = {name: setup.split(row.astype(float)) for name, row in kept.items()}
        if self._mock and self._parts and r > mock_r:
            self.data = self._mock + np.sqrt(r - mock_r) * self._parts["tensor"]
        elif self._parts and not self._mock:
            self.data = self._parts["scalar"] + np.sqrt(r) * self._parts["tensor"]
        else:
            self.data = self._mock or self._lenses[0].data(self._lenses[1])

    @cached_property
    def _lenses(self) -> tuple[PeriodicSkies | CurvedSkies, np.random.Generator]:
        rng = generator(self._seed, Stream.SCORE, self._index)
        return skies(self._setup, rng, self._index), rng

    def _make_parts(self) -> Parts:
        """The data at r = 0, what tensor modes of r = 1 add to them, and a second such sky."""
        (lenses, rng), tensor = self._lenses, self._setup.sky.theory.tensor
        if self._mock:
            parts = {"tensor": lenses.added_by(tensor, rng)}
        else:
            of_tensors = generator(self._seed, Stream.TENSOR, self._index)
            parts = dict(zip(("scalar", "tensor"), lenses.apart(rng, of_tensors), strict=True))
        if self._may_respond:
            parts["probe"] = lenses.added_by(tensor, rng)  # as the files of unfinished runs name it
        return {name: data.as_array().astype(np.float32) for name, data in parts.items()}

    def differences(self, parameters: Sequence[BaseParameter]) -> Iterator[Difference]:
        """Yield weights and data for each of the `parameters`, whose scores sum to its response.

        The last data of each are those from which the others have moved.
        """
        rng = None if self._parts else deepcopy(self._lenses[1])  # so that each call draws alike
        for parameter in parameters:
            if not (added := parameter.added_sky(self._setup)):
                yield self._by_moving(parameter)
                continue
            step, sky = added
            change = self._lenses[0].added_by(sky, rng) if rng else step**0.5 * self._parts["probe"]
            # Added and subtracted, the new modes leave no linear term, which is mostly noise.
            sides = [(0.5 / step, self.data + change), (0.5 / step, self.data - change)]
            yield [*sides, (-1 / step, self.data)]

    def _by_moving(self, parameter: BaseParameter) -> Difference:
        """Simulations step up and down by turns: a central difference in the mean, at half cost."""
        value = parameter.value_of(self._setup)
        goes_down = self._index % 2 and value - parameter.step >= parameter.lowest
        step = -parameter.step if goes_down else parameter.step
        setup = self._setup.at({parameter: value + step})
        moved = self._lenses[0].recoloured(setup) or simulated(setup, self._seed, self._index)
        return [(1 / step, moved), (-1 / step, self._ours)]

    @cached_property
    def _ours(self) -> Data:
        """A mock exists at one theory only, so ours must show the effect of changing that."""
        return simulated(self._setup, self._seed, self._index) if self._mock else self.data
