"""The part of a preconditioner that knows where the mask is.

Inside a mask a field has its full prior variance, up to 10⁹ times what a Fourier-diagonal
preconditioner assumes. We add that variance back as Σ_j Φ_j D_j(x) Φ_j. The Φ_j are Gaussian blobs
whose widths double and whose powers sum to the prior. D_j(x) is the variance left to a blob at x
by the data under it. Gaussians fall off fast in both x and ℓ, so a blob neither leaks into the
data nor into scales that the prior forbids.
"""

import numpy as np

from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide

INFORMATIVE = 3.0  # signal-to-noise power below which a mask makes little difference
OVERLAP = 0.3  # blobs overlap, so each feels only part of the data under it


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


class Frames:
    """Σ_j Φ_j D_j Φ_j for a scalar field whose modes have prior `variance` and data `precision`.

    With `spin` = 2 the field is E, and the blobs are ∇² of Gaussians, which are local in Q and U.
    """

    def __init__(
        self, grid: Grid, variance: Array, precision: Array, coverage: Array, spin: int = 0
    ) -> None:
        self.grid = grid
        self._blobs: list[Array] = []
        self._footprints: list[Array] = []
        self._powers: list[float] = []
        informative = variance * precision > INFORMATIVE
        if not informative.any():
            return
        scale = grid.ell * grid.pixel
        finest = max(0.6, 1.5 / scale[informative].max()) * (1.6 if spin else 1)
        widths = _widths(grid, finest, coverage)
        fitted = informative & (scale >= min((spin + 0.5) / widths[-1], 0.5 / finest))
        blobs = np.stack([scale**spin * gaussian(grid, width) * (scale > 0) for width in widths])
        powers = _fit_powers(blobs[:, fitted] ** 2, variance[fitted], scale[fitted] ** -2)
        for width, blob, power in zip(widths, blobs, powers, strict=True):
            local = scale**spin * gaussian(grid, width) + 0j
            turns = [np.cos(grid.spin_angle), np.sin(grid.spin_angle)] if spin else [1]
            footprint = sum(to_maps(grid, local * turn) ** 2 for turn in turns)
            strength = OVERLAP * power * (blob**2 * precision).max() * np.sqrt(grid.size)
            self._footprints.append(strength * to_modes(grid, footprint / np.sum(footprint)).real)
            self._blobs.append(np.where(blob > 1e-12, blob, 0).astype(np.float32))  # no denormals
            self._powers.append(power * (0.3 if spin else 1))

    def weights(self, coverage_modes: Array) -> list[Array]:
        """The maps D_j for this coverage."""
        seen = (to_maps(self.grid, footprint * coverage_modes) for footprint in self._footprints)
        pairs = zip(self._powers, seen, strict=True)
        return [divide(power, 1 + np.maximum(s, 0)).astype(np.float32) for power, s in pairs]

    def apply(self, weights: list[Array], modes: Array) -> Array:
        out = np.zeros_like(modes)
        for blob, weight in zip(self._blobs, weights, strict=True):
            amplitudes = to_maps(self.grid, blob * modes)
            amplitudes *= weight
            spread = to_modes(self.grid, amplitudes)
            spread *= blob
            out += spread
        return out
