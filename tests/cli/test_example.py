"""`delens example`, and the walk through it in the docs."""

import json
import shlex
import shutil
from pathlib import Path

import healpy
import pytest
from astropy.io import fits

from tests.campaign.runs import summary
from tests.support import correlation, delens
from tests.test_docs import blocks


def test_it_overwrites_nothing(tmp_path, cli):
    (mine := tmp_path / "survey.yaml").write_text("mine")
    assert "has files in it" in cli("example", tmp_path, status=2)
    assert "is a file" in cli("example", mine, status=2)
    assert mine.read_text() == "mine" and list(tmp_path.iterdir()) == [mine]


def test_its_survey_is_read_without_a_warning(tmp_path, cli):
    assert "r = 0.02" in cli("example", tmp_path / "new")
    said = cli("run", tmp_path / "new/survey.yaml", "--out", tmp_path / "out", "--dry-run")
    assert "in 2 tiles" in said and "warning" not in said.lower()
    assert "σ(r) without large" in cli("forecast", tmp_path / "new/survey.yaml")


@pytest.mark.slow
def test_the_config_of_the_earlier_example_still_plans_its_run(tmp_path, cli):
    """Its files are stood in for by those of today's example."""
    cli("example", tmp_path)
    (tmp_path / "maps").mkdir()
    (tmp_path / "beams").mkdir()
    for name in ("hits", "mask"):
        shutil.copy(tmp_path / f"large/{name}.fits", tmp_path / "maps")
    for k, name in enumerate(("f040", "f150", "f280")):
        shutil.copy(tmp_path / "large/beam.txt", tmp_path / f"beams/{name}.txt")
        with fits.open(tmp_path / "large/map.fits") as hdus:
            hdus[1].data["Q_POLARISATION"] *= 1 + k / 100
            hdus.writeto(tmp_path / f"maps/{name}.fits")
    config = shutil.copy(Path(__file__).with_name("earlier_example.yaml"), tmp_path)
    assert "parameters" in cli("run", config, "--out", tmp_path / "out", "--dry-run")


@pytest.mark.slow
def test_the_walk_word_for_word(tmp_path):
    folder, said = tmp_path, ""
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        command, *arguments = shlex.split(line, comments=True)
        if command == "cd":
            folder /= arguments[0]
        else:
            said += delens(*arguments, cwd=folder)
    assert "Verdict. Passed" in said and "warning:" not in said
    found, truth = summary(folder / "results", "large_scales"), folder / "truth"
    values = json.loads((truth / "values.json").read_text())
    for name, estimate, sigma in zip(
        found["names"], found["estimate"], found["sigma"], strict=True
    ):
        assert abs(estimate - values[name]) < 3 * sigma
    assert values["r"] < found["upper_limit"]
    seen = healpy.read_map(folder / "results/maps/mask.fits") > 0
    kappas = (healpy.read_map(own / "kappa.fits")[seen] for own in (truth, folder / "results/maps"))
    assert correlation(*kappas) > 0.7
