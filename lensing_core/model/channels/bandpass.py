"""A channel's response in frequency, and what it makes of a source's spectrum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.errors import InputError
from lensing_core.sky import checks
from lensing_core.sky.grid import Array

CMB_KELVIN = 2.7255
KELVIN_PER_GHZ = 0.04799243073  # h / k
MJY_PER_RJ_KELVIN = 0.03072358374  # 2 k ν² / c² at 1 GHz, in MJy / sr
USUAL_GHZ = (1.0, 1500.0)  # the middle of a band that is in GHz lies between these

Radiance = Callable[[Array], Array]  # spectral radiance in any unit, at frequencies in GHz


def cmb_radiance(ghz: Array) -> Array:
    """Return that of a change in the CMB's temperature, in units of 2 k / c² × GHz² per kelvin."""
    y = KELVIN_PER_GHZ * ghz / CMB_KELVIN
    return (ghz * y) ** 2 * np.exp(-y) / np.expm1(-y) ** 2


@dataclass(frozen=True, eq=False)
class Bandpass:
    """The frequencies that a channel sees.

    Parameters
    ----------
    frequency_ghz
        One frequency, or a rising row of them. An upright edge has its frequency twice.
    response
        At each of those, to a spectral radiance, in any normalization. Left out, it is flat.
    """

    frequency_ghz: float | Array
    response: Array | None = None

    def __post_init__(self) -> None:
        if not USUAL_GHZ[0] <= self.centre_ghz <= USUAL_GHZ[1]:
            raise InputError(
                f"The band lies at {self.centre_ghz:.4g}, which cannot be in GHz: the CMB is seen "
                f"between {USUAL_GHZ[0]:g} and {USUAL_GHZ[1]:g} GHz."
            )

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """The frequencies in GHz, and the weight of each in a mean over the band."""
        ghz = np.atleast_1d(checks.real_array(self.frequency_ghz, "frequency_ghz")).astype(float)
        response = np.ones(ghz.shape) if self.response is None else self.response
        response = checks.real_array(response, "response")
        if ghz.ndim != 1 or response.shape != ghz.shape or not np.isfinite([ghz, response]).all():
            raise InputError("A bandpass needs one finite response for each frequency.")
        if np.any(np.diff(ghz) < 0) or np.any(ghz < 0):
            raise InputError("The frequencies of a bandpass must be positive, and rise.")
        weights = response * (ghz > 0)
        if len(ghz) > 1:  # the trapezoidal rule
            ends = np.pad(ghz, 1, "edge")
            weights = weights * (ends[2:] - ends[:-2])
        if not weights.sum() > 0:
            raise InputError("The bandpass is empty: it responds at no frequency.")
        return ghz[ghz > 0], weights[ghz > 0] / weights.sum()

    def _mean(self, radiance: Radiance) -> float:
        ghz, weights = self._quadrature
        return float(weights @ radiance(ghz))

    @property
    def centre_ghz(self) -> float:
        """The mean frequency."""
        return self._mean(lambda ghz: ghz)

    def temperature_of(self, radiance: Radiance) -> float:
        """Return the change in the CMB's temperature that gives the same signal as a source.

        Parameters
        ----------
        radiance
            The source's spectral radiance as a function of GHz, in units of 2 k / c² × GHz² K.
        """
        return self._mean(radiance) / self._mean(cmb_radiance)

    @property
    def kelvins_per_rj_kelvin(self) -> float:
        """For a source whose Rayleigh–Jeans temperature is the same across the band."""
        return self.temperature_of(np.square)

    @property
    def kelvins_per_mjy(self) -> float:
        """For a source of 1 MJy / sr across the band."""
        return self.temperature_of(np.ones_like) / MJY_PER_RJ_KELVIN
