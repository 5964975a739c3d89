"""The joint estimate as a workflow, and what it hands to other tools."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import sacc

from lensing_core import InputError, Theory, estimate_parameters, simulate, store
from lensing_core.extend import Parameter
from lensing_core.infer.estimator.band_powers import BandPowers
from tests.campaign.runs import report, summary, work
from tests.support import make_model, write_config

pytestmark = pytest.mark.xdist_group("parameters")
INSTRUMENT = {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 8, "ell_max": 1200}
MODEL = make_model((32, 32), pixel=8.0, **INSTRUMENT)
TURNED = make_model((32, 32), pixel=8.0, polarization_angle_deg=1, **INSTRUMENT)
ASKED = {
    "fit": ["polarization_angle_deg", "A_phi"],
    "bands": {"phi": [50, 300], "EE": [0, 700, 2000]},
    "priors": {"A_phi": [1, 0.2]},
    "simulations": 10,
}
PLANCK = Theory.planck2015()


def config_in(folder, **settings):
    grid = {"shape": [32, 32], "pixel_arcmin": 8}
    settings = {"parameters": ASKED, "data": {"file": "map.npy"}} | settings
    return write_config(folder, grid=grid, instrument=INSTRUMENT, **settings)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The splits differ by twice the noise that they should."""
    folder = tmp_path_factory.mktemp("parameters")
    data, noise = simulate(TURNED, seed=4).data, MODEL.noise.draw(np.random.default_rng(0))
    for name, maps in {"map": data, "a": data + 2 * noise, "b": data - 2 * noise}.items():
        np.save(folder / f"{name}.npy", maps)
    config = config_in(folder, parameters=ASKED | {"splits": ["a.npy", "b.npy"]})
    assert work(config, folder / "out")[1] == 0
    return folder / "out"


def test_it_converges_on_the_truth_as_python_does(finished):
    found = summary(finished, "parameters")
    assert found["names"] == ["polarization_angle_deg", "A_phi", "phi_0", "EE_0", "EE_1"]
    assert found["converged"] and found["steps"][0] > 3 and not found["not_converged"]
    assert not (finished / f"parameters/round_{len(found['steps'])}").exists()
    error = np.hypot(found["sigma"], found["monte_carlo_error"])
    assert np.all(np.abs(np.subtract(found["estimate"], 1)) < 3.5 * error) and error[0] < 0.2
    own = estimate_parameters(MODEL, store.read(finished / "data.h5")["data"], **ASKED)
    assert own.converged and np.all(np.abs(own.estimate - found["estimate"]) < 0.05 * error)


def test_the_report_and_the_splits(finished):
    tests, page = summary(finished, "parameters")["null_tests"], report(finished)
    assert tests.keys() == {"curl", "EB", "split_lensing", "split_B"}
    assert not tests["split_B"]["passed"] and not tests["split_lensing"]["passed"]
    assert "FAILED: p = 0.091 for B power" in page and "It converged in" in page
    for name in ("band_powers", "parameter_correlations", "parameter_corner", "null_tests"):
        assert (finished / f"figures/{name}.png").exists()


def test_a_rerun_makes_only_what_is_lost(finished):
    config = finished.parent / "run.yaml"
    (finished / "parameters/round_1/00003.h5").unlink()
    (finished / "parameters/band_powers.fits").unlink()
    lost = {"parameters/round_1/00003.h5", "parameters/summary.json"}
    assert work(config, finished) == (lost, 0)
    assert work(config, finished) == (set(), 0)


def test_the_sacc_file_has_the_same_residuals_and_errors(finished):
    bands = BandPowers(**store.read(finished / "parameters/band_powers.h5").arrays)
    data = sacc.Sacc.load_fits(str(finished / "parameters/band_powers.fits"))
    ell = np.arange(bands.windows.shape[1])
    phi, ee = (
        t[ell] * (1 + 0.3 * np.cos(ell / 200)) for t in (PLANCK.potential, PLANCK.unlensed[1])
    )
    pulls = []
    for kind, tracer, spectrum in (
        ("cl_00", "kappa", phi * (ell * (ell + 1) / 2) ** 2),
        ("cl_ee", "unlensed_P", ee),
    ):
        _, values, covariance, rows = data.get_ell_cl(kind, tracer, tracer, True, True)
        windows = data.get_bandpower_windows(rows).weight
        predicted = spectrum @ (windows / windows.sum(axis=0))  # as Firecrown reads them
        assert predicted == pytest.approx(spectrum @ windows)
        pulls += list((values - predicted) / np.sqrt(np.diag(covariance)))
    residual = bands.amplitude - bands.predicted({"phi": phi, "EE": ee})
    assert pulls == pytest.approx(residual / np.sqrt(np.diag(bands.covariance)))
    assert bands.predicted({"phi": 2 * PLANCK.potential, "EE": 3 * PLANCK.unlensed[1]}) == (
        pytest.approx([2, 2, 3, 3], abs=1e-3)
    )


def test_cobaya_evaluates_the_likelihood(finished, tmp_path):
    cobaya = pytest.importorskip("cobaya")
    from lensing_core.model.spectra.boltzmann import PLANCK_2015, camb_theory

    def model_of(run, **extra_args):
        return cobaya.get_model(
            {
                "likelihood": {"lensing_core.cobaya.BandPowers": {"run": str(run)}},
                "theory": {"camb": {"extra_args": extra_args}},
                "params": PLANCK_2015 | {"As": {"prior": {"min": 1e-9, "max": 4e-9}}},
            }
        )

    model, bands = model_of(finished), store.read(finished / "parameters/band_powers.h5").arrays
    for factor in (1.0, 1.5):
        spectra = {"phi": factor * PLANCK.potential, "EE": factor * PLANCK.unlensed[1]}
        found = model.loglike({"As": factor * PLANCK_2015["As"]}, return_derived=False)
        assert found == pytest.approx(BandPowers(**bands).log_likelihood(spectra), rel=0.1, abs=0.1)
    exact = camb_theory(5000, 2, **PLANCK_2015).potential[[500, 1000]]  # as theory.camb has it
    for own in (model, model_of(finished, lens_potential_accuracy=1)):
        own.loglike({"As": PLANCK_2015["As"]})
        found = own.provider.get_Cl(ell_factor=False)["pp"][[500, 1000]]
        assert found == pytest.approx(exact, rel=1e-3, abs=0)
    with pytest.raises(cobaya.LoggedError, match="must be a finished run"):
        model_of(tmp_path)


def test_with_mocks_it_takes_one_step_and_says_so(finished, tmp_path, cli):
    shutil.copy(finished.parent / "map.npy", tmp_path)
    for k in range(6):
        np.save(tmp_path / f"mock{k}.npy", simulate(TURNED, seed=8, index=k).data)
    parameters = {"fit": ["polarization_angle_deg"], "simulations": 6}
    config = config_in(tmp_path, parameters=parameters, simulations={"files": "mock*.npy"})
    assert work(config, tmp_path / "out")[1] == 0
    found = summary(tmp_path / "out", "parameters")
    assert found["one_step"] and abs(found["estimate"][0]) < 0.4  # the mocks have the angle too
    assert "Your mocks exist at one theory only" in cli("status", tmp_path / "out")


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ("{fit: [polarization_gain], bands: {EE: [0, 900]}}", "gain is degenerate with the free"),
        ("{fit: [A_phi], bands: {phi: [0, 400, 9000]}}", "degenerate with the bands phi_0, phi_1"),
        ("{bands: {phi: [10, 30, 400]}}", "phi_0, from ℓ = 10 to 30, has no modes"),
        ("{bands: {EE: [100, 1300, 1600]}}", "EE_1, from"),
        ("{bands: {EE: [500, 100]}}", "bands.EE must be two or more edges"),
        ("{bands: {TT: [100, 500]}}", "bands.TT cannot be fitted: fields is QU"),
        ("{bands: {EB: [100, 500]}}", "bands.EB is not a setting"),
        ("{bands: {EE: [100, 300, 500]}, simulations: 4}", "parameters, which number 2"),
        ("{fit: [r], priors: {A_phi: [1, 1]}}", "priors: A_phi is not fitted"),
        ("{fit: [r], priors: {r: [0, 0]}}", "parameters.priors.r should be greater than 0"),
        ("{fit: [r], splits: [map.npy, map.npy]}", "are the same map"),
        ("{simulations: 10}", "both empty"),
    ],
)
def test_what_cannot_be_measured_is_refused_before_any_work(tmp_path, cli, parameters, cause):
    np.save(tmp_path / "map.npy", simulate(MODEL).data)
    config, out = config_in(tmp_path, parameters=None), tmp_path / "out"
    assert cause in cli("run", config, "--out", out, f"--set=parameters={parameters}", status=2)
    assert not out.exists()


@pytest.mark.parametrize("is_observed", [True, False])
def test_an_r_from_an_observed_map_says_that_it_ignores_foregrounds(tmp_path, cli, is_observed):
    np.save(tmp_path / "map.npy", simulate(make_model((16, 16), pixel=20.0)).data)
    config = write_config(
        tmp_path,
        grid={"shape": [16, 16], "pixel_arcmin": 20},
        data={"file": "map.npy"} if is_observed else {},
        parameters={"fit": ["r"], "simulations": 4, "iterations": 1},
        r_grid=[0.05, 0.1],
        r_posterior={"simulations": 3},
        sampling={"parameters": ["r"], "chains": 2, "max_gradients": 1300},
    )
    assert work(config, out := tmp_path / "out")[1] == 0
    for name in ("parameters", "r_posterior", "sampling"):
        assert ("cleaned map only" in str(summary(out, name))) == is_observed
    assert cli("status", out).count("cleaned map only") == 3 * is_observed
    assert ("cleaned map only" in report(out)) == is_observed


@pytest.mark.parametrize("keeps_the_old_noise", [False, True])
def test_a_parameter_that_changes_the_noise_is_refused_by_name(keeps_the_old_noise):
    class NoiseLevel(Parameter):
        name = "noise_level"

        def apply(self, model, value):
            louder = replace(model.instrument, noise_uk_arcmin=2 * value)
            if keeps_the_old_noise:
                return replace(model, instrument=louder)
            return replace(model, instrument=louder)

    with pytest.raises(InputError, match="noise_level changes the noise"):
        estimate_parameters(MODEL, simulate(MODEL).data, [NoiseLevel()], simulations=4)
