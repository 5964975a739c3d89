from dataclasses import replace

import numpy as np
import pytest

from lensing_core import convergence, delense, maximize, quadratic_estimate, simulate, to_teb
from lensing_core.infer.measures import measure
from lensing_core.infer.quadratic import QuadraticEstimator
from lensing_core.sky.bands import Bands
from tests.support import band, correlation, make_model


@pytest.mark.parametrize(("name", "theirs"), [("TT", "hu_ok"), ("EB", "hdv")])
def test_the_normalization_matches_symlens(name, theirs):
    symlens, enmap = pytest.importorskip("symlens"), pytest.importorskip("pixell.enmap")
    model = make_model(
        (128, 128), "TQU", pixel=1.5, r=0, noise_uk_arcmin=2, beam_fwhm_arcmin=3, ell_max=3000
    )
    shape, wcs = enmap.geometry((0, 0), model.grid.pixel, model.grid.shape, proj="plain")
    ell = enmap.modlmap(shape, wcs)
    beam = np.exp(-((ell * np.radians(3 / 60)) ** 2) / (8 * np.log(2)))
    feed = {}
    for pair, row, factor in (("T_T", 0, 1), ("E_E", 1, 2), ("B_B", 2, 2)):
        feed[f"uC_{pair}"] = np.interp(
            ell, np.arange(model.theory.lensed.shape[1]), model.theory.lensed[row]
        )
        feed[f"tC_{pair}"] = feed[f"uC_{pair}"] + factor * np.radians(2 / 60) ** 2 / beam
    kept = ((ell > 0) & (ell < 3000)).astype(float)
    with np.errstate(all="ignore"):
        norm = np.array(symlens.A_l(shape, wcs, feed, theirs, name, xmask=kept, ymask=kept))
    ours = quadratic_estimate(model, simulate(model).data)[name].noise
    chosen = (model.grid.ell > 100) & (model.grid.ell < 2000)
    expected = norm[:, :65][chosen] / model.grid.ell[chosen] ** 2  # theirs is of the deflection
    assert np.abs(ours[chosen] / expected - 1).max() < 0.03


@pytest.mark.parametrize(("border", "count"), [(0, 60), (0.4, 16)])
def test_the_cross_spectrum_with_the_truth_is_unbiased(border, count):
    model = make_model((128, 128), "QU" if border else "TQU", border=border)
    grid, estimator = model.grid, QuadraticEstimator(model.setup)
    bands, correction = Bands(grid, np.array([100, 400, 1000])), estimator.mask_correction(30, 1)
    cross, auto = {}, 0
    for index in range(count):
        sky = simulate(model, index=index)
        true = convergence(grid, sky.phi)
        inner = (model.window == 1) * 1.0
        auto += bands.power(true, window=inner)
        for name, estimate in estimator.estimate(model.setup.split(sky.data), correction).items():
            found = band(convergence(grid, estimate.phi), 3, 0, 1500)
            cross[name] = cross.get(name, 0) + bands.power(true, found, inner)
    assert len(cross) == (2 if border else 3)
    for name, power in cross.items():
        assert np.abs(power / auto - 1).max() < 0.1, (name, power / auto)


def test_the_mean_field_is_removed():
    model = make_model((64, 64), "T", border=0.4)
    estimator = QuadraticEstimator(model.setup)
    correction, data = (
        estimator.mask_correction(20, 1),
        [simulate(model, index=k).data for k in range(10)],
    )
    with_it, without = (
        np.mean(
            [estimator.estimate(model.setup.split(d), field)["TT"].filtered for d in data], axis=0
        ).std()
        for field in (replace(correction, mean_field=0), correction)
    )
    assert without < with_it / 2


def test_the_joint_maximum_delenses_better():
    model = make_model((128, 128))
    sky, ell = simulate(model), Bands.covering(model.grid).ell
    joint, phi = maximize(model, sky.data), quadratic_estimate(model, sky.data)["combined"].filtered
    ours = delense(model, sky.data, joint.phi, joint.unlensed)
    theirs = delense(
        model,
        sky.data,
        phi,
        QuadraticEstimator(model.setup).filtered_sky(model.setup.split(sky.data)),
    )
    left = [measure(model.setup, sky, joint.phi, result.b_template) for result in (ours, theirs)]
    shares = [m["bb_residual"][ell < 1000].sum() / m["bb_lensing"][ell < 1000].sum() for m in left]
    assert shares[0] < shares[1] < 0.5
    primordial = band(to_teb(model.grid, sky.unlensed)[1], 3, 0, 150)
    before, after = (
        band(b, 3, 0, 1000).var() for b in (to_teb(model.grid, sky.data)[1], ours.delensed_b)
    )
    assert after < before / 4
    assert correlation(primordial, band(ours.delensed_b, 3, 0, 150)) > 0.6
