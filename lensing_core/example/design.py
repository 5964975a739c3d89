"""What the example's telescopes and sky are like. The true values are here."""

from dataclasses import dataclass

import numpy as np

from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.channels.foregrounds import Dust, Foregrounds, Synchrotron
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.sky.sphere import Plane

TRUE_R = 0.02
TENSOR_PIVOT = 0.05  # in 1 / Mpc, as survey.yaml has it
FOREGROUNDS = Foregrounds(dust=Dust(amplitude=6.0), synchrotron=Synchrotron(amplitude=1.0))
BETA_VARIANCE = 0.01  # of the dust's index
BETA_SLOPE, BETA_RANGE = -2.4, (20, 400)  # its spectrum in ℓ
TRACER_CORRELATION = 0.7
TRACER_GAIN = 0.05  # MJy/sr for κ = 1
ELL_MAX = 1220  # of the maps: all that the finest pixels resolve
CENTRE = Plane.at_degrees(20, -68)
HALF_WIDTH_DEG, HALF_HEIGHT_DEG = 12.0, 7.0
HOLES, HOLE_RADIUS_ARCMIN = 6, 14.0
SPLITS = 4  # of each small telescope's data
SCAN_ORDER = 3  # of the polynomial that each of their scans has lost
NOISE_SURPRISE = 1.15  # their true noise over that in survey.yaml


@dataclass(frozen=True)
class Band:
    """One frequency. The noise is that in T at the mean depth, as survey.yaml has it."""

    name: str
    ghz: float
    fwhm_arcmin: float
    noise_uk_arcmin: float
    nside: int = 128

    @property
    def response(self) -> Array:
        """`[GHz and response, row]`: a band that is a quarter as wide as its frequency."""
        offset = np.linspace(-0.18, 0.18, 37)
        return np.array([self.ghz * (1 + offset), np.exp(-((offset / 0.125) ** 8))])

    @property
    def bandpass(self) -> Bandpass:
        return Bandpass(*self.response)

    def beam(self, ell: Array) -> Array:
        return np.exp(-((ell * self.fwhm_arcmin * ARCMIN) ** 2) / (16 * np.log(2)))


LARGE = Band("large", 150, 7, 1.0, nside=512)
SMALL = (
    Band("f040", 40, 90, 6.0),
    Band("f095", 95, 75, 1.0),
    Band("f150", 150, 70, 1.0),
    Band("f280", 280, 65, 4.0),
)


def depth_into_footprint(points: Array) -> Array:
    """Return a number that is 1 in the middle of the footprint and 0 on its ragged outline."""
    x, y = np.degrees(points) / np.array([[HALF_WIDTH_DEG], [HALF_HEIGHT_DEG]])
    bearing = np.arctan2(y, x)
    outline = 1 + 0.08 * np.cos(3 * bearing + 1) + 0.05 * np.cos(7 * bearing)
    return 1 - (np.abs(x) ** 3 + np.abs(y) ** 3) ** (1 / 3) / outline


def hits_at(points: Array) -> Array:
    """Return how often each point was observed: half as often at the edge as in the middle."""
    return np.rint(500 + 500 * np.clip(2.5 * depth_into_footprint(points), 0, 1))


def mask_at(points: Array, rng: np.random.Generator) -> Array:
    """Return 0 around a few point sources, and 1 elsewhere."""
    sources = points[:, rng.choice(points.shape[1], HOLES)]
    distance = np.linalg.norm(points[:, :, None] - sources[:, None], axis=0).min(axis=1)
    return (distance > HOLE_RADIUS_ARCMIN * ARCMIN).astype(float)
