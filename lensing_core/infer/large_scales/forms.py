"""The statistics of the large scales. Each is a sum over the *power* of a solve.

With g the gradient that the Wiener filter gives, the power is Σ_m g g†, as `[ℓ, row, row]`. A
*form* holds the weights of one such sum. So stored solves serve any parameters and any range of ℓ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.sky.grid import Array, divide

NULL_BANDS = {"EB": 4, "foregrounds": 2, "splits": 3}


def by_ell(table: Array) -> Array:
    """Return a `table` `[..., i, j, 1, ℓ]` as `[..., ℓ, i, j]`."""
    return np.ascontiguousarray(np.moveaxis(table[..., 0, :], -1, -3))


def applied(forms: Array, powers: Array) -> Array:
    """Return `[..., form]`: the statistics that these `forms` make of some `powers`."""
    return np.tensordot(powers, forms, ((-3, -2, -1), (1, 2, 3)))


def packed(powers: Array) -> Array:
    """Return the upper triangles of some `powers`, which is all that need be stored."""
    return powers[..., *np.triu_indices(powers.shape[-1])]


def unpacked(triangles: Array) -> Array:
    """Return the powers that have these upper `triangles`."""
    rows = int((2 * triangles.shape[-1]) ** 0.5)
    places = np.zeros((rows, rows), int)
    places[np.triu_indices(rows)] = range(triangles.shape[-1])
    return triangles[..., np.maximum(places, places.T)]


def in_bands(values: Array, edges: Array) -> Array:
    """Return the sums of `values` `[..., ℓ]` between `edges`."""
    whole = edges.astype(int)
    return np.add.reduceat(values[..., : whole[-1]], whole[:-1], axis=-1)


@dataclass(frozen=True, eq=False)
class Forms:
    """Those for solves with the weights of a `setup`, from `ell_min` to just below `ell_max`."""

    setup: SphereSetup
    ell_min: float
    ell_max: float

    @cached_property
    def in_range(self) -> Array:
        ell = self.setup.multipoles.axis.ell[0]
        return (ell >= self.ell_min) & (ell < self.ell_max)

    def edges(self, count: int) -> Array:
        """Return the edges of up to `count` bands that widen with ℓ."""
        ell = np.flatnonzero(self.in_range)
        return np.unique(np.rint(np.linspace(ell[0] ** 0.5, (ell[-1] + 1) ** 0.5, count + 1) ** 2))

    def banded(self, forms: Sequence[Array], count: int) -> Array:
        """Return each of the `forms` in each of up to `count` bands."""
        ell, edges = np.arange(len(self.in_range)), self.edges(count)
        inside = (ell >= edges[:-1, None]) & (ell < edges[1:, None])
        return np.concatenate([inside[..., None, None] * form for form in forms])

    def scores(self, derivatives: Array) -> Array:
        """Return those of ½ g† (∂C/∂θ) g, for these `derivatives` `[parameter, ℓ, row, row]`.

        They leave out T and EE, as those are on the sky. So they take B alone, and EB for an angle.
        """
        from scipy.linalg import block_diag

        setup, extra = self.setup, [np.eye(1)] * bool(self.setup.remainder)
        turn = block_diag(*(channel.turn() for channel in setup.channels), *extra)
        kinds = np.array([*"".join(c.fields for c in setup.channels), *"U" * len(extra)])
        is_b, is_t = kinds == "U", kinds == "T"
        counts = (is_b[:, None] | is_b) & ~(is_t[:, None] | is_t) & self.in_range[:, None, None]
        return turn @ (counts * (turn.T @ derivatives @ turn)) @ turn.T / 2

    def _of_the_cmb(self, field: int) -> Array:
        """`[ℓ, row]`: what the channels see of E, which is field −2, or of B."""
        column = self.setup.response[:, len(self.setup.fields) + field, 0]
        return np.pad(column, ((0, bool(self.setup.remainder)), (0, 0))).T

    def _product(self, first: Array, second: Array) -> Array:
        outer = first[:, :, None] * second[:, None]
        return (outer + outer.swapaxes(1, 2)) / 2

    def _row(self, number: int) -> Array:
        rows = len(self.setup.covariance)
        return np.broadcast_to(np.eye(rows)[number], (len(self.in_range), rows))

    @cached_property
    def cmb_b(self) -> Array:
        """`[ℓ, row, row]`: the score of the CMB's BB at every ℓ, whatever the range."""
        return self._product(self._of_the_cmb(-1), self._of_the_cmb(-1)) / 2

    def level(self) -> Array:
        """Return that of the power of E, in which every mode counts about alike."""
        weights = divide(self.in_range * 1.0, self.setup.information(-2))
        e = self._of_the_cmb(-2)
        return (weights[:, None, None] * self._product(e, e))[None]

    def null_tests(self) -> dict[str, Array]:
        """Return those of EB, and of the B spectra between any channels."""
        tests = {"EB": [self._product(self._of_the_cmb(-2), self._of_the_cmb(-1))]}
        if len(self.setup.channels) > 1:
            pairs = combinations_with_replacement([rows.stop - 1 for rows in self.setup.rows], 2)
            tests["foregrounds"] = [self._product(self._row(i), self._row(j)) for i, j in pairs]
        return {name: self.banded(forms, NULL_BANDS[name]) for name, forms in tests.items()}

    def of_each_channel(self, field: int) -> Array:
        """Return those of each channel's E, which is `field` −2, or of its B, in a few bands."""
        rows = [self._row(rows.stop + field) for rows in self.setup.rows]
        return self.banded([self._product(row, row) for row in rows], NULL_BANDS["splits"])
