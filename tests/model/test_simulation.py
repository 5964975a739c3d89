from dataclasses import replace

import numpy as np
import pytest

from lensing_core import (
    Grid,
    InputError,
    Instrument,
    Model,
    Theory,
    fill_in,
    make_mask,
    simulate,
    to_teb,
)
from lensing_core.model.spectra.lensed import lense_spectra
from lensing_core.sky.bands import Bands
from tests.support import make_model, relative


@pytest.mark.parametrize("shape", [(192, 192), (175, 225)])
def test_band_powers_match_theory(shape):
    model, count = make_model(shape, "TQU", pixel=2.0), 12
    grid, theory = model.grid, model.theory
    bands = Bands(grid, np.linspace(200, 2600, 7))
    skies = [simulate(model, index=k) for k in range(count)]
    error = np.sqrt(2 / bands.count / count)

    def expected(spectrum):
        return bands.average(grid.on_modes(spectrum))

    for kind, spectra in (("unlensed", theory.unlensed), ("lensed", theory.lensed)):
        teb = [to_teb(grid, getattr(sky, kind)) for sky in skies]
        tt, ee, bb, te = (expected(row) for row in spectra + model.r * theory.tensor)
        pairs = {
            (0, 0): (tt, tt),
            (1, 1): (ee, ee),
            (2, 2): (bb, bb),
            (0, 1): (te, np.sqrt(tt * ee)),
        }
        for (i, j), (mean, scale) in pairs.items():
            found = np.mean([bands.power(maps[i], maps[j]) for maps in teb], axis=0)
            # Lensed BB shares the sample variance of the few large lenses in a patch.
            spread = np.std([bands.power(maps[i], maps[j]) for maps in teb], axis=0) / count**0.5
            assert np.all(np.abs(found - mean) < 4 * np.maximum(spread, error * scale)), (
                kind,
                i,
                j,
            )
    phi = np.mean([bands.power(sky.phi) for sky in skies], axis=0)
    assert np.all(np.abs(phi / expected(theory.potential) - 1) < 6 * error)


def test_noise_has_its_level_and_knee():
    model = make_model(
        (128, 128), "TQU", noise_uk_arcmin=2, ell_knee=400, alpha_knee=2, ell_min=150, ell_max=3000
    )
    grid, sky = model.grid, simulate(model)
    noise, bands = (
        sky.data - model.signal(sky.lensed),
        Bands(grid, np.array([150, 600, 1500, 3000])),
    )
    level = np.radians(2 / 60) ** 2 * bands.average(1 + (400 / np.maximum(grid.ell, 1)) ** 2)
    for maps, factor in zip(noise, (1, 2, 2), strict=True):
        assert np.all(
            np.abs(bands.power(maps) / (factor * level) - 1) < 4 * np.sqrt(2 / bands.count)
        )
    outside = Bands(grid, np.array([1, 150])), Bands(grid, np.array([3000, 6000]))
    assert all(b.power(sky.data[0]) < 1e-25 for b in outside)
    assert model.dof == 3 * bands.count.sum()


def test_the_pixel_window_is_that_of_averaging_over_a_pixel():
    model = make_model((8, 8), "T", noise_uk_arcmin=1, pixel_window=True)
    fine = np.cos(2 * np.pi * 3 * (np.arange(8000) - 499.5) / 8000)
    sampled = np.tile(np.cos(2 * np.pi * 3 * np.arange(8) / 8), (1, 8, 1))
    assert np.allclose(model.signal(sampled), fine.reshape(8, -1).mean(axis=1), atol=1e-5)


def test_a_simulation_depends_on_seed_and_index_alone():
    model = make_model()
    first = simulate(model, seed=3, index=5)
    simulate(model, seed=3, index=4)
    assert np.array_equal(simulate(model, seed=3, index=5).data, first.data)
    assert relative(simulate(model, seed=5, index=3).data, first.data) > 0.5
    other = simulate(replace(model, r=0.2), seed=3, index=5)
    assert np.array_equal(other.phi, first.phi)
    assert np.allclose(
        to_teb(model.grid, other.unlensed)[1], 2 * to_teb(model.grid, first.unlensed)[1]
    )


def test_fill_in_restores_white_noise_under_the_mask():
    model = make_model((96, 96), "T", border=1.0, noise_uk_arcmin=6)
    observed = np.where(
        model.window > 0, 2 * np.random.default_rng(0).standard_normal((96, 96)), np.nan
    )
    data = fill_in(model, observed)[0]
    for region in (model.window == 0, model.window == 1):
        assert data[region].std() == pytest.approx(2, rel=0.05)


def test_the_mask_has_its_border_holes_and_taper():
    grid = Grid((100, 120), 3.0)
    border = make_mask(grid, border_deg=0.5, taper_arcmin=0)
    assert np.array_equal(border, np.pad(np.ones((80, 100)), 10))
    tapered = make_mask(grid, border_deg=0.5)
    assert 0 < tapered[11, 60] < 1 == tapered[14, 60]
    holes = np.sum(make_mask(grid, holes=5, taper_arcmin=0) == 0) * 9
    assert 3 * np.pi * 5**2 < holes < 5 * np.pi * 10**2


def test_lensed_spectra_match_camb():
    theory = Theory.planck2015()
    ours = lense_spectra(theory.unlensed[:, :7000], theory.potential)
    errors = np.abs(ours[:3, 30:3500] / theory.lensed[:3, 30:3500] - 1).max(axis=1)
    assert np.all(errors < [0.01, 0.01, 0.015])  # on a flat sky, BB is 1% below the curved sky's


def test_the_embedded_spectra_are_covariances_that_fall_to_the_smallest_scales():
    theory = Theory.planck2015()
    for tt, ee, bb, te in (theory.unlensed, theory.tensor, theory.lensed):
        assert len(tt) > 15274 and min(tt[2:].min(), ee[2:].min()) > 0 and bb.min() >= 0
        assert np.all(te**2 <= tt * ee)
    assert np.all(np.diff(theory.tensor[0, 2000::1000]) < 0)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Instrument(), "one of"),
        (lambda: make_model(fields="EB"), "fields"),
        (lambda: make_model(r=-1), "negative"),
        (lambda: make_model(border=5), "leaves nothing"),
        (lambda: make_model(noise_uk_arcmin=1, ell_max=10), "No data"),
        (
            lambda: Model(
                Grid((4, 4), 3), "T", Instrument(noise_uk_arcmin=1), mask=np.ones((3, 3))
            ),
            "shape",
        ),
    ],
)
def test_impossible_models_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
