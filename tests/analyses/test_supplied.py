"""A survey's own simulations, where the config understates the noise."""

from dataclasses import replace

import numpy as np
import pytest

from lensing_core import simulate, store
from tests.campaign.runs import report, summary, work
from tests.support import make_model, write_config

STATED = {"noise_uk_arcmin": 4, "beam_fwhm_arcmin": 20, "ell_max": 500}
TRUE = make_model((32, 32), pixel=20.0, r=0.02, **STATED | {"noise_uk_arcmin": 9})
COUNT = 12


@pytest.fixture
def config(tmp_path):
    np.save(tmp_path / "map.npy", simulate(TRUE, seed=7).data)
    for k in range(COUNT):
        np.save(tmp_path / f"mock{k}.npy", simulate(TRUE, seed=8, index=k).data)
        np.save(tmp_path / f"noise{k}.npy", TRUE.noise.draw(np.random.default_rng(k)))
    return write_config(
        tmp_path,
        grid={"shape": [32, 32], "pixel_arcmin": 20},
        theory={"r": 0.02},
        instrument=STATED,
        data={"file": "map.npy"},
        r_grid=[0, 0.1],
        r_posterior={"simulations": COUNT},
        ensemble={"size": COUNT},
    )


def pull(folder):
    found = summary(folder, "r_posterior")
    return (found["estimate"] - 0.02) / np.hypot(found["sigma"], found["monte_carlo_error"])


def test_ours_give_a_biased_r(config, tmp_path):
    assert work(config, tmp_path / "out")[1] == 0
    assert pull(tmp_path / "out") > 3 and not summary(tmp_path / "out")["passed"]


@pytest.mark.parametrize(
    "setting", [pytest.param("noise_files=noise*.npy", marks=pytest.mark.slow), "files=mock*.npy"]
)
def test_the_surveys_own_do_not(config, tmp_path, setting):
    out, more = tmp_path / "out", ("also=[quadratic]", "mean_field.quadratic_simulations=3")
    changes = (f"simulations.{setting}", *more)
    assert work(config, out, *changes)[1] == 0
    assert abs(pull(out)) < 3 and summary(out)["passed"]
    assert store.read(out / "quadratic_mean_field.h5")["mean_field"].any()
    page = report(out)
    assert "agree with the data&#x27;s, but not with the config" in page
    assert (out / "figures/simulations.png").exists()

    name = setting.split("=")[1].replace("*", "9")  # the last by name
    np.save(tmp_path / name, 1.01 * np.load(tmp_path / name))
    redone = {name for name in work(config, out, *changes)[0] if name[-8:-3].isdigit()}
    assert {name[-8:] for name in redone} == {"00011.h5"} and len(redone) == 3


def test_cut_outs_take_the_surveys_noise_through_the_datas_path(config, tmp_path):
    from lensing_core.config.loading import load_config
    from lensing_core.readers.problem import Problem

    changes = ["simulations.noise_files=noise*.npy", "data.periodic=false"]
    model = Problem(load_config(config, changes)).model
    theirs, ours = (simulate(m).data for m in (model, replace(model, supplied=None)))
    inner = np.s_[:, 6:-6, 6:-6]
    assert model.grid.shape == (40, 40) and np.std((theirs - ours)[inner]) == pytest.approx(
        np.hypot(9, 4) * np.sqrt(2 * model.dof / theirs.size) / 20, rel=0.1
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (["simulations.files=mock?.npy"], "matches 10 files, but ensemble.size is 12"),
        (["simulations.files=none*.npy"], "no file matches"),
        (["simulations.files=m*.npy"], "would count twice"),
        (["simulations.files=[mock*.npy, mock1.npy]"], "would count twice"),
        (["simulations={files: mock*.npy, noise_files: noise*.npy}"], "not both"),
        (["simulations.files=mock*.npy", "data=null"], "no data.file"),
        (["simulations.files=[blank.npy, mock*.npy]"], "blank in 1 pixels"),
    ],
)
def test_files_that_cannot_serve_are_refused(config, tmp_path, cli, changes, cause):
    maps = simulate(TRUE, seed=9).data
    maps[0, 3, 3] = np.nan
    np.save(tmp_path / "blank.npy", maps)
    settings = [f"--set={change}" for change in changes]
    assert cause in cli("run", config, "--out", tmp_path / "out", *settings, status=2)
