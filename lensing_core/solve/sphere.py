"""The Wiener filter on the sphere, for many datasets at once.

A dataset is the stack `[row, 1, mode]` of its channels' weighted modes, and a batch has one more
axis in front. What is wanted is the *gradient* Y† R† C⁻¹ d, where C holds the sky and the noise.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.compute.memory import reusing_arrays_of
from lensing_core.model.instrument import pixelwise
from lensing_core.model.operators import Operator
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.model.sphere.weighing import Weighing
from lensing_core.sky import blocks
from lensing_core.sky.fourier import complex_type
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import dot
from lensing_core.solve.cg import Preconditioner, Solution, conjugate_gradient
from lensing_core.solve.low_rank import inverse_of_one_plus

TOLERANCE = 0.04  # in χ² for each mode of B that the data hold: r is then 0.04σ to 0.07σ off
TIGHT = 0.01  # the same for a map that is nearly all edge, and for a dataset without the sky's E
FEW_MODES = 2500  # below so many, the tolerance goes over to that
PATIENCE = 5
MOST_BYTES_OF_AN_INVERSE = 5e8


@dataclass(frozen=True, eq=False)
class Solved:
    """For a batch: the `sky` that the channels see, the `gradient`, and how each solve went.

    `residual` is the weighted modes of the data less that sky. It tends to the gradient as a solve
    goes on, but far more slowly.
    """

    sky: Array
    residual: Array
    gradient: Array
    converged: list[bool]
    steps: list[int]


class Spreading(Operator):
    """From the stack of a `setup` to the channels' rows, in `dtype` and on so many `threads`.

    The remainder gets its map of amplitude, and goes through each channel's beam.
    """

    def __init__(self, setup: SphereSetup, dtype: np.dtype, threads: int) -> None:
        multipoles, remainder = setup.multipoles, setup.remainder
        self.beams = multipoles.on_modes(setup.response_to_b).astype(dtype)
        self._modulation = remainder.modulation(multipoles, threads) if remainder else None

    def apply(self, values: Array) -> Array:
        if not self._modulation:
            return values
        return values[:, :-1] + self.beams * self._modulation.apply(values[:, -1:])

    def of_b(self, values: Array) -> Array:
        """Return the transpose of the beams alone: `[batch, 1, 1, mode]` for the CMB's B."""
        return np.sum(self.beams * values, axis=1, keepdims=True)

    def adjoint(self, values: Array) -> Array:
        if not self._modulation:
            return values
        return np.concatenate([values, self._modulation.apply(self.of_b(values))], axis=1)


class SphereFilter:
    """That of a `setup`, on so many `threads`. It works in float64 if T is among the data."""

    def __init__(self, setup: SphereSetup, threads: int = 1) -> None:
        self.setup = setup
        self.dtype = dtype = np.dtype(np.float64 if "T" in setup.fields else np.float32)
        self.weighings = [Weighing(c, setup.multipoles, dtype, threads) for c in setup.channels]
        self.spreading = Spreading(setup, dtype, threads)
        root = blocks.root(setup.assumed_covariance)
        seen = blocks.product(setup.typical_spread, root)
        curvature = np.einsum("kiyx,k,kjyx->ijyx", seen, setup.precision, seen)
        axes = blocks.axes(curvature)
        sizes = 1 + np.einsum("kiyx,klyx,liyx->iyx", axes, curvature, axes)
        self._typical_inverse = self.mixer(blocks.diagonal(1 / sizes))
        self._root = self.mixer(root := blocks.product(root, axes))
        self._transposed_root = self.mixer(blocks.transpose(root))

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        """The inverse on an even and whole sky. With T it is far off, so small maps get theirs."""
        setup, shape = self.setup, (len(self.setup.covariance), 1, len(self.setup.multipoles.ell))
        rank = sum(np.count_nonzero(pixelwise.diagonal(c.depth.weights)) for c in setup.channels)
        if "T" in setup.fields and 16 * int(rank) * np.prod(shape) < MOST_BYTES_OF_AN_INVERSE:
            return inverse_of_one_plus(self._of_the_data, shape, int(rank))
        return self._typical_inverse

    def mixer(self, table: Array) -> Callable[[Array], Array]:
        """Return what applies a `table` `[i, j, 1, ℓ]` to the modes of one stack."""
        return self.setup.multipoles.mixer(table, self.dtype)

    def weighted(self, skies: Array) -> Array:
        """Return the datasets that a batch of `skies` behind the beams would give without noise."""
        skies = skies.astype(complex_type(self.dtype), copy=False)
        out = np.empty_like(skies)
        for weighing, rows in zip(self.weighings, self.setup.rows, strict=True):
            out[:, rows] = weighing.precision.apply(skies[:, rows])
        return out

    def _sky(self, unknowns: Iterable[Array]) -> Array:
        return self.spreading.apply(np.array([self._root(one) for one in unknowns]))

    def _whitened(self, datasets: Array) -> list[Array]:
        return [self._transposed_root(one) for one in self.spreading.adjoint(datasets)]

    def _of_the_data(self, unknowns: Iterable[Array]) -> Array:
        """The data's part of the curvature. The prior's is 1."""
        return np.array(self._whitened(self.weighted(self._sky(unknowns))))

    def _curvature(self, unknowns: list[Array]) -> list[tuple[Array, None]]:
        images = self._whitened(self.weighted(self._sky(unknowns)))
        for image, one in zip(images, unknowns, strict=True):
            image += one
        return [(image, None) for image in images]

    def _solved(self, datasets: Array, found: Sequence[Solution]) -> Solved:
        """Where the sky is far above the noise, the residual magnifies the solver's error.

        One more step, as if the sky were even and whole, takes that out.
        """
        sky = self._sky(one.x for one in found)
        residual = datasets - self.weighted(sky)
        pairs = zip(self._whitened(residual), found, strict=True)
        missing = self._sky(self._typical_inverse(image - one.x) for image, one in pairs)
        gradient = residual - self.setup.precision.astype(self.dtype)[:, None, None] * missing
        converged, steps = [one.converged for one in found], [len(one.gains) for one in found]
        return Solved(sky, residual, gradient, converged, steps)

    def solve(self, datasets: Array, tolerance: float = TOLERANCE) -> Solved:
        """Return the solves of a batch of `datasets`, to a `tolerance` in χ² for each mode."""
        datasets = datasets.astype(complex_type(self.dtype), copy=False)
        modes = self.setup.sky_fraction * self.setup.multipoles.ell_max**2
        tolerance = min(tolerance, max(TIGHT, TOLERANCE * modes / FEW_MODES))
        with reusing_arrays_of(datasets.nbytes):
            found = conjugate_gradient(
                self._curvature,
                self._whitened(datasets),
                dot=dot,
                preconditioner=self._preconditioner,
                tolerance=tolerance * modes,
                patience=PATIENCE,
            )
            return self._solved(datasets, found)
