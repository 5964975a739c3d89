"""r from patches of a sky that lenspyx has lensed: `benchmarks/bias/real_sky.py` in miniature."""

import numpy as np
import pytest

from lensing_core.analyses import analyses_for
from lensing_core.analyses.r_posterior.summary import read_groups
from lensing_core.campaign.run import Run
from lensing_core.campaign.state import recall
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from tests.campaign.runs import report, summary, work
from tests.support import write_config

pytestmark = pytest.mark.xdist_group("lenspyx")
PATCHES = [{"ra_deg": 37 * k % 360, "dec_deg": 90 - 12 * k} for k in range(16)]


def config_for(folder, sky, **settings):
    return write_config(
        folder,
        grid=sky.grid,
        theory={"r": sky.r},
        instrument=sky.instrument,
        mask={"border_deg": 0.5},
        **settings,
    )


def bias_and_scatter(folder, sky, data):
    config = config_for(folder, sky, data=data, r_grid=[0, 0.04], r_posterior={"simulations": 16})
    assert work(config, folder / "out")[1] == 0
    return judged(folder / "out", sky.r)


def judged(out, true_r):
    """The bias of the mean r in its standard errors, and the scatter over σ at the true r."""
    found, run = summary(out, "r_posterior"), Run(recall(out), out, analyses_for)
    groups = [own[0] for own in read_groups(run.config, run.patches, out)[0]]
    sigmas = [own.simulated.std(ddof=1) / own.responses.mean() for own in groups]
    estimates = np.array([patch["estimate"] for patch in found["patches"]])
    assert len(estimates) >= len(PATCHES) and found["not_converged"] == []
    sigma = np.interp(true_r, run.config.r_grid, sigmas)
    error = sigma * np.sqrt(1 / len(estimates) + 1 / len(groups[0].simulations))
    return (estimates.mean() - true_r) / error, estimates.std(ddof=1) / sigma


def is_right(bias, scatter):
    """Each limit is about three standard errors, for 16 patches and 16 simulations."""
    return abs(bias) < 3 and 0.45 < scatter < 2


def test_r_from_patches_of_a_healpix_map(tmp_path, lenspyx_sky, cli):
    data = {"file": str(lenspyx_sky.path), "patches": PATCHES}
    assert is_right(*bias_and_scatter(tmp_path, lenspyx_sky, data))
    out = tmp_path / "out"
    found = summary(out, "r_posterior")
    assert len(list(out.glob("patches/*/r_posterior/r_0.0/0*.h5"))) == 16  # one shared set
    assert found["sigma"] > max(found["statistical_sigma"], 0.8 * found["monte_carlo_error"])
    assert found["patches"][3]["centre_deg"] == pytest.approx([111, 54])
    assert "16 patches agree" in report(out) and "Monte Carlo error" in cli("status", out)

    longer = f"data.patches={[*PATCHES, {'ra_deg': 200, 'dec_deg': 0}]}"
    made = work(
        tmp_path / "run.yaml", out, longer, "parameters={fit: [r], simulations: 10, iterations: 1}"
    )[0]
    assert {name[:11] for name in made if "parameters" not in name} == {
        "patches/016",
        "r_posterior",
    }
    joint = summary(out, "parameters")
    assert abs(joint["estimate"][0] - lenspyx_sky.r) < 3 * np.hypot(
        *joint["sigma"], *joint["monte_carlo_error"]
    )
    assert len(joint["patches"]) == len(joint["null_tests"]["EB"]["patches"]) == 17
    assert joint["sigma"][0] == pytest.approx(found["statistical_sigma"], rel=0.6)


def test_the_same_patches_give_a_wrong_r_if_taken_for_periodic(tmp_path, lenspyx_sky):
    """As the first release took them: with long modes, no padding and periodic simulations."""
    for k, patch in enumerate(PATCHES):
        data = {"file": str(lenspyx_sky.path), "patches": [patch]}
        problem = Problem(load_config(config_for(tmp_path, lenspyx_sky, data=data)))
        np.save(tmp_path / f"{k}.npy", problem.footprint.maps)
    data = {"file": [f"{k}.npy" for k in range(len(PATCHES))], "periodic": True}
    assert not is_right(*bias_and_scatter(tmp_path, lenspyx_sky, data))
