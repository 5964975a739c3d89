"""The cooling covariance of Algorithm 1, and the measurement of its weights."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.flow import Flow
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.simulation.skies import Truth
from lensing_core.sky import blocks, checks
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import to_teb
from lensing_core.sky.grid import Array, divide
from lensing_core.solve.tuning import COORDINATE


@dataclass(frozen=True, eq=False)
class Cooling:
    """The cooling weights of Algorithm 1, as `calibrate` returns them.

    Parameters
    ----------
    ell
        The centres of the bands.
    weights
        `[iteration, band]`, from 0 for the lensed covariance to 1 for C_f.
    """

    ell: Array
    weights: Array

    def __post_init__(self) -> None:
        ell, weights = (
            checks.real_array(self.ell, "ell"),
            checks.real_array(self.weights, "weights"),
        )
        if ell.ndim != 1 or weights.shape[1:] != ell.shape:
            raise InputError(
                f"weights must be [iteration, band] for bands of shape {ell.shape}, but has shape "
                f"{weights.shape}."
            )


def _ends(setup: FlatSetup) -> tuple[Array, Array]:
    """The variance of each mode at the hot end of the cooling, and at the cold one."""
    lensed = blocks.diagonal_of(setup.covariances.lensed)
    return lensed, np.maximum(
        blocks.diagonal_of(setup.covariances.field), COORDINATE.cooling_floor * lensed
    )


def cooling_covariance(setup: FlatSetup, ell: Array, weights: Array) -> Array:
    """Ĉ = C^w C̃^(1 − w). TE changes sign, so its correlation coefficient is blended instead."""
    w = np.interp(setup.grid.ell, ell, weights)
    hot, cold = _ends(setup)
    out = blocks.diagonal(cold**w * hot ** (1 - w))
    if len(out) == 3:
        first, last = (
            divide(c[0, 1], np.sqrt(c[0, 0] * c[1, 1]))
            for c in (setup.covariances.lensed, setup.covariances.field)
        )
        out[0, 1] = out[1, 0] = (w * last + (1 - w) * first) * np.sqrt(out[0, 0] * out[1, 1])
    return out


def measured_weights(setup: FlatSetup, bands: Bands, leftover: Array) -> Array:
    """The weights for which Ĉ has the BB of a sky with this `leftover` lensing.

    B is taken from the whole periodic map and only then windowed, so no E leaks into it.
    """
    residual = bands.power(to_teb(setup.grid, leftover)[-1], window=setup.window)
    hot, cold = (bands.average(end[-1]) * setup.grid.pixel**2 for end in _ends(setup))
    known = hot > cold
    weights = np.ones(len(hot))
    weights[known] = np.log((cold + residual)[known] / hot[known]) / np.log(
        cold[known] / hot[known]
    )
    return np.clip(weights, 0, 1)


def ramp(iteration: int, iterations: int) -> float:
    """The weight for temperature alone, which has no BB to go by."""
    progress = (iteration + 1) / iterations
    return max(0.0, (progress - COORDINATE.ramp_start) / (1 - COORDINATE.ramp_start)) ** 2


class Calibration:
    """A schedule that watches the lensing left in a simulation, and records its own weights.

    They stall where that leftover is noise, and only the last iteration has weights of 1. To ramp
    them up sooner would gain 0.1σ of χ² at 128², but shortens the steps in φ on wide maps.
    """

    def __init__(self, setup: FlatSetup, truth: Truth, iterations: int) -> None:
        self._setup, self._truth = setup, truth
        self._bands = Bands.covering(setup.grid, COORDINATE.cooling_bands)
        self.cooling = Cooling(self._bands.ell, np.ones((iterations, len(self._bands.ell))))
        self._highest = np.zeros(len(self._bands.ell))

    def state(self) -> dict[str, Array]:
        return {"weights": self.cooling.weights.copy(), "highest": self._highest}

    def restore(self, state: Mapping[str, Array]) -> None:
        self.cooling.weights[...], self._highest = state["weights"], state["highest"]

    def __call__(self, iteration: int, flow: Flow) -> tuple[Array, Array]:
        weights = self.cooling.weights
        if iteration and self._setup.fields == "T":
            self._highest = np.full_like(self._highest, ramp(iteration, len(weights)))
        elif iteration:
            leftover = flow.apply(self._truth.lensed, inverse=True) - self._truth.unlensed
            measured = measured_weights(self._setup, self._bands, leftover)
            self._highest = np.maximum(self._highest, measured)
        weights[iteration] = self._highest
        return self.cooling.ell, weights[iteration]
