"""The part of a preconditioner that knows where the mask is.

In masked pixels a field has its full prior variance, up to 10⁹ times what a Fourier-diagonal
preconditioner assumes. We add that variance back as Σ_j Φ_j D_j(x) Φ_j. The Φ_j are Gaussian blobs
whose widths double and whose powers sum to the prior. D_j(x) is the variance left to a blob at x
by the data under it. Gaussians fall off fast in both x and ℓ, so a blob neither leaks into the
data nor into scales that the prior forbids.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensing_core.compute.fft.transform import Transform, mode_numbers
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.sky.padding import fast_length
from lensing_core.solve.tuning import BLOBS, PRECONDITIONING


class Style(NamedTuple):
    """The blobs of one field. The numbers are tuned for the fewest CG steps at 256².

    With `spin` = 2 they are ∇² of Gaussians, which are local in Q and U. `finest` scales the least
    width, and `share` the powers. Blobs overlap, so the data hold the finest with a `firmness`
    other than 1, `growth` times more firmly with each doubling of the width, and from as far as
    they would a blob `reach` times as wide.
    """

    spin: int
    finest: float
    share: float
    firmness: float
    growth: float
    reach: float


STYLES = {
    "T": Style(spin=0, finest=0.87, share=1.0, firmness=0.3, growth=2.7, reach=1.0),
    "polarization": Style(spin=2, finest=1.6, share=0.45, firmness=1.2, growth=0.7, reach=1.15),
    "foreground": Style(spin=2, finest=3.2, share=0.6, firmness=1.2, growth=0.7, reach=1.15),
    "phi": Style(spin=0, finest=1.0, share=0.6, firmness=0.3, growth=1.0, reach=1.0),
}


def gaussian(grid: Grid, width: float) -> Array:
    """The modes of a blob `width` pixels wide. With its aliases, it does not ring in x."""
    aliases = np.arange(-2, 3)[:, None]
    y, x = (
        np.exp(-0.5 * (2 * np.pi * width * (np.fft.fftfreq(n) + aliases)) ** 2).sum(axis=0)
        for n in grid.shape
    )
    return np.outer(y, x[: grid.ell.shape[1]]) / (y[0] * x[0])


def _fit_powers(shapes: Array, target: Array, weight: Array) -> Array:
    """Positive c_j for which Σ c_j shape_j follows the target on a log scale."""
    power = 1 / (shapes / target).max(axis=1)
    for _ in range(BLOBS.fitting_rounds):
        total = np.einsum("j,jm->m", power, shapes) + 1e-6 * target
        share = power[:, None] * shapes * (weight / total)
        power *= np.exp(np.einsum("jm,m->j", share, np.log(target / total)) / share.sum(axis=1))
    return power


class Blob(NamedTuple):
    """One Φ_j: its `modes`, its `width` in pixels, and its `power` where no data hold it.

    `sensitivity` holds the modes of the pattern by which the data around it constrain it.
    """

    modes: Array
    width: float
    power: float
    sensitivity: Array


def blobs_for(grid: Grid, variance: Array, precision: Array, style: Style) -> list[Blob]:
    """Return those of a field whose modes have this prior `variance` and data `precision`."""
    informative = variance * precision > PRECONDITIONING.informative
    if not informative.any():
        return []
    scale, spin = grid.ell * grid.pixel, style.spin
    resolved = BLOBS.widths_per_wavelength / scale[informative].max()
    finest = max(BLOBS.narrowest_pixels, resolved) * style.finest
    widest = BLOBS.widest_share * max(grid.shape)
    if finest > widest:
        return []
    widths = finest * 2.0 ** np.arange(1 + math.ceil(math.log2(widest / finest)))
    fitted = informative & (scale >= min((spin + 0.5) / widths[-1], 0.5 / finest))
    shapes = np.stack([scale**spin * gaussian(grid, width) for width in widths])
    powers = _fit_powers(shapes[:, fitted] ** 2, variance[fitted], scale[fitted] ** -2)
    # The finest blob's aliases would exceed the prior 60-fold in the corners of the ℓ plane.
    excess = divide(powers[0] * shapes[0] ** 2, variance) * (scale > scale[informative].max())
    shapes[0] /= np.sqrt(np.maximum(excess / BLOBS.most_excess, 1))
    turns = [np.cos(grid.spin_angle), np.sin(grid.spin_angle)] if spin else [1]
    blobs = []
    for j, (width, shape, power) in enumerate(zip(widths, shapes, powers, strict=True)):
        local = scale**spin * gaussian(grid, style.reach * width) + 0j
        footprint = sum(to_maps(grid, local * turn) ** 2 for turn in turns)
        strength = style.firmness * style.growth**j * power * (shape**2 * precision).max()
        sensitivity = to_modes(grid, footprint * (strength * grid.size**0.5 / np.sum(footprint)))
        modes = np.where(shape > 1e-12, shape, 0).astype(np.float32)  # no denormals
        blobs.append(Blob(modes, width, style.share * power, sensitivity.real.copy()))
    return blobs


def _lattice_shape(grid: Grid, blob: Blob) -> tuple[int, int]:
    """Wide blobs stand further apart than the pixels, and so cost less."""
    spacing = 2 ** max(0, math.floor(math.log2(blob.width / BLOBS.width_per_spacing)))
    ny, nx = (min(n, fast_length(math.ceil(n / spacing), 2)) for n in grid.shape)
    return ny, nx


class _Lattice:
    """The `blobs` that stand on a lattice of one `shape`. `mixing` picks the field of each."""

    def __init__(
        self, grid: Grid, shape: tuple[int, int], blobs: list[Blob], mixing: Array, threads: int
    ) -> None:
        self._grid, self._blobs, self._fields = grid, blobs, mixing.argmax(axis=1)
        self._pixels = np.ix_(
            *(np.arange(m) * n // m for m, n in zip(shape, grid.shape, strict=True))
        )
        factors = np.array(
            [blob.modes[mode_numbers(shape[0]), : shape[1] // 2 + 1] for blob in blobs]
        )
        self.transform = Transform(
            shape, np.float32, factors=factors, mixing=mixing, threads=threads
        )

    def weights(self, coverage_modes: Sequence[Array]) -> Array:
        """Return D_j: the variance that the data leave to each blob."""
        out = []
        for blob, field in zip(self._blobs, self._fields, strict=True):
            constraint = to_maps(self._grid, blob.sensitivity * coverage_modes[field])
            out.append(blob.power / (1 + np.maximum(constraint[self._pixels], 0)))
        return self.transform.as_weights(np.array(out))

    def add_random(self, weights: Array, rng: np.random.Generator, out: Array) -> None:
        """Add blobs whose amplitudes have the variance `weights`."""
        white = rng.standard_normal((len(self._blobs), *self.transform.shape), np.float32)
        self.transform.add_to_modes(np.sqrt(self.transform.as_maps(weights)) * white, out)


class Frames:
    """Σ_j Φ_j D_j Φ_j for some fields, given the `blobs` of each. Modes are `[field, y, x]`."""

    def __init__(self, grid: Grid, blobs: Sequence[list[Blob]], threads: int = 1) -> None:
        self._shape = len(blobs), *grid.ell.shape
        by_shape = defaultdict(list)
        for field, of_the_field in enumerate(blobs):
            for blob in of_the_field:
                by_shape[_lattice_shape(grid, blob)].append((field, blob))
        self._lattices = []
        for shape, pairs in by_shape.items():
            mixing = np.eye(len(blobs))[[field for field, _ in pairs]]
            self._lattices.append(
                _Lattice(grid, shape, [blob for _, blob in pairs], mixing, threads)
            )

    def weights(self, coverage_modes: Sequence[Array]) -> list[Array]:
        """Return the maps D_j, given the modes of each field's coverage."""
        return [lattice.weights(coverage_modes) for lattice in self._lattices]

    def apply(self, weights: list[Array], modes: Array, out: Array | None = None) -> Array:
        """Return the product with these `modes`, added to any `out`."""
        out = np.zeros(self._shape, modes.dtype) if out is None else out
        sums = out.astype(np.complex64, copy=False)  # a preconditioner needs no more
        for lattice, weight in zip(self._lattices, weights, strict=True):
            lattice.transform.add_weighted(modes, weight, lattice.transform, sums)
        return sums.astype(out.dtype, copy=False)

    def draw(self, weights: list[Array], rng: np.random.Generator) -> Array:
        """Return random modes whose covariance is `apply`."""
        out = np.zeros(self._shape, np.complex64)
        for lattice, weight in zip(self._lattices, weights, strict=True):
            lattice.add_random(weight, rng, out)
        return out


class PhiFrames:
    """The same for φ alone, whose blobs stay where they are. Modes are `[y, x]`.

    φ has this `variance` on a `grid`. The data add this `precision` where their `coverage` is 1.
    """

    def __init__(self, grid: Grid, variance: Array, precision: Array, coverage: Array) -> None:
        self._frames = Frames(grid, [blobs_for(grid, variance, precision, STYLES["phi"])])
        self._weights = self._frames.weights([to_modes(grid, coverage)])

    def apply(self, modes: Array) -> Array:
        return self._frames.apply(self._weights, modes[None])[0]

    def draw(self, rng: np.random.Generator) -> Array:
        return self._frames.draw(self._weights, rng)[0]
