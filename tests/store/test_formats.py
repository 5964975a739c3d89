"""Files that a release has stored must open in every later one. Never regenerate these fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from lensing_core import store
from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import runs_of
from lensing_core.campaign.state import remember
from lensing_core.config.loading import load_config
from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.store.chains import load_chain
from lensing_core.store.checkpoint import Checkpoint
from tests.campaign.runs import report, summary, work

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(STORED, tmp_path / "run")


def test_a_stored_run_is_whole(run):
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
    assert "This run is unfinished" in report(run)  # Algorithm 1 has been corrected since
    assert store.read(run / "maximum.h5").attributes["chi2"] == pytest.approx(166.4, abs=0.05)


def comparisons(*patches):
    """What a rerun adds to every run of these fixtures."""
    names = ["kappa_bands.h5", *(f"comparisons/{number:05d}.h5" for number in range(4))]
    return {patch + name for patch in patches or [""] for name in names}


def scores_in(folder, pattern):
    return {str(path.relative_to(folder)) for path in folder.glob(pattern)}


def test_a_stored_run_is_continued_and_only_algorithm_1_and_the_scores_are_redone(run, caplog):
    """A fix that changes results must add what it redoes to this list, knowingly."""
    redone = {"ensemble/statistics.h5", "ensemble/summary.json", "r_posterior/summary.json"}
    redone |= {"maximum.h5", "ensemble/joint/00000.h5", "r_slice/summary.json"}
    redone |= {f"{folder}/r_{r}.h5" for folder in ("cooling", "r_slice") for r in (0.05, 0.1)}
    redone |= scores_in(run, "r_posterior/*/*.h5")
    added = {"ensemble/at_truth/00000.h5", "ensemble/continued/00000.h5", "template.h5"}
    before = summary(run, "r_posterior"), summary(run)
    assert work(run / "run.yaml", run) == (redone | added | comparisons(), 0)
    assert "from an older kind of fit" in caplog.text
    assert summary(run, "r_posterior").keys() >= before[0].keys()
    assert summary(run).keys() >= before[1].keys()


def test_a_stored_ensemble_survives_a_rerun_that_redoes_only_what_was_corrected(tmp_path):
    folder = shutil.copytree(STORED.with_name("format_1_lbfgs"), tmp_path / "stored")
    assert all(store.read(path).attributes["kind"] for path in folder.rglob("*.h5"))
    before = summary(folder)["chi2"]
    (folder / "ensemble/summary.json").unlink()
    redone = {"spectra.h5", "ensemble/summary.json", "marginal.h5", "template.h5"}
    made, failures = work(folder / "run.yaml", folder)
    assert {path for path in made if not path.startswith("parameters/")} == redone | comparisons()
    assert "parameters/round_0/data.h5" in made and not failures
    assert summary(folder)["chi2"] == before


@pytest.mark.parametrize("name", ["cut_out", "patches"])
def test_stored_cut_outs_open_and_keep_all_but_their_scores(tmp_path, cli, name):
    folder = shutil.copytree(STORED.with_name("format_1_cut_outs"), tmp_path / "stored")
    config = load_config(folder / f"{name}.yaml")
    (run,) = runs_of(config, folder / name, analyses_for).values()
    assert run.perform(Path("spectra.h5")) is None  # left out of the fixture for its size
    for task in run.missing():  # its scores are of the joint maximum
        expected = {"r_posterior", "template.h5", "comparisons", "kappa_bands.h5"}
        gains_the_pivot = task.path == Path("r_slice/summary.json")
        assert gains_the_pivot or expected & set(task.path.parts)
        assert run.perform(task.path) is None
    remember(config, folder / name)
    assert "Posterior of r" in report(folder / name)
    cli("export", folder / name, "--out", tmp_path / "fits")
    assert fits.getdata(next(tmp_path.glob("fits/**/kappa.fits"))).shape == (8, 10)


def test_a_cut_out_that_the_first_release_fitted_is_redone_and_still_opens(tmp_path, cli):
    folder = shutil.copytree(STORED.with_name("format_1_cut_outs"), tmp_path / "stored")
    old, config = folder / "uncorrected", folder / "cut_out.yaml"
    cli("export", old, "--out", tmp_path / "fits")
    cli("maximize", config, old / "data.h5", "--out", tmp_path / "again.h5")
    assert store.read(tmp_path / "again.h5").attributes["cut_out"]
    (run,) = runs_of(load_config(config), old, analyses_for).values()
    assert not run.is_current(Path("data.h5")) and not run.is_current(Path("maximum.h5"))


def test_stored_band_powers_open_and_chains_are_current(tmp_path, cli):
    folder = shutil.copytree(STORED.with_name("format_1_estimates"), tmp_path / "stored")
    redone = {"spectra.h5", "parameters/summary.json"}  # the first is left out for its size
    redone |= scores_in(folder, "parameters/round_0/*.h5")
    redone |= {"parameters/step_0.json", "parameters/band_powers.h5", "template.h5"}
    bands = BandPowers(**store.read(folder / "parameters/band_powers.h5").arrays)
    assert bands.predicted({"phi": 2 * bands.theory[0]}) == pytest.approx([2], abs=1e-3)
    redone.add("sampling/summary.json")  # it gains the pivot of r
    assert work(folder / "run.yaml", folder) == (redone | comparisons(), 0)
    assert "Sampled r = 0.116" in cli("status", folder)
    state = folder / "sampling/chain_0/state.h5"
    assert load_chain(state, store.read(state).attributes["fingerprint"]).walker.gradients >= 650
    cli("export", folder, "--out", tmp_path / "fits")
    assert fits.getdata(tmp_path / "fits/kappa_mean.fits").shape == (16, 16)


def test_a_stored_run_with_channels_opens_and_only_its_scores_are_redone(tmp_path, cli):
    folder = shutil.copytree(STORED.with_name("format_1_channels"), tmp_path / "stored")
    redone = {"spectra.h5", "parameters/summary.json"}  # left out for their size
    scores = [path for path in folder.glob("parameters/round_0/*.h5") if store.read(path).arrays]
    assert len(scores) == 5
    redone |= {str(path.relative_to(folder)) for path in scores} | {"parameters/step_0.json"}
    made, failed = work(folder / "run.yaml", folder)
    follow = {"parameters/band_powers.h5", "parameters/sensitivity.h5"}
    assert (made - follow, failed) == (redone | {"template.h5"} | comparisons(), 0)
    assert store.read(folder / "data.h5")["channels/f220"].shape == (2, 8, 10)
    cli("export", folder, "--out", tmp_path / "fits")
    assert fits.getdata(tmp_path / "fits/dust.fits").shape == (2, 8, 10)


def test_a_stored_run_with_tiles_and_a_tracer_opens_and_is_current(tmp_path, cli):
    folder = shutil.copytree(STORED.with_name("format_1_tiles"), tmp_path / "stored")
    added = comparisons("patches/000/", "patches/001/") | {"spectra.h5"}  # left out for its size
    assert work(folder / "run.yaml", folder) == (added, 0)
    assert store.read(folder / "patches/001/template.h5").attributes["kind"] == "template"
    assert "without the tracer" in cli("status", folder)
    cli("export", folder, "--out", tmp_path / "fits")
    assert fits.getdata(tmp_path / "fits/kappa.fits").any()


def test_stored_comparisons_and_adopted_keys_open_and_are_current(tmp_path, cli):
    folder = shutil.copytree(STORED.with_name("format_1_comparisons"), tmp_path / "stored")
    assert store.read_json(folder / "state/adopted.json")["keys"]
    assert work(folder / "run.yaml", folder) == ({"spectra.h5"}, 0)  # left out for its size
    assert "Is there lensing?" in report(folder)


def test_a_stored_second_stage_opens_and_is_current(tmp_path, cli):
    folder = shutil.copytree(STORED.with_name("format_1_sphere"), tmp_path / "stored")
    corrected = {f"large_scales/{n}" for n in ("estimate.json", "summary.json", "cleaned_b.h5")}
    left_out = {"spectra.h5"}  # for its size
    assert work(folder / "run.yaml", folder) == (left_out | corrected, 0)
    kinds = {store.read(path).attributes["kind"] for path in folder.glob("large_scales/**/*.h5")}
    assert kinds == {
        "sphere channel",
        "template piece",
        "sphere template",
        "sphere powers",
        "dust brightness",
        "cleaned B",
    }
    assert "This run is blind" in report(folder) and "The cleaned map of B" not in report(folder)
    cli("unblind", folder, "--force")
    assert "The cleaned map of B" in report(folder) and "outside the tiles" in report(folder)
    assert summary(folder, "large_scales")["upper_limit"] > 0
    cli("export", folder, "--out", tmp_path / "fits")
    assert fits.getdata(tmp_path / "fits/cleaned_b.fits")["B"].any()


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
