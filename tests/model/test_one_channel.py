"""One named channel without foregrounds does all that a plain instrument does."""

import numpy as np
import pytest

import lensing_core as lc
from lensing_core import store
from tests.campaign.runs import report, work
from tests.support import make_model, relative, write_config


@pytest.fixture(params=[0.0, 0.2], ids=["periodic", "masked"])
def both(request):
    """A plain model, the same as a named channel, and the data of each."""
    plain = make_model((24, 24), border=request.param)
    channels = {"f150": lc.Channel(plain.instrument, mask=plain.mask)}
    named = lc.Model(plain.grid, plain.fields, channels, r=plain.r)
    maps = lc.simulate(plain, seed=3).data
    return (plain, maps), (named, {"f150": maps})


ESTIMATORS = {
    "quadratic": lambda *given: lc.quadratic_estimate(*given, simulations=4)["combined"].phi,
    "marginal": lambda *given: lc.maximize_marginal(*given, simulations=4).phi,
    "algorithm 1": lambda *given: lc.maximize(*given, method="coordinate", iterations=5).phi,
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_its_estimates_are_those_of_the_plain_instrument(both, name):
    plain, named = (ESTIMATORS[name](*given) for given in both)
    assert plain.any() and relative(named, plain) < 0.01


def test_its_chains_are_those_of_the_plain_instrument(both):
    with pytest.warns(UserWarning):  # they are far too short to converge
        plain, named = (lc.sample(*given, ["r"], chains=2, max_gradients=200) for given in both)
    assert np.allclose(named.chains["r"], plain.chains["r"], rtol=0.05)


def test_a_run_and_the_single_commands_take_it(tmp_path, cli):
    config = write_config(
        tmp_path,
        size=16,
        channels={"f150": {"frequency_ghz": 150}},
        mask={"border_deg": 0.1},
        maximizer={"method": "coordinate", "iterations": 3},
        also=["quadratic", "marginal"],
        ensemble={"size": 2, "baselines": 1},
        sampling={"parameters": ["r"], "chains": 2, "max_gradients": 200},
    )
    out = tmp_path / "out"
    made, failures = work(config, out)
    assert {"quadratic.h5", "marginal.h5", "sampling/summary.json"} <= made and not failures
    assert "Sampled r" in report(out)
    cli("export", out, "--out", tmp_path / "maps")
    cli("maximize", config, out / "data.h5", "--out", tmp_path / "again.h5")
    again, first = (store.read(path)["phi"] for path in (tmp_path / "again.h5", out / "maximum.h5"))
    assert relative(again, first) < 1e-3
    np.save(tmp_path / "map.npy", store.read(out / "data.h5")["channels/f150"])
    cli("maximize", config, tmp_path / "map.npy", "--out", tmp_path / "of_a_map.h5")
    assert store.read(tmp_path / "of_a_map.h5")["phi"].any()
