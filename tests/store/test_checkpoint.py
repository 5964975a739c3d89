from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lensing_core import Channel, Dust, Foregrounds, store
from lensing_core.model.simulation.draws import draw
from lensing_core.sky.fourier import to_maps
from lensing_core.solve.maximize import run_search, starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.search import Search
from lensing_core.store.checkpoint import Checkpoint
from tests.campaign.runs import work
from tests.support import make_model, relative, write_config


@pytest.mark.parametrize(("fields", "border"), [("QU", 0), ("TQU", 0), ("TQU", 0.2)])
def test_a_resumed_maximization_is_the_unbroken_one_bit_for_bit(tmp_path, fields, border):
    model, snapshots = make_model(fields=fields, border=border), []
    data = draw(model.setup, 1, 0)[0]

    def run(start=None, **options):
        profile = Profile(model.setup)
        search = replace(Search(), **options)
        return run_search(profile, profile.posterior(data), search, start or starting_at(profile))

    whole = run(observer=snapshots.append)
    for snapshot in (snapshots[1], snapshots[len(snapshots) // 2], snapshots[-1]):
        checkpoint = Checkpoint(tmp_path / "fit", {"fingerprint": "same"}, interval=0)
        checkpoint.offer(snapshot)
        resumed = run(checkpoint.load())
        assert np.array_equal(resumed.phi, whole.phi) and resumed.r_score == whole.r_score
        assert np.array_equal(resumed.history["cg_steps"], whole.history["cg_steps"])


def test_a_checkpoint_with_maps_of_the_foregrounds_behind_the_cmbs_resumes():
    model, snapshots = make_model(border=0.2), []
    channels = {"a": Channel(model.instrument, 220)}
    model = replace(model, instrument=channels, foregrounds=Foregrounds(Dust()))
    profile, data = Profile(model.setup), draw(model.setup, 1, 0)[0]
    search = Search(observer=snapshots.append)
    whole = run_search(profile, profile.posterior(data), search, starting_at(profile))
    details = dict(snapshots[-1].details)
    behind = to_maps(model.grid, details.pop("weighted_foregrounds"))
    details["weighted_field"] = np.concatenate([details["weighted_field"], behind])
    search = Search(iterations=len(snapshots))
    older = replace(snapshots[-1], details=details)
    slopes = run_search(profile, profile.posterior(data), search, older).slopes
    assert relative(slopes.field.weighted, whole.slopes.field.weighted) < 1e-5
    assert relative(slopes.others[0].weighted, whole.slopes.others[0].weighted) < 1e-5


@pytest.mark.parametrize(
    ("changes", "result", "dataset"),
    [
        (["maximizer={method: coordinate, iterations: 12}"], "cooling/r_0.05.h5", "weights"),
        (["also=[marginal]", "mean_field.marginal_simulations=3"], "marginal.h5", "phi"),
    ],
)
def test_calibrations_and_marginal_maxima_resume(tmp_path, monkeypatch, changes, result, dataset):
    config = write_config(tmp_path, size=16, mask={"border_deg": 0.1})
    offer, offers = Checkpoint.offer, []

    def counted(checkpoint, state):
        offer(checkpoint, state)
        offers.extend([1] * checkpoint.path.name.startswith(Path(result).name))
        if len(offers) == stop_at:
            offers.append(0)
            raise SystemExit(143)

    monkeypatch.setattr(Checkpoint, "offer", counted)
    stop_at = -1
    work(config, tmp_path / "whole", *changes)
    whole = len(offers)
    stop_at = whole + 2 * whole // 3
    with pytest.raises(SystemExit):
        work(config, tmp_path / "broken", *changes)
    work(config, tmp_path / "broken", *changes)
    first, second = (store.read(tmp_path / name / result)[dataset] for name in ("whole", "broken"))
    assert relative(second, first) < 1e-4 and sum(offers) <= 2 * whole + 1
