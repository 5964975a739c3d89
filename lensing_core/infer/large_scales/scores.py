"""The scores of the large scales, their response, and what else is measured of a dataset.

With g the gradient that the Wiener filter gives, the score of θ is ½ g† (∂C/∂θ) g. It takes B
alone, and EB for an angle, within the range of ℓ. Every statistic here is quadratic in the data.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import unit_band_power
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array, divide
from lensing_core.solve.sphere import Solved, SphereFilter

Statistics = dict[str, Array]  # each has a batch as its first axis
NULL_TESTS = {"EB": 4, "foregrounds": 2}  # with the number of their bands
TOGETHER = 8  # solves in one batch, which share each product with a matrix
ROUNDING = 1e-6  # of the largest eigenvalue of a derivative


def band_edges(setup: SphereSetup, count: int) -> Array:
    """Return the edges of up to `count` bands that widen with ℓ, over the range of a `setup`."""
    ell = np.flatnonzero(setup.in_range)
    return np.unique(np.rint(np.linspace(ell[0] ** 0.5, (ell[-1] + 1) ** 0.5, count + 1) ** 2))


def in_bands(values: Array, edges: Array) -> Array:
    """Return the sums of `values` `[..., ℓ]` between `edges`."""
    whole = edges.astype(int)
    return np.add.reduceat(values[..., : whole[-1]], whole[:-1], axis=-1)


class Scorer:
    """Measures datasets with the weights of a `setup`, for some `parameters`, on `threads`."""

    def __init__(
        self, setup: SphereSetup, parameters: Sequence[BaseParameter], threads: int = 1
    ) -> None:
        self.setup, self._parameters = setup, parameters
        self.filter = SphereFilter(setup, threads)
        self._b_rows = [rows.stop - 1 for rows in setup.rows]

    @cached_property
    def _derivatives(self) -> list[Array]:
        """∂C/∂θ of the stack. An angle turns the remainder too, but E is far larger."""
        sides = [parameter.on_both_sides(self.setup) for parameter in self._parameters]
        return [(high.covariance - low.covariance) / distance for low, high, distance in sides]

    @cached_property
    def _kernels(self) -> Array:
        """`[parameter, row, row, ℓ]`: those derivatives without T and EE, as on the sky."""
        from scipy.linalg import block_diag

        setup, extra = self.setup, [np.eye(1)] * bool(self.setup.remainder)
        turn = block_diag(*(channel.turn() for channel in setup.channels), *extra)
        kinds = np.array([*"".join(c.fields for c in setup.channels), *"U" * len(extra)])
        is_b, is_t = kinds == "U", kinds == "T"
        counts = (is_b[:, None] | is_b) & ~(is_t[:, None] | is_t)
        on_the_sky = np.einsum("ki,pklyx,lj->pijx", turn, self._derivatives, turn, optimize=True)
        kept = on_the_sky * counts[..., None] * setup.in_range
        return np.einsum("ik,pklx,jl->pijx", turn, kept, turn, optimize=True)

    @cached_property
    def _level_weights(self) -> Array:
        """For each ℓ, so that every mode of E counts about alike."""
        return self.setup.in_range / np.maximum(self.setup.information(-2), 1e-300)

    def _of_one(self, gradient: Array) -> Statistics:
        setup = self.setup
        power = setup.multipoles.summed_products(gradient, gradient)
        e, b = np.moveaxis(setup.response[:, len(setup.fields) - 2 : len(setup.fields), 0], 1, 0)
        of_channels = power[: len(b), : len(b)]
        found = {
            "scores": np.einsum("pijx,ijx->p", self._kernels, power) / 2,
            "spectrum": np.einsum("ix,ijx,jx->x", b, of_channels, b) / 2,
            "level": np.einsum("ix,ijx,jx,x->", e, of_channels, e, self._level_weights),
        }
        nulls = {"EB": np.einsum("ix,ijx,jx->x", e, of_channels, b)}
        if len(setup.channels) > 1:
            pairs = combinations_with_replacement(self._b_rows, 2)
            nulls["foregrounds"] = np.array([power[pair] for pair in pairs])
        for name, spectra in nulls.items():
            found[name] = in_bands(spectra, band_edges(setup, NULL_TESTS[name])).ravel()
        return found

    def statistics(self, solved: Solved) -> Statistics:
        """Return the "scores", each null test's bands, and the score of the CMB's BB at each ℓ.

        That last is the "spectrum", and the "level" is the power of E. All are for a batch that has
        been `solved`.
        """
        each = [self._of_one(one) for one in self.filter.spreading.adjoint(solved.gradient)]
        found = {name: np.array([one[name] for one in each]) for name in each[0]}
        return found | {"converged": np.array(solved.converged), "steps": np.array(solved.steps)}

    def measure(self, datasets: Array) -> Statistics:
        """Return the `statistics` of a batch of `datasets`."""
        return self.statistics(self.filter.solve(datasets))

    def cleaned_b(self, solved: Solved) -> Array:
        """Return the modes of the CMB's B, less any template, as a `solved` batch expects them."""
        power = self.setup.multipoles.on_modes(self.setup.typical_b_power * self.setup.in_range)
        return (power * self.filter.spreading.of_b(solved.gradient)).astype(np.complex64)

    def _flat_b(self) -> Array:
        """∂C for a flat D_ℓ of the CMB's B at all ℓ."""
        column, out = self.setup.response_to_b, np.zeros_like(self.setup.covariance)
        out[: len(column), : len(column)] = column[:, None] * column
        return out * unit_band_power(out.shape[-1])

    @cached_property
    def _parts(self) -> list[tuple[int, float, Array]]:
        """Each derivative as a sum of covariances: its number, and each one's weight and root.

        They are parted where the data are white, which leaves the least scatter. Each holds about
        as much χ² as the data do, so that its solve is as accurate as theirs.
        """
        setup, parts = self.setup, []
        noise = np.append(1 / setup.precision, [1 / setup.precision.max()] * bool(setup.remainder))
        colour = blocks.root(setup.assumed_covariance + np.diag(noise)[..., None, None])
        whiten, modes = blocks.inverse(colour), 2 * setup.multipoles.axis.ell[0] + 1
        for number, derivative in enumerate([*self._derivatives, self._flat_b()]):
            white = blocks.product(whiten, derivative, whiten)[:, :, 0]
            sizes, axes = np.linalg.eigh(np.moveaxis(white, -1, 0))
            scale = float(modes @ np.abs(sizes).sum(axis=1) / modes.sum())
            for sign in (1, -1):
                if (sign * sizes).max() > ROUNDING * np.abs(sizes).max():
                    roots = np.sqrt(divide(np.maximum(sign * sizes, 0), np.array(scale)))
                    root = np.einsum("xik,xk,xjk->ijx", axes, roots, axes)[:, :, None]
                    parts.append((number, sign * scale, blocks.product(colour, root)))
        return parts

    def responses(self, rng: np.random.Generator, draws: int) -> Statistics:
        """Return how each statistic responds to each true parameter, by so many `draws` from `rng`.

        A batch holds the parameters, and last a flat D_ℓ of B. That serves only a figure, and gets
        fewer draws. The mean of a statistic is linear in the covariance of the data, so it is
        measured on skies whose covariance is ∂C/∂θ.
        """
        counts = [draws] * len(self._parameters) + [math.ceil(draws / 3)]
        rows, multipoles = len(self.setup.covariance), self.setup.multipoles
        whites = [multipoles.white(rng, rows) for _ in range(draws)]
        wanted = [(part, white) for part in self._parts for white in whites[: counts[part[0]]]]
        sums = {"scores": np.zeros((len(counts), len(self._parameters)))}
        sums["spectrum"], converged = np.zeros((len(counts), multipoles.ell_max + 1)), True
        for first in range(0, len(wanted), TOGETHER):
            batch = wanted[first : first + TOGETHER]
            skies = np.array([self.filter.mixer(root)(white) for (_, _, root), white in batch])
            found = self.measure(self.filter.weighted(self.filter.spreading.apply(skies)))
            converged &= bool(found["converged"].all())
            for k, ((number, weight, _), _) in enumerate(batch):
                for name, total in sums.items():
                    total[number] += weight * found[name][k] / counts[number]
        return sums | {"converged": np.array(converged)}
