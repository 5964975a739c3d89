"""The part of a preconditioner that knows where the mask is.

Inside a mask a field has its full prior variance, up to 10⁹ times what a Fourier-diagonal
preconditioner assumes. We add that variance back as Σ_j Φ_j D_j(x) Φ_j. The Φ_j are Gaussian blobs
whose widths double and whose powers sum to the prior. D_j(x) is the variance left to a blob at x
by the data under it. Gaussians fall off fast in both x and ℓ, so a blob neither leaks into the
data nor into scales that the prior forbids.
"""

import math
from typing import NamedTuple

import numpy as np

from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide

INFORMATIVE = 3.0  # signal-to-noise power below which a mask makes little difference
WIDTH_PER_SPACING = 1.9  # the lattice's Nyquist frequency then has 2e-8 of a blob
OVERLAP = 0.3  # blobs overlap, so each feels only part of the data under it
MOST_EXCESS = 2.0


class Style(NamedTuple):
    """The blobs of one field. The numbers are tuned for the fewest CG steps at 256².

    With `spin` = 2 they are ∇² of Gaussians, which are local in Q and U. `finest` scales the least
    width, and `share` the powers. With each doubling of the width, a blob feels the data `growth`
    times more, since more of its neighbours push the same way.
    """

    spin: int
    finest: float
    share: float
    growth: float = 1.0


STYLES = {
    "T": Style(0, 0.87, 1.0, 2.7),
    "E": Style(2, 1.6, 0.3),
    "B": Style(2, 1.6, 0.6),
    "phi": Style(0, 1.0, 0.6),
}


def gaussian(grid: Grid, width: float) -> Array:
    """The modes of a blob `width` pixels wide. With its aliases, it does not ring in x."""
    aliases = np.arange(-2, 3)[:, None]
    y, x = (
        np.exp(-0.5 * (2 * np.pi * width * (np.fft.fftfreq(n) + aliases)) ** 2).sum(axis=0)
        for n in grid.shape
    )
    return np.outer(y, x[: grid.ell.shape[1]]) / (y[0] * x[0])


def _widths(grid: Grid, finest: float, coverage: Array) -> list[float]:
    """Blob widths, up to one that no longer fits into the largest hole."""
    modes, widths = to_modes(grid, coverage), [finest]
    while 8 * widths[-1] < max(grid.shape):
        if to_maps(grid, gaussian(grid, 2 * widths[-1]) * modes).min() > 0.3:
            break
        widths.append(2 * widths[-1])
    return widths


def _fit_powers(shapes: Array, target: Array, weight: Array) -> Array:
    """Positive c_j for which Σ c_j shape_j follows the target on a log scale."""
    power = 1 / (shapes / target).max(axis=1)
    for _ in range(10):
        total = np.einsum("j,jm->m", power, shapes) + 1e-6 * target
        share = power[:, None] * shapes * (weight / total)
        power *= np.exp(np.einsum("jm,m->j", share, np.log(target / total)) / share.sum(axis=1))
    return power


class _Lattice:
    """Blobs of one width. Wide ones stand further apart than the pixels, and so cost less.

    `feeling` holds the modes of the footprint with which a blob feels the coverage.
    """

    def __init__(self, grid: Grid, blob: Array, width: float, power: float, feeling: Array) -> None:
        spacing = 2 ** max(0, math.floor(math.log2(width / WIDTH_PER_SPACING)))
        ny, nx = (min(n, 2 * math.ceil(n / spacing / 2)) for n in grid.shape)
        self.grid, self._power = Grid((ny, nx), grid.pixel_arcmin), power
        rows = np.rint(np.fft.fftfreq(ny) * ny).astype(int) if spacing > 1 else slice(None)
        self._modes, self._feeling = (rows, slice(nx // 2 + 1)), feeling.copy()
        self._pixels = np.ix_(
            *(np.arange(m) * n // m for m, n in zip((ny, nx), grid.shape, strict=True))
        )
        self.blob = np.where(blob > 1e-12, blob, 0)[self._modes].astype(np.float32)  # no denormals

    def weight(self, grid: Grid, coverage_modes: Array) -> Array:
        seen = to_maps(grid, self._feeling * coverage_modes)[self._pixels]
        return (self._power / (1 + np.maximum(seen, 0))).astype(np.float32)

    def add(self, weight: Array, modes: Array, out: Array) -> None:
        amplitudes = to_maps(self.grid, self.blob * modes[self._modes])
        amplitudes *= weight
        spread = to_modes(self.grid, amplitudes)
        spread *= self.blob
        out[self._modes] += spread


class Frames:
    """Σ_j Φ_j D_j Φ_j for a field whose modes have prior `variance` and data `precision`."""

    def __init__(
        self, grid: Grid, variance: Array, precision: Array, coverage: Array, style: Style
    ) -> None:
        self.grid = grid
        self._lattices: list[_Lattice] = []
        informative = variance * precision > INFORMATIVE
        if not informative.any():
            return
        scale, spin = grid.ell * grid.pixel, style.spin
        finest = max(0.6, 1.5 / scale[informative].max()) * style.finest
        widths = _widths(grid, finest, coverage)
        fitted = informative & (scale >= min((spin + 0.5) / widths[-1], 0.5 / finest))
        blobs = np.stack([scale**spin * gaussian(grid, width) for width in widths])
        powers = _fit_powers(blobs[:, fitted] ** 2, variance[fitted], scale[fitted] ** -2)
        # The finest blob's aliases would exceed the prior 60-fold in the corners of the ℓ plane.
        excess = divide(powers[0] * blobs[0] ** 2, variance) * (scale > scale[informative].max())
        blobs[0] /= np.sqrt(np.maximum(excess / MOST_EXCESS, 1))
        turns = [np.cos(grid.spin_angle), np.sin(grid.spin_angle)] if spin else [1]
        for j, (width, blob, power) in enumerate(zip(widths, blobs, powers, strict=True)):
            local = scale**spin * gaussian(grid, width) + 0j
            footprint = sum(to_maps(grid, local * turn) ** 2 for turn in turns)
            strength = OVERLAP * style.growth**j * power * (blob**2 * precision).max()
            feeling = to_modes(grid, footprint * (strength * grid.size**0.5 / np.sum(footprint)))
            self._lattices.append(_Lattice(grid, blob, width, style.share * power, feeling.real))

    def weights(self, coverage_modes: Array) -> list[Array]:
        """The maps D_j for this coverage."""
        return [lattice.weight(self.grid, coverage_modes) for lattice in self._lattices]

    def apply(self, weights: list[Array], modes: Array) -> Array:
        out = np.zeros_like(modes)
        for lattice, weight in zip(self._lattices, weights, strict=True):
            lattice.add(weight, modes, out)
        return out
