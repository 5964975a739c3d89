"""The part of a preconditioner that knows where the mask is.

In masked pixels a field has its full prior variance, up to 10⁹ times what a Fourier-diagonal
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
from lensing_core.solve.tuning import BLOBS, PRECONDITIONING


class Style(NamedTuple):
    """The blobs of one field. The numbers are tuned for the fewest CG steps at 256².

    With `spin` = 2 they are ∇² of Gaussians, which are local in Q and U. `finest` scales the least
    width, and `share` the powers. With each doubling of the width, the data hold a blob `growth`
    times more firmly, since more of its neighbours push the same way.
    """

    spin: int
    finest: float
    share: float
    growth: float = 1.0


STYLES = {
    "T": Style(spin=0, finest=0.87, share=1.0, growth=2.7),
    "E": Style(spin=2, finest=1.6, share=0.3),
    "B": Style(spin=2, finest=1.6, share=0.6),
    "phi": Style(spin=0, finest=1.0, share=0.6),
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
    while widths[-1] < BLOBS.widest_share * max(grid.shape):
        if to_maps(grid, gaussian(grid, 2 * widths[-1]) * modes).min() > BLOBS.swamped_coverage:
            break
        widths.append(2 * widths[-1])
    return widths


def _fit_powers(shapes: Array, target: Array, weight: Array) -> Array:
    """Positive c_j for which Σ c_j shape_j follows the target on a log scale."""
    power = 1 / (shapes / target).max(axis=1)
    for _ in range(BLOBS.fitting_rounds):
        total = np.einsum("j,jm->m", power, shapes) + 1e-6 * target
        share = power[:, None] * shapes * (weight / total)
        power *= np.exp(np.einsum("jm,m->j", share, np.log(target / total)) / share.sum(axis=1))
    return power


class _Lattice:
    """Blobs of one width. Wide ones stand further apart than the pixels, and so cost less.

    `sensitivity` holds the modes of the pattern by which the data around a blob constrain it.
    """

    def __init__(
        self, grid: Grid, blob: Array, width: float, power: float, sensitivity: Array
    ) -> None:
        spacing = 2 ** max(0, math.floor(math.log2(width / BLOBS.width_per_spacing)))
        ny, nx = (min(n, 2 * math.ceil(n / spacing / 2)) for n in grid.shape)
        self.grid, self._power = Grid((ny, nx), grid.pixel_arcmin), power
        rows = np.rint(np.fft.fftfreq(ny) * ny).astype(int) if spacing > 1 else slice(None)
        self._modes, self._sensitivity = (rows, slice(nx // 2 + 1)), sensitivity.copy()
        self._pixels = np.ix_(
            *(np.arange(m) * n // m for m, n in zip((ny, nx), grid.shape, strict=True))
        )
        self.blob = np.where(blob > 1e-12, blob, 0)[self._modes].astype(np.float32)  # no denormals

    def weight(self, grid: Grid, coverage_modes: Array) -> Array:
        """Return D_j: the variance that the data leave to each blob."""
        constraint = to_maps(grid, self._sensitivity * coverage_modes)[self._pixels]
        return (self._power / (1 + np.maximum(constraint, 0))).astype(np.float32)

    def add(self, weight: Array, modes: Array, out: Array) -> None:
        """Add Φ_j D_j Φ_j applied to `modes` to `out`."""
        amplitudes = to_maps(self.grid, self.blob * modes[self._modes])
        amplitudes *= weight
        self.spread(amplitudes, out)

    def spread(self, amplitudes: Array, out: Array) -> None:
        """Add blobs of these amplitudes to `out`."""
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
        informative = variance * precision > PRECONDITIONING.informative
        if not informative.any():
            return
        scale, spin = grid.ell * grid.pixel, style.spin
        finest = (
            max(BLOBS.narrowest_pixels, BLOBS.widths_per_wavelength / scale[informative].max())
            * style.finest
        )
        widths = _widths(grid, finest, coverage)
        fitted = informative & (scale >= min((spin + 0.5) / widths[-1], 0.5 / finest))
        blobs = np.stack([scale**spin * gaussian(grid, width) for width in widths])
        powers = _fit_powers(blobs[:, fitted] ** 2, variance[fitted], scale[fitted] ** -2)
        # The finest blob's aliases would exceed the prior 60-fold in the corners of the ℓ plane.
        excess = divide(powers[0] * blobs[0] ** 2, variance) * (scale > scale[informative].max())
        blobs[0] /= np.sqrt(np.maximum(excess / BLOBS.most_excess, 1))
        turns = [np.cos(grid.spin_angle), np.sin(grid.spin_angle)] if spin else [1]
        for j, (width, blob, power) in enumerate(zip(widths, blobs, powers, strict=True)):
            local = scale**spin * gaussian(grid, width) + 0j
            footprint = sum(to_maps(grid, local * turn) ** 2 for turn in turns)
            strength = BLOBS.overlap * style.growth**j * power * (blob**2 * precision).max()
            sensitivity = to_modes(
                grid, footprint * (strength * grid.size**0.5 / np.sum(footprint))
            )
            self._lattices.append(
                _Lattice(grid, blob, width, style.share * power, sensitivity.real)
            )

    def weights(self, coverage_modes: Array) -> list[Array]:
        """The maps D_j for this coverage."""
        return [lattice.weight(self.grid, coverage_modes) for lattice in self._lattices]

    def apply(self, weights: list[Array], modes: Array) -> Array:
        out = np.zeros_like(modes)
        for lattice, weight in zip(self._lattices, weights, strict=True):
            lattice.add(weight, modes, out)
        return out

    def draw(self, weights: list[Array], rng: np.random.Generator) -> Array:
        """Return random modes whose covariance is `apply`."""
        out = np.zeros(self.grid.ell.shape, np.complex64)
        for lattice, weight in zip(self._lattices, weights, strict=True):
            lattice.spread(np.sqrt(weight) * rng.standard_normal(weight.shape, np.float32), out)
        return out
