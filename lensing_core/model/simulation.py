"""Simulated data, and observed maps brought into the same form."""

from dataclasses import dataclass

import numpy as np

from lensing_core.lensing.flow import LenseFlow, as_components
from lensing_core.model.model import Model
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.fourier import filtered, mix, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid


@dataclass(frozen=True, eq=False)
class Simulation:
    """`data`, `unlensed` and `lensed` are `[component, y, x]` in µK; `phi` is `[y, x]` in rad²."""

    data: Array
    phi: Array
    unlensed: Array
    lensed: Array


def gaussian_map(grid: Grid, variance: Array, rng: np.random.Generator) -> Array:
    return filtered(grid, rng.standard_normal(grid.shape), np.sqrt(variance))


def draw_field(model: Model, rng: np.random.Generator, covariance: Array | None = None) -> Array:
    colouring = model.colouring(model.field_covariance if covariance is None else covariance)
    white = to_modes(model.grid, rng.standard_normal((len(model.fields), *model.grid.shape)))
    return to_maps(model.grid, mix(colouring, white))


def draw_data(model: Model, lensed: Array, rng: np.random.Generator) -> Array:
    return model.signal(lensed) + model.noise.draw(rng)


def draw(model: Model, rng: np.random.Generator) -> Simulation:
    phi = gaussian_map(model.grid, model.phi_variance, rng)
    unlensed = draw_field(model, rng)
    lensed = LenseFlow(model.grid, phi).lense(unlensed)
    return Simulation(draw_data(model, lensed, rng), phi, unlensed, lensed)


def simulate(model: Model, *, seed: int = 1, index: int = 0) -> Simulation:
    """Return simulation number `index`. Its random numbers are the same at every r."""
    return draw(model, generator(seed, Stream.DATA, index))


def fill_in(model: Model, observed: Array, *, seed: int = 1) -> Array:
    """Turn an observed map into data for `maximize`: mask it, fill in noise, and cut in ℓ.

    Pixels where the mask is zero may hold anything, NaN included.
    """
    maps = np.where(model.window > 0, as_components(model.grid, observed), 0.0)
    return model.noise.fill_in(model.checked(maps), generator(seed, Stream.FILL_IN))
