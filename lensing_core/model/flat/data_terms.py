"""A channel's term of χ² for the solvers: in modes, in few calls, on a grid just fine enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lensing_core.compute.fft.transform import Transform, mode_numbers, without_repeats
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.flat.crop import Crop
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.beam import Beam
from lensing_core.model.instrument.noise import ModeWeights, SpectralNoise
from lensing_core.model.likelihood import DataTerm
from lensing_core.model.operators import Chain, Mixing, Operator, Symmetric
from lensing_core.sky.fourier import complex_type, dot, to_modes
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.padding import fast_length
from lensing_core.sky.sphere import turned

FAINT_BEAM = 0.05  # of its peak. What a mask brings back from beyond moves χ² by 1e-3, or 0.1 in T.
COARSE_SHARE = 0.8  # of the side: a grid that is any finer would save too little


def _grid_for(channel: FlatChannel) -> Grid:
    """The coarsest on which a channel's response is the same as on its own.

    The mask brings modes from as far as the beam reaches into the range of the data. None of their
    aliases may fall there.
    """
    grid, weighting = channel.grid, channel.noise.weighting
    is_plain = len(weighting) < 2 and not channel.instrument.effects
    if channel.name in ("", TRACER) or not (is_plain and isinstance(channel.noise, SpectralNoise)):
        return grid
    beam = np.abs(channel.beam.transfer).max(axis=0)
    reach = grid.ell[beam > FAINT_BEAM * beam.max()].max() if weighting else 0.0
    share = (channel.highest_ell + max(reach, 2 * grid.fundamental)) / grid.nyquist
    ny, nx = (min(n, fast_length(math.ceil(share * n), 2)) for n in grid.shape)
    return Grid((ny, nx), grid.pixel_arcmin * grid.shape[1] / nx) if share < COARSE_SHARE else grid


@dataclass(frozen=True, eq=False)
class _FastSynthesis(Operator):
    """From modes of this `shape` to maps, by a `transform` that crops, mixes and smooths too."""

    transform: Transform
    shape: tuple[int, ...]

    def no_modes(self) -> Array:
        return np.zeros(self.shape, complex_type(self.transform.dtype))

    def apply(self, values: Array) -> Array:
        return self.transform.to_maps(values)

    def adjoint(self, values: Array) -> Array:
        return self.add_adjoint_to(self.no_modes(), values)

    def add_adjoint_to(self, out: Array, values: Array) -> Array:
        return self.transform.add_to_modes(values, out)


@dataclass(frozen=True, eq=False)
class _FusedResponse(Operator):
    """`data.T @ Weighting @ sky` in one call, which never stores the maps."""

    sky: _FastSynthesis
    weights: Array
    data: _FastSynthesis

    def apply(self, values: Array) -> Array:
        out = self.data.no_modes()
        return self.sky.transform.add_weighted(values, self.weights, self.data.transform, out)

    def adjoint(self, values: Array) -> Array:
        return self.add_adjoint_to(self.sky.no_modes(), values)

    def add_adjoint_to(self, out: Array, values: Array) -> Array:
        return self.data.transform.add_weighted(values, self.weights, self.sky.transform, out)


@dataclass(frozen=True, eq=False)
class _FusedPrecision(Symmetric):
    """R† N⁻¹ R in one call, for such a `response` and an N⁻¹ that is a `filter`."""

    response: _FusedResponse
    filter: Array

    def apply(self, values: Array) -> Array:
        return self.add_to(self.response.sky.no_modes(), values)

    def add_to(self, out: Array, values: Array) -> Array:
        response = self.response
        return response.sky.transform.add_filtered(values, response.weights, self.filter, out)


def _response(
    channel: FlatChannel, mixing: Array, coarser: Crop, dtype: np.dtype, threads: int
) -> Operator:
    """From the modes of the sky to those of the data. Those without weight may be left out."""
    grid, crop = coarser.coarse, replace(channel.crop, coarse=coarser.coarse)
    transfer = coarser.table_down(channel.beam.transfer).astype(dtype)
    mixing = turned(mixing, channel.beam.angle).astype(dtype)
    in_pixels = [*channel.weighting.factors, *channel.effects.factors]
    if not in_pixels:
        return Beam(transfer) @ Mixing(mixing) @ crop
    sky_shape = (mixing.shape[1], *crop.fine.ell.shape)
    of_sky = _FastSynthesis(crop.transform(transfer, mixing, dtype, threads), sky_shape)
    kept = coarser.table_down(channel.noise.mode_weight) > 0
    kept |= not isinstance(channel.noise, SpectralNoise)
    to_kept_modes = Transform(
        grid.shape,
        dtype,
        factors=np.reshape(kept.any(axis=(0, 1)), (1, 1, -1)).astype(dtype),
        mixing=np.eye(len(kept)),
        rows=mode_numbers(grid.shape[0])[kept.any(axis=(0, 2))],
        threads=threads,
    )
    of_data = _FastSynthesis(to_kept_modes, kept.shape)
    if len(in_pixels) == 1 and isinstance(in_pixels[0], pixelwise.Weighting):
        factor = coarser.maps_down(in_pixels[0].factor).astype(dtype)
        if not pixelwise.is_matrix(factor):
            weights = of_sky.transform.as_weights(without_repeats(factor.reshape(-1, *grid.shape)))
            return _FusedResponse(of_sky, weights, of_data)
        in_pixels = [pixelwise.Weighting(factor)]
    return of_data.T @ Chain(*in_pixels).astype(dtype) @ of_sky


def data_term(channel: FlatChannel, mixing: Array, dtype: np.dtype, threads: int) -> DataTerm:
    """Return the term of one channel.

    Parameters
    ----------
    channel, mixing
        The channel, and the sum `[field, map of the sky]` that it sees.
    dtype, threads
        The precision, and how many threads to use.
    """
    coarser = Crop(channel.grid, grid := _grid_for(channel))
    response = _response(channel, mixing, coarser, dtype, threads)
    weight = channel.noise.weight(coarser, dtype, threads)
    precision = response.T @ weight @ response
    if isinstance(weight, ModeWeights) and isinstance(response, _FusedResponse):
        precision = _FusedPrecision(response, response.sky.transform.as_filter(weight.table))

    def from_maps(maps: Array) -> Array:
        return coarser.apply(to_modes(channel.grid, maps)).astype(complex_type(dtype))

    return DataTerm(response, weight, precision, from_maps, partial(dot, grid))


@dataclass(frozen=True, eq=False)
class _BlindWeight(Symmetric):
    term: DataTerm
    patterns: Sequence[Array]

    def apply(self, values: Array) -> Array:
        weighted = self.term.weight.apply(values)
        for pattern in self.patterns:
            weighted -= self.term.dot(pattern, values) * pattern
        return weighted


def blind_to(term: DataTerm, images: Sequence[Array]) -> DataTerm:
    """Return a `term` marginalized over any amount of these `images` in its channel's maps."""
    shapes = [term.from_maps(image) for image in images]
    weighted = np.array([term.weight.apply(shape) for shape in shapes])
    norms, axes = np.linalg.eigh([[term.dot(a, b) for b in weighted] for a in shapes])
    distinct = norms > 1e-10 * norms[-1]
    patterns = np.tensordot(axes[:, distinct].T / np.sqrt(norms[distinct, None]), weighted, 1)
    weight = _BlindWeight(term, list(patterns.astype(weighted.dtype)))
    return replace(term, weight=weight, precision=term.response.T @ weight @ term.response)
