"""The docs' code runs, and their reference is complete."""

import re
import shlex

import numpy as np
import pytest
from astropy.io import fits

from lensing_core.files.loading import _keys_at
from tests.files.skies import pixell_sky
from tests.support import ROOT, band, correlation, delens


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def test_the_tutorial(capsys):
    exec("\n".join(blocks("tutorial.md", "python")), {})
    assert "degrees of freedom" in capsys.readouterr().out


def test_the_way_from_a_fits_map_word_for_word(tmp_path):
    enmap = pytest.importorskip("pixell.enmap")
    sky, kappa = (maps[..., 30:94, 30:94] for maps in pixell_sky(128))
    noise = 2 / 3 * np.sqrt(2) * np.random.default_rng(2).standard_normal(sky.shape)
    enmap.write_map(str(tmp_path / "map.fits"), sky + noise)
    (tmp_path / "patch.yaml").write_text(blocks("your-own-data.md", "yaml")[0])
    for command in blocks("your-own-data.md", "sh"):
        assert "warning" not in delens(*shlex.split(command)[1:], cwd=tmp_path)
    inner = (
        np.array(k)[6:-6, 6:-6] for k in (kappa, fits.getdata(tmp_path / "results/kappa.fits"))
    )
    assert correlation(*(band(k, 3, 100, 600) for k in inner)) > 0.7
    page = (tmp_path / "check/report.html").read_text()
    assert "The data in the ensemble" in page and 'class="bad"' not in page


def test_every_setting_and_preset_is_documented():
    page = (ROOT / "docs/config.md").read_text()
    keys = [
        f"{s}.{key}" if key else s
        for s in _keys_at([])
        if s != "parts"
        for key in _keys_at([s]) or [""]
    ]
    presets = [path.stem for path in (ROOT / "config").glob("*.yaml")]
    assert [name for name in keys + presets if f"`{name}`" not in page] == []


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
