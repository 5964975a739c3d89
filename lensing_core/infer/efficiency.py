"""How well delensing has worked: the B power before and after, and what that is worth for r.

A joint maximum explains some of the data's own large-scale B modes as lensing, noise and tensor
modes included. Subtracting its template would take those away too. So the *template fit* leaves the
unlensed B free on large scales. φ then follows from smaller scales alone.
"""

from dataclasses import dataclass

import numpy as np

from lensing_core.infer.comparison import taper
from lensing_core.infer.delensing import best_channel, delensed_data
from lensing_core.infer.measures import lensing_b
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.remap import Remap
from lensing_core.model.channels.tracer import kappa_spectrum
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.mask import fading
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import FlatBand
from lensing_core.model.simulation.skies import Truth
from lensing_core.model.spectra.theory import BB
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import convergence, recentred
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.solve.field.wiener import WienerFilter

FREE_BELOW = 300.0  # in ℓ: all that matters for r
LEAST_FREE_FUNDAMENTALS = 3  # a small map has hardly any modes below that
FREE_POWER = 1.0  # D_ℓ in µK²: at ℓ = 300, 35 times lensing's
LOWEST_ELL = 30.0  # of the share that is removed
EDGES = np.array([0, 30, 60, 100, 150, 220, 300, 420, 600, 800, 1050, 1400, 1800])
EDGE_SHARE = 0.1  # of the way from a mask's edge to its deepest interior, for band powers
HIGHEST_ELL_OF_R = 1000
LEAKAGE_TOLERANCE = 1e-4  # in χ² per degree of freedom, of a filter that serves only figures


def free_below(grid: Grid) -> float:
    """Return the ℓ below which the template fit on a `grid` leaves B free."""
    return max(FREE_BELOW, LEAST_FREE_FUNDAMENTALS * grid.fundamental)


def free_b(grid: Grid, least: float = 0.0) -> dict[BaseParameter, float]:
    """Return what `Setup.at` needs to make the setup of the template fit on a `grid`.

    B is free at `least` up to that ℓ.
    """
    top = max(free_below(grid), least)
    return {FlatBand("free_B", "BB", 0.0, top): FREE_POWER * (top / FREE_BELOW) ** 2}


def _window(setup: FlatSetup) -> Array:
    """Where there are data that count. The truth of a cut-out fades towards its edges."""
    return setup.counted_window * (fading(setup.window > 0) ** 2 if setup.cut_out else 1)


def lensing_left(setup: FlatSetup, truth: Truth, template: Array) -> Array:
    """Return the large-scale B power that lensing made, and what a `template` leaves.

    They are for a simulation of the `setup` with this `truth`. Both add over tiles.
    """
    grid, lensing = setup.grid, lensing_b(setup, truth)
    scales = (grid.ell >= LOWEST_ELL) & (grid.ell < free_below(grid))
    both = filtered(grid, np.stack([lensing, lensing - template]), scales)
    return np.sum(_window(setup) * both**2, axis=(1, 2)) * grid.pixel**2


def band_sums(grid: Grid, values: Array) -> Array:
    """Return the sum over each band in `EDGES` of `values`, given for the modes of a `grid`."""
    ring = np.digitize(grid.ell, EDGES).ravel()
    return np.bincount(ring, (grid.multiplicity * values).ravel(), len(EDGES) + 1)[1:-1]


def b_spectra(setup: FlatSetup, before: Array, after: Array) -> dict[str, Array]:
    """Return sums over each band in `EDGES`, which add over patches, for two maps of B.

    Over `weight`, each is a mean: of `ell`, or of C_ℓ on the sky, with the beam divided out. The
    maps are those of a `setup`'s best channel, `before` and `after` delensing.
    """
    grid, channel = setup.grid, best_channel(setup)
    inside = channel.crop.nearest_up(channel.window) > 0
    window = np.ones(grid.shape) if inside.all() else taper(inside, EDGE_SHARE)
    window = window * (True if setup.core is None else setup.core)
    depth = channel.crop.nearest_up(channel.coverage) if channel.noise.weighting else 1.0
    weight = (channel.precision[-1] > 0) * np.mean(window**2 * depth)
    inverse_beam = divide(1.0, channel.crop.table_up(channel.beam.transfer[-1]))
    maps = {"after": after, "before": before}
    powers = {
        name: np.abs(inverse_beam * to_modes(grid, window * values) * grid.pixel) ** 2
        * (weight > 0)
        for name, values in maps.items()
    }
    expected = {
        "weight": np.ones(1),
        "ell": grid.ell,
        "noise": divide(grid.pixel**2, channel.precision[-1]),
        "lensing": grid.on_modes(setup.sky.theory.after_lensing[BB] - _unlensed_b(setup)),
        "tensor": grid.on_modes(setup.sky.theory.tensor[BB]),
    }
    if setup.sky.foregrounds.components:
        row = setup.sky.mixing(channel.bandpass)[-1, len(setup.fields) :]
        row = np.where(np.arange(len(row)) % 2, row, 0)  # U's factor is also that of B
        variance = np.einsum("i,ijyx,j->yx", row, setup.covariances.foregrounds, row)
        expected["foregrounds"] = variance * grid.pixel**2
    powers |= {name: weight * values for name, values in expected.items()}
    return {name: band_sums(grid, values) for name, values in powers.items()}


def _unlensed_b(setup: FlatSetup) -> Array:
    length, table = setup.sky.theory.after_lensing.shape[1], setup.sky.theory.unlensed[BB]
    return np.interp(np.arange(length), np.arange(len(table)), table, right=0)


def _as_seen(setup: FlatSetup, template: Array) -> Array:
    """A map of B on the sky, with the best channel's beam and mask."""
    channel = best_channel(setup)
    template = channel.crop.maps_down(template)
    stack = np.broadcast_to(template, (len(channel.fields), *template.shape))
    seen = channel.masked(filtered(channel.grid, stack, channel.beam.transfer))
    return channel.crop.maps_up(seen[-1])


def before_and_after(
    setup: FlatSetup, data: Data, phi: Array, template: Array, dtype: np.dtype
) -> tuple[Array, Array]:
    """Return the data's B `[y, x]` without foregrounds and leaked E, and that less a `template`.

    Near an edge, some modes could be E or B. The template fit gives them to its free B, so E is
    filtered anew here, under the model's own spectra. The `data` are those of a `setup`, `phi` is
    their fit's, and the filter works in `dtype`.
    """
    wiener = WienerFilter(setup, setup.covariances.field)
    flow = Remap(Deflection(setup.grid, to_modes(setup.grid, phi.astype(dtype)), 1))
    u = wiener.solve(wiener.posterior(data), flow, LEAKAGE_TOLERANCE * setup.dof).u
    unlensed, foregrounds = (to_maps(setup.grid, modes) for modes in wiener.prior.modes(u))
    found = delensed_data(setup, data, phi, unlensed, setup.sky.foregrounds.by_name(foregrounds))
    before = found.delensed_b + _as_seen(setup, found.b_template)
    return before, before - _as_seen(setup, template)


def b_precision(setup: FlatSetup) -> Array:
    """Return 1 / N_ℓ of the CMB's B from ℓ = 0, with a `setup`'s foregrounds counted as noise.

    Below the map's own modes, it goes on as the noise's slope does there.
    """
    grid, ell = setup.grid, np.maximum(np.arange(HIGHEST_ELL_OF_R), 1)
    bands = Bands(grid, np.geomspace(0.99 * grid.fundamental, grid.ell.max(), 40))
    known = bands.average(setup.data_precision[-1]) / grid.pixel**2
    slope = np.log(known[1] / known[0]) / np.log(bands.ell[1] / bands.ell[0]) if known[0] else 0
    return np.interp(ell, bands.ell, known) * np.minimum(ell / bands.ell[0], 1) ** max(slope, 0)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The Fisher information on r, from tables in ℓ of B's `lensing`, `tensor` and `precision`."""

    lensing: Array
    tensor: Array
    precision: Array
    r: float

    def sigma(self, left: float, lowest_ell: float) -> float:
        """Return σ(r) on the whole sky, if this share of lensing is `left`."""
        ell = np.arange(len(self.precision))
        lensing, tensor = (
            np.interp(ell, np.arange(len(t)), t) for t in (self.lensing, self.tensor)
        )
        share = tensor * self.precision / (1 + self.precision * (left * lensing + self.r * tensor))
        information = np.sum((ell + 0.5) * share**2 * (ell >= max(lowest_ell, 2)))
        return float(divide(1.0, np.sqrt(information)))


def tracer_against_kappa(setup: FlatSetup, tracer: Array, phi: Array) -> dict[str, Array]:
    """Return sums in each band, for a `tracer`'s map `[1, y, x]` and a `phi` fitted without it.

    Were that φ a Wiener filter, its power would be its cross-spectrum with the true one. The
    tracer's amplitude is then `found` over `expected`, with the variance `variance` / `expected`².
    It has more power where it also mimics lensing by modes that the pixels do not resolve.

    The `setup` has the tracer's spectra and mask.
    """
    assert setup.tracer and setup.traced
    grid, window = setup.grid, setup.traced.window * (True if setup.core is None else setup.core)
    kept, share = setup.traced.noise.mode_weight[0] > 0, np.mean(window**2)
    kappa = recentred(convergence(grid, phi), setup.window)
    pair = np.stack([kappa, tracer[0]])
    fitted, traced = kept * to_modes(grid, window * pair) * grid.pixel
    total, cross = (grid.on_modes(table) for table in (setup.tracer.total, setup.tracer.cross))
    slope = divide(cross, grid.on_modes(kappa_spectrum(setup.sky.theory, len(setup.tracer.total))))
    weight, power = divide(slope, total), np.abs(fitted) ** 2
    sums = {
        "found": weight * (fitted * traced.conj()).real,
        "expected": weight * slope * power,
        "variance": weight**2 * total * power * share * divide(np.mean(window**4), share**2),
        "modes": kept * share,
        "ell": kept * share * grid.ell,
    }
    return {name: band_sums(grid, values) for name, values in sums.items()}
