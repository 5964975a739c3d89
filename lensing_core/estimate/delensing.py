"""The B modes that lensing made, and the data without them."""

from dataclasses import dataclass

from lensing_core.errors import InputError
from lensing_core.lensing.flow import LenseFlow
from lensing_core.model.model import Model
from lensing_core.model.observation import model_for, without_long_modes
from lensing_core.sky.fields import to_teb, without_b
from lensing_core.sky.grid import Array


@dataclass(frozen=True, eq=False)
class Delensed:
    """`[y, x]` in µK. `b_template` is on the sky; `delensed_b` has beam, mask and noise."""

    b_template: Array
    delensed_b: Array


def lensed_e(model: Model, phi: Array, unlensed: Array) -> Array:
    """Stokes maps of the field lensed without its own B modes."""
    return LenseFlow(model.grid, phi).lense(without_b(model.grid, unlensed))


def delense(model: Model, data: Array, phi: Array, unlensed: Array) -> Delensed:
    """Subtract the lensed E modes from the data, and with them what the mask leaks from E to B."""
    if model.fields == "T":
        raise InputError("B modes need polarization, but fields is T.")
    lensed = lensed_e(model, phi, model.checked(unlensed))
    data = model.checked(data)
    residual = without_long_modes(model_for(model, data), data - model.signal(lensed))
    return Delensed(to_teb(model.grid, lensed)[-1], to_teb(model.grid, residual)[-1])
