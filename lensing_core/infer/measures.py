"""How well an estimate matches the truth of its simulation, where there are data."""

from dataclasses import dataclass

import numpy as np

from lensing_core.infer.delensing import lensed_e
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.mask import fading
from lensing_core.model.simulation.skies import Truth
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import convergence, to_teb
from lensing_core.sky.fourier import to_maps
from lensing_core.sky.grid import Array
from lensing_core.solve.profile import Profile


def lensing_b(setup: FlatSetup, truth: Truth) -> Array:
    """Return the B modes that lensing made in a simulation of a `setup`, from its `truth`."""
    if not setup.cut_out:
        return to_teb(setup.grid, lensed_e(setup.grid, truth.phi, truth.unlensed))[-1]
    # The difference has no large scales, whose E would leak into B at the edges.
    change = fading(truth.lensed[0] != 0) * (truth.lensed - truth.unlensed)
    return to_teb(setup.grid, change)[-1]


def measure(
    setup: FlatSetup, truth: Truth, phi: Array, b_template: Array | None
) -> dict[str, Array]:
    """Band powers of κ and of B. We window κ, not φ, whose steep spectrum would leak.

    Each κ first loses its mean where there are data, which is the paper's deprojection. `phi` and
    any `b_template` are estimates from a simulation of the `setup` with this `truth`.
    """
    grid, window, bands = setup.grid, setup.window, Bands.covering(setup.grid)
    kappas = np.stack([convergence(grid, truth.phi), convergence(grid, phi)])
    means = (window * kappas).sum(axis=(1, 2)) / window.sum()
    true, found = kappas - means[:, None, None]
    pairs = {
        "kappa_true": (true, true),
        "kappa_estimate": (found, found),
        "kappa_cross": (true, found),
        "kappa_error": (found - true, None),
        "kappa_error_with_mean_field": (kappas[1] - kappas[0], None),
    }
    if b_template is not None:
        lensing = lensing_b(setup, truth)
        pairs |= {"bb_lensing": (lensing, None), "bb_residual": (lensing - b_template, None)}
    out = {name: bands.power(a, b, window) for name, (a, b) in pairs.items()}
    return out | {"mean_kappa_true": means[0], "mean_kappa": means[1]}


@dataclass(frozen=True, eq=False)
class AtTruth:
    """The profile at a periodic simulation's true φ.

    `chi2` follows a χ² distribution with `dof` degrees of freedom exactly: those of the data, and
    one for each mode of φ. `gradient` is half of ∂χ²/∂φ per pixel; its mean drives the mean field.
    """

    chi2: float
    dof: int
    converged: bool
    gradient: Array


def at_truth(profile: Profile, data: Data, truth: Truth) -> AtTruth:
    """Return the `profile` of some simulated `data` at the φ of their `truth`."""
    setup = profile.setup
    x, tolerance = profile.phi_prior.whiten(truth.phi), max(0.02, 3e-6 * setup.dof)
    point = profile.settle(profile.posterior(data), x, np.dtype(np.float32), tolerance)
    phi_modes = int(np.sum(setup.grid.multiplicity * (setup.covariances.phi > 0)))
    gradient = to_maps(setup.grid, profile.phi_prior.inverse_root * point.gradient)
    return AtTruth(point.chi2, setup.dof + phi_modes, point.solved, gradient)
