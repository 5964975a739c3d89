from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensing_core import (
    Grid,
    Instrument,
    Model,
    Theory,
    convergence,
    delense,
    fill_in,
    maximize,
    maximize_marginal,
    quadratic_estimate,
    simulate,
    to_teb,
)
from lensing_core.model.flat.observation import setup_for
from lensing_core.model.simulation.cap import Cap
from lensing_core.model.simulation.observer import Observer
from lensing_core.model.simulation.skies import skies
from lensing_core.sky import sphere
from lensing_core.sky.bands import Bands
from lensing_core.sky.fourier import filtered
from lensing_core.sky.grid import ARCMIN
from lensing_core.sky.padding import crop
from tests.support import PAPER, band, correlation, make_model, relative

COARSE = {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 10, "ell_max": 1000}


@given(st.floats(0, 6.28), st.floats(-1.57, 1.57), st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))
def test_the_projection_inverts_and_keeps_areas(longitude, latitude, x, y):
    plane, step = sphere.Plane(longitude, latitude), 1e-6
    points = np.array([[x, x + step, x], [y, y, y + step]])
    here, east, north = plane.directions(points).T
    assert np.allclose(plane.points(plane.directions(points)), points, atol=1e-12)
    assert np.cross(east - here, north - here) @ here == pytest.approx(step**2, rel=1e-4)


def test_a_cap_is_the_full_skys_harmonic_sum(monkeypatch):
    """Its few rings and m, the turn to the pole's axes, and the signs of Q and U."""
    import ducc0

    cap, rng, ell = Cap(0.2, 200), np.random.default_rng(0), np.arange(201)
    whites = [Cap(np.pi, 200)._white(rng) for _ in range(3)]
    draws = iter(white[: cap._m_max + 1] for white in whites)
    monkeypatch.setattr(Cap, "_white", lambda self, rng: next(draws))
    amplitude = (ell >= 2) * np.exp(-ell / 70)  # damped at its end, as the CMB is
    spectra = np.array([[4], [1], [0.25], [1]]) * amplitude**2
    points = rng.uniform(-0.14, 0.14, (2, 50))
    found = cap.draw_cmb(spectra, "TQU", rng).at(cap.places(sphere.unflatten(points)))

    e, t, b = (
        np.concatenate([w[m, m:] * amplitude[m:] for m in ell]).astype(complex) for w in whites
    )
    azimuth, latitude = sphere.angles_of(sphere.unflatten(points))
    where = np.stack([np.pi / 2 - latitude, azimuth % (2 * np.pi)], axis=1)
    (temperature,), (q, u) = (
        ducc0.sht.synthesis_general(alm=np.array(a), spin=s, lmax=200, loc=where, epsilon=1e-9)
        for a, s in (([e + 3**0.5 * t], 0), ([e, b / 2], 2))
    )
    turned = (q + 1j * u) * np.exp(2j * (azimuth + np.pi / 2))  # north points back to the pole
    assert relative(found, np.array([temperature, turned.real, turned.imag])) < 1e-3


def test_cut_outs_have_the_lensed_spectra_of_camb_and_the_long_modes():
    model = replace(make_model((64, 64), "TQU", pixel=8.0, r=0, **COARSE), cut_out=True)
    grid, theory = model.grid, Theory.planck2015()
    bands, window = Bands(grid, np.array([300, 600, 900])), np.outer(*2 * [np.hanning(64)])
    found, offsets = [], []
    for k in range(12):
        sky = simulate(model, index=k)
        t, e, _ = to_teb(grid, window * sky.lensed) / np.sqrt(np.mean(window**2))
        b = to_teb(grid, window * (sky.lensed - sky.unlensed))[2] / np.sqrt(np.mean(window**2))
        kappa = bands.power(convergence(grid, sky.phi), window=window)
        found.append([bands.power(t), bands.power(e), bands.power(b), kappa, bands.power(t, e)])
        offsets.append(sky.lensed[0].mean())
    spectra = [*theory.after_lensing[:3], theory.potential * np.arange(16001.0) ** 4 / 4]
    expected = [bands.average(grid.on_modes(row)) for row in spectra]
    assert np.mean(found, axis=0)[:4] == pytest.approx(np.array(expected), rel=0.15)
    te = bands.average(grid.on_modes(theory.after_lensing[3]))
    assert np.mean(found, axis=0)[4] == pytest.approx(te, rel=0.4)
    assert np.std(offsets) > 20  # µK; a periodic sky has none


def test_a_cut_out_is_lensed_towards_its_own_phi():
    model = replace(make_model((48, 48), pixel=6.0, border=0.9, **PAPER), cut_out=True)
    sky = simulate(model)
    kappas = (
        convergence(model.grid, phi)[12:-12, 12:-12]
        for phi in (sky.phi, maximize(model, sky.data).phi)
    )
    assert correlation(*(band(kappa, 6, 100, 600) for kappa in kappas)) > 0.6
    given_phi = skies(model.setup, np.random.default_rng(0), 0, sky.phi).simulation(
        np.random.default_rng(1)
    )[1]
    assert (
        relative(*(band(convergence(model.grid, p), 6, 100, 900) for p in (given_phi.phi, sky.phi)))
        < 0.1
    )


@pytest.mark.parametrize("as_a_table", [False, True])
def test_the_noise_of_a_cut_out_has_its_multipole_at_the_spheres_wavenumber(as_a_table):
    class Impulse:
        """White "noise" whose modes are all 1, so that the result shows the filter."""

        def standard_normal(self, shape):
            self.out = np.zeros(shape)
            self.out[:, shape[1] // 2, shape[2] // 2] = 1
            return self.out

    power = (1 + (100 / np.maximum(np.arange(2000), 1)) ** 3) * ARCMIN**2
    noise = (
        {"noise_spectra": [power] * 2} if as_a_table else {"noise_uk_arcmin": 1, "ell_knee": 100}
    )
    model, impulse = Model(Grid((31, 31), 30), "T", Instrument(**noise), cut_out=True), Impulse()
    found = Observer(model.setup.channels[0], model.grid)._stationary_noise(impulse)
    box = Grid(impulse.out.shape[1:], 30)
    ell = np.where(box.ell > 0, box.ell, box.fundamental) - 0.5
    expected = filtered(box, impulse.out, np.sqrt(1 + (100 / ell) ** 3) / 30)
    assert relative(found, crop(expected, (31, 31))) < 0.005


@pytest.mark.parametrize("noise", ["stationary", "per pixel"])
def test_fill_in_takes_out_the_long_modes_of_a_cut_out(noise):
    weights = np.random.default_rng(0).uniform(1, 5, (40, 40))
    instrument = COARSE if noise == "stationary" else {"inverse_variance": weights}
    model = make_model((40, 40), "TQU", pixel=8.0, border=0.6, **instrument)
    sky = simulate(make_model((80, 80), "TQU", pixel=8.0, **COARSE)).data[:, :40, :40]
    y, x = np.indices((40, 40))
    planes = np.array([300 + 4 * x - 7 * y, 1 + 0.02 * x, -2 + 0.03 * y])
    data = fill_in(model, sky)
    assert np.allclose(fill_in(model, sky + planes), data, atol=1e-8)
    assert setup_for(model.setup, model.setup.split(data.astype(np.float32).astype(float))).cut_out
    assert not setup_for(model.setup, model.setup.split(simulate(model).data)).cut_out


def test_fill_in_leaves_a_periodic_map_its_modes_and_warns_of_edges_that_meet():
    model, whole = make_model(border=0.2), simulate(make_model()).data
    assert not setup_for(model.setup, model.setup.split(fill_in(model, whole))).cut_out
    with pytest.warns(UserWarning, match="not periodic"):
        fill_in(make_model(), simulate(make_model((64, 64))).data[:, :32, :32])


def test_the_estimators_calibrate_a_cut_out_on_cut_outs():
    model = make_model((24, 24), pixel=10.0, border=0.5, **COARSE)
    explicit = replace(model, cut_out=True)
    data = simulate(explicit).data
    for estimate in (
        lambda m: quadratic_estimate(m, data, simulations=2)["EB"].phi,
        lambda m: maximize_marginal(m, data, simulations=2).phi,
    ):
        assert relative(estimate(model), estimate(explicit)) < 1e-3
    fit = maximize(model, data)
    delensed = delense(model, data, fit.phi, fit.unlensed).delensed_b
    assert delensed.std() < to_teb(model.grid, data)[1].std()
