import numpy as np
import pytest

from lensing_core.model.flat.whitened import WhitenedPosterior
from tests.campaign.runs import work
from tests.support import write_config


@pytest.mark.parametrize(("precision", "dtypes"), [("float64", {"d"}), ("mixed", {"d", "f"})])
def test_the_precision_reaches_the_calibration_and_the_marginal_maximum(
    tmp_path, monkeypatch, precision, dtypes
):
    used, likelihood = set(), WhitenedPosterior.likelihood

    def spy(self, dtype):
        used.add(np.dtype(dtype).char)
        return likelihood(self, dtype)

    monkeypatch.setattr(WhitenedPosterior, "likelihood", spy)
    config = write_config(
        tmp_path,
        size=16,
        maximizer={"precision": precision, "method": "coordinate", "iterations": 3},
        also=["marginal"],
        mean_field={"marginal_simulations": 2},
    )
    assert work(config, tmp_path)[1] == 0 and used == dtypes
