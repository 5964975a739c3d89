"""The solves of the large scales, and the power of each, from which all scores follow."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lensing_core.infer.large_scales.brightness import Brightness
from lensing_core.infer.large_scales.forms import packed
from lensing_core.model.instrument.pixelwise import Weighting
from lensing_core.model.operators import Operator
from lensing_core.model.parameters.catalogue import unit_band_power
from lensing_core.model.sphere.channel import deepest
from lensing_core.model.sphere.operators import Synthesis, Weighted
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array, divide
from lensing_core.solve.sphere import TIGHT, TOLERANCE, Solved, SphereFilter

Statistics = dict[str, Array]  # each has a batch as its first axis
TOGETHER = 8  # solves in one batch, which share each product with a matrix or a table
ROUNDING = 1e-6  # of the largest eigenvalue of a derivative
LEAST_BEAM = 1e-6
# Of `ell_min`: skies for the response have no lower ℓ. Those hardly reach the scores, but with a
# steep foreground they would make a solve several times as long.
LOWEST_SHARE = 0.5


class Scorer:
    """Measures datasets with the weights of a `setup`, on so many `threads`.

    Given the dust's `brightness`, it also measures the fainter half of the footprint alone.
    """

    def __init__(
        self, setup: SphereSetup, brightness: Brightness | None = None, threads: int = 1
    ) -> None:
        self.setup, self._brightness, self._threads = setup, brightness, threads
        self.filter = SphereFilter(setup, threads)

    @cached_property
    def _window(self) -> Operator:
        assert self._brightness
        multipoles, depth = self.setup.multipoles, deepest(c.depth for c in self.setup.channels)
        weights = depth.pixels.areas * self._brightness.fainter_half(depth)
        synthesis = Synthesis(multipoles, depth.pixels, multipoles.ell_max, self._threads)
        return Weighted(synthesis, Weighting(weights.astype(self.filter.dtype)[None, None]))

    def _in_the_fainter_half(self, gradients: Array) -> Array:
        """The window acts in front of the beams, where the channels' foregrounds cancel."""
        out, multipoles = np.zeros_like(gradients), self.setup.multipoles
        for channel, rows in zip(self.setup.channels, self.setup.rows, strict=True):
            beam = np.linalg.norm(channel.response(multipoles.axis)[-1], axis=0)
            beam = multipoles.on_modes(beam * (beam > LEAST_BEAM)).astype(self.filter.dtype)
            e_and_b = slice(rows.stop - 2, rows.stop)
            out[:, e_and_b] = divide(1.0, beam) * self._window.apply(beam * gradients[:, e_and_b])
        return out

    def statistics(self, solved: Solved) -> Statistics:
        """Return the "power" of a batch that has been `solved`, and how the solves went.

        That is `[solve, region, ℓ, pair of rows]`. The regions are the whole, and any fainter half.
        """
        regions, spreading = [solved.gradient], self.filter.spreading
        regions += [self._in_the_fainter_half(solved.gradient)] if self._brightness else []
        each = zip(*map(spreading.adjoint, regions), strict=True)
        products = self.setup.multipoles.summed_products
        power = np.array([[products(solve[0], region) for region in solve] for solve in each])
        power = np.moveaxis(power + power.swapaxes(2, 3), -1, 2) / 2
        went = {"converged": np.array(solved.converged), "steps": np.array(solved.steps)}
        return {"power": packed(power), **went}

    def measure(self, datasets: Array, has_e: bool = True) -> Statistics:
        """Return the `statistics` of any number of `datasets`. A whole sky `has_e`.

        Without that a solve would end early, and its B would be less exact than the data's is.
        """
        tolerance = TOLERANCE if has_e else TIGHT
        batches = np.split(datasets, range(TOGETHER, len(datasets), TOGETHER))
        each = [self.statistics(self.filter.solve(batch, tolerance)) for batch in batches]
        return {name: np.concatenate([one[name] for one in each]) for name in each[0]}

    def _flat_b(self) -> Array:
        """∂C for a flat D_ℓ of the CMB's B at all ℓ."""
        column, out = self.setup.response_to_b, np.zeros_like(self.setup.covariance)
        out[: len(column), : len(column)] = column[:, None] * column
        return out * unit_band_power(out.shape[-1])

    def _parts(self, derivative: Array) -> Iterator[tuple[float, Array]]:
        """Yield the weight and the root of each covariance, of those that sum to a derivative.

        They are parted where the data are white, which leaves the least scatter. Each holds about
        as much χ² as the data do, so that its solve is as accurate as theirs.
        """
        setup = self.setup
        noise = np.append(1 / setup.precision, [1 / setup.precision.max()] * bool(setup.remainder))
        colour = blocks.root(setup.assumed_covariance + np.diag(noise)[..., None, None])
        whiten, modes = blocks.inverse(colour), 2 * setup.multipoles.axis.ell[0] + 1
        white = blocks.product(whiten, derivative, whiten)[:, :, 0]
        sizes, axes = np.linalg.eigh(np.moveaxis(white, -1, 0))
        scale = float(modes @ np.abs(sizes).sum(axis=1) / modes.sum())
        for sign in (1, -1):
            if (sign * sizes).max() > ROUNDING * np.abs(sizes).max():
                roots = np.sqrt(np.maximum(sign * sizes, 0) / scale)
                root = np.einsum("xik,xk,xjk->ijx", axes, roots, axes)[:, :, None]
                yield sign * scale, blocks.product(colour, root)

    def responses(self, derivatives: Array, rng: np.random.Generator, draws: int) -> Statistics:
        """Return how the "power" responds to each true parameter, by so many `draws` from `rng`.

        The mean power is linear in the covariance of the data, so it is measured on skies whose
        covariances are the `derivatives` `[parameter, ℓ, row, row]`. After the parameters comes a
        flat D_ℓ of B. That serves only a figure, and gets fewer draws.
        """
        tables = [*np.moveaxis(derivatives, 1, -1)[..., None, :], self._flat_b()]
        is_drawn = self.setup.multipoles.axis.ell >= LOWEST_SHARE * self.setup.ell_min
        tables = [table * is_drawn for table in tables]
        counts = [draws] * len(derivatives) + [math.ceil(draws / 3)]
        whites = [self.setup.multipoles.white(rng, len(tables[0])) for _ in range(draws)]
        wanted = [
            (number, weight / counts[number], root, white)
            for number, table in enumerate(tables)
            for weight, root in self._parts(table)
            for white in whites[: counts[number]]
        ]
        total, converged = np.zeros(1), True
        for first in range(0, len(wanted), TOGETHER):
            numbers, weights, *pairs = zip(*wanted[first : first + TOGETHER], strict=True)
            skies = np.array([self.filter.mixer(root)(w) for root, w in zip(*pairs, strict=True)])
            found = self.measure(self.filter.weighted(self.filter.spreading.apply(skies)), False)
            shares = np.equal.outer(range(len(tables)), numbers) * weights
            total = total + np.tensordot(shares, found["power"], 1)
            converged &= bool(found["converged"].all())
        return {"power": total[None], "converged": np.array([converged])}
