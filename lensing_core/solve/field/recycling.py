"""Better starts for the Wiener filter, from the corrections that it made after earlier steps in φ.

A correction is linear in the step. On a large map the last steps all follow a few slow modes, so
much of it can be foreseen, at no cost in lensing.
"""

from collections import deque

import numpy as np

from lensing_core.sky.fourier import dot
from lensing_core.sky.grid import Array, Grid
from lensing_core.solve.tuning import FILTERING


class Corrections:
    """Pairs of a step and its correction. Steps are compared after multiplying them by `weight`."""

    def __init__(self, grid: Grid, weight: Array) -> None:
        self._grid, self._weight = grid, (weight / (weight.max() or 1)).astype(np.float32)
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=FILTERING.recycled_corrections)

    def learn(self, move: Array, correction: Array) -> None:
        self.pairs.append((self._weight * move, correction.astype(np.complex64, copy=False)))

    def forget(self) -> None:
        self.pairs.clear()

    def applied(self, move: Array, start: Array) -> Array:
        """`start`, plus the correction for the part of `move` that earlier steps explain."""
        if not self.pairs:
            return start
        known = [earlier for earlier, _ in self.pairs]
        steps = [*known, self._weight * move]
        products = np.array([[dot(self._grid, a, b) for b in steps] for a in known])
        gram = products[:, :-1] * (1 + FILTERING.recycling_ridge * np.eye(len(known)))
        shares = np.linalg.lstsq(gram, products[:, -1], rcond=None)[0].tolist()
        for share, (_, correction) in zip(shares, self.pairs, strict=True):
            start = start + share * correction
        return start
