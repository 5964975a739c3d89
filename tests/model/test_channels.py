"""Several channels with foregrounds, against dense matrices and finite differences."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import detrend

from lensing_core import (
    Bandpass,
    Channel,
    Dust,
    Foregrounds,
    Grid,
    InputError,
    Instrument,
    LenseFlow,
    Model,
    Synchrotron,
    estimate_parameters,
    fill_in,
    make_mask,
    maximize,
    quadratic_estimate,
    sample,
    simulate,
    to_teb,
)
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.muse.visibility import check_request
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import Flow, no_lensing
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.simulation.skies import skies
from lensing_core.sky import blocks
from lensing_core.sky.bands import Bands
from lensing_core.sky.fourier import to_modes
from lensing_core.sky.sphere import pixel_centres, turned
from lensing_core.solve.field import preconditioner
from lensing_core.solve.field.wiener import WienerFilter
from tests.support import DenseModel, correlation, dense, relative

GRID = Grid((9, 11), 20.0)
SKY = Foregrounds(Dust(28), Synchrotron(20), 0.3)
BANDS = {"low": (40, 40, 8), "middle": (150, 15, 3), "high": (280, 10, 10)}  # GHz, FWHM, µK′


def model_of(grid=GRID, fields="QU", foregrounds=SKY, bands=BANDS, **options):
    channels = {
        name: Channel(Instrument(noise_uk_arcmin=noise, beam_fwhm_arcmin=beam), ghz)
        for name, (ghz, beam, noise) in bands.items()
    }
    return Model(grid, fields, channels, r=0.05, foregrounds=foregrounds, **options)


def tiny(fields):
    """Each channel has a mask of its own."""
    model, rng = model_of(fields=fields), np.random.default_rng(0)
    channels = {
        name: replace(own, mask=1.0 * (rng.uniform(size=GRID.shape) > 0.2))
        for name, own in model.channels.items()
    }
    return replace(model, instrument=channels)


class Dense:
    """The covariance of all channels' data at one φ, from the model's definition alone."""

    def __init__(self, model, phi):
        sky, ell = model.foregrounds, np.maximum(np.arange(2000.0), 1)
        one = DenseModel(
            Model(GRID, model.fields, Instrument(noise_uk_arcmin=1), r=model.r, theory=model.theory)
        )
        flow = dense(LenseFlow(GRID, phi, steps=7).lense, one.shape)
        roots = [
            np.sqrt(2 * np.pi * own.amplitude * (ell / 80) ** own.alpha / ell / (ell + 1))
            for own in sky.components
        ]
        self.between = [
            [
                (1 if a is b else sky.correlation) * one.covariance(np.outer([0, 2, 1, 0], a * b))
                for b in roots
            ]
            for a in roots
        ]
        self.responses, self.factors, weights = [], [], []
        for name, channel in model.channels.items():
            instrument = channel.instrument
            beam = instrument.beam_scale * instrument.beam_fwhm_arcmin
            plain = Instrument(noise_uk_arcmin=instrument.noise_uk_arcmin, beam_fwhm_arcmin=beam)
            own = DenseModel(Model(GRID, model.fields, plain, mask=model.channels[name].mask))
            gains = np.diag([1 if c == "T" else instrument.polarization_gain for c in model.fields])
            turn = turned(gains, np.radians(instrument.polarization_angle_deg))
            self.responses.append(own.response @ np.kron(turn, np.eye(GRID.size)))
            self.factors.append([c.factor(channel.bandpass) for c in sky.components])
            weights.append(own.weight)
        self.cmb_response = np.vstack(self.responses) @ flow
        self.foreground_response = np.vstack(
            [np.kron(f, r) for f, r in zip(self.factors, self.responses, strict=True)]
        )
        self.prior, self.foreground_prior = one.prior, np.block(self.between)
        signal = self.cmb_response @ self.prior @ self.cmb_response.T
        signal += self.foreground_response @ self.foreground_prior @ self.foreground_response.T
        weight = np.block(
            [[w * (i == j) for j in range(len(weights))] for i, w in enumerate(weights)]
        )
        self.inverse = np.linalg.solve(np.eye(len(weight)) + weight @ signal, weight)


def filtered_at(model, sky):
    wiener = WienerFilter(model.setup, model.field_covariance)
    posterior = wiener.posterior(model.setup.split(sky.data))
    found = wiener.solve(posterior, Flow(Deflection.of_map(GRID, sky.phi), 7), 1e-12)
    gradients = posterior.gradients(found.gradients()[0], found.u, found.lensed, sky.phi)
    return wiener.prior.colour(found.u), found, gradients


@pytest.mark.parametrize("fields", ["QU", "TQU"])
def test_the_wiener_filter_is_the_dense_one(fields):
    sky = simulate(model := tiny(fields))
    exact, (maps, found, _) = Dense(model, sky.phi), filtered_at(model, sky)
    weighted, count = exact.inverse @ sky.data, len(fields)
    assert found.chi2 == pytest.approx(sky.data @ weighted, rel=1e-7)
    assert relative(maps[:count].ravel(), exact.prior @ exact.cmb_response.T @ weighted) < 1e-5
    foregrounds = exact.foreground_prior @ exact.foreground_response.T @ weighted
    assert (
        relative(
            maps[count:], foregrounds.reshape(2, count, *GRID.shape)[:, -2:].reshape(4, *GRID.shape)
        )
        < 1e-5
    )


def test_every_score_is_the_slope_of_the_dense_chi_squared():
    sky = simulate(model := tiny("QU"))
    names = [f"{kind}_{own}" for kind in ("A", "alpha", "beta") for own in ("dust", "sync")]
    names += ["r", "dust_sync_correlation", "polarization_angle_deg.low"]
    names += ["polarization_gain.high", "beam_scale.middle", "beam_scale"]
    request = Request.of(names, {"BB": [90, 250]}, {}, 99, channels=model.channels)
    model = model.at({request.parameters[-1]: 0.01})
    slopes = filtered_at(model, sky)[2]
    for parameter in request.parameters:
        value, small = parameter.value_of(model.setup), 1e-2 * parameter.step
        low, high = (
            sky.data @ Dense(model.at({parameter: value + s}), sky.phi).inverse @ sky.data
            for s in (-small, small)
        )
        exact = -(high - low) / (4 * small)
        assert parameter.score_from(slopes) == pytest.approx(exact, rel=2e-3), parameter.name


def test_bandpass_factors_are_those_of_bicep_and_of_pysm(shared):
    units = pytest.importorskip("pysm3.units")
    from pysm3.models.dust import blackbody_ratio
    from pysm3.utils import bandpass_unit_conversion, normalize_weights

    from lensing_core.readers.tables.bandpasses import read_bandpass

    def band_in(path):
        return read_bandpass(SimpleNamespace(bandpass_file=path))

    folder = shared / "samples/bandpasses"
    found = Dust(beta=1.6).factor(band_in(folder / "bandpass_BK15_150.txt"))
    assert found == pytest.approx(0.04418, abs=5e-6)
    for path in folder.iterdir():
        ghz, response = np.loadtxt(path)[:, :2].T
        ghz, response = ghz[ghz > 0], response[ghz > 0]
        to_cmb = bandpass_unit_conversion(
            ghz * units.GHz, response, units.uK_CMB, cut=-np.inf
        ).value
        weights = normalize_weights(ghz, response)
        for own, in_rj in (
            (Dust(), (ghz / 353) ** (1.59 - 2) * blackbody_ratio(ghz, 353.0, 19.6)),
            (Synchrotron(), (ghz / 23) ** -3.1),
        ):
            pivot = bandpass_unit_conversion(
                np.array([own.pivot_ghz]) * units.GHz, None, units.uK_CMB
            )
            theirs = to_cmb * np.trapezoid(weights * in_rj, ghz) / pivot.value.item()
            assert own.factor(band_in(path)) == pytest.approx(theirs, rel=1e-4), path.name


@given(st.integers(1, 6), st.integers(0, 99))
def test_blocks_of_any_pattern_have_their_inverse_and_root(count, seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(count, count, 2, 3)) * (rng.uniform(size=(count, count, 1, 1)) < 0.3)
    identity = blocks.diagonal(np.ones((count, 2, 3)))
    matrix = np.einsum("ikyx,jkyx->ijyx", half, half) + identity
    assert np.allclose(blocks.product(blocks.inverse(matrix), matrix), identity)
    assert np.allclose(blocks.product(blocks.root(matrix), blocks.root(matrix)), matrix)


@pytest.mark.parametrize("shape", [(12, 16), (15, 20)])
def test_a_coarse_channel_sees_the_sky_at_its_own_pixel_centres(shape):
    fine, coarse = Grid((24, 32), 5.0), Grid(shape, 5.0 * 24 / shape[0])
    model = Model(fine, "T", {"a": Channel(Instrument(noise_uk_arcmin=1), grid=coarse)})

    def wave(grid):
        x, y = pixel_centres(grid)
        return np.sin(2 * np.pi * (3 * x / 32 - 2 * y / 24) / fine.pixel + 1)[None]

    assert np.allclose(model.by_channel(model.signal(wave(fine)))["a"], wave(coarse), atol=1e-5)
    assert np.allclose(model.setup.channels[0].crop.maps_up(wave(coarse)), wave(fine), atol=1e-5)


def test_a_wide_beam_is_fitted_on_a_coarse_grid_with_the_same_chi_squared():
    grid = Grid((96, 96), 3.0)
    instrument = Instrument(noise_uk_arcmin=1, beam_fwhm_arcmin=24, ell_max=600)
    alone = Model(grid, "QU", instrument, mask=make_mask(grid, border_deg=0.4, holes=3))
    sky, as_channel = simulate(alone), replace(alone, instrument={"a": Channel(instrument)})
    full = Likelihood(alone.setup.data_terms(np.dtype(float), 1), [sky.data], np.dtype(float))
    coarse = Likelihood(
        as_channel.setup.data_terms(np.dtype(float), 1), [sky.data], np.dtype(float)
    )
    assert coarse.weighted_residuals(to_modes(grid, sky.lensed))[0].shape[1] < grid.shape[0]
    modes = to_modes(grid, sky.lensed)
    assert coarse.chi2(modes) == pytest.approx(full.chi2(modes), abs=0.1)
    pulls = [coarse.evaluate(own)[1] for own in (0 * modes, modes)]
    assert relative(coarse.precision(modes), pulls[0] - pulls[1]) < 1e-10


@pytest.mark.parametrize("cut_out", [False, True])
def test_simulated_foregrounds_have_their_spectra_and_correlation(cut_out):
    model = model_of(Grid((48, 48), 8.0), bands={"a": (150, 16, 1)}, cut_out=cut_out)
    bands, taper = Bands(model.grid, np.array([250, 600, 1100])), np.outer(*2 * [np.hanning(48)])
    drawn = [simulate(model, index=k).foregrounds for k in range(6)]
    dust, synchrotron = (
        np.array([to_teb(model.grid, taper * sky[name]) for sky in drawn])
        for name in ("dust", "synchrotron")
    )
    ell = np.maximum(model.grid.ell, 1)
    expected = bands.average(28 * (ell / 80) ** -0.6 * 2 * np.pi / ell / (ell + 1))
    found = np.mean([[bands.power(m) for m in maps] for maps in dust], axis=0) / np.mean(taper**2)
    assert found / expected == pytest.approx(np.array([[2, 2], [1, 1]]), rel=0.25)
    assert correlation(np.diff(dust), np.diff(synchrotron)) == pytest.approx(0.3, abs=0.06)


def test_the_maximum_separates_the_components_of_maps_that_a_user_gives():
    grid = Grid((40, 40), 8.0)
    sky = simulate(model_of(grid, cut_out=True))
    model = model_of(grid, mask=make_mask(grid, border_deg=0.6))
    maps = model.by_channel(sky.data)
    found = maximize(model, fill_in(model, maps), mean_field="remove", lensing="interpolation")
    assert found.converged and abs(found.z) < 4
    # A cut-out has lost its offset and slopes. A Wiener filter's error is orthogonal to its result.
    true, dust = (
        detrend(detrend(own["dust"][:, 6:-6, 6:-6]), axis=1)
        for own in (sky.foregrounds, found.foregrounds)
    )
    assert np.sum(true * dust) / np.sum(dust**2) == pytest.approx(1, abs=0.2)
    assert dust.std() > true.std() / 2


def test_what_cannot_be_done_is_refused_clearly():
    model, plain = model_of(), Instrument(noise_uk_arcmin=1)
    data, left = simulate(model).data, np.arange(11) * np.ones((9, 1)) < 5
    one_band = model_of(bands={"a": (150, 10, 1)})
    for cause, action in {
        "channel a has none": lambda: Model(GRID, "QU", {"a": Channel(plain)}, foregrounds=SKY),
        "need channels": lambda: Model(GRID, "QU", plain, foregrounds=SKY),
        "1 to 32": lambda: Model(GRID, "QU", {str(k): Channel(plain) for k in range(33)}),
        "shares no sky": lambda: Model(
            GRID, "QU", {"a": Channel(plain, mask=1.0 * left), "b": Channel(plain, mask=1.0 - left)}
        ),
        "same patch": lambda: Model(GRID, "QU", {"a": Channel(plain, grid=Grid((4, 4), 20))}),
        "cannot be in GHz": lambda: Bandpass(np.array([1.4e11, 1.6e11])),
        "is empty": lambda: Bandpass(np.array([140, 160]), np.zeros(2)),
        "maps for low, but": lambda: maximize(model, {"low": np.zeros((2, 9, 11))}),
        "Algorithm 1 takes one map": lambda: maximize(model, data, method="coordinate"),
        "sampler takes one map": lambda: sample(model, data),
        "estimator takes one map": lambda: quadratic_estimate(model, data),
        "cannot tell A_dust, beta_dust": lambda: estimate_parameters(
            one_band, simulate(one_band).data, ["r", "A_dust", "beta_dust"]
        ),
    }.items():
        with pytest.raises(InputError, match=cause):
            action()
    request = Request.of(["r", "A_dust", "beta_dust"], {}, {"beta_dust": [1.6, 0.1]}, 9)
    check_request(request, one_band.setup)


@pytest.mark.parametrize("cut_out", [True, False])
def test_a_sky_that_is_observed_again_in_other_colours_is_the_one_drawn_anew(cut_out):
    setup = model_of(Grid((16, 16), 20.0), cut_out=cut_out).setup
    lenses = skies(setup, rng := np.random.default_rng(3), 0)
    first = lenses.data(rng).as_array()
    redder = setup.with_sky(foregrounds=replace(SKY, dust=replace(SKY.dust, beta=1.8)))
    anew = skies(redder, rng := np.random.default_rng(3), 0).data(rng).as_array()
    for _ in range(2):
        assert np.array_equal(lenses.recoloured(redder).as_array(), anew)
    assert relative(anew, first) > 1e-3
    for other in (replace(SKY, dust=Dust(30)), replace(SKY, correlation=0.1)):
        assert lenses.recoloured(setup.with_sky(foregrounds=other)) is None
    assert lenses.recoloured(setup.with_sky(r=0.1)) is None


def test_bright_dust_past_the_cut_in_ell_does_not_slow_the_wiener_filter(monkeypatch):
    grid = Grid((48, 48), 30.0)
    channels = {
        name: Channel(Instrument(noise_uk_arcmin=noise, beam_fwhm_arcmin=beam, ell_max=300), ghz)
        for name, (ghz, beam, noise) in BANDS.items()
    }
    model = Model(grid, "QU", channels, foregrounds=SKY, mask=make_mask(grid, border_deg=3) > 0.5)
    setup, flow = model.setup, no_lensing(grid, np.dtype(np.float32))

    def solved():
        wiener = WienerFilter(setup, setup.covariances.field)
        return wiener.solve(wiener.posterior(setup.split(simulate(model).data)), flow, 0.1)

    found = solved()
    monkeypatch.setattr(preconditioner, "_leaked_past_the_cut", lambda channel: 0)
    without = solved()
    assert found.chi2 == pytest.approx(without.chi2, abs=1) and found.steps < 0.7 * without.steps
