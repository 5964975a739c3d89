"""The quadratic estimators TT and EB (Hu & Okamoto 2002), and their combination."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.lensing.flow import no_lensing
from lensing_core.model.data import Data, UserData
from lensing_core.model.flat.observation import setup_for
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.model import Model, setup_of
from lensing_core.model.simulation.draws import draw, mock_data
from lensing_core.model.streams import Stream
from lensing_core.sky import blocks, checks
from lensing_core.sky.bands import Bands
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, divide
from lensing_core.solve.field.wiener import WienerFilter
from lensing_core.solve.information import inverse_variance_filter, normalization

# The component that is inverse-variance filtered, and the one that is differentiated.
LEGS = {"T": {"TT": (0, 0)}, "QU": {"EB": (1, 0)}, "TQU": {"TT": (0, 0), "EB": (2, 1)}}
FILTER_TOLERANCE = 0.01  # in χ²
EFFICIENCY_BANDS = 6
EFFICIENCY_RANGE = (0.3, 1.5)  # outside it, the measurement is noise


@dataclass(frozen=True, eq=False)
class QuadraticEstimate:
    """One quadratic estimate of φ.

    Attributes
    ----------
    phi
        Normalized and less the mean field, `[y, x]` in rad².
    filtered
        The same, Wiener filtered for delensing.
    noise
        N⁰_L in rad⁴ for each mode, `[y, x // 2 + 1]`, as without a mask. It is infinite where the
        estimator has no response.
    """

    phi: Array
    filtered: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class MaskCorrection:
    """`[estimator, y, x // 2 + 1]`: the mean of the unnormalized modes, and the share of the
    response that remains where there are data. The last estimator is the combination.
    """

    mean_field: Array
    efficiency: Array


class QuadraticEstimator:
    """For the data of a `setup`, on so many `threads`.

    Lensed spectra serve as filter and as weights, which removes most higher-order bias.
    """

    def __init__(self, setup: FlatSetup, threads: int = 1) -> None:
        self.setup, self.grid, self.threads = setup, setup.grid, threads
        self.legs = LEGS[setup.fields]
        self._spectra = blocks.diagonal_of(setup.covariances.lensed)  # T and P are filtered apart
        self._wiener = WienerFilter(setup, blocks.diagonal(self._spectra), threads)

    def _only(self, component: int, values: Array) -> Array:
        """The diagonal matrix of `values`, with zero for all other components."""
        return blocks.diagonal(values * (np.arange(len(values)) == component)[:, None, None])

    @cached_property
    def responses(self) -> Array:
        """1 / N⁰ of each estimator."""
        covariance = blocks.diagonal(self._spectra)
        weight = blocks.diagonal_of(inverse_variance_filter(self.setup, covariance))
        return np.stack(
            [
                normalization(
                    self.grid,
                    self._only(left, weight),
                    self._only(right, self._spectra * weight),
                    self._only(right, self._spectra),
                )
                for left, right in self.legs.values()
            ]
        )

    def _whitened(self, data: Data) -> Array:
        flow = no_lensing(self.grid, np.dtype(float))
        return self._wiener.solve(self._wiener.posterior(data), flow, FILTER_TOLERANCE).u

    def filtered_sky(self, data: Data) -> Array:
        """The Wiener-filtered maps, whose E modes a quadratic B template lenses."""
        return self._wiener.prior.colour(self._whitened(data))

    def unnormalized(self, data: Data) -> Array:
        """The modes of −∇ · (f̄ ∇f_WF), for each estimator."""
        grid, u = self.grid, self._whitened(data)
        rotation, root = blocks.stokes_rotation(grid, len(u)), np.sqrt(self._spectra)
        out = []
        for left, right in self.legs.values():
            inverse = to_maps(grid, rotation[:, left] * divide(1.0, root[left]) * u[left])
            wiener = rotation[:, right] * root[right] * u[right]
            out.append(
                sum(
                    -1j * k * to_modes(grid, (inverse * to_maps(grid, 1j * k * wiener)).sum(axis=0))
                    for k in grid.derivative_symbols
                )
            )
        return np.stack(out)

    def _with_combination(self, values: Array) -> Array:
        return np.concatenate([values, values.sum(axis=0, keepdims=True)])

    def _windowed_kappa(self, filtered_modes: Array) -> Array:
        maps = to_maps(self.grid, self.grid.ell**2 / 2 * filtered_modes)
        return to_modes(self.grid, self.setup.window * maps)

    def mask_correction(self, simulations: int, seed: int) -> MaskCorrection:
        """From lensed simulations. Uniform noise without a mask needs none of ours.

        A survey's own mocks give the mean field, but not the efficiency, which needs their true φ.
        """
        grid, variance = self.grid, self.setup.covariances.phi
        gains = self._with_combination(self.responses)
        supplied = self.setup.channels[0].supplied
        if self.setup.is_uniform and not supplied:
            return MaskCorrection(np.zeros(gains.shape, complex), np.ones(gains.shape))
        bands, weight = Bands.covering(grid, EFFICIENCY_BANDS), variance / (1 + variance * gains)

        def products(raw: Array, phi: Array) -> Array:
            found, due = (self._windowed_kappa(weight * modes) for modes in (raw, gains * phi))
            pairs = zip(found, due, strict=True)
            return np.array([[bands.mode_power(a, b), bands.mode_power(b, b)] for a, b in pairs])

        mean_field, mean_phi, sums = np.zeros(gains.shape, complex), 0j * variance, np.zeros(1)
        for k in range(simulations):
            data, truth = draw(self.setup, seed, k, Stream.MEAN_FIELD)
            raw, phi = self._with_combination(self.unnormalized(data)), to_modes(grid, truth.phi)
            mean_field, mean_phi = mean_field + raw / simulations, mean_phi + phi / simulations
            sums = sums + products(raw, phi) / simulations
        cross, auto = (sums - products(mean_field, mean_phi)).swapaxes(0, 1)
        ratios = np.where(auto > 0, np.clip(divide(cross, auto), *EFFICIENCY_RANGE), 1.0)
        efficiency = np.stack([np.interp(grid.ell, bands.ell, row) for row in ratios])
        if supplied and supplied.has_sky:
            mean_field = np.zeros_like(mean_field)
            for k in range(simulations):
                mock = mock_data(self.setup, seed, k)
                assert mock
                mean_field += self._with_combination(self.unnormalized(mock)) / simulations
        return MaskCorrection(mean_field, efficiency)

    def estimate(self, data: Data, correction: MaskCorrection) -> dict[str, QuadraticEstimate]:
        raw = self._with_combination(self.unnormalized(data)) - correction.mean_field
        gains, variance = self._with_combination(self.responses), self.setup.covariances.phi
        return {
            name: QuadraticEstimate(
                to_maps(self.grid, divide(1.0, gain * efficiency) * modes),
                to_maps(self.grid, variance / (1 + variance * gain) * modes),
                np.where(gain > 0, divide(self.grid.pixel**2, gain), np.inf),
            )
            for name, modes, gain, efficiency in zip(
                (*self.legs, "combined"), raw, gains, correction.efficiency, strict=True
            )
        }


def quadratic_estimate(
    model: Model, data: UserData, *, simulations: int = 50, seed: int = 1, threads: int = 1
) -> dict[str, QuadraticEstimate]:
    """Return the quadratic estimates "TT" and "EB", as far as the fields allow, and "combined".

    Parameters
    ----------
    model
        The priors and the instrument.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    simulations
        With a mask or an uneven depth, these give the mean field and the response near edges.
    seed
        Of those simulations.
    threads
        How many to use.
    """
    simulations = checks.whole(simulations, "simulations", 2)
    setup_of(model).only_channel("The quadratic estimator")
    maps = model.setup.checked(data)
    estimator = QuadraticEstimator(setup_for(model.setup, maps), checks.thread_count(threads))
    return estimator.estimate(maps, estimator.mask_correction(simulations, seed))
