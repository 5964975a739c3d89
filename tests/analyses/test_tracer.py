"""A tracer's files, from a HEALPix map of a lenspyx sky's κ to the verdict and the report."""

import healpy
import numpy as np
import pytest

from benchmarks.bias.tracer import write_tracer
from benchmarks.common.footprints import write_mask
from lensing_core.analyses import analyses_for
from lensing_core.analyses.delensing.outcome import Outcome
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config
from tests.campaign.runs import report, summary, work
from tests.readers.footprints import disc
from tests.readers.survey import NSIDE
from tests.support import write_config

pytestmark = pytest.mark.xdist_group("lenspyx")


@pytest.fixture(scope="module")
def files(lenspyx_sky, tmp_path_factory):
    """A config, and beside it the tracer's files with all that can be wrong with them."""
    folder = tmp_path_factory.mktemp("tracer")
    tracer = write_tracer(folder, lenspyx_sky.sky.kappa, NSIDE)
    values, table = healpy.read_map(folder / "tracer.fits"), np.loadtxt(folder / "tracer.txt")
    write_mask(folder / "negative.fits", -values)
    write_mask(folder / "elsewhere.fits", values * disc(200, 40, 10, NSIDE))
    write_mask(folder / "half.fits", disc(10, -45, 14, NSIDE))
    ell = table[:, :1]
    np.savetxt(folder / "too_good.txt", table * [1, 1, 2])
    np.savetxt(folder / "short.txt", table[:400])
    np.savetxt(folder / "other_unit.txt", table * [1, 1e4, 1e2])
    np.savetxt(folder / "d_ell.txt", np.hstack([ell, table[:, 1:] * ell ** [2, 1] / [6, 6**0.5]]))
    return write_config(
        folder,
        grid={"shape": [80, 80], "pixel_arcmin": 10},
        theory={"r": lenspyx_sky.r},
        instrument=lenspyx_sky.instrument,
        data={"file": str(lenspyx_sky.path), "patches": [{"ra_deg": 30, "dec_deg": -45}]},
        maximizer={"mean_field": "remove", "lensing": "interpolation"},
        tracer=tracer,
    )


def outcome(config, out, *changes):
    assert work(config, out, *changes)[1] == 0
    return Outcome(Run(load_config(config, changes), out, analyses_for))


def test_it_removes_more_b_and_its_amplitude_is_recovered(files, tmp_path):
    fit = "parameters={fit: [A_tracer], simulations: 8, iterations: 1}"
    found = outcome(files, tmp_path, fit, "tracer.mask_file=half.fits")
    assert found.removed() > found.removed("without_tracer") + 0.05
    amplitude, sigma = found.tracer_amplitude()
    assert abs(amplitude - 1) < 3 * sigma < 0.9
    fitted = summary(tmp_path, "parameters")
    assert abs(fitted["estimate"][0] - 1) < 3 * fitted["sigma"][0] < 0.9
    page = report(tmp_path)
    assert "The tracer of κ" in page and "without the tracer" in page
    assert 'class="good">OK</th><td><strong>Tracer' in page


def test_a_wrong_sign_fails_the_verdict(files, tmp_path):
    assert outcome(files, tmp_path, "tracer.file=negative.fits").tracer_amplitude()[0] < -0.3
    assert 'class="bad">Check</th><td><strong>Tracer' in report(tmp_path)


def test_check_draws_its_spectrum(files, tmp_path, cli):
    assert "tracer" in cli("check", files, "--out", tmp_path / "check.png").lower()
    assert any("tracer" in path.name for path in tmp_path.glob("*.png"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("spectra_file=too_good.txt", "cannot be above 1"),
        ("spectra_file=short.txt", "runs from L = 2 to 401"),
        ("spectra_file=other_unit.txt", "times the power"),
        ("spectra_file=d_ell.txt", "times the power"),
        ("file=elsewhere.fits", "misses the footprint"),
    ],
)
def test_bad_files_are_refused_by_name(files, tmp_path, cli, change, cause):
    said = cli("run", files, "--out", tmp_path, "--set", f"tracer.{change}", status=2)
    assert cause in said and change.partition("=")[2] in said


def test_mocks_without_tracers_are_refused(files, tmp_path, cli):
    said = cli("run", files, "--out", tmp_path, "--set", "simulations.files=half.fits", status=2)
    assert "have no tracer maps" in said


def test_it_enters_the_validation(tmp_path, files):
    tracer = {"spectra_file": str(files.with_name("tracer.txt")), "ell_min": 60, "ell_max": 1500}
    config = write_config(tmp_path, size=24, tracer=tracer, ensemble={"size": 6})
    assert work(config, tmp_path / "out")[1] == 0
    with_it = summary(tmp_path / "out")
    assert work(config, tmp_path / "out", "tracer=null")[1] == 0
    assert with_it["passed"] and with_it["dof"] > summary(tmp_path / "out")["dof"]
