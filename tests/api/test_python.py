"""Whole runs from Python."""

import hashlib
import html
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lensing_core as lc
from tests.campaign.runs import work
from tests.large_scales import skies
from tests.large_scales.skies import config_in
from tests.support import ROOT


def test_a_run_from_a_dict_off_the_main_thread_opens_without_its_inputs(tmp_path):
    skies.save(path := tmp_path / "sky.fits", skies.observed(0))
    settings = skies.SETTINGS | {
        "use": ["large_scales"],
        "data": {"file": path},
        "seed": np.int64(7),
    }
    with ThreadPoolExecutor(1) as pool:
        ran = pool.submit(lc.run, settings, tmp_path / "out", cores=1).result()
    hashed = hashlib.sha256(path.read_bytes()).hexdigest()
    path.unlink()
    results = lc.open_run(str(tmp_path / "out"))
    r = results.estimates["r"]
    assert r == ran.estimates["r"] and abs(r.value - skies.TRUE_R) < 3 * r.sigma
    assert results.passed and not results.missing and r.upper_limit > r.value
    assert 0.15 < r.sigma_error / r.sigma < 0.4 and html.escape(str(r)) in results._repr_html_()
    assert 0.1 < np.isfinite(results.cleaned_b()).mean() < 0.3
    provenance = results.summaries["large_scales"]["provenance"]
    assert provenance["seed"] == 7 and provenance["inputs"] == {str(path): hashed}
    assert bool(provenance["commit"]) == (ROOT / ".git").exists()
    page = (tmp_path / "out/report.html").read_text()
    assert all(
        text in page for text in (hashed, "seed 7", "arXiv:2112.09354", "held fixed: A_lens")
    )


def test_an_unfinished_folder_gives_what_is_there(tmp_path):
    config, out = config_in(tmp_path, use=["large_scales"]), tmp_path / "out"
    work(config, out)
    (out / "large_scales/summary.json").rename(tmp_path / "summary.json")
    results = lc.open_run(out)
    assert results.passed is None and not results.estimates and "summary.json" in results.missing[0]
    (tmp_path / "summary.json").rename(out / "large_scales/summary.json")
    (tmp_path / "sky.fits").unlink()
    results = lc.open_run(out)
    assert (
        results.passed is None and "r" in results.estimates and "no verdict" in results.missing[0]
    )
    with pytest.raises(lc.InputError, match="is not the folder of a run"):
        lc.open_run(tmp_path)


def test_bad_input_and_a_failed_job_raise(tmp_path, monkeypatch):
    with pytest.raises(lc.InputError, match="fields is missing"):
        lc.run({"instrument": {"noise_uk_arcmin": 1}}, tmp_path)
    with pytest.raises(lc.InputError, match="cores"):
        lc.run("demo", tmp_path, cores=0)
    from lensing_core.campaign.jobs.supervisor import Supervisor

    def fail(supervisor):
        supervisor.failures["maximize/0"] = "failed"
        return 1

    monkeypatch.setattr(Supervisor, "run", fail)
    with pytest.raises(lc.RunError, match="maximize/0 failed") as caught:
        lc.run("demo", tmp_path / "out")
    assert caught.value.status == 1
