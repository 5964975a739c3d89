"""The paper's side studies: determinants, pixelized lensing, and the toy model for r."""

from collections.abc import Callable

import numpy as np

from lensing_core.lensing.flow import LenseFlow
from lensing_core.lensing.powerlens import PowerLens
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.model import Model
from lensing_core.model.simulation.skies import draw_field, gaussian_map
from lensing_core.model.spectra.theory import Theory
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.fourier import filtered
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.solve.information import fisher_information

PAPER_INSTRUMENT = Instrument(noise_uk_arcmin=1, ell_knee=100, beam_fwhm_arcmin=3, ell_max=3000)
COLUMNS_AT_ONCE = 16


def iterated_noise(theory: Theory) -> Callable[[Array], Array]:
    """N_L of the iterated TT estimator: each round filters with the lensing still left."""
    model = Model(Grid((384, 384), 3.0), "T", PAPER_INSTRUMENT, theory=theory)
    grid, variance, left = model.grid, model.phi_variance, 1.0
    lensing = model.lensed_covariance - model.field_covariance
    deflection_power = grid.multiplicity * grid.ell**4 * variance
    for _ in range(5):
        information = fisher_information(model.setup, model.field_covariance + left * lensing)
        left = np.sum(deflection_power / (1 + variance * information)) / deflection_power.sum()
    ell, noise = grid.ell[0, 1:-1], grid.pixel**2 / information[0, 1:-1]
    return lambda at: np.interp(at, ell, noise, right=np.inf)


def log_determinant(grid: Grid, lense: Callable[[Array], Array]) -> float:
    """ln |det| of a lensing operator, from its dense matrix."""
    matrix = np.eye(grid.size).reshape(-1, *grid.shape)
    for first in range(0, grid.size, COLUMNS_AT_ONCE):
        matrix[first : first + COLUMNS_AT_ONCE] = lense(matrix[first : first + COLUMNS_AT_ONCE])
    return float(np.linalg.slogdet(matrix.reshape(grid.size, -1))[1])


def determinant_study(theory: Theory, size: int, samples: int, seed: int) -> dict[str, Array]:
    """Return the prior term and 2 ln |det L| for `samples` of φ around one best fit.

    They follow from the `theory` and the `seed`, on `size`² pixels of 1′.
    """
    grid, rng = Grid((size, size), 1.0), generator(seed, Stream.STUDY, 0, size)
    variance = grid.variance(theory.potential)
    resolved = variance / (variance + iterated_noise(theory)(grid.ell) / grid.pixel**2)
    best_fit = gaussian_map(grid, variance * resolved, rng)
    rows = []
    for _ in range(samples):
        phi = best_fit + gaussian_map(grid, variance * (1 - resolved), rng)
        prior = np.sum(phi * filtered(grid, phi, divide(1.0, variance)))
        operators = (PowerLens(grid, phi, 7), LenseFlow(grid, phi))
        rows.append([prior, *(2 * log_determinant(grid, op.lense) for op in operators)])
    return dict(zip(("prior", "powerlens", "lenseflow"), np.transpose(rows), strict=True))


def pixelization_study(theory: Theory, size: int, seed: int) -> dict[str, Array]:
    """Both algorithms on `size`² pixels of 2′, against lensing at 1/8′ sampled at those pixels.

    The sky follows from the `theory` and the `seed`.
    """
    factor, rng = 16, generator(seed, Stream.STUDY, 1)
    coarse, fine = Grid((size, size), 2.0), Grid((factor * size, factor * size), 2.0 / factor)
    model = Model(fine, "T", PAPER_INSTRUMENT, theory=theory)
    phi, unlensed = (
        gaussian_map(fine, model.phi_variance, rng),
        draw_field(fine, model.field_covariance, rng)[0],
    )
    lensed = LenseFlow(fine, phi).lense(unlensed)
    phi_2, unlensed_2, truth = (a[::factor, ::factor] for a in (phi, unlensed, lensed))
    return {
        "phi": phi,
        "lensed": lensed,
        "lensing": lensed - unlensed,
        "lenseflow_error": LenseFlow(coarse, phi_2).lense(unlensed_2) - truth,
        "powerlens_error": PowerLens(coarse, phi_2, 7).lense(unlensed_2) - truth,
    }


def toy_study(seed: int, modes: int = 1000, true_r: float = 1.0) -> dict[str, Array]:
    """−2 ln P(r) for d = r B + n, with B and n of unit variance: maximized, and integrated, over B.

    `joint` takes B as the unknown, under a flat prior on r. `joint_scaled` takes r B, as the real
    problem does; its determinant is singular at r = 0. The data are so many `modes`, drawn from the
    `seed` at `true_r`.
    """
    rng = generator(seed, Stream.STUDY, 2)
    data = true_r * rng.standard_normal(modes) + rng.standard_normal(modes)
    r = np.linspace(0.01, 3 * true_r, 300)
    joint = np.sum(data**2) / (1 + r**2)
    return {
        "r": r,
        "true_r": np.array(true_r),
        "joint": joint,
        "joint_scaled": joint + modes * np.log(r**2),
        "marginal": joint + modes * np.log(1 + r**2),
    }
