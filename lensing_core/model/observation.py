"""The one path from the maps of a patch to the data that the solvers see.

Observed maps and simulated cut-outs both take it: padding, masking, the fill-in, the cut in ℓ, and
the removal of modes that are longer than the patch.
"""

import warnings
from dataclasses import replace

import numpy as np

from lensing_core.model.model import Data, Model
from lensing_core.model.streams import Stream, generator
from lensing_core.sky import checks, seams
from lensing_core.sky.grid import Array
from lensing_core.sky.padding import pad
from lensing_core.sky.sphere import pixel_centres

NO_PLANE = 1e-5  # of the data's rms: above float32's rounding, and far below any sky's own plane


def _planes(model: Model) -> Array:
    """An offset and two slopes `[3, y, x]`, orthonormal over the observed pixels.

    That is how modes longer than the patch look on it, and the periodic prior has none. Left in,
    they would be bent back in the masked gap and leak into B. A plane in Q and U is neither E nor
    B, so little is lost with it. A fitted curvature would be, and is left alone.
    """
    x, y = pixel_centres(model.grid)
    shapes = np.array([np.ones_like(x), x / (np.ptp(x) or 1), y / (np.ptp(y) or 1)])
    return _orthonormal(shapes, model.coverage)


def _orthonormal(patterns: Array, weight: Array) -> Array:
    norms, axes = np.linalg.eigh(np.einsum("iyx,jyx->ij", weight * patterns, patterns))
    distinct = norms > 1e-10 * norms[-1]  # without a mask, the data have no offset
    return np.tensordot(axes[:, distinct].T / np.sqrt(norms[distinct, None]), patterns, 1)


def plane_images(model: Model) -> Array:
    """Return `[component, plane, y, x]`: what each plane in the maps adds to the data."""
    shape = (len(model.fields), *model.grid.shape)
    return np.stack([model.masked(np.broadcast_to(p, shape)) for p in _planes(model)], axis=1)


def _plane_patterns(model: Model) -> list[Array]:
    """For each component, what its planes look like in the data, as orthonormal patterns.

    It has none if its longest modes are cut: what is left of a plane would then only fit the sky.
    """
    grid, noise = model.grid, model.noise
    is_longest = np.zeros(grid.ell.shape, bool)
    is_longest[1:2, 0] = is_longest[0, 1:2] = True
    return [
        _orthonormal(templates, weight) if kept[is_longest].all() else templates[:0]
        for templates, weight, kept in zip(
            plane_images(model), noise.pixel_weight, noise.mode_weight > 0, strict=True
        )
    ]


def _fitted(patterns: Array, weight: Array, values: Array) -> Array:
    """The part of a map that patterns explain, if they are orthonormal under this weight."""
    return np.tensordot(np.einsum("iyx,yx->i", patterns, weight * values), patterns, 1)


def _planes_in(model: Model, patterns: list[Array], data: Array) -> Array:
    parts = zip(patterns, model.noise.pixel_weight, data, strict=True)
    return np.stack([_fitted(*part) for part in parts])


def without_long_modes(model: Model, data: Array) -> Array:
    """Return the data of a cut-out less their planes, and periodic data as they are."""
    if not model.cut_out:
        return data
    pairs = model.paired(data)
    return model.packed([maps - _planes_in(own, _plane_patterns(own), maps) for own, maps in pairs])


def prepare(model: Model, maps: Array, rng: np.random.Generator | None) -> Array:
    """Return the data for the solvers, `[component, y, x]` on the model's grid.

    Parameters
    ----------
    model
        Of one channel. Its mask, noise and cuts are applied.
    maps
        The patch before masking, in µK. Masked pixels may hold anything.
    rng
        For the noise that fills the mask. None gives the response to a change in the maps alone.
    """
    maps = model.checked(np.where(model.window > 0, pad(maps, model.grid.shape), 0.0))
    if model.cut_out:  # here too, since the cuts may leave too little of a plane to fit it by
        planes = _planes(model)
        maps = maps - np.stack([_fitted(planes, model.coverage, values) for values in maps])
    masked = model.response.in_pixels(maps)
    filled = masked + model.noise.filling(rng) if rng else masked
    return without_long_modes(model, model.noise.restrict(filled))


def fill_in(model: Model, observed: Data, *, seed: int = 1) -> Array:
    """Turn an observed map into data for `maximize`: mask it, fill in noise, and cut in ℓ.

    Unless the map is periodic, each component also loses its offset and slope. Such a map needs a
    mask with a border, so that its opposite edges do not meet.

    Parameters
    ----------
    model
        The grid, mask and instrument of the map.
    observed
        `[component, y, x]` in µK, before masking. Where the mask is zero it may hold anything,
        NaN included. With channels, a dict of such maps by name.
    seed
        Of the noise that fills the mask.

    Returns
    -------
    The data, `[component, y, x]` in µK.
    """
    checks.instance(model, Model, "model")
    each = []
    for own, given in model.paired(observed):
        maps, used = checks.as_components(own.grid, given).astype(float), own.window > 0
        own.checked(np.where(used, maps, 0.0))
        each.append(maps)
        if not model.cut_out and not seams.is_periodic(maps, used):
            model = replace(model, cut_out=True)
    gap = seams.gap_arcmin(model.grid, model.window > 0)
    if model.cut_out and gap < seams.NARROWEST_GAP_ARCMIN:
        warnings.warn(
            "The map is not periodic, and its mask leaves no gap of 1° between opposite edges. "
            "The step there will leak into B and φ. Pad the map, or use make_mask(border_deg=0.5).",
            stacklevel=2,
        )
    rng, pairs = generator(seed, Stream.FILL_IN), zip(model.observers.values(), each, strict=True)
    return model.packed([prepare(own, maps, rng) for own, maps in pairs])


def model_for(model: Model, data: Array) -> Model:
    """Return the model, as a cut-out if `fill_in` has taken the data for one.

    The data themselves tell: they then have no plane at all, which no sky manages by chance. They
    cannot where a cut in ℓ or ℓx removes the planes anyway.
    """
    if model.cut_out:
        return model
    for own, maps in model.paired(data):
        patterns = _plane_patterns(own)
        has_none = np.std(_planes_in(own, patterns, maps)) < NO_PLANE * np.std(maps)
        if has_none and any(map(len, patterns)):
            return replace(model, cut_out=True)
    return model
