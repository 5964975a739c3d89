"""A HEALPix map of κ against the truth of the deep sky, at 100 < L < 600."""

from collections.abc import Sequence
from pathlib import Path

import healpy
import numpy as np

from benchmarks.common.footprints import deep_sky
from lensing_core.model.tiles.tile import Core
from lensing_core.sky.grid import Array

LOW, HIGH, NSIDE = 100, 600, 512
SEAM_DEG = 0.5  # to each side
RIM_DEG = 1.0  # of the footprint, which counts for neither the seams nor the cores


def _in_the_band(coefficients: Array) -> Array:
    known = healpy.Alm.getlmax(len(coefficients))
    cut = healpy.resize_alm(coefficients.astype(complex), known, known, HIGH, HIGH)
    return healpy.alm2map(healpy.almxfl(cut, 1.0 * (np.arange(HIGH + 1) > LOW)), NSIDE)


def _distance_deg(pixels: Array, others: Array) -> Array:
    """From each of these `pixels` to the nearest of the `others`."""
    from scipy.spatial import KDTree

    own, theirs = (np.transpose(healpy.pix2vec(NSIDE, which)) for which in (pixels, others))
    return np.degrees(KDTree(theirs).query(own, distance_upper_bound=np.radians(3))[0])


class KappaTest:
    """Compares maps within a `mask`, up to its very edge."""

    def __init__(self, folder: Path, mask: Array) -> None:
        self.mask, truth = mask, healpy.read_map(deep_sky(folder) / "kappa.fits")
        self._share, self._truth = healpy.ud_grade(mask, NSIDE), self._filtered(truth)

    def _filtered(self, kappa: Array) -> Array:
        centred = self.mask * (kappa - np.average(kappa, weights=self.mask))
        return _in_the_band(healpy.map2alm(centred, HIGH, iter=0))

    def correlation(self, kappa: Array) -> float:
        inside = self._share > 0
        return float(np.corrcoef(self._filtered(kappa)[inside], self._truth[inside])[0, 1])

    def seams(self, kappa: Array, cores: Sequence[Core]) -> tuple[float, float]:
        """Return the rms error near the seams over that elsewhere, and the ratio's own error."""
        inside = np.flatnonzero(self._share > 0)
        beside = np.setdiff1d(healpy.get_all_neighbours(NSIDE, inside), [-1, *inside])
        is_hole = healpy.ud_grade(healpy.ud_grade(self._share, 64), NSIDE)[beside] > 0.9
        pixels = inside[_distance_deg(inside, beside[~is_hole]) > RIM_DEG]
        directions, on_a_seam = np.array(healpy.pix2vec(NSIDE, pixels)), np.zeros(len(pixels), bool)
        for own in (core.holds(directions) for core in cores):
            on_a_seam[own] = _distance_deg(pixels[own], pixels[~own]) < SEAM_DEG
        squares = (self._filtered(kappa) - self._truth)[pixels] ** 2
        modes = on_a_seam.sum() / healpy.nside2npix(NSIDE) * (HIGH**2 - LOW**2)
        ratio = np.sqrt(squares[on_a_seam].mean() / squares[~on_a_seam].mean())
        return float(ratio), float(1 / np.sqrt(2 * modes * (1 - on_a_seam.mean())))
