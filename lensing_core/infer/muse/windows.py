"""The sensitivity of a flat patch to each band, from which its windows follow.

It comes from an approximate Fisher matrix between modes, g g′ |W(k − k′)|², where g is the share
of a mode's variance that is signal and W is the transform of the mask.
"""

from collections.abc import Sequence

import numpy as np

from lensing_core.infer.estimator.band_powers import Sensitivity, coverage_of, spectrum_of
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.parameters.catalogue import Band
from lensing_core.model.spectra.theory import BB
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.solve.information import fisher_information

OVERSAMPLING = 6  # a cut-out's sky has modes between those of its grid
LENSES_OF_B = 1000  # φ below this L makes most of the lensing B modes on large scales
FINE_SIDE = 1024  # beyond this, a grid's own modes lie close enough


def _b_power_left(setup: FlatSetup) -> Array:
    """The table of BB after delensing, roughly: lensing's share that φ's noise leaves, and more."""
    ell, share = setup.grid.ell, signal_share(setup, "phi")
    weight = setup.covariances.phi * ell**4 * (ell < LENSES_OF_B) * setup.grid.multiplicity
    left = 1 - np.average(share, weights=weight) if weight.any() else 1.0
    lensed, unlensed = setup.sky.theory.after_lensing[BB], setup.sky.cmb.spectra[BB]
    length = min(len(lensed), len(unlensed))
    return left * lensed[:length] + unlensed[:length]


def signal_share(setup: FlatSetup, spectrum: str) -> Array:
    """Return C / (C + N) for each mode of "phi", "EE" or "TT", and C_unit / (C + N) of "BB"."""
    if spectrum == "BB":
        precision = setup.data_precision[-1]
        total = 1 + precision * setup.grid.variance(_b_power_left(setup))
        return setup.grid.variance(spectrum_of(setup.sky.theory, "BB")) * precision / total
    if spectrum == "phi":
        precision = fisher_information(setup, setup.covariances.field) + setup.tracer_precision
    else:
        precision = setup.data_precision[-2 if spectrum == "EE" else 0]
    ratio = setup.grid.variance(spectrum_of(setup.sky.theory, spectrum)) * precision
    return ratio / (1 + ratio)


def _on_a_finer_grid(grid: Grid, fine: Grid, values: Array) -> Array:
    """Each mode takes the value of the nearest one of the map's."""
    rows = np.rint(fine.ell_y[:, 0] / grid.ell_y[1, 0]).astype(int) % grid.shape[0]
    columns = np.minimum(np.rint(fine.ell_x[0] / grid.ell_x[0, 1]).astype(int), values.shape[1] - 1)
    return values[np.ix_(rows, columns)]


def _share_on(setup: FlatSetup, fine: Grid, spectrum: str) -> Array:
    """The noise is smooth in ℓ, but the signal has peaks, so that is taken from its table."""
    grid, table = setup.grid, spectrum_of(setup.sky.theory, spectrum)
    share = signal_share(setup, spectrum)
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


def sensitivity_of(setup: FlatSetup, bands: Sequence[Band]) -> Sensitivity:
    """Return that of a patch with this `setup` to some `bands`."""
    from scipy.fft import irfft2, rfft2  # our in_band transforms would plan for this one shape

    grid, length = setup.grid, int(setup.grid.ell.max()) + 2
    factor = max(1, min(OVERSAMPLING, FINE_SIDE // max(grid.shape))) if setup.cut_out else 1
    fine = Grid((factor * grid.shape[0], factor * grid.shape[1]), grid.pixel_arcmin)
    overlap = irfft2(np.abs(rfft2(setup.counted_window, fine.shape)) ** 2, fine.shape) / fine.size
    shares = {name: _share_on(setup, fine, name) for name in {b.spectrum for b in bands}}
    fisher, moments = [], []
    for band, inside in zip(bands, coverage_of(bands, length), strict=True):
        share = shares[band.spectrum]
        in_band = share * fine.on_modes(inside.astype(float))
        spread = rfft2(overlap * irfft2(in_band, fine.shape)).real
        fisher.append(_summed_by_ell(fine, spread * share, length) / 2)
        weight = overlap[0, 0] * fine.multiplicity * in_band
        moments.append([np.sum(weight * share), np.sum(weight * share**2)])
    return Sensitivity(np.array(fisher), np.transpose(moments))
