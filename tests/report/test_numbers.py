import math
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensing_core.report.numbers import percent, with_error


@pytest.mark.parametrize(
    ("value", "sigma", "shown"),
    [
        (0.05903, 0.0152, "0.059 ± 0.015"),
        (-0.0001, 0.0996, "0.00 ± 0.10"),
        (12345.6, 234, "12350 ± 230"),
        (3.14e-9, 2.2e-10, "(31.4 ± 2.2)e-10"),
        (0.0, math.inf, "0, with an unknown error"),
        (1.5, None, "1.5, with an unknown error"),
        (None, None, "not measured"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, sigma, shown):
    assert with_error(value, sigma) == shown


@given(st.floats(-1e3, 1e3), st.floats(1e-5, 1e3))
def test_rounding_moves_a_value_by_a_small_part_of_its_error(value, sigma):
    shown, error = map(float, with_error(value, sigma).split(" ± "))
    assert abs(shown - value) <= 0.051 * sigma and error == pytest.approx(sigma, rel=0.051)


def test_no_share_is_minus_zero():
    assert (percent(-0.001), percent(0.624)) == ("0%", "62%")


def test_numpys_warnings_do_not_reach_the_user(cli, monkeypatch):
    def command(arguments):
        warnings.warn("invalid value encountered in divide", RuntimeWarning, stacklevel=1)

    monkeypatch.setattr("lensing_core.cli.single.spectra", command)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        cli("spectra", "demo")
    assert not shown
