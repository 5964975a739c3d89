import pytest

from lensing_core import maximize, simulate
from tests.campaign.runs import SMALL
from tests.support import make_model


@pytest.fixture(scope="session")
def expected_chi2():
    """Of the ensemble in SMALL, from the Python interface."""
    model = make_model(border=0.2)
    members = range(SMALL["ensemble"]["size"])
    return pytest.approx(
        [maximize(model, simulate(model, index=k).data).chi2 for k in members], abs=0.5
    )
