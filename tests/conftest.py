import logging
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["COBAYA_NOMPI"] = "1"  # MPI would listen on the machine's own address

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the reference results and sample files (../shared) are absent")
    return folder


@pytest.fixture(scope="session")
def lenspyx_sky(tmp_path_factory):
    """Tests that use this share the xdist group "lenspyx", so that it is made once."""
    pytest.importorskip("lenspyx")
    from tests.readers.survey import SmallSurvey

    return SmallSurvey(tmp_path_factory.mktemp("survey"))


@pytest.fixture
def cli(capsys):
    """Run `delens` in this process, check its exit status, and return what it printed."""
    from lensing_core.cli.main import main

    def run(*arguments, status=0):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        log = logging.getLogger("lensing_core")
        log.handlers, log.propagate = [], True  # its stream closes with this test
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run
