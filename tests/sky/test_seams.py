import numpy as np
import pytest

from lensing_core import Grid, make_mask, simulate
from lensing_core.sky.seams import gap_arcmin, is_periodic
from tests.support import make_model

EVERYWHERE = np.ones((48, 48), bool)


def maps(size, fields, noise, index):
    model = make_model((size, size), fields, noise_uk_arcmin=noise, beam_fwhm_arcmin=3)
    return simulate(model, index=index).data


@pytest.mark.parametrize(("fields", "noise"), [("QU", 1), ("QU", 10), ("T", 30), ("TQU", 3)])
def test_cut_outs_and_periodic_maps_are_told_apart_through_the_noise(fields, noise):
    for k in range(10):
        assert is_periodic(maps(48, fields, noise, k), EVERYWHERE)
        assert not is_periodic(maps(96, fields, noise, k)[:, :48, :48], EVERYWHERE)


def test_a_masked_seam_must_prove_itself():
    mask, sky = make_mask(Grid((48, 48), 3), border_deg=0.3), maps(48, "QU", 1, 0)
    noise = np.random.default_rng(0).normal(0, 5, sky.shape)
    assert is_periodic(sky, mask > 0)
    for border in (0, np.nan, noise):
        assert not is_periodic(np.where(mask > 0, sky, border), mask > 0)
    assert not is_periodic(sky * mask, EVERYWHERE)
    assert not is_periodic(maps(48, "QU", 1, 0)[:, :, :40], EVERYWHERE[:, :40])


def test_the_gap_is_that_of_the_narrower_axis():
    observed = np.zeros((20, 30), bool)
    observed[2:17, 6:20] = True
    assert gap_arcmin(Grid((20, 30), 2), observed) == 10
