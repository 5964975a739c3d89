"""Spherical harmonics on rings near the pole, at a small part of the usual cost.

Within θ of the pole, a harmonic is a function of ℓ that oscillates no faster than exp(iℓθ). It can
therefore be interpolated from a few *nodes* in ℓ, about π / θ apart. The transpose of that
interpolation gathers the coefficients of all ℓ onto the nodes, and only these are summed:

    Σ_ℓ a_ℓm Y_ℓm = Σ_ℓ a_ℓm Σ_k K(ℓ − ℓ_k) Y_ℓkm = Σ_k (Σ_ℓ K(ℓ − ℓ_k) a_ℓm) Y_ℓkm

The harmonics of one node follow from a recurrence in m. No library offers that.
"""

import math

import numpy as np

from lensing_core.compute.compiled import Kernel
from lensing_core.sky.grid import Array

OVERSAMPLING = 1.6  # of the nodes, over what the widest ring needs
REACH = 10  # nodes on each side of an ℓ. With the above, that interpolates to 3e-6.
LEAST_SMOOTH_ELL = 40  # a harmonic begins at ℓ = m, and below this it does so abruptly
NODES_PER_BLOCK = 16
RINGS = 64  # side by side in the recurrence
# Where its quantities begin in one array. Fixed places let the compiler use vector instructions.
BY_SINE, COTANGENT, START, SEED, HERE, HIGHER, SQUARES = range(0, 7 * RINGS, RINGS)
TINY = 1e-60  # a start from which the recurrence cannot overflow


class Nodes:
    """The multipoles `ell` that stand for all up to `ell_max`, within `radius` of the pole."""

    def __init__(self, ell_max: int, radius: float) -> None:
        spacing = int(math.pi / (OVERSAMPLING * radius))
        first = spacing * (math.ceil(LEAST_SMOOTH_ELL / max(spacing, 1)) + REACH)
        if spacing < 2 or first + REACH * spacing > ell_max:
            spacing, first = 1, ell_max + 1
        self._exact = first  # each ℓ below this is a node of its own
        self._blocks: list[tuple[slice, slice, Array]] = []
        self.ell = np.arange(first)
        if first <= ell_max:
            self._add_spaced_nodes(ell_max, spacing)

    def _add_spaced_nodes(self, ell_max: int, spacing: int) -> None:
        """K is a sinc under Kaiser's window. It is banded, and is kept in dense blocks."""
        reach, first = REACH * spacing, self._exact
        spaced = np.arange(first - reach + spacing, ell_max + reach, spacing)
        sharpness = math.pi * REACH * (1 - 1 / OVERSAMPLING)
        for start in range(0, len(spaced), NODES_PER_BLOCK):
            own = spaced[start : start + NODES_PER_BLOCK]
            served = slice(max(first, own[0] - reach), min(ell_max, own[-1] + reach) + 1)
            offset = (np.arange(served.start, served.stop) - own[:, None]) / reach
            window = np.i0(sharpness * np.sqrt(np.maximum(1 - offset**2, 0))) / np.i0(sharpness)
            weights = np.sinc(REACH * offset) * window * (np.abs(offset) < 1)
            rows = slice(first + start, first + start + len(own))
            for_pairs = np.kron(weights.T, np.eye(2))  # of a real and an imaginary part
            self._blocks.append((rows, served, for_pairs.astype(np.float32)))
        self.ell = np.concatenate([self.ell, spaced])

    def gathered(self, white: Array, amplitude: Array) -> Array:
        """Return `[node, m]` for the coefficients `white` `[m, ℓ]` times an `amplitude` `[ℓ]`.

        They include the harmonics' norm, √((2ℓ + 1) / 4π).
        """
        factor = amplitude * np.sqrt((2 * np.arange(len(amplitude)) + 1) / (4 * np.pi))
        out = np.empty((len(self.ell), len(white)), np.complex64)
        out[: self._exact] = (white[:, : self._exact] * factor[: self._exact]).T
        for rows, served, weights in self._blocks:
            scaled = weights * factor[served].repeat(2)[:, None].astype(np.float32)
            out[rows] = (white[:, served].view(np.float32) @ scaled).view(np.complex64).T
        return out


def _dying_order(turning: Array) -> Array:
    """The m by which a harmonic has fallen to 1e-7, if it turns at m = ℓ sin θ."""
    return np.ceil(turning + 6.5 * np.cbrt(turning) + 7)


@Kernel
def _descend(states: Array, ell: Array, n: int, tops: Array, terms: Array, out: Array) -> None:
    """Add `terms[node, m]` × d^ℓ_mn(θ) to `out[m]`: the rings' real parts, then the imaginary ones.

    The recurrence is stable from the top m down. In `states[node]`, each ring has 1 / sin θ, cot θ,
    the m at which it starts and d there. It leaves d at m = −1 and at m = 0, and Σ d².
    """
    real = states.dtype.type
    for node in range(len(ell)):
        state, own = states[node], ell[node]
        for m in range(tops[node], -1, -1):
            inverse = 1 / math.sqrt((own + m) * (own - m + 1.0))
            above = real(math.sqrt((own - m) * (own + m + 1.0)) * inverse)
            by_n, by_m, order = real(2 * n * inverse), real(2 * m * inverse), real(m)
            x, y, sums = real(terms[node, m].real), real(terms[node, m].imag), out[m]
            for i in range(RINGS):
                value = state[HERE + i] + state[SEED + i] * real(state[START + i] == order)
                slope = by_n * state[BY_SINE + i] - by_m * state[COTANGENT + i]
                state[HERE + i] = slope * value - above * state[HIGHER + i]
                state[HIGHER + i] = value
                state[SQUARES + i] += value * value
                sums[i] += x * value
                sums[RINGS + i] += y * value


class _Rings:
    """`RINGS` rings, and where the recurrence starts on them for each node of `ell`."""

    def __init__(self, ell: Array, theta: Array, spin: int) -> None:
        self._ell, self._spin = ell, spin
        starts = np.minimum(_dying_order(np.outer(ell, np.sin(theta))), ell[:, None])
        self._tops = starts.max(axis=1).astype(int)
        states = np.zeros((2, len(ell), 7, RINGS))
        states[:, :, 0], states[:, :, 1], states[:, :, 2] = (
            1 / np.sin(theta),
            1 / np.tan(theta),
            starts,
        )
        states[:, :, 3] = TINY * (-1.0) ** (starts + spin)  # the sign that d has where it dies away
        states[:, :, 3] *= np.where(theta > np.pi / 2, (-1.0) ** (ell[:, None] - starts), 1)
        states[:, :, 3] *= self._norms(states.copy())
        self._states = states.astype(np.float32)

    def _run(self, states: Array, terms: Array) -> Array:
        out = np.zeros((2, terms.shape[2], 2 * RINGS), states.dtype)
        for side, n in enumerate((-self._spin, self._spin)):
            flat = states[side].reshape(len(self._ell), -1)
            _descend(flat, self._ell, n, self._tops, terms[side], out[side])
        return out

    def _norms(self, states: Array) -> Array:
        """The factors `[side, node, ring]` that make Σ d² = 1 over all m. d_−m,n is ±d_m,−n."""
        self._run(states, np.zeros((2, len(self._ell), self._tops.max() + 1), np.complex64))
        by_sine, *_, below, at_zero, squares = np.moveaxis(states, 2, 0)
        # The recurrence at m = 0 gives d at m = 1. The two sides then share three values.
        n = np.array([-self._spin, self._spin])[:, None, None]
        above = 2 * n * by_sine / np.sqrt(self._ell * (self._ell + 1.0))[:, None] * at_zero - below
        shared = below**2 + at_zero**2 + above**2
        ratio = shared[0] / shared[1]
        total = squares[0] + ratio * (squares[1] - at_zero[1] ** 2)
        return np.sqrt([1 / total, ratio / total])

    def sums(self, terms: Array) -> Array:
        out = self._run(self._states.copy(), terms)
        return out[..., :RINGS] + 1j * out[..., RINGS:]


class Harmonics:
    """The harmonics of this `spin` for some `nodes`, on the rings at `theta`."""

    def __init__(self, nodes: Nodes, theta: Array, spin: int) -> None:
        self._used = nodes.ell >= max(spin, 1)
        self._filler = -len(theta) % RINGS  # copies of the first ring, which costs least
        groups = np.pad(theta, (self._filler, 0), "edge").reshape(-1, RINGS)
        self._groups = [_Rings(nodes.ell[self._used], own, spin) for own in groups]
        self._orders = (
            int(min(_dying_order(nodes.ell.max() * np.sin(theta).max()), nodes.ell.max())) + 1
        )

    def sums(self, plus: Array, minus: Array) -> Array:
        """Return `[side, |m|, ring]`: Σ plus d^ℓ_m,−s(θ) and Σ minus d^ℓ_m,s(θ), over the nodes.

        `plus` and `minus` are `[node, |m|]`, and s is the spin.
        """
        count = plus.shape[1]
        padded = np.zeros((2, np.count_nonzero(self._used), max(count, self._orders)), np.complex64)
        padded[:, :, :count] = plus[self._used], minus[self._used]
        sums = np.concatenate([group.sums(padded)[:, :count] for group in self._groups], axis=2)
        return sums[..., self._filler :]
