"""Is there lensing in the data? Any map gives some κ, since the fit takes chance for lensing too.

The test is the power of the quadratic estimate: the gradient of ln P by κ at κ = 0, for a Gaussian
sky with the lensed spectra. It is a product of two filtered maps. Taking one of the two from a
simulation leaves the noise alone, which thus follows the data's own power.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.infer.efficiency import band_sums
from lensing_core.lensing.flow import no_lensing
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.solve.field.wiener import WienerFilter
from lensing_core.solve.information import fisher_information

TOLERANCE = 1e-4  # of the filter, in χ² per degree of freedom. The simulations share its error.
LEAST_INFORMATION = 1e-6  # of the most. Below it, a mode has only rounding errors.
POOLED_MODES = 200  # measure a noise to a tenth
LEAST_MODES = 4  # in a band that counts


def filtered_pair(wiener: WienerFilter, data: Data, dtype: np.dtype) -> Array:
    """Return `[2, component, y, x]`: C⁻¹ f and f, for the Wiener-filtered CMB f of some `data`.

    Parameters
    ----------
    wiener
        The filter for the lensed spectra.
    data
        Observed or simulated.
    dtype
        The precision of the solve.
    """
    flow = no_lensing(wiener.grid, dtype)
    found = wiener.solve(wiener.posterior(data), flow, TOLERANCE * wiener.setup.dof)
    return np.array([found.gradients()[0].by_unlensed, found.lensed], np.float32)


def _gradient(grid: Grid, first: Array, second: Array) -> Array:
    """The map of ∂ ln P / ∂κ, with C⁻¹ f from the `first` pair and f from the `second`."""
    modes = to_modes(grid, second[1].astype(float))
    by_phi = sum(
        -1j * k * to_modes(grid, np.sum(first[0] * to_maps(grid, 1j * k * modes), axis=0))
        for k in grid.derivative_symbols
    )
    return to_maps(grid, divide(2.0, grid.ell**2) * by_phi)


@dataclass(frozen=True, eq=False)
class KappaBands:
    """The spectrum of κ in bands. All but `ell` are C_L, and are zero in a band without modes.

    Attributes
    ----------
    ell
        The mean L.
    estimate
        The power of the quadratic estimate, less its noise.
    noise
        That noise.
    theory
        What `estimate` should be.
    error, simulation_error
        The scatter of `estimate` if there were no lensing: from the data, and from the simulations.
    """

    ell: Array
    estimate: Array
    noise: Array
    theory: Array
    error: Array
    simulation_error: Array


def _pooled(values: Array, modes: Array) -> Array:
    """Each band's mean with those above it, until they have enough `modes` together.

    Else a band whose noise comes out low by chance would have both an excess and a high weight.
    """
    pooled = []
    for band in range(len(values)):
        taken = np.clip(POOLED_MODES - np.cumsum(modes[band:]) + modes[band:], 0, modes[band:])
        pooled.append(divide(taken @ values[band:], taken.sum()))
    return np.array(pooled)


def kappa_bands(setup: FlatSetup, data: Array, simulations: Sequence[Array]) -> KappaBands:
    """Return κ's spectrum on one patch.

    Parameters
    ----------
    setup
        Of the patch. If that is a tile, its core alone counts.
    data
        The `filtered_pair` of its data.
    simulations
        Those of two or more lensed simulations.
    """
    grid, count = setup.grid, len(simulations)
    counted = setup.counted_window > 0
    modes = band_sums(grid, grid.ell > 0)

    def mean_in_bands(values: Array) -> Array:
        return divide(band_sums(grid, values * (grid.ell > 0)), modes)

    fisher = fisher_information(setup, setup.covariances.lensed) * divide(4.0, grid.ell**4)
    fisher *= fisher > LEAST_INFORMATION * fisher.max()

    def power(gradient: Array) -> Array:
        """Over its variance without a mask, so that the noise is much the same in all bands."""
        return mean_in_bands(divide(np.abs(to_modes(grid, counted * gradient)) ** 2, fisher))

    def noise_between(first: Array, second: Array) -> Array:
        return power(_gradient(grid, first, second) + _gradient(grid, second, first)) / 2

    gradients = [_gradient(grid, pair, pair) for pair in simulations]
    mean_field = np.mean(gradients, axis=0)
    of_the_mean = sum(power(one - mean_field) for one in gradients) / (count * (count - 1))
    pairs = [(simulations[k - 1], simulations[k]) for k in range(count if count > 2 else 1)]
    simulated = np.mean([noise_between(*pair) for pair in pairs], axis=0)
    mixed = np.mean([noise_between(data, pair) for pair in simulations], axis=0)
    excess = power(_gradient(grid, data, data) - mean_field) - of_the_mean - 2 * mixed + simulated

    # The gradient's variance is the information on κ, which goes as the square of a pixel's weight.
    information = counted * setup.coverage**2
    share = float(divide(information.mean() ** 2, np.mean(information**2)))
    is_used = (share * modes >= LEAST_MODES) & (simulated > 0)
    counts = is_used * share * modes
    simulated, mixed = _pooled(simulated, counts), _pooled(mixed, counts)
    to_spectrum = is_used * divide(grid.pixel**2 * share, simulated**2 * mean_in_bands(fisher))
    of_modes = grid.on_modes(setup.sky.theory.potential) * grid.ell**4 / 4
    theory = is_used * divide(mean_in_bands(fisher * of_modes), mean_in_bands(fisher))

    # The simulations add the noise and lensing in their mean field, and the error of each term.
    noise = to_spectrum * np.maximum(simulated, 2 * mixed - simulated)
    added, scatter = (noise + theory) / count, np.sqrt(divide(2.0, counts))
    of_simulations = added**2 * count / (count - 1) + 2 * noise * added
    of_simulations += noise**2 * (4 / count + 1 / len(pairs))
    return KappaBands(
        ell=mean_in_bands(grid.ell),
        estimate=to_spectrum * excess,
        noise=to_spectrum * simulated,
        theory=theory,
        error=scatter * noise,
        simulation_error=scatter * np.sqrt(of_simulations),
    )


def combined(groups: Sequence[Sequence[KappaBands]]) -> KappaBands:
    """Return the weighted mean of many patches. Those of one of the `groups` share simulations."""
    every = [patch for group in groups for patch in group]

    def weight(patch: KappaBands) -> Array:
        return divide(1.0, patch.error**2 + patch.simulation_error**2)

    total = np.sum([weight(patch) for patch in every], axis=0)

    def mean(name: str, patches: Sequence[KappaBands] = every) -> Array:
        return divide(sum(weight(patch) * getattr(patch, name) for patch in patches), total)

    return KappaBands(
        **{name: mean(name) for name in ("ell", "estimate", "noise", "theory")},
        error=np.linalg.norm([mean("error", [patch]) for patch in every], axis=0),
        simulation_error=np.linalg.norm([mean("simulation_error", g) for g in groups], axis=0),
    )


def significance(bands: KappaBands) -> tuple[float, float]:
    """Return at how many σ these `bands` show lensing, and at how many the theory expects it."""
    weight = divide(bands.theory, bands.error**2 + bands.simulation_error**2)
    expected = float(np.sqrt(weight @ bands.theory))
    return (float(weight @ bands.estimate) / expected if expected else 0.0), expected
