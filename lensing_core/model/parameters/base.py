"""What every parameter is. The built-in ones are in `catalogue`, and a plugin's in `plugin`."""

import math
from typing import Any, TypeVar

from lensing_core.model.setup import AddedSky, Setup

AnySetup = TypeVar("AnySetup", bound=Setup)
DIFFERENCE_SHARE = 1e-4  # of a parameter's `step`, for derivatives of a setup in float64


class BaseParameter:
    """One number of a setup.

    Attributes
    ----------
    name, default, step, lowest, highest
        As for a `Parameter`.
    reach
        The longest step that an estimate may take in it, if the data are far from linear in it.
    """

    name: str
    default: float = 1.0
    step: float = 0.05
    lowest: float = 0.0
    highest: float = math.inf

    @property
    def reach(self) -> float:
        return math.inf

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        """Return a `setup`, in which it has its default, with it at `value`. Use `Setup.at`."""
        raise NotImplementedError

    def value_of(self, setup: Setup) -> float:
        """Return its value in a `setup`."""
        return setup.moves.get(self, self.default)

    def added_sky(self, setup: Setup) -> tuple[float, AddedSky] | None:
        """Return a step and the sky that it adds to that of a `setup`, or else None.

        A parameter that adds a sky of its own, as r does, is best raised that way in simulations.
        """
        return None

    def score_from(self, gradients: Any) -> float:
        """Return its score, from the `gradients` at a maximum."""
        return gradients.score(self)

    def on_both_sides(self, setup: AnySetup) -> tuple[AnySetup, AnySetup, float]:
        """Return a `setup` with it a little lower and higher, and the distance between those."""
        value, small = self.value_of(setup), DIFFERENCE_SHARE * self.step
        low, high = max(value - small, self.lowest), value + small
        return setup.at({self: low}), setup.at({self: high}), high - low
