"""Spherical harmonics on rings near the pole, at a small part of the usual cost.

Within θ of the pole, a harmonic is a function of ℓ that oscillates no faster than exp(iℓθ). It can
therefore be interpolated from a few *nodes* in ℓ, about π / θ apart. The transpose of that
interpolation gathers the coefficients of all ℓ onto the nodes, and only these are summed:

    Σ_ℓ a_ℓm Y_ℓm = Σ_ℓ a_ℓm Σ_k K(ℓ − ℓ_k) Y_ℓkm = Σ_k (Σ_ℓ K(ℓ − ℓ_k) a_ℓm) Y_ℓkm

The harmonics of one node follow from a recurrence in m. No library offers that.
"""

import math

import numpy as np

from lensing_core.model.simulation import recurrence
from lensing_core.model.simulation.recurrence import RINGS
from lensing_core.sky.grid import Array

LEAST_OVERSAMPLING = 1.2  # of the nodes, over what the widest ring needs
SHARPNESS = 11.8  # of the window of K, which then interpolates to 3e-6
LEAST_SMOOTH_ELL = 40  # a harmonic begins at ℓ = m, and below this it does so abruptly,
SMOOTH_START = 1e-6  # as it does wherever sin^m θ is more than this
NODES_PER_BLOCK = 16
TINY = 1e-60  # a start from which the recurrence cannot overflow


def negligible_order(turning: Array) -> Array:
    """Return the m by which a harmonic has fallen to 1e-7, if it turns at m = ℓ sin θ."""
    return np.ceil(turning + 6.5 * np.cbrt(turning) + 7)


def _layouts(ell_max: int, radius: float) -> list[tuple[int, int, int]]:
    """Each possible spacing, with the reach of K in ℓ, and the first ℓ that is interpolated."""
    found = []
    for spacing in range(2, min(ell_max, int(math.pi / (LEAST_OVERSAMPLING * radius))) + 1):
        reach = spacing * math.ceil(SHARPNESS / (math.pi - spacing * radius))
        smooth = max(LEAST_SMOOTH_ELL, math.log(SMOOTH_START) / math.log(math.sin(radius)))
        if (first := spacing * math.ceil(smooth / spacing) + reach) <= ell_max:
            found.append((spacing, reach, first))
    return found


class Nodes:
    """The multipoles `ell` that stand for all up to `ell_max`, within `radius` of the pole."""

    def __init__(self, ell_max: int, radius: float) -> None:
        def work(layout: tuple[int, int, int]) -> float:
            """A node costs in proportion to its ℓ."""
            spacing, reach, first = layout
            return first**2 + ((ell_max + reach) ** 2 - (first - reach) ** 2) / spacing

        spacing, reach, first = min([(1, 0, ell_max + 1), *_layouts(ell_max, radius)], key=work)
        self._exact = first  # each ℓ below this is a node of its own
        self._sine = math.sin(min(radius, math.pi / 2))
        self._blocks: list[tuple[slice, slice, Array]] = []
        self.ell = np.arange(first)
        if first <= ell_max:
            self._add_spaced_nodes(ell_max, spacing, reach)

    def _add_spaced_nodes(self, ell_max: int, spacing: int, reach: int) -> None:
        """K is a sinc under Kaiser's window. It is banded, and is kept in dense blocks."""
        first = self._exact
        spaced = np.arange(first - reach + spacing, ell_max + reach, spacing)
        for start in range(0, len(spaced), NODES_PER_BLOCK):
            nodes = spaced[start : start + NODES_PER_BLOCK]
            served = slice(max(first, nodes[0] - reach), min(ell_max, nodes[-1] + reach) + 1)
            offset = (np.arange(served.start, served.stop) - nodes[:, None]) / reach
            window = np.i0(SHARPNESS * np.sqrt(np.maximum(1 - offset**2, 0))) / np.i0(SHARPNESS)
            weights = np.sinc(reach / spacing * offset) * window * (np.abs(offset) < 1)
            columns = slice(first + start, first + start + len(nodes))
            for_pairs = np.kron(weights.T, np.eye(2))  # of a real and an imaginary part
            self._blocks.append((columns, served, for_pairs.astype(np.float32)))
        self.ell = np.concatenate([self.ell, spaced])

    def _orders(self, ell: int) -> slice:
        """Those that reach the widest ring."""
        return slice(int(negligible_order(np.array(ell * self._sine))) + 1)

    def gathered(self, white: Array, amplitude: Array) -> Array:
        """Return `[m, node]` for the coefficients `white` `[m, ℓ]` times an `amplitude` `[ℓ]`.

        They include the harmonics' norm, √((2ℓ + 1) / 4π).
        """
        norm = np.sqrt((2 * np.arange(len(amplitude)) + 1) / (4 * np.pi))
        factor = (amplitude * norm).astype(np.float32)
        out = np.zeros((len(white), len(self.ell)), np.complex64)
        exact = self._orders(self._exact), slice(self._exact)
        np.multiply(white[exact], factor[: self._exact], out=out[exact])
        for columns, served, weights in self._blocks:
            if factor[served].any():
                orders = self._orders(self.ell[columns][-1])
                scaled = weights * factor[served].repeat(2)[:, None]
                product = white[orders, served].view(np.float32) @ scaled
                out[orders, columns] = product.view(np.complex64)
        return out


class Harmonics:
    """The harmonics of this `spin` for some `nodes`, on the rings at `theta`."""

    def __init__(self, nodes: Nodes, theta: Array, spin: int) -> None:
        self._filler = -len(theta) % RINGS  # copies of the first ring, which costs least
        theta = np.pad(theta, (self._filler, 0), "edge").reshape(-1, RINGS)
        is_used = (nodes.ell >= max(spin, 1))[:, None, None]
        ell = np.maximum(nodes.ell, 1)[:, None, None]
        starts = np.where(is_used, np.minimum(negligible_order(ell * np.sin(theta)), ell), -1)
        # The sign that d has where it dies away.
        is_negative = (starts + spin + (theta > np.pi / 2) * (ell - starts)) % 2
        seeds = np.repeat((TINY * (1 - 2 * is_negative))[:, None], 2, axis=1)
        angles = np.stack([1 / np.sin(theta), 1 / np.tan(theta)], axis=1)
        tops = starts.max(axis=2).astype(int)
        rings = recurrence.Rings(ell.ravel(), spin, angles, starts, tops, seeds)
        seeds[is_used.ravel()] *= _norms(rings, is_used.ravel())
        angles, starts, seeds = (table.astype(np.float32) for table in (angles, starts, seeds))
        self._rings = rings._replace(angles=angles, starts=starts, seeds=seeds)

    def sums(self, gradient: Array, curl: Array | None) -> Array:
        """Return `[side, |m|, ring]`: Σ (g + ic) d^ℓ_m,−s(θ) and Σ (g* + ic*) d^ℓ_m,s(θ).

        The sums are over the nodes of the `gradient` g and any `curl` c, `[|m|, node]`.
        """
        rings, count = self._rings, len(gradient)
        orders, curl = max(count, rings.tops.max() + 1), gradient[:0] if curl is None else curl
        sums = np.zeros((2, len(rings.angles), orders, 2 * RINGS), np.float32)
        _descend(rings, recurrence.NODES_TOGETHER, gradient, curl, sums)
        out = np.empty((2, count, len(rings.angles), RINGS), np.complex64)
        out.real, out.imag = np.split(sums[:, :, :count].swapaxes(1, 2), 2, axis=3)
        return out.reshape(2, count, -1)[..., self._filler :]


def _descend(
    rings: recurrence.Rings, nodes: int, gradient: Array, curl: Array, sums: Array
) -> Array:
    """Run the recurrence with room for the states of so many `nodes`, and return those."""
    states = np.empty((nodes, 2, len(rings.angles), 3 * RINGS), sums.dtype)
    table = len(recurrence.TABLE_ROWS), recurrence.ORDERS_TOGETHER
    tables = np.empty((recurrence.NODES_TOGETHER, 2, *table), sums.dtype)
    recurrence.descend(states, rings, gradient, curl, tables, sums)
    return states


def _norms(rings: recurrence.Rings, used: Array) -> Array:
    """The factors of the `used` nodes' seeds that make Σ d² = 1 over all m. d_−m,n is ±d_m,−n."""
    nothing, no_sums = np.zeros((0, 0), np.complex64), np.zeros((2, len(rings.angles), 0, 0))
    states = _descend(rings, len(rings.ell), nothing, nothing, no_sums)[used]
    below, at_zero, squares = np.split(states.swapaxes(0, 1), 3, axis=3)
    # The recurrence at m = 0 gives d at m = 1. The two sides then share three values.
    n, ell = np.array([-rings.spin, rings.spin])[:, None, None, None], rings.ell[used, None, None]
    above = 2 * n * rings.angles[:, 0] / np.sqrt(ell * (ell + 1.0)) * at_zero - below
    shared = below**2 + at_zero**2 + above**2
    ratio = shared[0] / shared[1]
    total = squares[0] + ratio * (squares[1] - at_zero[1] ** 2)
    return np.sqrt(np.stack([1 / total, ratio / total], axis=1))
