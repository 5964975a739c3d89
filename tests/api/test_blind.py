"""Blind runs, and their end."""

import json
import re
import shutil

import numpy as np
import pytest

import lensing_core as lc
from tests.campaign.runs import report, summary, work
from tests.large_scales import skies
from tests.large_scales.skies import config_in

STRONG_R = 3.0
STAGE = {"fit": ["r", "A_lens"], "priors": {"A_lens": [1, 0.1]}, "iterations": 3}
OF_TESTS = re.compile(r"null_tests|variants|level|provenance|fingerprint|sealed")


def blind_run(folder, r, **changes):
    skies.save(folder / "sky.fits", skies.observed(0, r=r))
    config = config_in(
        folder, **{"use": ["large_scales"], "blind": True, "large_scales": STAGE} | changes
    )
    assert work(config, folder / "out")[1] == 0
    return config, folder / "out"


def numbers_in(value, key=""):
    """By their place, but for those of the null tests."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from [] if OF_TESTS.match(str(name)) else numbers_in(item, f"{key}/{name}")
    elif isinstance(value, float):
        yield key, value


def all_that_shows(out, cli):
    """The numbers of each JSON result, all words, and the names of the figures and the maps."""
    words = cli("report", out) + cli("status", out) + cli("export", out, "--out", out / "maps")
    words += repr(results := lc.open_run(out)) + results._repr_html_()
    words += re.sub(r'src="[^"]*"', "", (out / "report.html").read_text())
    words += "".join(path.read_text() for path in out.glob("logs/**/*.log"))
    files = [path for path in out.rglob("*.json") if "state" not in path.parts]
    numbers = dict(numbers_in({p.name: json.loads(p.read_text()) for p in files}))
    names = {path.name for kind in ("png", "fits") for path in out.rglob(f"*.{kind}")}
    return numbers, words, names


def test_two_blind_runs_that_differ_by_strong_tensor_modes_look_alike(tmp_path, cli):
    outs = [blind_run(tmp_path / name, r)[1] for name, r in (("weak", 0.1), ("strong", STRONG_R))]
    (weak, _, figures), (strong, words, same) = (all_that_shows(out, cli) for out in outs)
    assert weak.keys() == strong.keys() and len(weak) > 5
    assert strong == pytest.approx(weak, rel=0.2)
    assert figures == same == {"large_scales_null_tests.png", "large_scales_variants.png"}
    results = lc.open_run(outs[1])
    assert (
        results.is_blind
        and results.estimates["r"].value is results.estimates["A_lens"].value is None
    )
    assert "r is withheld" in words and "the last was" not in words
    with pytest.raises(lc.InputError, match="withheld"):
        results.cleaned_b()

    stored = {path: path.stat().st_mtime_ns for path in outs[1].rglob("*.h5")}
    said = cli("unblind", outs[1], "--force")
    found = lc.open_run(outs[1]).estimates["r"]
    assert (
        abs(found.value - STRONG_R) < 3 * found.sigma
        and found.sigma > 5 * results.estimates["r"].sigma
    )
    for text in (f"{found.value:.1f} ±", f"{found.value:.2f}", f"{found.upper_limit:.1f} at"):
        assert text not in words
    assert f"r = {str(found).split(' (')[0]}" in said and "Unblinded on 20" in said
    assert stored == {path: path.stat().st_mtime_ns for path in stored}
    assert work(outs[1].with_name("run.yaml"), outs[1]) == (set(), 0)
    assert summary(outs[1], "large_scales")["estimate"][0] == found.value


def test_only_unblind_ends_it_and_only_when_all_is_well(tmp_path, cli):
    config, out = blind_run(tmp_path, 0.1, large_scales={"bands": {"BB": [2, 16, 32]}})
    assert work(config, out, "blind=false", "large_scales.simulations=17")[1] == 0
    assert "is blind" in report(out) and summary(out, "large_scales")["estimate"] == [None, None]
    assert not (sacc := out / "large_scales/band_powers.fits").exists()
    with pytest.raises(lc.InputError, match="withheld"):
        lc.open_run(out).band_powers()
    shutil.move(lost := out / "large_scales/solves/data.h5", tmp_path)
    assert "is unfinished" in cli("unblind", out, "--force", status=2)
    shutil.move(tmp_path / lost.name, lost)
    cli("unblind", out)
    record = json.loads((out / "state/unblinded.json").read_text())
    assert record["verdict"].startswith("Passed") and not record["forced"] and sacc.exists()
    assert lc.open_run(out).band_powers().spectra == ["BB", "BB"]


def test_a_failed_verdict_needs_force_and_an_open_folder_can_be_blinded(tmp_path, cli):
    skies.save(tmp_path / "sky.fits", 0.3 * skies.observed(0))
    config, out = config_in(tmp_path, use=["large_scales"]), tmp_path / "out"
    work(config, out)
    assert "is not blind" in cli("unblind", out, status=2)
    assert work(config, out, "blind=true") == (set(), 0)
    assert summary(out, "large_scales")["estimate"] == [None]
    assert "--force" in cli("unblind", out, status=2)
    assert "FAILED" in cli("unblind", out, "--force")
    assert json.loads((out / "state/unblinded.json").read_text())["forced"]


def test_a_blind_patch_withholds_its_estimate_its_curve_and_its_maps_of_b(tmp_path, cli):
    (config := tmp_path / "run.yaml").write_text(
        "fields: QU\nblind: true\ngrid: {shape: [24, 24], pixel_arcmin: 8}\ntheory: {r: 0.3}\n"
        "instrument: {noise_uk_arcmin: 3, beam_fwhm_arcmin: 12, ell_max: 1200}\n"
        "parameters: {fit: [r, A_phi], simulations: 6, iterations: 2}\n"
        "r_grid: [0.1, 0.5]\nr_posterior: {simulations: 4}"
    )
    out = tmp_path / "out"
    assert work(config, out)[1] == 0
    numbers, words, names = all_that_shows(out, cli)
    assert names == {
        "band_powers.png",  # of φ
        "lensing.png",
        "null_tests.png",
        "phi.fits",
        "kappa.fits",
        "b_template.fits",
        "mask.fits",
    }
    assert "r is withheld" in words and "A_phi = " in words and "95%" not in words
    assert not any("posterior" in key or "upper" in key or "step" in key for key in numbers)
    assert set(lc.open_run(out).maps()) == {"phi", "kappa", "b_template", "mask"}
    cli("unblind", out, "--force")
    found = summary(out, "parameters")
    assert found["upper_limit"] > found["estimate"][0] + 1.6 * found["sigma"][0]
    assert np.all(np.divide(found["sigma_error"], found["sigma"]) > 0.3)
