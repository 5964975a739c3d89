import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensing_core import InputError, Theory
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from tests.support import write_config

PLANCK = Theory.planck2015()
ELL = np.arange(2, 4001)
D = ELL * (ELL + 1) / (2 * np.pi)
T0 = 2.7255e6


def columns(table=PLANCK.unlensed, cmb=D, phi=2 * np.pi * D**2):
    found = dict(zip(("TT", "EE", "BB", "TE"), table[:, ELL] * cmb, strict=True))
    return found | {"L": ELL, "ET": found["TE"], "PP": PLANCK.potential[ELL] * phi}


def save(path, order, values, header="", rows=np.s_[:]):
    np.savetxt(
        path, np.transpose([values.get(name, 0 * D) for name in order.split()])[rows], header=header
    )
    return path


@pytest.fixture
def load(tmp_path):
    def load(*changes):
        return Problem(load_config(write_config(tmp_path, fields="TQU"), changes)).model

    return load


def assert_is_planck(theory, tolerance=1e-9, span=np.s_[2:3000]):
    assert np.allclose(theory.unlensed[:3, span], PLANCK.unlensed[:3, span], rtol=tolerance, atol=0)
    scale = np.sqrt(PLANCK.unlensed[0, span] * PLANCK.unlensed[1, span])
    assert np.abs((theory.unlensed[3, span] - PLANCK.unlensed[3, span]) / scale).max() < tolerance
    assert np.allclose(theory.potential[span], PLANCK.potential[span], rtol=tolerance, atol=0)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("order", "values"),
    [
        ("L TT EE BB TE PP TP EP", columns()),
        ("L TT EE TE PP TP", columns(phi=ELL**4.0 * T0**2)),
        ("L TT TE TP ET EE EP PT PE PP", columns()),
        ("L TT EE TE BB PP TP EP", columns(cmb=D / T0**2, phi=D)),
        ("L TT TE EE BB PP", columns()),
    ],
)
def test_each_format_is_recognized(tmp_path, load, order, values, named):
    assert_is_planck(
        load(f"theory.unlensed={save(tmp_path / 'cl', order, values, order * named)}").theory
    )


@given(
    st.permutations(["L", "TT", "EE", "BB", "TE", "PP"]),
    st.sampled_from(["{}", "C_{}", "{}[uK^2]"]),
    st.booleans(),
)
def test_named_columns_in_any_order(tmp_path, load, names, style, plain):
    header = ",".join("ell" if name == "L" else style.format(name) for name in names)
    path = save(
        tmp_path / "cl", " ".join(names), columns(cmb=1, phi=1) if plain else columns(), header
    )
    path.write_text(path.read_text().removeprefix("# "))
    assert_is_planck(load(f"theory.unlensed={path}").theory)


def test_gaps_a_late_start_and_an_early_end(tmp_path, load):
    order = "L TT EE BB TE PP TP EP"
    sparse = load(
        f"theory.unlensed={save(tmp_path / 'a', order, columns(), rows=np.s_[48::20])}"
    ).theory
    assert_is_planck(sparse, 0.01, np.s_[100:3000])
    short = save(tmp_path / "b", order, columns(cmb=1.2 * D), rows=np.s_[28:3100])
    continued = load(f"theory.unlensed={short}").theory
    assert np.allclose(continued.unlensed[:2, 2:], 1.2 * PLANCK.unlensed[:2, 2:], rtol=1e-6, atol=0)
    with pytest.raises(InputError, match="ends at ℓ = 3101"):
        load(f"theory.unlensed={short}", "instrument.ell_max=3500")


@pytest.mark.parametrize(
    ("name", "order", "values"),
    [
        ("camb", "L TT EE BB TE PP TP EP", columns(cmb=50 * D)),
        ("class", "L TT EE TE BB PP TP EP", columns(cmb=50 * D / T0**2, phi=D)),
        ("planck", "L TT TE EE BB PP", columns(cmb=50 * D)),
        ("cl", "L TT EE TE PP", columns(cmb=50, phi=1)),
    ],
)
def test_an_unclear_file_asks_for_its_format(tmp_path, load, name, order, values):
    setting = f"theory.unlensed={save(tmp_path / 'cl', order, values, order * (name == 'cl'))}"
    with pytest.raises(InputError, match=r"theory\.format"):
        load(setting)
    theory = load(setting, f"theory.format={name}").theory
    assert theory.unlensed[1, 500] / PLANCK.unlensed[1, 500] == pytest.approx(50)
    assert theory.potential[500] / PLANCK.potential[500] == pytest.approx(1)


def test_files_in_the_wrong_place_are_refused(tmp_path, load):
    lensed = save(tmp_path / "planck.txt", "L TT TE EE BB PP", columns(PLANCK.lensed))
    unlensed = save(tmp_path / "scalar.txt", "L TT EE BB TE", columns())
    for changes, cause in [
        ([f"theory.unlensed={lensed}"], "holds lensed spectra"),
        ([f"theory.unlensed={unlensed}"], "no PP"),
        ([f"theory.lensed={unlensed}"], "BB"),
        ([f"theory.tensor={unlensed}", "theory.tensor_r=1"], "kind and size"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(*changes)


def test_spectra_prints_what_is_in_use(tmp_path, cli):
    tensor = save(tmp_path / "tensor", "L TT EE BB TE", columns(0.2 * PLANCK.tensor))
    config = write_config(tmp_path, theory={"tensor": tensor.name, "tensor_r": 0.2, "r": 0.03})
    table = np.loadtxt(io.StringIO(cli("spectra", config)))
    expected = [80, *(PLANCK.unlensed + 0.03 * PLANCK.tensor)[:, 80], PLANCK.potential[80]]
    assert np.allclose(table[78], expected, rtol=1e-6, atol=0)


def test_camb_computes_spectra_from_parameters(load):
    pytest.importorskip("camb")
    theory = load("theory.camb.As=4.197e-9").theory
    assert np.allclose(
        theory.unlensed[:2, 30:3000], 2 * PLANCK.unlensed[:2, 30:3000], rtol=0.02, atol=0
    )
    assert theory.tensor[2, 80] == pytest.approx(2 * PLANCK.tensor[2, 80], rel=0.02)


def test_the_sample_spectra(shared, load):
    camb, other = shared / "samples/camb", shared / "samples/class"
    for path, potential in {
        camb / "fiducial_lenspotentialCls.dat": 6.26e-15,
        camb / "fiducial_flatsky_scalCls.dat": 6.26e-15,
        other / "explanatory00_cl.dat": 6.33e-15,
    }.items():
        theory = load(f"theory.unlensed={path}").theory
        assert theory.potential[100] / potential == pytest.approx(1, abs=2e-3)
        assert np.allclose(
            theory.unlensed[[0, 1, 3], 300], PLANCK.unlensed[[0, 1, 3], 300], rtol=0.05
        )
    for path in (camb / "fiducial_lensedCls.dat", other / "explanatory00_cl_lensed.dat"):
        theory = load(f"theory.lensed={path}", "instrument.ell_max=2500").theory
        assert np.allclose(theory.lensed[:, 300], PLANCK.lensed[:, 300], rtol=0.1, atol=0)
        with pytest.raises(InputError, match="holds lensed spectra"):
            load(f"theory.unlensed={path}")
    theory = load(f"theory.tensor={camb / 'fiducial_tensCls.dat'}", "theory.tensor_r=1").theory
    assert theory.tensor[2, 80] * D[78] == pytest.approx(
        np.loadtxt(camb / "fiducial_tensCls.dat")[79, 3]
    )
    with pytest.raises(InputError, match="no table"):
        load(f"theory.unlensed={camb / 'fiducial_params_tensor.ini'}")


def test_the_sample_beams_and_noise(shared, load):
    beams, noise = shared / "samples/beams", sorted((shared / "samples/noise").iterdir())
    planck = beams / "beam_likelihood_143hm1x143hm2.dat"
    instrument = load(
        "instrument.beam_fwhm_arcmin=null", f"instrument.beam_file={planck}"
    ).instrument
    assert np.array_equal(instrument.beam[2:], np.loadtxt(planck)[2:, 1])
    act = load("instrument.beam_fwhm_arcmin=null", f"instrument.beam_file={beams / 'act-ish.txt'}")
    assert 0.7 < act.instrument.beam[3000] < 0.9  # a Gaussian of its 1.4′ has 0.76
    for deconvolved, factor in (
        ("false", 1),
        ("true", np.exp(-((1000 * np.radians(0.05)) ** 2) / np.log(256))),
    ):
        files = f"polarization: '{noise[0]}', temperature: '{noise[1]}'"
        table = f"{{{files}, column: 3, deconvolved: {deconvolved}}}"
        model = load(
            "instrument.noise_uk_arcmin=null",
            "instrument.ell_knee=null",
            f"instrument.noise_table={table}",
        )
        expected = [np.loadtxt(noise[1])[960, 2], np.loadtxt(noise[0])[990, 2]]
        assert model.instrument.noise_spectra[:, 1000] == pytest.approx(factor * np.array(expected))
        assert not model.instrument.noise_spectra[0, :40].any()


def test_a_beam_table_that_ends_too_early_is_refused(tmp_path, load):
    (tmp_path / "beam").write_text("0 1\n500 0.9\n1000 0.7")
    with pytest.raises(InputError, match="ends at ℓ = 1000"):
        load("instrument.beam_fwhm_arcmin=null", "instrument.beam_file=beam")


def test_each_column_is_judged_on_its_own(tmp_path, load, caplog):
    order = "L TT TE TP ET EE EP PT PE PP"
    older = f"theory.unlensed={save(tmp_path / 'older', order, columns(phi=D))}"
    with pytest.raises(InputError, match="potential_format to class"):
        load(older)
    assert_is_planck(load(older, "theory.potential_format=class").theory)
    weak = columns() | {"PP": 0.01 * columns()["PP"]}
    scaled = f"theory.unlensed={save(tmp_path / 'weak', 'L TT EE BB TE PP TP EP', weak)}"
    with pytest.raises(InputError, match=r"φφ is 0\.01 times"):
        load(scaled)
    assert load(scaled, "theory.format=camb").theory.potential[99] == pytest.approx(
        0.01 * PLANCK.potential[99], rel=1e-9, abs=0
    )
    mixed = save(
        tmp_path / "mixed", "L TT EE BB TE PP TP EP", columns(PLANCK.unlensed + 0.1 * PLANCK.tensor)
    )
    load(f"theory.unlensed={mixed}")
    assert "0.01 times" in caplog.text and "tensor modes of r ≈ 0.1 " in caplog.text


def test_a_header_that_states_the_form_and_unit_is_obeyed(tmp_path, load):
    header = "ell Dl_TT[K^2] Dl_EE[K^2] Dl_TE[K^2] PP"
    path = save(tmp_path / "cl", "L TT EE TE PP", columns(cmb=1e-12 * D), header)
    assert_is_planck(load(f"theory.unlensed={path}").theory)


def test_blemishes_beyond_the_data_and_a_short_tensor_file(tmp_path, load):
    values = columns() | {"TP": np.nan * D}
    values["EE"][3700:], values["TT"][3900] = -1e-3, np.nan
    path = save(tmp_path / "cl", "L TT EE BB TE PP TP EP", values)
    tensor = save(tmp_path / "tensor", "L TT EE BB TE", columns(PLANCK.tensor), rows=np.s_[:599])
    theory = load(f"theory.unlensed={path}", f"theory.tensor={tensor}", "theory.tensor_r=1").theory
    assert_is_planck(theory, span=np.s_[2:5000])
    assert np.allclose(theory.tensor[2, 2:2000], PLANCK.tensor[2, 2:2000], rtol=1e-6, atol=0)
