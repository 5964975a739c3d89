"""The harmonic modes of the sphere, which stand where a flat patch has its Fourier modes.

Modes are `[component, 1, mode]`, in healpy's order. Those with m > 0 also stand for −m, and are
stored times √2. So the real and imaginary parts are plain coordinates, as a map's pixels are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.compute.compiled import Kernel
from lensing_core.sky.fourier import complex_type
from lensing_core.sky.grid import ARCMIN, Array, Grid


@Kernel
def _mix(modes: Array, entries: Array, places: Array, starts: Array, out: Array) -> None:
    """Each row of `places` has the i and j of one of the `entries`. All is in real numbers."""
    end = entries.shape[1]
    for m in range(len(starts)):
        first, last = 2 * (starts[m] + m), 2 * starts[m] + end
        for i in range(len(out)):
            target = out[i, first:last]
            for at in range(len(target)):
                target[at] = 0
        for entry in range(len(places)):
            target, source = out[places[entry, 0], first:last], modes[places[entry, 1], first:last]
            factors = entries[entry, 2 * m :]
            for at in range(len(target)):
                target[at] += factors[at] * source[at]


@Kernel
def _add_products(first: Array, second: Array, starts: Array, out: Array) -> None:
    end = out.shape[2]
    for m in range(len(starts)):
        low, high = 2 * (starts[m] + m), 2 * starts[m] + end
        for i in range(len(first)):
            for j in range(len(second)):
                a, b, total = first[i, low:high], second[j, low:high], out[i, j, 2 * m :]
                for at in range(len(total)):
                    total[at] += np.float64(a[at]) * b[at]


def _as_reals(modes: Array) -> Array:
    return np.ascontiguousarray(modes).reshape(len(modes), -1).view(modes.real.dtype)


class EllAxis(Grid):
    """One mode for each ℓ up to `ell_max`, so that what is written for a `Grid` gives tables in ℓ.

    Its pixel is one radian, which makes the variance of a mode its C_ℓ.
    """

    def __init__(self, ell_max: int) -> None:
        super().__init__((1, 2 * ell_max), 1 / ARCMIN)

    @cached_property
    def ell(self) -> Array:
        return np.arange(self.shape[1] // 2 + 1.0)[None]

    @cached_property
    def ell_x(self) -> Array:
        """The modes run along the diagonal, where a pixel's window is about its mean."""
        return self.ell / 2**0.5

    @cached_property
    def ell_y(self) -> Array:
        return self.ell_x


@dataclass(frozen=True)
class Multipoles:
    """The modes with ℓ ≤ `ell_max` and m ≤ `m_max`. A footprint near a pole needs few m."""

    ell_max: int
    m_max: int

    @cached_property
    def axis(self) -> EllAxis:
        return EllAxis(self.ell_max)

    @cached_property
    def starts(self) -> Array:
        """For each m, the place of its mode ℓ is this plus ℓ."""
        m = np.arange(self.m_max + 1)
        return m * (2 * self.ell_max + 1 - m) // 2

    @cached_property
    def ell(self) -> Array:
        """ℓ of each mode."""
        orders = range(self.m_max + 1)
        return np.concatenate([np.arange(m, self.ell_max + 1, dtype=np.int32) for m in orders])

    def rescaled(self, modes: Array) -> Array:
        """Divide the `modes` with m > 0 by √2, in place: from ours to the usual a_ℓm."""
        modes[..., self.ell_max + 1 :] *= 0.5**0.5
        return modes

    def white(self, rng: np.random.Generator, components: int) -> Array:
        """Return modes of so many `components` with C_ℓ = 1, from `rng`."""
        numbers = rng.standard_normal((components, 1, len(self.ell), 2), np.float32)
        numbers[:, :, : self.ell_max + 1, 1] = 0
        return numbers.view(np.complex64)[..., 0]

    def on_modes(self, table: Array) -> Array:
        """Return the entries of a `table` `[..., ℓ]` for each mode."""
        return table[..., self.ell]

    def mixer(self, table: Array, dtype: np.dtype) -> Callable[[Array], Array]:
        """Return what applies a `table` `[i, j, 1, ℓ]` to modes `[j, 1, mode]`, in `dtype`."""
        used = table.any(axis=(2, 3))
        entries = np.ascontiguousarray(table[used][:, 0].repeat(2, axis=1), dtype)
        places = np.ascontiguousarray(np.argwhere(used))

        def mixed(modes: Array) -> Array:
            if modes.shape != (table.shape[1], 1, len(self.ell)):
                raise ValueError(f"Modes {modes.shape} do not fit a table {table.shape}.")
            out = np.empty((len(table), *modes.shape[1:]), complex_type(dtype))
            given = _as_reals(modes.astype(out.dtype, copy=False))
            _mix(given, entries, places, self.starts, _as_reals(out))
            return out

        return mixed

    def summed_products(self, first: Array, second: Array) -> Array:
        """Return Σ_m Re a_ℓm b*_ℓm as `[i, j, ℓ]`, of the modes of a `first` and a `second`."""
        out = np.zeros((len(first), len(second), 2 * (self.ell_max + 1)))
        _add_products(_as_reals(first), _as_reals(second.astype(first.dtype)), self.starts, out)
        return out[..., ::2] + out[..., 1::2]

    def power(self, modes: Array) -> Array:
        """Return Σ_m |a_ℓm|² as `[component, ℓ]`, of some `modes`."""
        return np.einsum("iix->ix", self.summed_products(modes, modes))

    def taken_from(self, other: "Multipoles", modes: Array) -> Array:
        """Return the `modes` of some `other` multipoles as ours, cut off or filled with zeros."""
        out = np.zeros((*modes.shape[:-1], len(self.ell)), modes.dtype)
        end = min(self.ell_max, other.ell_max) + 1
        for m, (ours, theirs) in enumerate(zip(self.starts, other.starts, strict=False)):
            out[..., ours + m : ours + end] = modes[..., theirs + m : theirs + end]
        return out


def dot(first: Array, second: Array) -> float:
    """Return the inner product of the modes `first` and `second`, summed in float64."""
    rows = (modes.reshape(-1, modes.shape[-1]).view(modes.real.dtype) for modes in (first, second))
    return sum(float(a @ b) for a, b in zip(*rows, strict=True))
