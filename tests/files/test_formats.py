"""Files that a release has stored must open in every later one. Never regenerate these fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from lensing_core.campaign.run import recall, runs_of
from lensing_core.files import store
from lensing_core.files.checkpoint import Checkpoint
from lensing_core.files.fingerprints import REVISION
from lensing_core.report.page import write_report

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(STORED, tmp_path / "run")


def test_a_stored_run_is_whole_and_current(run):
    kinds = {store.read(path).attributes["kind"] for path in run.rglob("*.h5")}
    assert kinds == {
        "simulation",
        "cooling",
        "maximum",
        "quadratic",
        "mean field",
        "ensemble",
        "score",
        "spectra",
    }
    runs = runs_of(recall(run), run)
    assert REVISION > 1 or runs[""].missing() == []
    write_report(runs)
    assert (
        f"{store.read(run / 'maximum.h5').attributes['chi2']:.1f}"
        in (run / "report.html").read_text()
    )


def test_stored_files_serve_as_inputs(run, cli):
    stored, config = store.read(run / "maximum.h5"), run / "run.yaml"
    cli(
        "maximize",
        config,
        run / "data.h5",
        "--out",
        run / "new.h5",
        "--cooling",
        run / "cooling/r_0.05.h5",
    )
    assert store.read(run / "new.h5").attributes["chi2"] == pytest.approx(
        stored.attributes["chi2"], abs=0.5
    )
    cli("export", run, "--out", run / "fits")
    assert np.array_equal(fits.getdata(run / "fits/phi.fits"), stored["phi"])
    assert json.loads(stored.attributes["config"])["fields"] == "QU"


def test_a_stored_checkpoint_loads(run):
    origin = store.read(run / "stopped.checkpoint").attributes
    state = Checkpoint(run / "stopped", origin, 60).load()
    assert len(state.history) == len(state.moves) == 2 and state.x.shape == (8, 6)
