"""Simulated data, numbered so that each can be made again."""

from lensing_core.model.data import Data
from lensing_core.model.flat.observation import prepare
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.simulation.skies import PeriodicSkies, Truth, skies
from lensing_core.model.streams import Stream, generator


def draw(
    setup: FlatSetup, seed: int, index: int, stream: Stream = Stream.DATA
) -> tuple[Data, Truth]:
    """Return simulation `index` of a `seed` and `stream`: periodic or cut out, as a `setup` is."""
    rng = generator(seed, stream, index)
    return skies(setup, rng, index).simulation(rng)


def draw_periodic(setup: FlatSetup, seed: int, stream: Stream, *index: int) -> tuple[Data, Truth]:
    """As `draw` from a `seed` and `stream`, but periodic, whatever the `setup`'s data are."""
    rng = generator(seed, stream, *index)
    return PeriodicSkies(setup, rng).simulation(rng)


def mock_data(setup: FlatSetup, seed: int, index: int) -> Data | None:
    """Return the survey's own mock number `index`, filled in from `seed`, if a `setup` has any."""
    rng, each = generator(seed, Stream.MOCK, index), []
    if setup.tile:
        setup.tile.own_stream(rng)
    for channel in setup.channels:
        if not (channel.supplied and channel.supplied.has_sky):
            return None
        each.append(prepare(channel, channel.supplied.maps(index), rng))
    return setup.data_of(each)
