"""A rerun equals a fresh run, and no command passes an old result off as a new one."""

import html
import os
import re
import shutil
import subprocess

import healpy
import numpy as np
import pytest
import yaml
from astropy.io import fits

from lensing_core import store
from lensing_core.campaign.state import recall
from lensing_core.config.loading import load_config
from tests.campaign.runs import report, work
from tests.readers.footprints import disc
from tests.readers.skies import write_fits
from tests.support import BIN, ROOT, delens, write_config

NO_COMPARISONS = {"delensing": {"simulations": 0}}
BANDS = {"low": {"frequency_ghz": 90}, "high": {"frequency_ghz": 220}}
SPIN = """
from pathlib import Path
import numpy as np
from lensing_core.extend import Analysis, Component, Content, Parameter, Rule
from spin_shapes import shape

TABLE = np.loadtxt(Path(__file__).with_name("spin.txt"))

class Spin(Component):
    name, pivot_ghz = "spin", 30.0

    def radiance(self, ghz):
        return shape(ghz) * ghz ** (1.0 * TABLE)

class Note(Analysis):
    def plan(self, planner):
        planner.add(Rule("note", ""), Path("note.json"), lambda worker: Content.summary({"n": 1}))

FOREGROUNDS, ANALYSES = [Spin(1, 0, 1)], [Note()]
"""


def tiled_channels(folder, names, **settings):
    inside, channels = disc(30, -40, 4, 64), {}
    for name in names:
        noise = np.random.default_rng(ord(name)).normal(0, 0.5, (3, len(inside)))
        maps = np.where(inside, noise, healpy.UNSEEN)
        healpy.write_map(folder / f"{name}.fits", maps, coord="C", dtype=float, overwrite=True)
        channels[name] = {"frequency_ghz": ord(name), "data": {"file": f"{name}.fits"}}
    config = {
        "fields": "QU",
        "grid": {"pixel_arcmin": 60},
        "data": {"patches": "auto", "units": "uK", "polarization": "COSMO"},
        "instrument": {"noise_uk_arcmin": 20, "ell_max": 140},
        "channels": channels,
    }
    (folder / "run.yaml").write_text(yaml.safe_dump(config | settings, sort_keys=False))
    return folder / "run.yaml"


def test_swapping_the_last_two_channels_of_tiles_equals_a_fresh_run(tmp_path):
    work(tiled_channels(tmp_path, "abc"), tmp_path / "again")
    swapped = tiled_channels(tmp_path, "acb")
    made = [work(swapped, tmp_path / name)[0] for name in ("again", "fresh")]
    assert made[0] == made[1] - {"spectra.h5"}
    again, fresh = (store.read(tmp_path / name / "template.h5") for name in ("again", "fresh"))
    assert again.attributes["fingerprint"] == fresh.attributes["fingerprint"]
    assert again["lensing_left"] == pytest.approx(fresh["lensing_left"], rel=1e-3)


def test_an_edit_to_a_plugin_or_to_what_it_uses_redoes_its_results_on_tiles(tmp_path):
    texts = {"spin.py": SPIN, "spin_shapes.py": "shape = lambda ghz: 1.0\n", "spin.txt": "1.0"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    settings = {"plugins": ["spin"], "foregrounds": {"others": {"spin": {}}}}
    config = tiled_channels(tmp_path, "ab", **settings, **NO_COMPARISONS)
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    variables = os.environ | {"PYTHONPATH": paths, "PYTHONDONTWRITEBYTECODE": "1"}

    def keys():
        """In a new process, since Python imports a module only once."""
        delens("_plan", config, "--out", tmp_path / "out", env=variables)
        names = store.read_json(tmp_path / "out/state/plan.json")["jobs"][:-1]
        jobs = (store.read_json(tmp_path / f"out/state/jobs/{name}.json") for name in names)
        return {path: key for job in jobs for path, key in job["tasks"].items()}

    before = keys()
    for name in texts:
        (tmp_path / name).write_text(texts[name].replace("1.0", "1.5"))
        after = keys()
        kept = {path for path in before if before[path] == after[path]}
        assert kept == {"spectra.h5"} | ({"note.json"} if name == "spin.txt" else set())
        before = after


@pytest.fixture(scope="module")
def finished_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    config = write_config(folder, size=16, channels=BANDS, foregrounds={"dust": {}})
    assert work(config, folder / "out")[1] == 0
    report(folder / "out")
    return folder


@pytest.fixture
def finished(finished_once, tmp_path):
    shutil.copytree(finished_once, tmp_path, dirs_exist_ok=True)
    return tmp_path / "run.yaml", tmp_path / "out"


def test_a_dry_run_of_snakemake_leaves_the_folder_its_config(finished, cli):
    config, out = finished
    command = [BIN / "snakemake", "-s", ROOT / "Snakefile", "-n", "--configfile", config]
    command += ["--config", f"out={out}", "seed=7"]
    planned = subprocess.run(command, cwd=config.parent, capture_output=True, text=True, check=True)
    assert "maximize" in planned.stdout and recall(out).seed == 1
    assert "Report: " in cli("status", out)


def test_an_out_of_date_fit_is_exported_only_by_its_own_name(finished, cli, tmp_path):
    config, out = finished
    cli("_plan", config, "--out", out, "--set", "seed=7")
    (out / "state/proposed.json").replace(out / "state/config.json")  # as when it begins
    said = cli("export", out, "--out", tmp_path / "maps", status=2)
    assert "maximum.h5 is out of date" in said and not (tmp_path / "maps").exists()
    cli("export", out / "maximum.h5", "--out", tmp_path / "maps")


def test_an_export_leaves_nothing_of_an_earlier_one_but_the_users_files(finished, cli, tmp_path):
    (config, out), maps = finished, tmp_path / "maps"
    cli("export", out, "--out", maps)
    shutil.copy(maps / "dust.fits", maps / "dust_kept.fits")
    fits.writeto(maps / "synchrotron.fits", np.ones((2, 2)))
    work(config, out, "foregrounds=null")
    assert "Removed dust.fits" in cli("export", out, "--out", maps)
    assert {path.name for path in maps.glob("[ds][uy]*")} == {"dust_kept.fits", "synchrotron.fits"}


def test_an_export_can_have_a_zero_i(finished, cli, tmp_path):
    for name, options in (("qu", []), ("iqu", ["--iqu"])):
        cli("export", finished[1], "--out", tmp_path / name, *options)
    usual, with_i = (fits.getdata(tmp_path / name / "dust.fits") for name in ("qu", "iqu"))
    assert usual.any() and np.array_equal(with_i, [0 * usual[0], *usual])
    assert fits.getval(tmp_path / "iqu/dust.fits", "CRVAL3") == 1


@pytest.mark.parametrize("moved", [False, True])
def test_an_export_spares_the_files_of_a_tracer(tmp_path, cli, moved):
    rng, folder = np.random.default_rng(0), tmp_path / "survey"
    folder.mkdir()
    write_fits(folder / "map.fits", rng.normal(size=(2, 16, 16)), BUNIT="uK")
    write_fits(folder / "kappa.fits", 1e-3 * rng.normal(size=(16, 16)) / np.radians(3 / 60))
    write_fits(folder / "mask.fits", np.ones((16, 16)))
    np.savetxt(folder / "spectra.txt", [[ell, 1e-6, 1e-9] for ell in (2, 1000, 4000)])
    tracer = {"file": "kappa.fits", "mask_file": "mask.fits", "spectra_file": "spectra.txt"}
    data, few = {"file": "map.fits", "periodic": True}, {"iterations": 2}
    config = write_config(
        folder, size=16, data=data, tracer=tracer, maximizer=few, **NO_COMPARISONS
    )
    work(config, folder / "out")
    folder = folder.rename(tmp_path / "elsewhere") if moved else folder
    before = {path: path.read_bytes() for path in folder.glob("*.fits")}
    for source in ("out", "out/maximum.h5"):
        assert "never overwritten" in cli("export", folder / source, "--out", folder, status=2)
    assert {path: path.read_bytes() for path in folder.glob("*.fits")} == before


def test_no_run_writes_over_the_input_of_a_part(finished, cli):
    config, out = finished
    start = f"parts.again.maximizer.start={out}/maximum.h5"
    assert "never overwritten" in cli("run", config, "--out", out, "--set", start, status=2)


def test_no_simulation_is_written_over_a_mock(tmp_path, cli):
    for seed, name in enumerate(("map", "mock")):
        maps = np.random.default_rng(seed).normal(size=(2, 32, 32))
        write_fits(tmp_path / f"{name}.fits", maps, BUNIT="uK")
    config = write_config(tmp_path, data={"file": "map.fits"}, simulations={"files": "mock.fits"})
    assert "never overwritten" in cli("simulate", config, "--out", tmp_path / "mock.fits", status=2)


@pytest.mark.parametrize("name", ["spectra.h5", "data.h5", "template.h5", "comparisons/00001.h5"])
def test_status_and_report_say_what_is_missing(finished, cli, name):
    out = finished[1]
    (out / name).unlink()
    assert f"{name} is missing" in cli("status", out)
    assert f"{name} is missing" in cli("report", out)
    assert f"{name} is missing" in (out / "report.html").read_text()


def test_a_summary_takes_the_sacc_file_of_its_former_bands_with_it(tmp_path):
    fit = {"fit": ["r"], "bands": {"EE": [400, 2000]}, "simulations": 8, "iterations": 1}
    config = write_config(tmp_path, size=16, parameters=fit, **NO_COMPARISONS)
    work(config, tmp_path)
    assert (tmp_path / "parameters/band_powers.fits").exists()
    work(config, tmp_path, "parameters.bands=null")
    assert not (tmp_path / "parameters/band_powers.fits").exists()


def test_the_reports_config_reuses_every_result(tmp_path):
    first = {"frequency_ghz": 90, "instrument": {"ell_max": 2000, "alpha_knee": 2}}
    settings = {"instrument": {"noise_uk_arcmin": 2, "ell_knee": 50}, **NO_COMPARISONS}
    parts = {"white": {"instrument": {"ell_knee": None}, "channels": {"a": None}}}
    channels = {"a": first, 150: {"frequency_ghz": 150}}
    config = write_config(tmp_path, size=12, **settings)
    config.write_text(
        config.read_text() + yaml.safe_dump({"channels": channels, "parts": parts}, sort_keys=False)
    )
    work(config, tmp_path / "out")
    shown = re.search(r"<pre>(.*?)</pre>", report(tmp_path / "out"), re.S)[1]
    (tmp_path / "shown.yaml").write_text(html.unescape(shown))
    assert load_config(tmp_path / "shown.yaml") == load_config(config)
    assert work(tmp_path / "shown.yaml", tmp_path / "out") == (set(), 0)
