from dataclasses import replace

import numpy as np
import pytest

from lensing_core import simulate
from lensing_core.solve.maximize import run_search, starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.search import Search
from lensing_core.store.checkpoint import Checkpoint
from tests.support import make_model


@pytest.mark.parametrize(("fields", "border"), [("QU", 0), ("TQU", 0), ("TQU", 0.2)])
def test_a_resumed_maximization_is_the_unbroken_one_bit_for_bit(tmp_path, fields, border):
    model, snapshots = make_model(fields=fields, border=border), []
    data = simulate(model).data

    def run(start=None, **options):
        profile = Profile(model)
        search = replace(Search(), **options)
        return run_search(profile, profile.posterior(data), search, start or starting_at(profile))

    whole = run(observer=snapshots.append)
    for snapshot in (snapshots[1], snapshots[len(snapshots) // 2], snapshots[-1]):
        checkpoint = Checkpoint(tmp_path / "fit", {"fingerprint": "same"}, interval=0)
        checkpoint.offer(snapshot)
        resumed = run(checkpoint.load())
        assert np.array_equal(resumed.phi, whole.phi) and resumed.r_score == whole.r_score
        assert np.array_equal(resumed.history["cg_steps"], whole.history["cg_steps"])
