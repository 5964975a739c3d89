"""The one path from the maps of a patch to the data that the solvers see.

Observed maps and simulated cut-outs both take it: padding, masking, the fill-in, the cut in ℓ, and
the removal of modes that are longer than the patch.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lensing_core.model.data import Data
from lensing_core.model.flat.channel import FlatChannel, checked_maps
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky.grid import Array
from lensing_core.sky.padding import pad
from lensing_core.sky.sphere import pixel_centres

NO_PLANE = 1e-5  # of the data's rms: above float32's rounding, and far below any sky's own plane


def _planes(channel: FlatChannel) -> Array:
    """An offset and two slopes `[3, y, x]`, orthonormal over the observed pixels.

    That is how modes longer than the patch look on it, and the periodic prior has none. Left in,
    they would be bent back in the masked gap and leak into B. A plane in Q and U is neither E nor
    B, so little is lost with it. A fitted curvature would be, and is left alone.
    """
    x, y = pixel_centres(channel.grid)
    shapes = np.array([np.ones_like(x), x / (np.ptp(x) or 1), y / (np.ptp(y) or 1)])
    return _orthonormal(shapes, channel.coverage)


def _orthonormal(patterns: Array, weight: Array) -> Array:
    norms, axes = np.linalg.eigh(np.einsum("iyx,jyx->ij", weight * patterns, patterns))
    distinct = norms > 1e-10 * norms[-1]  # without a mask, the data have no offset
    return np.tensordot(axes[:, distinct].T / np.sqrt(norms[distinct, None]), patterns, 1)


def plane_images(channel: FlatChannel) -> Array:
    """Return `[component, plane, y, x]`: what each plane in a `channel`'s maps adds to data."""
    shape = (len(channel.fields), *channel.grid.shape)
    return np.stack([channel.masked(np.broadcast_to(p, shape)) for p in _planes(channel)], axis=1)


def _plane_patterns(channel: FlatChannel) -> list[Array]:
    """For each component, what its planes look like in the data, as orthonormal patterns.

    It has none if its longest modes are cut: what is left of a plane would then only fit the sky.
    """
    grid, noise = channel.grid, channel.noise
    is_longest = np.zeros(grid.ell.shape, bool)
    is_longest[1:2, 0] = is_longest[0, 1:2] = True
    return [
        _orthonormal(templates, weight) if kept[is_longest].all() else templates[:0]
        for templates, weight, kept in zip(
            plane_images(channel), noise.pixel_weight, noise.mode_weight > 0, strict=True
        )
    ]


def _fitted(patterns: Array, weight: Array, values: Array) -> Array:
    """The part of a map that patterns explain, if they are orthonormal under this weight."""
    rows = patterns.reshape(len(patterns), values.size)
    return ((rows @ (weight * values).ravel()) @ rows).reshape(values.shape)


def _planes_in(channel: FlatChannel, patterns: list[Array], data: Array) -> Array:
    parts = zip(patterns, channel.noise.pixel_weight, data, strict=True)
    return np.stack([_fitted(*part) for part in parts])


def long_mode_remover(channel: FlatChannel) -> Callable[[Array], Array]:
    """Return what takes the planes out of a `channel`'s data, unless they are periodic."""
    if not channel.cut_out:
        return lambda maps: maps
    patterns = _plane_patterns(channel)
    return lambda maps: maps - _planes_in(channel, patterns, maps)


def without_long_modes(channel: FlatChannel, maps: Array) -> Array:
    """Return the data `maps` of a `channel` less their planes, unless they are periodic."""
    return long_mode_remover(channel)(maps)


def prepare(channel: FlatChannel, maps: Array, rng: np.random.Generator | None) -> Array:
    """Return the data for the solvers, `[component, y, x]` on the channel's grid.

    Parameters
    ----------
    channel
        Its mask, noise and cuts are applied.
    maps
        The patch before masking, in µK. Masked pixels may hold anything.
    rng
        For the noise that fills the mask. None gives the response to a change in the maps alone.
    """
    maps = np.where(channel.window > 0, pad(maps, channel.grid.shape), 0.0)
    maps = checked_maps(channel.grid, channel.fields, maps)
    if channel.cut_out:  # here too, since the cuts may leave too little of a plane to fit it by
        planes = _planes(channel)
        maps = maps - np.stack([_fitted(planes, channel.coverage, values) for values in maps])
    masked = channel.weighting.apply(maps)
    filled = masked + channel.noise.filling(rng) if rng else masked
    return without_long_modes(channel, channel.noise.restrict(filled))


def as_cut_out(setup: FlatSetup) -> FlatSetup:
    """Return a `setup` whose maps are part of a larger sky."""
    channels = [replace(channel, cut_out=channel.cut_out or True) for channel in setup.channels]
    return replace(setup, channels=channels, cut_out=True, moves={}, unmoved=None)


def setup_for(setup: FlatSetup, data: Data) -> FlatSetup:
    """Return a `setup`, as a cut-out if `fill_in` has taken its `data` for one.

    The data themselves tell: they then have no plane at all, which no sky manages by chance. They
    cannot where a cut in ℓ or ℓx removes the planes anyway.
    """
    for channel in () if setup.cut_out else setup.every_channel:
        patterns, maps = _plane_patterns(channel), data[channel.name]
        has_none = np.std(_planes_in(channel, patterns, maps)) < NO_PLANE * np.std(maps)
        if has_none and any(map(len, patterns)):
            return as_cut_out(setup)
    return setup
