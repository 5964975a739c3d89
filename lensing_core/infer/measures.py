"""How well an estimate matches the truth of its simulation, where there are data."""

from dataclasses import dataclass

import numpy as np

from lensing_core.infer.delensing import lensed_e
from lensing_core.model.mask import fading
from lensing_core.model.model import Model
from lensing_core.model.simulation.skies import Simulation
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import convergence, to_teb
from lensing_core.sky.fourier import to_maps
from lensing_core.sky.grid import Array
from lensing_core.solve.profile import Profile


def lensing_b(model: Model, truth: Simulation) -> Array:
    """The B modes that lensing made."""
    if not model.cut_out:
        return to_teb(model.grid, lensed_e(model, truth.phi, truth.unlensed))[-1]
    # The difference has no large scales, whose E would leak into B at the edges.
    change = fading(truth.lensed[0] != 0) * (truth.lensed - truth.unlensed)
    return to_teb(model.grid, change)[-1]


def measure(
    model: Model, truth: Simulation, phi: Array, b_template: Array | None
) -> dict[str, Array]:
    """Band powers of κ and of B. We window κ, not φ, whose steep spectrum would leak.

    Each κ first loses its mean where there are data, which is the paper's deprojection.
    """
    grid, window, bands = model.grid, model.window, Bands.covering(model.grid)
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
        lensing = lensing_b(model, truth)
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


def at_truth(profile: Profile, truth: Simulation) -> AtTruth:
    model = profile.model
    x, tolerance = profile.phi_prior.whiten(truth.phi), max(0.02, 3e-6 * model.dof)
    point = profile.settle(profile.posterior(truth.data), x, np.dtype(np.float32), tolerance)
    phi_modes = int(np.sum(model.grid.multiplicity * (model.phi_variance > 0)))
    gradient = to_maps(model.grid, profile.phi_prior.inverse_root * point.gradient)
    return AtTruth(point.chi2, model.dof + phi_modes, point.solved, gradient)
