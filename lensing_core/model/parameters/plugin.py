"""A user's own parameter, which is written in terms of the public `Model`."""

from typing import Any

from lensing_core.model.flat.gradients import Gradients
from lensing_core.model.model import Model
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.setup import AddedSky


class Parameter(BaseParameter):
    """One number of the model. To add one, subclass this, name it, and write `apply`.

    Attributes
    ----------
    name
        As `parameters.fit` lists it.
    default
        The value at which `apply` changes nothing.
    step
        A change over which the model is nearly linear, and the fits differ clearly.
    lowest, highest
        The range of values at which a model may be fitted. An estimate can lie outside it.
    """

    def apply(self, model: Model, value: float) -> Model:
        """Return `model`, in which the parameter has its default, with it at `value`.

        It may change the spectra and the instrument's response, but not the noise or the mask.
        Only `Model.at` calls this.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method apply(model, value).")

    def value_in(self, model: Model) -> float:
        """Return its value in `model`."""
        return model.moves.get(self, self.default)

    def added_power(self, model: Model) -> tuple[float, AddedSky] | None:
        """Return a step and the spectra that it adds to `model`'s unlensed sky, or else None."""
        return None

    def score(self, model: Model, slopes: Gradients) -> float:
        """Return −½ ∂χ²/∂θ at the fixed f and φ of a maximum of `model`, from its `slopes`.

        It follows from `apply`, so a subclass need not write it.
        """
        return slopes.score(self)

    # What the package calls.

    def move(self, setup: Any, value: float) -> Any:
        return self.apply(Model.of(setup), value).setup

    def value_of(self, setup: Any) -> float:
        return self.value_in(Model.of(setup))

    def added_sky(self, setup: Any) -> tuple[float, AddedSky] | None:
        return self.added_power(Model.of(setup))

    def score_from(self, gradients: Gradients) -> float:
        return self.score(Model.of(gradients.setup), gradients)
