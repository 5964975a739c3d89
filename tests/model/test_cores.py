"""Scores that are summed over a part of a map."""

from dataclasses import replace

import numpy as np
import pytest

from lensing_core import Grid, Instrument, Model, maximize, simulate
from lensing_core.lensing.flow import no_lensing
from lensing_core.model.parameters.catalogue import A_PHI, ANGLE, R, bands_between
from lensing_core.readers.footprint.tiling import MARGIN_DEG
from lensing_core.sky.fields import from_teb
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.solve.field.wiener import WienerFilter
from tests.support import make_model


def test_the_scores_of_cores_add_up_to_that_of_the_map():
    model = make_model((20, 24), "TQU", pixel=6.0, border=0.2)
    slopes = maximize(model, simulate(model).data).slopes
    core = np.random.default_rng(0).random(model.grid.shape) < 0.4
    bands = [bands_between(name, [100, 900])[0] for name in ("phi", "EE", "TT")]
    for parameter in (R, A_PHI, ANGLE, *bands):
        parts = [parameter.score_from(replace(slopes, core=part)) for part in (core, ~core)]
        assert sum(parts) == pytest.approx(parameter.score_from(slopes), rel=1e-6)


def test_a_small_core_keeps_most_of_its_score_of_r_with_an_edge_on_every_side():
    """The score grows with the tensor modes' power as the information on r does."""
    grid = Grid((96, 96), 15)
    whole = Model(grid, "QU", Instrument(noise_uk_arcmin=1, ell_max=600), r=0.003)
    degrees = np.abs(np.indices(grid.shape) - 47.5).max(axis=0) * grid.pixel_arcmin / 60
    core, tile = degrees < 5, replace(whole, mask=1.0 * (degrees < 5 + MARGIN_DEG))
    power = np.sqrt(whole.tensor_covariance[1, 1])
    skies = power * to_modes(grid, np.random.default_rng(0).standard_normal((6, *grid.shape)))

    def response(model):
        wiener, total = WienerFilter(model.setup, model.lensed_covariance), 0
        for b in skies:
            data = model.window * from_teb(grid, to_maps(grid, np.array([0 * b, b])))
            posterior = wiener.posterior(model.setup.split(data))
            found = wiener.solve(posterior, no_lensing(grid, np.dtype(float)), 1e-2)
            gradients = posterior.gradients(found.gradients()[0], found.u, found.lensed, 0 * core)
            total += replace(gradients, core=core).score(R)
        return total

    assert 0.75 < response(tile) / response(whole) < 1  # summed in Q and U, it would be 0.63
