"""Data for users: their observed maps, and our simulations."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from lensing_core.model.data import UserData
from lensing_core.model.flat.channel import checked_maps
from lensing_core.model.flat.observation import as_cut_out, prepare
from lensing_core.model.model import Model, setup_of
from lensing_core.model.simulation.draws import draw
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import checks, seams
from lensing_core.sky.grid import Array


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, and the truth behind them.

    Attributes
    ----------
    data
        `[component, y, x]` in µK, ready for `maximize`. With channels, `Model.by_channel` takes
        them apart.
    phi
        The lensing potential, `[y, x]` in rad². For a cut-out, whose own φ is not periodic, it is
        the periodic one that has the true κ on the patch.
    unlensed, lensed
        The sky without beam and noise, `[component, y, x]` in µK; zero in a cut-out's padding.
    foregrounds
        Q and U of "dust" and "synchrotron" at their pivot frequencies, if the model has them.
    """

    data: Array
    phi: Array
    unlensed: Array
    lensed: Array
    foregrounds: dict[str, Array] = field(default_factory=dict)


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
    data, truth = draw(setup_of(model), seed, index)
    return Simulation(data.as_array(), **vars(truth))


def fill_in(model: Model, observed: UserData, *, seed: int = 1) -> Array:
    """Turn an observed map into data for `maximize`: mask it, fill in noise, and cut in ℓ.

    Unless the map is periodic, each component also loses its offset and slope. Such a map needs a
    mask with a border, so that its opposite edges do not meet.

    Parameters
    ----------
    model
        The grid, mask and instrument of the map.
    observed
        `[component, y, x]` in µK, before masking. Where the mask is zero it may hold anything,
        NaN included. With channels, a dict of such maps by name.
    seed
        Of the noise that fills the mask.

    Returns
    -------
    The data, `[component, y, x]` in µK.
    """
    setup = setup_of(model)
    given, each = setup.split(observed), []
    for channel in setup.every_channel:
        maps = checks.as_components(channel.grid, given[channel.name]).astype(float)
        checked_maps(channel.grid, channel.fields, np.where(channel.window > 0, maps, 0.0))
        each.append(maps)
        if not setup.cut_out and not seams.is_periodic(maps, channel.window > 0):
            setup = as_cut_out(setup)
    gap = seams.gap_arcmin(setup.grid, setup.window > 0)
    if setup.cut_out and gap < seams.NARROWEST_GAP_ARCMIN:
        warnings.warn(
            "The map is not periodic, and its mask leaves no gap of 1° between opposite edges. "
            "The step there will leak into B and φ. Pad the map, or use make_mask(border_deg=0.5).",
            stacklevel=2,
        )
    rng, pairs = generator(seed, Stream.FILL_IN), zip(setup.every_channel, each, strict=True)
    return setup.data_of([prepare(channel, maps, rng) for channel, maps in pairs]).as_array()
