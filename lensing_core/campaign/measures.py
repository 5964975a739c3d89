"""How well an estimate matches the truth of its simulation, inside the mask."""

import numpy as np

from lensing_core.estimate.delensing import lensed_e
from lensing_core.estimate.profile import Profile
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.model import Model
from lensing_core.model.skies import Simulation
from lensing_core.sky.bands import Bands
from lensing_core.sky.fields import convergence, to_teb
from lensing_core.sky.fourier import to_maps
from lensing_core.sky.grid import Array, divide


def measure(
    model: Model, truth: Simulation, phi: Array, b_template: Array | None
) -> dict[str, Array]:
    """Band powers of κ and of B. We window κ, not φ, whose steep spectrum would leak.

    Each κ first loses its mean inside the mask, which is the paper's deprojection.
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
        lensing = to_teb(grid, lensed_e(model, truth.phi, truth.unlensed))[-1]
        pairs |= {"bb_lensing": (lensing, None), "bb_residual": (lensing - b_template, None)}
    out = {name: bands.power(a, b, window) for name, (a, b) in pairs.items()}
    return out | {"mean_kappa_true": means[0], "mean_kappa": means[1]}


def gradient_at_truth(profile: Profile, truth: Simulation) -> Array:
    """Half of ∂χ²/∂φ on the profile, per pixel. Its mean over simulations drives the mean field."""
    model = profile.model
    likelihood = Likelihood(model, truth.data, np.dtype(np.float32), profile.threads)
    point = profile.settle(likelihood, profile.whitened(truth.phi), max(0.05, 3e-6 * model.dof))
    return to_maps(model.grid, divide(1.0, profile.phi_root) * point.gradient)
