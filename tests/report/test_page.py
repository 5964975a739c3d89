import re

import h5py
import numpy as np
import pytest

from lensing_core.report.drawing import panels
from lensing_core.report.images import images_of
from lensing_core.report.numbers import with_error
from tests.campaign.runs import report, summary, work
from tests.support import write_config


def page(config, out, *changes):
    assert work(config, out, *changes)[1] == 0
    return report(out), {path.stem for path in out.glob("figures/*.png")}


@pytest.mark.slow
def test_the_small_paper_has_every_figure(tmp_path):
    text, figures = page("paper-small", tmp_path)
    assert figures >= {
        "masked-data",
        "unmasked-reconstruction",
        "unmasked-spectra",
        "unmasked-trace",
        "unmasked-gradient",
        "masked-masked_fields",
        "masked-mean_field",
        "masked-spectra",
        "masked-true_start",
        "ensemble",
        "r_slice",
        "toy_model",
        "pixelization",
        "determinant",
    }
    assert text.count('src="data:image/png') == text.count("src=") == len(figures)
    sections = ["Verdict", "Details", "Config", "Versions", "Papers to cite", "Cost"]
    assert re.findall("<h2>(.*?)<", text) == ["Answers", "Warnings", *sections]
    assert 'class="bad"' not in text
    doubts = re.findall('class="open">Open</th><td><strong>(.*?)<', text)
    assert doubts == ["Lensing."]  # so small a sky shows it at 2σ to 7σ, and this one at under 3σ
    assert np.all(np.diff(summary(tmp_path, "r_slice")["total"][1:]) > 0)


def test_estimators_and_the_posterior_of_r(tmp_path, cli):
    config = write_config(
        tmp_path,
        grid={"shape": [24, 30], "pixel_arcmin": 12},
        mask={"border_deg": 0.4},
        also=["quadratic", "marginal"],
        ensemble={"size": 2, "baselines": 1},
        mean_field={"quadratic_simulations": 4, "marginal_simulations": 3},
        r_grid=[0, 0.1],
        r_posterior={"simulations": 4},
    )
    text, figures = page(config, tmp_path)
    found = summary(tmp_path, "r_posterior")
    assert (
        {"r_posterior", "estimators"} <= figures
        and "Quadratic: mean" in text
        and "Marginal: mean" in text
    )
    assert len(found["r"]) == len(found["log_posterior"]) == 2 and found["not_converged"] == []
    assert 0 < found["sigma"] < 1
    assert with_error(found["no_delensing"]["estimate"], found["no_delensing"]["sigma"]) in text
    with h5py.File(tmp_path / "quadratic.h5") as file:
        assert file["EB/phi"][()].any() and file["b_template"][()].any()
    cli("export", tmp_path / "quadratic.h5", "--out", tmp_path / "fits")
    assert len(work(config, tmp_path, "r_posterior.simulations=5")[0]) == 3


def test_trouble_leads_the_page_text_is_escaped_and_old_figures_go(tmp_path):
    out = tmp_path / "<b>&"
    np.save(tmp_path / "<script>.npy", np.pad(np.ones((28, 28)), 2))
    config = write_config(
        tmp_path,
        fields="T",
        mask={"file": "<script>.npy"},
        maximizer={"iterations": 1},
        ensemble={"size": 1},
    )
    text, figures = page(config, out)
    assert "<script>" not in text and "<b>" not in text and "&lt;script&gt;" in text
    assert text.index("Not converged") < text.index("<img") and "ensemble" in figures
    (out / "figures/mine.png").write_bytes(b"mine")
    figures = page(config, out, "ensemble=null")[1]
    assert "ensemble" not in figures and "mine" in figures


def test_a_high_chi2_is_blamed_on_the_data_only_at_the_maximum(tmp_path):
    np.save(tmp_path / "loud.npy", np.random.default_rng(0).normal(0, 1, (2, 32, 32)))
    config = write_config(tmp_path, data={"file": "loud.npy"})
    text = page(config, tmp_path / "out", "maximizer.iterations=1")[0]
    assert "short of the maximum" in text and "not as expected" not in text
    text = page(config, tmp_path / "out")[0]
    assert "not as expected" in text and "short of the maximum" not in text


def test_an_unfinished_run_says_what_is_missing(tmp_path, cli):
    config, out = write_config(tmp_path, size=24, ensemble={"size": 2}), tmp_path / "out"
    assert work(config, out)[1] == 0
    (out / "ensemble/joint/00001.h5").unlink()
    cli("report", out)
    text = (out / "report.html").read_text()
    assert "This run is unfinished" in text and "results of the stage" in text
    assert "lensing B power is removed" in text and "Passed:" not in text
    assert "This run is unfinished" not in page(config, out)[0]


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_figures_that_are_drawn_side_by_side_are_the_same_and_in_order():
    def figures():
        each = [panels(1, width=2, height=1.5) for _ in range(4)]
        for k, (_, axes) in enumerate(each):
            axes[0, 0].plot([0, k])
        return [figure for figure, _ in each]

    images = images_of(figures(), cores=2)
    assert images == images_of(figures(), cores=1) and len(set(images)) == 4
