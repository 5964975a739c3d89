"""Simulated data, numbered so that each can be made again."""

import numpy as np

from lensing_core.model.model import Model
from lensing_core.model.observation import prepare
from lensing_core.model.simulation.skies import PeriodicSkies, Simulation, skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import checks
from lensing_core.sky.grid import Array


def draw(model: Model, rng: np.random.Generator, index: int) -> Simulation:
    """Return a simulation of ours that is like the model's data: periodic, or a cut-out."""
    return skies(model, rng, index).simulation(rng)


def mock_data(model: Model, seed: int, index: int) -> Array | None:
    """Return the survey's own mock observation number `index` as data, if it has supplied any."""
    rng, each = generator(seed, Stream.MOCK, index), []
    if model.tile:
        model.tile.own_stream(rng)
    for own in (view.model for view in model.views):
        if not (own.supplied and own.supplied.has_sky):
            return None
        each.append(prepare(own, own.supplied.maps(index), rng))
    return model.packed(each)


def draw_periodic(model: Model, rng: np.random.Generator) -> Simulation:
    """Return a draw from the posterior's own periodic model, whatever the data are."""
    return PeriodicSkies(model, rng).simulation(rng)


def simulate(model: Model, *, seed: int = 1, index: int = 0) -> Simulation:
    """Return a simulated sky and its data.

    Parameters
    ----------
    model
        What to simulate. With `cut_out`, the sky is part of a sphere, and its data have been
        through `fill_in`. Otherwise it is periodic.
    seed, index
        The random numbers depend on these alone, and are the same at every r.
    """
    checks.instance(model, Model, "model")
    return draw(model, generator(seed, Stream.DATA, index), index)
