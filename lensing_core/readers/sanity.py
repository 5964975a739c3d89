"""Warnings and refusals for maps and results that the model cannot explain."""

import logging
from pathlib import Path

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky import blocks
from lensing_core.sky.fields import convergence
from lensing_core.sky.fourier import to_modes
from lensing_core.sky.grid import Array, divide
from lensing_core.solve.result import Maximum

log = logging.getLogger(__name__)
POWER_FACTOR = 30.0
IMPOSSIBLE_FACTOR = 1e4  # in power, where the nearest wrong unit gives 1e6
FAR_Z = 5.0
LEAST_PIXELS = 30  # to judge a map's roughness by
LEAST_TILE_SHARE = 0.05  # of its pixels. With fewer, little is left once a plane is fitted.
MEAN_FIELD_GAIN = 2.5  # see mean_field_allowance; ensembles gave 1.2 to 2.5


def _expected_variance(setup: FlatSetup) -> Array:
    """Of each Stokes mode, without the mask."""
    (channel,) = setup.channels
    signal = blocks.diagonal_of(setup.covariances.field) * channel.beam.transfer**2
    if setup.fields != "T":
        signal[-2:] = signal[-2:].mean(axis=0)
    return signal + divide(1.0, channel.noise.mode_weight)


def without_offset(setup: FlatSetup, maps: Array, path: Path) -> Array:
    """Remove a mean that is too large to be CMB: a mask would spread it to all scales."""
    window, grid = setup.window, setup.grid
    if window.min() == 1:
        return maps
    mean = (window * maps).sum(axis=(1, 2)) / window.sum()
    weight = grid.multiplicity * np.abs(to_modes(grid, window / window.sum())) ** 2
    offset = mean * (mean**2 > 25 * (weight * _expected_variance(setup)).sum(axis=(1, 2)))
    if offset.any():
        log.info(f"{path}: removing offsets of {', '.join(f'{v:.3g}' for v in offset)} µK.")
    return maps - offset[:, None, None]


def looks_masked(maps: Array, mask: Array) -> bool:
    """Return whether maps were multiplied by the mask: dividing it out then leaves them even.

    In a map that was not, the division makes the taper many times rougher than the rest.
    """
    from scipy.ndimage import laplace, minimum_filter

    lowest = minimum_filter(mask, size=3)
    taper, interior = (lowest > 0.01) & (mask < 0.5), lowest > 0.99
    if min(taper.sum(), interior.sum()) < LEAST_PIXELS:
        return False
    roughness = [np.abs(laplace(divide(np.where(mask > 0, values, 0), mask))) for values in maps]
    return all(r[taper].mean() < 1.6 * r[interior].mean() for r in roughness)


def powers_in(setup: FlatSetup, data: Array, has_sky: bool = True) -> Array:
    """Return the power in `data` and that of the `setup`, `[2, component]`. They add over tiles.

    The data have no fill-in. Without `has_sky`, they should be noise alone.
    """
    grid, noise = setup.grid, setup.channels[0].noise
    weight = grid.multiplicity * (noise.mode_weight > 0)
    found = (weight * np.abs(to_modes(grid, data)) ** 2).sum(axis=(1, 2))
    expected = _expected_variance(setup) if has_sky else divide(1.0, noise.mode_weight)
    observed_share = np.mean(setup.coverage if noise.weighting else setup.window)
    return np.array([found, (weight * expected).sum(axis=(1, 2)) * observed_share])


def check_level(powers: Array, fields: str, path: Path, has_sky: bool = True) -> int:
    """Refuse a map whose `powers_in` no sky of the model can have, and warn if only unlikely.

    Return the number of warnings.
    """
    warnings = 0
    for name, ratio in zip(fields, powers[0] / powers[1], strict=True):
        text = f"{path}: {name} has {ratio:.2g} times the power of the model"
        advice = "Check data.units, the order of the components, and the noise level."
        if not 1 / IMPOSSIBLE_FACTOR < ratio < IMPOSSIBLE_FACTOR:
            raise InputError(f"{text}, which no {'CMB sky' if has_sky else 'noise'} can. {advice}")
        if not 1 / POWER_FACTOR < ratio < POWER_FACTOR:
            log.warning(f"{text}. {advice}")
            warnings += 1
    return warnings


def is_nearly_empty(setup: FlatSetup) -> bool:
    """Return whether the `setup` is of a tile that has too few data to judge a map by."""
    count = np.count_nonzero(setup.window)
    return bool(setup.tile and count < max(LEAST_PIXELS, LEAST_TILE_SHARE * setup.grid.size))


def mean_field_allowance(setup: FlatSetup, phi: Array) -> float:
    """Return the most by which the mean field in a maximum's `phi` can have lowered its χ².

    A negative κ shrinks the unlensed sky that the data cover, and so takes modes out of the fit.
    The gain is in proportion to the mean κ, and to the modes that are signal rather than noise. The
    `setup` is that of the fit.
    """
    if setup.is_uniform:
        return 0.0
    ratio = blocks.diagonal_of(setup.covariances.field) * setup.data_precision
    signal_modes = np.sum(setup.grid.multiplicity * ratio / (1 + ratio)) * setup.window.mean()
    mean_kappa = np.average(convergence(setup.grid, phi), weights=setup.window)
    return float(MEAN_FIELD_GAIN * signal_modes * max(-mean_kappa, 0))


def fit_warning(setup: FlatSetup, result: Maximum) -> str | None:
    """Return a warning if a `result`'s χ² is far from what its `setup` and mean field give."""
    allowance = mean_field_allowance(setup, result.phi)
    excess, limit = result.chi2 - result.dof, FAR_Z * (2 * result.dof) ** 0.5
    if -limit - allowance < excess < limit:
        return None
    causes = (
        "a noise level set too low, wrong units, the wrong polarization convention or x direction, "
        "a wrong beam, point sources or foregrounds, or edges without padding"
        if excess > 0
        else "a noise level set too high, wrong units, or a map that was filtered or masked before"
    )
    return f"χ² is {result.z:+z.1f}σ from its degrees of freedom. Likely causes: {causes}."
