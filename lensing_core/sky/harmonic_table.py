"""Harmonic transforms from a stored table, for a solver that repeats them thousands of times.

ducc0 computes every harmonic anew for each map. A table is read once for eight maps, in float32.
"""

from collections.abc import Iterator
from itertools import groupby
from weakref import WeakValueDictionary

import numpy as np

from lensing_core.compute.lanes import LINE_BYTES
from lensing_core.sky import legendre
from lensing_core.sky.grid import Array
from lensing_core.sky.legendre import BLOCK, LINE, SIDE_BY_SIDE
from lensing_core.sky.pixels import Rings, reach_in_m

MOST_BYTES = 1e9
HIGHEST_ELL = 1800  # above it, the first harmonic of an m can fall below what float64 holds

_in_use: WeakValueDictionary[tuple[object, ...], "HarmonicTable"] = WeakValueDictionary()


def _aligned(size: int) -> Array:
    room = np.zeros(size + LINE, np.float32)
    first = -room.ctypes.data % LINE_BYTES // room.itemsize
    return room[first : first + size]


def _in_blocks(values: Array) -> Array:
    """The last ring is repeated to fill its block."""
    return np.pad(values, (0, -len(values) % BLOCK), "edge")


def _lowest_ells(rings: Rings, ell_max: int, m_max: int, spin: int) -> Array:
    """`[m, block]`: below it, the harmonics have died away on all rings of a block."""
    sines = np.sin(_in_blocks(rings.theta)).reshape(-1, BLOCK).max(axis=1)
    ell, m = np.arange(ell_max + 1), np.arange(m_max + 1)
    each = [np.searchsorted(reach_in_m(ell, sine), m) for sine in sines]
    return np.ascontiguousarray(np.maximum(each, np.maximum(m, spin)).T)


class HarmonicTable:
    """The harmonics of a `spin` of 0 or 2, up to `ell_max` and `m_max`, on the whole of `rings`.

    Modes are `[set, E and B, mode]`, of up to eight sets, with the `starts` of their `Multipoles`.
    Maps are `[pixel, set]`, and hold Q + iU. Each ring has one spare pixel, since rings that lie a
    power of two apart evict each other from the cache. With spin 0, E gives Q and B gives U.
    """

    def __init__(self, rings: Rings, ell_max: int, m_max: int, spin: int) -> None:
        self._rings, self._ell_max = rings, ell_max
        self._starts = rings.starts + np.arange(len(rings.theta))
        lowest = _lowest_ells(rings, ell_max, m_max, spin)
        sizes = np.repeat(BLOCK * (ell_max + 1 - lowest[:, None]), 2, axis=1)
        places = np.cumsum(sizes).reshape(sizes.shape) - sizes
        table, theta = np.zeros(sizes.sum(), np.float32), _in_blocks(rings.theta)
        legendre.tabulate(table, places, lowest, theta, spin, ell_max, np.zeros((3, len(theta))))
        orders = np.arange(m_max + 1)[:, None, None] * np.array([[1], [-1]])
        waves = LINE * (_in_blocks(self._starts) + orders % _in_blocks(rings.counts))
        phases = (-1 if spin else 1) * np.exp(1j * orders * _in_blocks(rings.first_longitudes))
        phases[..., len(rings.theta) :] = 0
        pairs = phases.astype(np.complex64)[..., None].view(np.float32)
        self._tables = table, places, lowest, waves, pairs

    @classmethod
    def shared(cls, rings: Rings, ell_max: int, m_max: int, spin: int) -> "HarmonicTable | None":
        """Return that for these `rings`, `ell_max`, `m_max` and `spin`, unless it is too large.

        All channels on the same rings get the same one.
        """
        count = 2 * BLOCK * np.sum(ell_max + 1 - _lowest_ells(rings, ell_max, m_max, spin))
        if 4 * count > MOST_BYTES or ell_max > HIGHEST_ELL:
            return None
        places = (
            values.tobytes() for values in (rings.theta, rings.counts, rings.first_longitudes)
        )
        key = (*places, ell_max, m_max, spin)
        return _in_use.get(key) or _in_use.setdefault(key, cls(rings, ell_max, m_max, spin))

    def _alike_rings(self, maps: Array) -> Iterator[Array]:
        """Yield `[ring, pixel, set]` for each run of rings of one length."""
        first = 0
        for length, run in groupby(self._rings.counts.tolist()):
            last = first + (length + 1) * len(list(run))
            yield maps[first:last].reshape(-1, length + 1, SIDE_BY_SIDE)[:, :length]
            first = last

    def _arguments(self, modes: Array, starts: Array, maps: Array) -> tuple[Array, ...]:
        by_ell = _aligned(2 * LINE * (self._ell_max + 1)).reshape(2, -1)
        by_ring, lines = _aligned(BLOCK * LINE), maps.view(np.float32).ravel()
        return *self._tables, modes.view(np.float32), starts, by_ell, by_ring, lines

    def empty_maps(self) -> Array:
        """Return maps of zero. They start at the start of a line of the cache."""
        size = SIDE_BY_SIDE * np.sum(self._rings.counts + 1)
        return _aligned(2 * size).view(np.complex64).reshape(-1, SIDE_BY_SIDE)

    @staticmethod
    def places_of(rings: Rings) -> Array:
        """Return where the pixels of some `rings` like ours lie in the maps."""
        return rings.numbers + rings.rings_of(rings.numbers)

    def synthesis(self, modes: Array, starts: Array) -> Array:
        """Return the maps of contiguous `modes` with these `starts`."""
        from ducc0.fft import c2c

        maps = self.empty_maps()
        legendre.to_rings(*self._arguments(modes, starts, maps))
        for rings in self._alike_rings(maps):
            c2c(rings, axes=(1,), forward=False, out=rings)
        return maps

    def adjoint(self, maps: Array, modes: Array, starts: Array) -> None:
        """Write its transpose into `modes` with these `starts`. It overwrites the `maps`."""
        from ducc0.fft import c2c

        for rings in self._alike_rings(maps):
            c2c(rings, axes=(1,), forward=True, out=rings)
        legendre.from_rings(*self._arguments(modes, starts, maps))
