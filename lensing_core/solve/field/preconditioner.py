"""An approximate posterior covariance of the whitened field u = C^(−1/2) f, at fixed φ."""

from functools import cached_property, partial

import numpy as np

from lensing_core.compute.threads import useful_threads
from lensing_core.lensing.remap import Lensing, remap
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.flat.information import sky_precision
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky import blocks
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.mixing import Mixer, mix
from lensing_core.solve.cg import Preconditioner
from lensing_core.solve.field.frames import gaussian
from lensing_core.solve.field.holes import Holes
from lensing_core.solve.tuning import PRECONDITIONING


def _filtered_columns(grid: Grid, precision: Array) -> int:
    """How many of the lowest ℓx a filter along the scan has taken out, judged at a middling ℓ."""
    middle = np.average(grid.ell, weights=precision) if precision.any() else 0.0
    on_the_ring = np.abs(grid.ell - middle) < grid.fundamental
    by_column = np.max(precision * on_the_ring, axis=0)
    return int(np.argmax(by_column > PRECONDITIONING.filtered_share * by_column.max()))


def _unfiltered(grid: Grid, precision: Array, columns: int) -> Array:
    """The precision with its filtered columns given that of the modes along ℓx."""
    out = precision.copy()
    out[:, :columns] = np.interp(
        grid.ell[:, :columns], grid.ell_x[0, columns:], precision[0, columns:]
    )
    return out


def _share_past_the_filter(grid: Grid, columns: int) -> Array:
    """How much of its unfiltered precision each mode has."""
    if not columns:
        return np.ones(grid.ell.shape)
    columns_past = np.arange(grid.ell.shape[1]) - columns + 1
    edge = np.clip(columns_past / PRECONDITIONING.filter_edge_columns, 0, 1) ** 2
    # Lensing brings a little of a filtered mode back into the data, the more the higher its ℓ.
    return np.maximum(edge, np.minimum((grid.ell / PRECONDITIONING.unfiltered_ell) ** 2, 1))


def smeared_precision(grid: Grid, precision: Array) -> Array:
    """B² N⁻¹, spread over the cuts in ℓ as lensing spreads it."""
    ell = grid.ell
    ring = np.rint(ell / grid.fundamental).astype(int).ravel()
    count = np.maximum(np.bincount(ring), 1)
    radius = np.arange(len(count)) * grid.fundamental
    shifts = np.linspace(-3, 3, 13)
    weights = np.exp(-np.abs(shifts) * PRECONDITIONING.dilation_decay)
    out = []
    for row in precision:
        profile = np.bincount(ring, row.ravel()) / count
        moved = [
            np.interp(radius * np.exp(PRECONDITIONING.dilation * s), radius, profile)
            for s in shifts
        ]
        out.append(np.maximum(row, np.interp(ell, radius, np.average(moved, 0, weights))))
    return np.stack(out) * (ell > 0)


def beyond_the_cut(setup: FlatSetup, covariance: Array) -> Array | None:
    """The variance of lensed T just above the cut in ℓ, if T is well measured just below it."""
    ell, precision = setup.grid.ell, setup.data_precision[0]
    cut = ell[precision > 0].max()
    above = (ell > cut) & (ell < PRECONDITIONING.beyond_reach * cut)
    last = (covariance[0, 0] * precision)[ell == cut].max()
    if "T" not in setup.fields or not above.any() or last < PRECONDITIONING.informative:
        return None
    return (PRECONDITIONING.beyond_share * covariance[:1, 0] * above).astype(np.float32)


def away_from_edges(grid: Grid, coverage: Array) -> Array:
    """A window `[y, x]` that is 1 where the coverage is locally even, and 0 near its edges."""
    blur = gaussian(grid, PRECONDITIONING.edge_pixels)
    mean, mean_square = filtered(grid, np.stack([coverage, coverage**2]), blur)
    evenness = mean**2 / (np.abs(mean_square) + 1e-6 * mean_square.max())
    return (np.minimum(evenness, 1) ** PRECONDITIONING.edge_power).astype(np.float32)


def _leaked_past_the_cut(channel: FlatChannel) -> Array:
    """The precision of Q and U above the cut in ℓ, which the edges of a mask bring into the data.

    It is small, but a bright foreground stands far above the noise even there.
    """
    from scipy.fft import irfft2, rfft2

    grid, weight = channel.grid, channel.noise.mode_weight
    overlap = irfft2(np.abs(rfft2(np.sqrt(channel.coverage))) ** 2, grid.shape)
    spread = rfft2(irfft2(weight, grid.shape) * overlap / overlap[0, 0]).real
    is_polarized = np.array([name != "T" for name in channel.fields])[:, None, None]
    leaked = channel.beam.transfer**2 * np.maximum(spread, 0) * is_polarized
    leaked *= grid.ell > channel.highest_ell
    return channel.crop.table_up(leaked) * grid.size / channel.crop.fine.size


def _as_lensing_spreads_it(setup: FlatSetup, channel: FlatChannel) -> tuple[Array, Array]:
    """One channel's precision: without its filter along the scan, and with it."""
    grid = setup.grid
    columns = [_filtered_columns(grid, row) for row in channel.precision]
    rows = [_unfiltered(grid, *pair) for pair in zip(channel.precision, columns, strict=True)]
    unfiltered = smeared_precision(grid, np.stack(rows))
    if setup.sky.foregrounds.components and channel.noise.coverage is not None:
        unfiltered = np.maximum(unfiltered, _leaked_past_the_cut(channel))
    return unfiltered, unfiltered * [_share_past_the_filter(grid, count) for count in columns]


class FieldPreconditioner:
    """The Fourier-diagonal inverse, plus the variance that the data miss and it does not know of.

    That is the `holes` of a mask, and the T that lensing takes past the cut in ℓ. The edges of a
    mask bring such T back into the data, so it is counted only away from them. It is for the data
    of a `setup` and a sky of this `covariance`, on so many `threads`.
    """

    def __init__(self, setup: FlatSetup, covariance: Array, threads: int = 1) -> None:
        self.grid = setup.grid
        self._threads = useful_threads(threads, self.grid.size)
        grid, root = self.grid, blocks.root(covariance)
        spread = [_as_lensing_spreads_it(setup, channel) for channel in setup.channels]
        unfiltered, precision = (
            sky_precision(setup.mixings, each) for each in zip(*spread, strict=True)
        )
        weighted_root = blocks.product(precision, root)
        identity = blocks.diagonal(np.ones_like(precision[0]))
        inverse = blocks.inverse(identity + blocks.product(root, weighted_root))
        self.diagonal = inverse.astype(np.float32)
        self._by_mode = Mixer(self.diagonal, np.float32, self._threads, is_symmetric=True)
        rotation = blocks.stokes_rotation(self.grid, len(root))
        # From the residual of u to the error that it implies in R† N⁻¹ (d − R f̃).
        self.data_error = Mixer(
            blocks.product(rotation, weighted_root, inverse), np.float32, threads
        )
        whiten, scales = blocks.inverse(root), np.ones((len(root), 1, 1))
        self._whiten, self.holes = None, None
        if "T" not in setup.fields and not whiten[~np.eye(len(root), dtype=bool)].any():
            scales = blocks.diagonal_of(whiten)  # the blobs are then whitened once and for all
        else:
            needed = whiten[: 1 if setup.is_uniform else None]
            self._whiten = Mixer(needed, np.float32, self._threads)
        if not setup.is_uniform:
            self.holes = Holes(setup, covariance, unfiltered, scales, self._threads)
        self._beyond, self._interior = beyond_the_cut(setup, covariance), None
        if self._beyond is not None and self.holes:
            self._interior = away_from_edges(grid, setup.coverage)

    def at(self, flow: Lensing, refinement: int = 0) -> Preconditioner:
        """Return the preconditioner for the φ of this flow, and CG's `refinement` of it."""
        if self.holes:
            self.holes.follow(flow.deflection.derivatives[:2])
            if self._beyond is not None:
                return partial(self._apply, partial(self._masked_or_past_the_cut, remap(flow)))
            return self.without_lensing
        if self._beyond is not None:
            return partial(self._apply, partial(self._past_the_cut, flow.rough(refinement)))
        return self._by_mode

    def _apply(self, missed: Preconditioner, residual: Array) -> Array:
        assert self._whiten
        return self._whiten.transposed(missed(self._whiten(residual)), self._by_mode(residual))

    def without_lensing(self, residual: Array) -> Array:
        """Apply all but the part for T past the cut. The holes are where `at` last put them."""
        if not self.holes:
            return self._by_mode(residual)
        if self._whiten:
            return self._apply(self.holes.apply, residual)
        return self.holes.apply(residual, self._by_mode(residual))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return random modes whose covariance is `without_lensing`."""
        white = rng.standard_normal((len(self.diagonal), *self.grid.shape), np.float32)
        out = mix(self._root, to_modes(self.grid, white, self._threads), self._threads)
        if not self.holes:
            return out
        blobs = self.holes.draw(rng)
        return self._whiten.transposed(blobs, out) if self._whiten else out + blobs

    @cached_property
    def _root(self) -> Array:
        return blocks.root(self.diagonal.astype(float)).astype(np.float32)

    def _past_the_cut(self, flow: Lensing, temperature: Array) -> Array:
        """Which modes those are differs from place to place, so they are picked after lensing."""
        assert self._beyond is not None
        modes, maps = (partial(f, self.grid, threads=self._threads) for f in (to_modes, to_maps))
        lensed = modes(flow.adjoint(maps(temperature), inverse=True))
        if self._interior is None:
            return modes(flow.apply(maps(self._beyond * lensed), inverse=True))
        root = np.sqrt(self._beyond)
        inside = modes(self._interior * maps(root * lensed))
        return modes(flow.apply(maps(root * inside), inverse=True))

    def _masked_or_past_the_cut(self, flow: Lensing, fields: Array) -> Array:
        assert self.holes
        past_the_cut = self._past_the_cut(flow, fields[:1])
        fields = self.holes.apply(fields)
        fields[:1] += past_the_cut
        return fields
