"""Numbers as a reader should see them."""

import math

PLAIN_DECIMALS = 6  # with more, a power of ten is easier to read


def with_error(value: float | None, sigma: float | None) -> str:
    """Return "value ± σ", with two digits of σ and as many decimals of the value.

    Either may be None, which a summary has for a number that is not finite. σ is `sigma`.
    """
    if value is None or not math.isfinite(value):
        return "not measured"
    if sigma is None or not 0 < sigma < math.inf:
        return f"{value + 0.0:.2g}, with an unknown error"
    decimals = 1 - int(f"{sigma:.1e}".partition("e")[2])
    if abs(decimals) > PLAIN_DECIMALS:
        power = 1 - decimals
        return f"({with_error(value / 10.0**power, sigma / 10.0**power)})e{power}"
    return " ± ".join(f"{round(x, decimals):z.{max(decimals, 0)}f}" for x in (value, sigma))


def percent(share: float) -> str:
    """Return a share in whole percent, and never as -0%."""
    return f"{share:z.0%}"


def to_its_error(value: float, sigma: float | None) -> str:
    """Return a `value`, such as a limit, down to the first digit of its `sigma`, or in two."""
    if not sigma or not math.isfinite(sigma):
        return f"{value:.2g}"
    decimals = max(-math.floor(math.log10(sigma)), 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return f"{value:z.{decimals}f}"
