"""The docs' code runs, and their reference is complete."""

import re
import shlex

import healpy
import pytest
import yaml

from benchmarks.common.footprints import write_mask
from lensing_core.config.keys import keys_at
from tests.readers.footprints import disc
from tests.support import ROOT, assert_follows, correlation, delens


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def test_the_walk_in_python(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("python.md", "python")), names := {})
    assert names["results"].passed and abs(names["r"].value - 0.01) < 3 * names["r"].sigma
    assert "degrees of freedom" in capsys.readouterr().out


def test_the_python_of_the_foregrounds_page():
    exec(blocks("foregrounds.md", "python")[0], names := {})
    assert names["dust"].shape == (2, 32, 32) and names["dust"].std() > 1


def test_the_python_of_the_tracer_page():
    exec(blocks("tracer.md", "python")[0], names := {})
    grid, kappa = names["model"].grid, names["lc"].convergence
    assert correlation(kappa(grid, names["best"].phi), kappa(grid, names["sky"].phi)) > 0.4


@pytest.mark.xdist_group("lenspyx")
@pytest.mark.slow
def test_the_way_from_a_healpix_map_word_for_word(tmp_path, lenspyx_sky):
    """Only the sizes are scaled down, to those of the test's sky."""
    config = yaml.safe_load(blocks("your-own-data.md", "yaml")[0])
    config["grid"] = {"pixel_arcmin": lenspyx_sky.grid["pixel_arcmin"]}
    config["instrument"] = lenspyx_sky.instrument
    config["parameters"]["simulations"] = 6
    (tmp_path / "survey.yaml").write_text(yaml.safe_dump(config))
    (tmp_path / config["data"]["file"]).symlink_to(lenspyx_sky.path)
    write_mask(tmp_path / config["mask"]["file"], disc(30, -55, 4, 512))
    for block in blocks("your-own-data.md", "sh"):
        for command in block.splitlines():
            assert "warning:" not in delens(*shlex.split(command, comments=True)[1:], cwd=tmp_path)
    found = healpy.read_map(tmp_path / "maps/kappa.fits")
    assert_follows(found, lenspyx_sky.kappa * (found != 0))
    page = (tmp_path / "results/report.html").read_text()
    assert "r = " in page and "The footprint" in page


def test_every_setting_and_preset_is_documented():
    page = (ROOT / "docs/config.md").read_text()
    keys = [
        f"{s}.{key}" if key else s
        for s in keys_at([])
        if s != "parts"
        for key in keys_at([s]) * (s != "channels") or [""]
    ]
    presets = [path.stem for path in (ROOT / "config").glob("*.yaml")]
    assert [name for name in keys + presets if f"`{name}`" not in page] == []


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
