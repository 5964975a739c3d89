"""The prior variance that the data miss in masked pixels, as Gaussian blobs that follow φ."""

import numpy as np

from lensing_core.lensing.kernels.splines import spread_linearly
from lensing_core.model.flat.information import coverage_of
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky import blocks
from lensing_core.sky.fourier import to_modes
from lensing_core.sky.grid import Array, Grid
from lensing_core.solve.field.frames import STYLES, Frames, blobs_for
from lensing_core.solve.tuning import PRECONDITIONING


def delensed(grid: Grid, coverage: Array, shift: Array) -> Array:
    """Move each pixel's weight by `shift` (x, y; pixels), to where its light came from."""
    out = np.zeros(grid.shape)
    spread_linearly(np.array(coverage, float), np.array(shift, float), out)
    return out


def _coverages(setup: FlatSetup, covariance: Array) -> list[Array]:
    """That of the CMB, and then that of each foreground."""
    variance, firsts = blocks.diagonal_of(covariance), range(len(setup.fields), len(covariance), 2)
    pairs = (slice(first, first + 2) for first in firsts)
    others = (coverage_of(setup.channels, setup.mixings, variance[maps], maps) for maps in pairs)
    return [setup.coverage, *others]


class Holes:
    """`Frames` for each component of a sky with this `covariance`.

    The blobs are round, so the `precision` of the data must be the same all round. Their modes are
    multiplied by the `scales` `[component, y, x]`.
    """

    def __init__(
        self, setup: FlatSetup, covariance: Array, precision: Array, scales: Array, threads: int
    ) -> None:
        self._grid = setup.grid
        self._coverages = _coverages(setup, covariance)
        names = ["T" if name == "T" else "polarization" for name in setup.fields]
        names += ["foreground"] * (len(covariance) - len(names))
        # The place in `_coverages` of each component.
        self._places = [max(0, (i - len(setup.fields)) // 2 + 1) for i in range(len(names))]
        blobs = [
            blobs_for(setup.grid, covariance[i, i], precision[i, i], STYLES[name])
            for i, name in enumerate(names)
        ]
        blobs = [
            [blob._replace(modes=(scale * blob.modes).astype(np.float32)) for blob in row]
            for row, scale in zip(blobs, scales, strict=True)
        ]
        self._frames = Frames(setup.grid, blobs, threads)
        self._sees_offset = "T" in setup.fields and any(
            channel.noise.sees_offset for channel in setup.channels
        )
        self.forget()

    def forget(self) -> None:
        """Drop all that depends on φ."""
        self._shift: Array | None = None
        self._weights: list[Array] = []
        self._offset: Array | None = None

    @property
    def shift(self) -> Array | None:
        """That which the blobs have last followed."""
        return self._shift

    def follow(self, shift: Array) -> None:
        """Put the blobs where the unlensed sky sees the mask, `shift` pixels away, if not near."""
        moved = np.inf if self._shift is None else np.abs(shift - self._shift).max()
        if moved <= PRECONDITIONING.rebuild_pixels:
            return
        cmb, *foregrounds = self._coverages
        modes = to_modes(self._grid, np.array([delensed(self._grid, cmb, shift), *foregrounds]))
        self._shift = shift.copy()
        self._weights = self._frames.weights([modes[place] for place in self._places])
        if self._sees_offset:
            self._offset = self._mean_pattern()

    def _placed(self) -> list[Array]:
        if self._shift is None:
            self.follow(np.zeros((2, *self._grid.shape)))
        return self._weights

    def _mean_pattern(self) -> Array | None:
        """The most probable sum of T's blobs that has a unit mean.

        T has no mean. To drop that of the blobs would shift the whole map, which the data see:
        one eigenvalue in the tens of thousands. Subtracting this pattern keeps it in the holes.
        """
        mean = np.zeros((len(self._places), *self._grid.ell.shape), np.complex64)
        mean[0, 0, 0] = 1
        pattern = self._frames.apply(self._weights, mean)[0]
        return pattern / pattern[0, 0].real if pattern[0, 0].real > 0 else None

    def apply(self, fields: Array, out: Array | None = None) -> Array:
        """Return the modes of the `fields` times the blobs' covariance, added to any `out`."""
        return self.without_mean(self._frames.apply(self._placed(), fields, out))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return random modes of that covariance."""
        return self.without_mean(self._frames.draw(self._placed(), rng))

    def without_mean(self, fields: Array) -> Array:
        """Cancel T's mean in these modes, in place, by a pattern that the data hardly see."""
        if self._offset is not None:
            fields[0] -= fields[0, 0, 0].real * self._offset
        return fields
