"""Band windows: how each band's estimate responds to the true spectrum at each ℓ.

They follow from an approximate Fisher matrix between modes, g g′ |W(k − k′)|², where g is the share
of a mode's variance that is signal and W is the transform of the mask.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.model.catalogue import A_PHI, Band, unit_band_power
from lensing_core.model.model import Model
from lensing_core.model.spectra.theory import BB, EE, TT, Theory
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.solve.information import fisher_information

OVERSAMPLING = 6  # a cut-out's sky has modes between those of its grid
LENSES_OF_B = 1000  # φ below this L makes most of the lensing B modes on large scales
FINE_SIDE = 1024  # beyond this, a grid's own modes lie close enough


def spectrum_of(theory: Theory, name: str) -> Array:
    """Return the table of "phi", "EE" or "TT"; for "BB", that whose D_ℓ is 1."""
    if name == "BB":
        return unit_band_power(theory.unlensed.shape[1])
    return theory.potential if name == "phi" else theory.unlensed[EE if name == "EE" else TT]


def _b_power_left(model: Model) -> Array:
    """The table of BB after delensing, roughly: lensing's share that φ's noise leaves, and more."""
    ell, share = model.grid.ell, signal_share(model, "phi")
    weight = model.phi_variance * ell**4 * (ell < LENSES_OF_B) * model.grid.multiplicity
    left = 1 - np.average(share, weights=weight) if weight.any() else 1.0
    lensed, unlensed = model.theory.after_lensing[BB], model.unlensed_spectra[BB]
    length = min(len(lensed), len(unlensed))
    return left * lensed[:length] + unlensed[:length]


def signal_share(model: Model, spectrum: str) -> Array:
    """Return C / (C + N) for each mode of "phi", "EE" or "TT", and C_unit / (C + N) of "BB"."""
    if spectrum == "BB":
        precision = model.data_precision[-1]
        total = 1 + precision * model.grid.variance(_b_power_left(model))
        return model.grid.variance(spectrum_of(model.theory, "BB")) * precision / total
    if spectrum == "phi":
        precision = fisher_information(model, model.field_covariance) + model.tracer_precision
    else:
        precision = model.data_precision[-2 if spectrum == "EE" else 0]
    ratio = model.grid.variance(spectrum_of(model.theory, spectrum)) * precision
    return ratio / (1 + ratio)


def coverage_of(bands: Sequence[Band], length: int) -> Array:
    """Return True `[band, ℓ]` inside each band. `A_phi` has what the other bands of φ leave."""
    inside = np.array([band.covers(length) for band in bands])
    for row, band in zip(inside, bands, strict=True):
        if band == A_PHI:
            others = [own.spectrum == "phi" and own != A_PHI for own in bands]
            row &= ~inside[others].any(axis=0)
    return inside


def _on_a_finer_grid(grid: Grid, fine: Grid, values: Array) -> Array:
    """Each mode takes the value of the nearest one of the map's."""
    rows = np.rint(fine.ell_y[:, 0] / grid.ell_y[1, 0]).astype(int) % grid.shape[0]
    columns = np.minimum(np.rint(fine.ell_x[0] / grid.ell_x[0, 1]).astype(int), values.shape[1] - 1)
    return values[np.ix_(rows, columns)]


def _share_on(model: Model, fine: Grid, spectrum: str) -> Array:
    """The noise is smooth in ℓ, but the signal has peaks, so that is taken from its table."""
    grid, table = model.grid, spectrum_of(model.theory, spectrum)
    share = signal_share(model, spectrum)
    if spectrum == "BB":
        return _on_a_finer_grid(grid, fine, share)
    precision = divide(share, (1 - share) * grid.variance(table))
    ratio = fine.variance(table) * _on_a_finer_grid(grid, fine, precision)
    return ratio / (1 + ratio)


def _summed_by_ell(grid: Grid, values: Array, length: int) -> Array:
    """The transpose of `Grid.on_modes`."""
    below, part = np.divmod(grid.ell.ravel(), 1)
    weights, below = (grid.multiplicity * values).ravel(), below.astype(int)
    total = np.bincount(below, weights * (1 - part), length)[:length]
    return total + np.bincount(below + 1, weights * part, length)[:length]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Of one patch, and additive over patches.

    Attributes
    ----------
    fisher
        `[band, ℓ]`: between each band's amplitude and that of its spectrum at each ℓ.
    moments
        `[2, band]`: the sums of g² and of g³, which give the band's noise over its signal.
    """

    fisher: Array
    moments: Array

    @classmethod
    def of(cls, model: Model, bands: Sequence[Band]) -> "Sensitivity":
        from scipy.fft import irfft2, rfft2  # our own transforms would plan for this one shape

        grid, length = model.grid, int(model.grid.ell.max()) + 2
        factor = max(1, min(OVERSAMPLING, FINE_SIDE // max(grid.shape))) if model.cut_out else 1
        fine = Grid((factor * grid.shape[0], factor * grid.shape[1]), grid.pixel_arcmin)
        overlap = (
            irfft2(np.abs(rfft2(model.counted_window, fine.shape)) ** 2, fine.shape) / fine.size
        )
        shares = {name: _share_on(model, fine, name) for name in {b.spectrum for b in bands}}
        fisher, moments = [], []
        for band, inside in zip(bands, coverage_of(bands, length), strict=True):
            share = shares[band.spectrum]
            own = share * fine.on_modes(inside.astype(float))
            spread = rfft2(overlap * irfft2(own, fine.shape)).real
            fisher.append(_summed_by_ell(fine, spread * share, length) / 2)
            weight = overlap[0, 0] * fine.multiplicity * own
            moments.append([np.sum(weight * share), np.sum(weight * share**2)])
        return cls(np.array(fisher), np.transpose(moments))

    def windows(self, bands: Sequence[Band]) -> Array:
        """Return `[band, ℓ]`. Each sums to one over its band, and to zero over any other."""
        inside = coverage_of(bands, self.fisher.shape[1])
        is_alike = np.array([[a.spectrum == b.spectrum for b in bands] for a in bands])
        between = is_alike * (self.fisher @ inside.T)
        scale = divide(1.0, np.diag(between))[:, None]
        return np.linalg.pinv(scale * between) @ (scale * self.fisher)

    def noise_of(self, amplitudes: Array) -> Array:
        """Return for each band n, such that its σ grows as its amplitude + n.

        The `amplitudes` are those of the model that this is the sensitivity of.
        """
        return np.maximum(divide(self.moments[0], self.moments[1]) - amplitudes, 0)
